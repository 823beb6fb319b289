"""Bags in every form that a recorder leaves them, written by `simulate` and by other writers."""

import re
import shutil
import sqlite3
import struct

import lz4.frame
import numpy as np
import pytest
from rosbags.rosbag2 import CompressionFormat, CompressionMode, Reader, StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from support import ACC, ROOT, nnmon, read_rows

from nnmon_ros import InputError, load_config
from nnmon_ros.config import build_config
from nnmon_ros.io.bag.recording import Bag
from nnmon_ros.io.bag.storage import Channel, zstd
from nnmon_ros.io.bag.types import SIGNALS_FIELDS
from nnmon_ros.io.logs import open_log, write_log
from public_data import public

WHEEL = "std_msgs/Header header\nSpin spin\n"
SPIN = "float64 rate\nstring note\n"
COUNT = 400
RATES = [(k * 10**8, k / 7) for k in range(COUNT)]
PLUGINS = {"mcap": StoragePlugin.MCAP, "db3": StoragePlugin.SQLITE3}


def wheel_config(**changes):
    binding = {"topic": "wheel", "field": "spin.rate"} | changes
    parameters = {f"output.rate.{key}": value for key, value in binding.items()}
    return build_config({"period": 0.1, "outputs": ["rate"]} | parameters, ROOT)


def record(folder, kind, mode=CompressionMode.NONE, rates=RATES, topic="/wheel"):
    """Record a type of the user's own, 3 ms after its stamps."""
    store = get_typestore(Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg(SPIN, "robot/msg/Spin"))
    store.register(get_types_from_msg(WHEEL, "robot/msg/Wheel"))
    types, random = store.types, np.random.default_rng(0)
    writer = Writer(folder, version=9, storage_plugin=PLUGINS[kind])
    writer.set_compression(mode, CompressionFormat.ZSTD)
    with writer:
        connection = writer.add_connection(topic, "robot/msg/Wheel", typestore=store)
        writer.add_connection("/quiet", "std_msgs/msg/Bool", typestore=store)
        for stamp, rate in rates:
            time = types["builtin_interfaces/msg/Time"](*divmod(stamp, 10**9))
            spin = types["robot/msg/Spin"](rate, random.bytes(3000).hex())
            wheel = types["robot/msg/Wheel"](types["std_msgs/msg/Header"](time, ""), spin)
            writer.write(
                connection, stamp + 3_000_000, store.serialize_cdr(wheel, "robot/msg/Wheel")
            )
    return folder


def contents(path):
    folder = path if path.is_dir() else path.parent
    return {file: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def read(path, config=None, msg_paths=()):
    """Return the (stamp, value) pairs and the warnings, and see that the bag is untouched."""
    before = contents(path)
    log = open_log(path, config or wheel_config(), {}, msg_paths)
    try:
        pairs = [(s.stamp, s.value) for _, samples in log.messages() for s in samples]
    finally:
        log.close()
    assert contents(path) == before
    return pairs, " | ".join(log.warnings)


FORMS = [(kind, mode) for kind in PLUGINS for mode in ("NONE", "FILE", "MESSAGE")]
FORMS.append(("mcap", "STORAGE"))


@pytest.mark.parametrize(("kind", "mode"), FORMS)
def test_whole_bare_and_truncated(tmp_path, kind, mode):
    bag = record(tmp_path / "a bag #1?", kind, CompressionMode[mode]) if kind == "mcap" else None
    bag = bag or record(tmp_path / "bag", kind, CompressionMode[mode]).rename(tmp_path / "a #1?")
    (file,) = bag.glob(f"*.{kind}*")
    assert read(bag) == read(file) == read(bag / "metadata.yaml") == (RATES, "")
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])
    rates, warnings = read(bag)
    assert 0.6 * COUNT < len(rates) < COUNT and rates == RATES[: len(rates)]
    assert "truncated" in warnings and f"only {len(rates)} of the {COUNT} messages" in warnings
    (bag / "metadata.yaml").unlink()
    assert read(bag)[0] == rates and "truncated" in read(bag)[1]


@pytest.mark.parametrize("kind", PLUGINS)
def test_split_files_without_metadata_are_read_in_order(tmp_path, kind):
    (tmp_path / "bag").mkdir()
    for k in range(12):
        part = record(tmp_path / f"part_{k}", kind, rates=RATES[2 * k : 2 * k + 2])
        shutil.move(part / f"part_{k}.{kind}", tmp_path / "bag")
    assert read(tmp_path / "bag") == (RATES[:24], "")
    (tmp_path / "bag" / f"part_11.{kind}").write_bytes(b"")
    assert read(tmp_path / "bag") == (RATES[:22], f"part_11.{kind}: is empty; it is left out")


@pytest.mark.parametrize("kind", PLUGINS)
def test_messages_come_in_the_order_of_arrival(tmp_path, kind):
    assert read(record(tmp_path / "bag", kind, rates=RATES[::2] + RATES[1::2])) == (RATES, "")


def mcap_record(kind, body):
    return struct.pack("<BQ", kind, len(body)) + body


@pytest.mark.parametrize("method", [None, "", "lz4", "zstd"])
def test_mcap_with_no_index(tmp_path, method):
    def text(value):
        return struct.pack("<I", len(value)) + value.encode()

    data = mcap_record(3, b"\1\0" + text("std_msgs/msg/Float64") + text("") + text(""))
    data += mcap_record(4, b"\1\0\1\0" + text("/wheel") + text("cdr") + text(""))
    for stamp, rate in RATES:
        data += mcap_record(5, struct.pack("<HIQQ4sd", 1, 0, stamp, 0, b"\0\1\0\0", rate))
    if method is not None:
        packed = {"": bytes, "lz4": lz4.frame.compress, "zstd": zstd.compress}[method](data)
        head = struct.pack("<QQQI", 0, RATES[-1][0], len(data), 0) + text(method)
        data = mcap_record(6, head + struct.pack("<Q", len(packed)) + packed)
    magic, path = b"\x89MCAP0\r\n", tmp_path / "run"
    data = mcap_record(1, text("ros2") + text("")) + data + mcap_record(2, bytes(20))
    path.write_bytes(magic + data + magic)
    assert read(path, wheel_config(field="data")) == (RATES, "")


def test_a_killed_recorder_s_journal_is_read(tmp_path):
    bag = record(tmp_path / "bag", "db3", rates=RATES[:5])
    database = sqlite3.connect(bag / "bag.db3")
    database.execute("PRAGMA journal_mode = WAL")
    with database:
        database.execute(
            "INSERT INTO messages SELECT 9, 1, timestamp + 1e9, data FROM messages LIMIT 1"
        )
    shutil.copytree(bag, tmp_path / "killed")
    database.close()
    assert read(tmp_path / "killed")[0] == [*RATES[:5], RATES[0]]


def test_types_that_the_bag_does_not_define(tmp_path):
    bag = record(tmp_path / "bag", "db3", rates=RATES[:20])
    database = sqlite3.connect(bag / "bag.db3")
    database.executescript("DROP TABLE message_definitions")
    database.close()
    with pytest.raises(InputError, match=r"robot/msg/Wheel is not in the bag.*--msg-path"):
        read(bag)
    folder = tmp_path / "src" / "checkout" / "msg"
    folder.mkdir(parents=True)
    (folder.parent / "package.xml").write_text("<package><name>robot</name></package>")
    (folder / "Wheel.msg").write_bytes(
        f"# A wheel\n{WHEEL}".replace("\n", "\r\n").encode("utf-8-sig")
    )
    (folder / "Spin.msg").write_text(SPIN)
    for given in (tmp_path / "src", folder):
        assert read(bag, msg_paths=[given]) == (RATES[:20], "")
    (folder / "Spin.msg").write_text("float64 rate\n")
    assert "longer than their type" in read(bag, msg_paths=[folder])[1]
    (folder / "Spin.msg").write_text(f"{SPIN}float64[9] more\n")
    with pytest.raises(InputError, match="do not fit the definition"):
        read(bag, msg_paths=[folder])


def test_a_definition_in_idl(tmp_path):
    bag = record(tmp_path / "bag", "db3", rates=RATES[:3])
    parts = {
        "std_msgs/Header": "builtin_interfaces::msg::Time stamp; string frame_id;",
        "robot/Spin": "double rate; string note;",
        "robot/Wheel": "std_msgs::msg::Header header; robot::msg::Spin spin;",
    }
    text = "".join(
        f'{"=" * 80}\nIDL: {name.replace("/", "/msg/")}\n#include "other.idl"\n'
        + "module {} {{ module msg {{ struct {} {{ {} }}; }}; }};\n".format(*name.split("/"), body)
        for name, body in parts.items()
    )
    database = sqlite3.connect(bag / "bag.db3")
    with database:
        change = "SET encoding = 'ros2idl', encoded_message_definition = ?"
        database.execute(f"UPDATE message_definitions {change}", [text])
    database.close()
    assert read(bag) == (RATES[:3], "")


def test_a_relative_topic_is_found_in_a_namespace(tmp_path):
    bag = record(tmp_path / "bag", "mcap", rates=RATES[:3], topic="/robot/wheel")
    assert read(bag) == (RATES[:3], "`wheel` is read from `/robot/wheel`")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"topic": "/odom"},
            r"`/odom`.*/quiet \(std_msgs/msg/Bool, 0\), /wheel \(robot/msg/Wheel, 3\)",
        ),
        ({"topic": "/quiet"}, "has no messages on `/quiet`"),
        ({"field": "spin.rat"}, "its fields are rate, note"),
        ({"type": "nav_msgs/Odometry"}, "is robot/msg/Wheel, and `output.rate.type` says"),
    ],
)
def test_wrong_bindings(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        read(record(tmp_path / "bag", "mcap", rates=RATES[:3]), wheel_config(**changes))


@pytest.mark.parametrize("kind", PLUGINS)
def test_damage_anywhere_is_a_warning_or_a_refusal(tmp_path, kind):
    whole = (record(tmp_path / "bag", kind, rates=RATES[:4]) / f"bag.{kind}").read_bytes()
    path, random = tmp_path / f"cut.{kind}", np.random.default_rng(0)
    for cut in [*range(0, 120, 9), *random.integers(0, len(whole) - 40, 25)]:
        for data in (whole[:cut], whole[:cut] + random.bytes(30) + whole[cut + 30 :]):
            path.write_bytes(data)
            try:
                rates, warnings = read(path)
            except InputError:
                continue
            assert len(rates) == 4 or warnings


def test_nothing_is_written_into_the_bag(tmp_path, capsys):
    bag = record(tmp_path / "bag", "mcap", rates=RATES[:3])
    assert nnmon("replay", ACC, bag, "-o", bag / "result.csv") == 2
    assert "is in the bag's folder" in capsys.readouterr().err


def test_signals_is_known_as_ros_builds_it():
    definition = (ROOT / "msg" / "Signals.msg").read_text()
    assert re.sub(r"#.*\n", "", definition) == SIGNALS_FIELDS


@pytest.mark.parametrize("example", ["acc", "diff_drive"])
def test_csv_sqlite_and_mcap_give_one_result(tmp_path, capsys, example):
    config, results = ROOT / "config" / f"{example}.yaml", []
    fault = ("--duration", 3, "--fault", "output.speed=0.5*(t >= 2)")
    for kind in ("csv", "db3", "mcap"):
        log, result = tmp_path / f"log.{kind}", tmp_path / "result.csv"
        assert nnmon("simulate", config, "-o", log, *fault) == 0
        assert nnmon("replay", config, log, "-o", result, "--set", "lookahead.horizon=0.3") == 1
        assert re.search(r"\b0 of [1-9]\d+ cycles miss", capsys.readouterr().out)
        results.append([row | {"cycle_time": ""} for row in read_rows(result)])
    assert results[0] == results[1] == results[2]
    assert len(results[0]) == round(3 / load_config(config).period)
    assert len(list(tmp_path.iterdir())) == 4


BOUND = {
    "period": 0.1,
    "outputs": ["yaw", "speed", "joint", "gyro", "wheel", "part"],
    "output.yaw.topic": "odom",
    "output.yaw.field": "yaw(pose.pose.orientation)",
    "output.speed.topic": "odom",
    "output.speed.field": "3.6*twist.twist.linear.x - 1",
    "output.joint.topic": "/joint_states",
    "output.joint.field": "position",
    "output.joint.joints": ["hip", "knee"],
    "output.wheel.topic": "/joint_states",
    "output.wheel.field": "velocity[wheel]",
    "output.gyro.topic": "imu",
    "output.gyro.field": "angular_velocity",
    "output.gyro.size": 3,
    "output.part.topic": "array",
    "output.part.field": "data[3:5]",
    "output.part.size": 2,
}


@pytest.mark.parametrize("kind", PLUGINS)
def test_a_written_bag_has_the_standard_types_that_are_bound(tmp_path, kind):
    config, path = build_config(BOUND, ROOT), tmp_path / f"run.{kind}"
    names = [source.name for source in config.inputs]
    rows = [(k * 10**8, np.random.default_rng(k).uniform(-3, 3, len(names))) for k in range(5)]
    write_log(path, config, rows)
    with Reader(path) as reader:
        assert {c.topic: (c.msgtype.split("/")[2], c.msgcount) for c in reader.connections} == {
            "/odom": ("Odometry", 5),
            "/joint_states": ("JointState", 5),
            "/imu": ("Imu", 5),
            "/array": ("Float64MultiArray", 5),
        }
    log = open_log(path, config, {})
    for (_, samples), (stamp, values) in zip(log.messages(), rows, strict=True):
        assert {sample.stamp for sample in samples} == {stamp}
        found = {sample.name: sample.value for sample in samples}
        assert found == pytest.approx(dict(zip(names, values, strict=True)), abs=1e-14)
    log.close()


def test_ros_itself_decodes_a_written_bag(tmp_path):
    serialization = pytest.importorskip("rclpy.serialization", reason="needs ROS 2")
    own = pytest.importorskip("nnmon_ros.msg", reason="needs the built messages: run `make test`")
    from nav_msgs.msg import Odometry

    path = tmp_path / "run.mcap"
    assert (
        nnmon("simulate", ROOT / "config" / "diff_drive.yaml", "-o", path, "--duration", 0.1) == 0
    )
    with Reader(path) as reader:
        last = {c.topic: bytes(data) for c, _, data in reader.messages(reader.connections)}
    odometry = serialization.deserialize_message(last["/odom"], Odometry)
    truth = serialization.deserialize_message(last["/truth"], own.Signals)
    assert odometry.header.stamp.nanosec == truth.header.stamp.nanosec == 50_000_000
    speed = truth.values[truth.names.index("speed")]
    assert speed > 0.1 and odometry.twist.twist.linear.x == pytest.approx(speed, abs=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {"field": "hypot(linear.x, linear.y)"},
        {"field": "data^2"},
        {"field": "rotate(orientation, [0, 0, 1])[2]"},
        {"field": "roll(orientation)"},
        {"field": "transforms[base].transform.translation.x", "type": "tf2_msgs/TFMessage"},
        {"field": "data", "type": "std_msgs/Float32"},
        {"field": "spin.rate", "type": "robot/Wheel"},
    ],
)
def test_a_binding_that_cannot_be_written_is_refused(tmp_path, changes):
    with pytest.raises(InputError, match=r"write a \.csv file instead"):
        write_log(tmp_path / "run.mcap", wheel_config(**changes), [(0, np.array([0.3]))])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name",
    [
        "bagel_mcap_zstd",
        "nometa_autoware_ego",
        "nometa_mcap_split",
        "plotjuggler_rosbag2_test",
        "turtle_cmd_vel.mcap",
        "v4_sqlite_empty",
        "v4_sqlite_talker",
        "v4_sqlite_zstd_message_split",
        "v8_mcap_services",
    ],
)
def test_public_bags_are_listed_and_read_in_full(name):
    path = public(f"bags/{name}")
    before, bag = contents(path), Bag(path)
    expected = bag.recorded.copy()
    for file in [] if (path / "metadata.yaml").exists() else path.iterdir():
        with Reader(file) as reader:
            expected.update({Channel(c.topic, c.msgtype): c.msgcount for c in reader.connections})
    topics = [channel for _, channel, _ in bag.records(bag.counts)]
    for channel, count in expected.items():
        assert topics.count(channel) == count
        assert f"{channel.topic} ({channel.kind}, {count})" in bag.listing()
    assert len(topics) == expected.total() and not bag.warnings()
    assert len(topics) > 0 or name == "v4_sqlite_empty"
    bag.close()
    assert contents(path) == before
