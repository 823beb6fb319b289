"""What real stacks send: /tf, arrays of motors, scans, several types on a topic, and /clock."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from recorded import START, header, new, scan, transforms, twist, vector, write_bag
from rosbags.rosbag2 import StoragePlugin
from scipy.spatial.transform import Rotation
from support import nnmon

from nnmon_ros import InputError
from nnmon_ros.config import build_config
from nnmon_ros.io.bindings.reader import Bindings
from nnmon_ros.io.logs import open_log
from nnmon_ros.monitor.inputs.sample import Sample, Unstamped

TURN = Rotation.from_euler("ZYX", [2.0, -0.4, 0.7])
W_FIRST = TURN.as_quat()[[3, 0, 1, 2]]
LOW = new("legs/Low", W_FIRST, [new("legs/Motor", k / 8, -k) for k in range(20)])
POSE = new("geometry_msgs/Pose", vector(1, 2, 3), new("geometry_msgs/Quaternion", *TURN.as_quat()))
ARRAY = new("std_msgs/Float64MultiArray", None, np.array([9.0, *TURN.as_quat()]))
DYNAMIC = new(
    "control_msgs/DynamicJointState",
    header(3),
    ["hip", "knee"],
    [
        new("control_msgs/InterfaceValue", ["position", "current"], np.array([1.0, 2.0])),
        new("control_msgs/InterfaceValue", ["current", "position"], np.array([3.0, 4.0])),
    ],
)
TF = transforms((1, "map", "odom", 5.0), (2, "odom", "/base_link", 6.0), (3, "base_link", "arm", 7))
BEAMS = [math.inf] * 400 + [math.nan, 0.75] + [2.0] * 19_000 + [0.5, -math.inf]


def config_of(field, **keys):
    keys = {
        f"output.s.{key}": value for key, value in {"topic": "s", "field": field, **keys}.items()
    }
    return build_config({"period": 0.1, "outputs": ["s"], **keys}, Path())


def values(message, field, **keys):
    return [sample.value for sample in Bindings(config_of(field, **keys)).samples("s", message, 0)]


@pytest.mark.parametrize(
    ("message", "field", "keys", "expected"),
    [
        (LOW, "motor_state[0:12].q", {"size": 12}, [k / 8 for k in range(12)]),
        (LOW, "motor_state[[5, 2]].dq*2 + motor_state[8].q", {"size": 2}, [-9, -3]),
        (LOW, "motor_state[1:3].q - [1, 2]", {"size": 2}, [-0.875, -1.75]),
        (LOW, "max(abs(motor_state.dq))", {}, [19]),
        (LOW, "[sum(motor_state[:5].dq), norm(motor_state[3:5].dq)]", {"size": 2}, [-10, 5]),
        (
            LOW,
            "[yaw(quaternion), pitch(quaternion), roll(quaternion)]",
            {"size": 3},
            [2, -0.4, 0.7],
        ),
        (LOW, "yaw(quaternion[[1, 2, 3, 0]])", {}, [2]),
        (LOW, "yaw(quaternion) + quaternion[0]", {}, [2 + W_FIRST[0]]),
        (LOW, "unrotate(quaternion, [0, 0, -1])", {"size": 3}, TURN.inv().apply([0, 0, -1])),
        (ARRAY, "roll(data[1:5])", {}, [0.7]),
        (POSE, "rotate(orientation, position)", {"size": 3}, TURN.apply([1, 2, 3])),
        (POSE, "rotate(orientation, position)[1]", {}, TURN.apply([1, 2, 3])[1:2]),
        (POSE, "pitch([orientation.x, orientation.y, orientation[2:]])", {}, [-0.4]),
        (POSE, "dot(position, cross([1, 0, 0], [0, 1, 0]))", {}, [3]),
        (POSE, "interp(position, [1, 3], [10, 20])", {"size": 3}, [10, 15, 20]),
        (DYNAMIC, "interface_values[knee].values[position]", {}, [4]),
        (DYNAMIC, "interface_values.values[current]", {"joints": ["knee", "hip"]}, [3, 2]),
        (DYNAMIC, "interface_values.values[current] - [1, 2]", {"joints": ["knee", "hip"]}, [2, 0]),
        (DYNAMIC, "interface_values[hip].values[effort]", {}, []),
        (TF, "transforms[base_link].transform.translation", {"size": 2}, [6, 0]),
        (TF, "yaw(transforms[odom, base_link].transform.rotation)", {}, [2 * math.atan(0.75)]),
        (TF, "transforms[map, base_link].transform.translation.x", {}, []),
        (transforms(), "transforms[base_link].transform.translation.x", {}, []),
        (scan(BEAMS), "min(ranges[300:1381])", {}, [0.75]),
        (scan(BEAMS), "min(ranges[:400])", {}, [math.inf]),
        (scan(BEAMS), "min(ranges)", {}, [-math.inf]),
        (scan(BEAMS), "min([ranges[-30:-1], ranges[:30]]) - 0.25", {}, [0.25]),
        (scan(BEAMS), "min(where(ranges[:1081] > 1, ranges[:1081], range_max))", {}, [2]),
        (scan([1.0] * 360), "min(ranges[300:600])", {}, []),
        *((m, f, {}, [3]) for m in (twist(3), twist(3, 1)) for f in ("linear.x", "twist.linear.x")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_field_gives_its_values(message, field, keys, expected):
    assert values(message, field, **keys) == pytest.approx(list(expected), abs=1e-12)


@pytest.mark.parametrize(
    ("message", "field", "cause"),
    [
        (LOW, "motor_state[0:12].q", "is an array; take one element"),
        (LOW, "yaw(motor_state[:3].q)", "needs a quaternion, and `motor_state[:3].q` has 3"),
        (LOW, "hypot(quaternion[0])", "`hypot(quaternion[0])` gives another"),
        (
            POSE,
            "rotate(orientation, position.x)",
            "`rotate(orientation, position.x)` needs a vector",
        ),
        (POSE, "rotate(orientation, position)", "is a vector of 3; give that `size`"),
    ],
)
def test_an_error_quotes_what_was_written(message, field, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        values(message, field)


def test_each_transform_has_its_own_stamp_and_an_index_cannot_tell_them_apart():
    config = config_of("transforms.transform.translation.x", joints=["arm", "base_link"])
    assert Bindings(config).samples("s", TF, 9) == [("s[0]", 3 * 10**9, 7), ("s[1]", 2 * 10**9, 6)]
    bindings = Bindings(config_of("transforms[0].transform.translation.x"))
    assert bindings.samples("s", TF, 9) == [("s", 10**9, 5)]
    for message in (transforms((4, "odom", "wheel", 0.0)), TF):
        with pytest.raises(InputError, match=r"several frames \(odom, wheel\)"):
            bindings.samples("s", message, 9)


def test_a_time_of_arrival_is_marked_as_such():
    bindings = Bindings(config_of("linear.x"))
    kinds = [type(bindings.samples("s", message, 9)[0]) for message in (twist(1), twist(1, 2))]
    assert kinds == [Unstamped, Sample]


def test_a_field_without_values_is_named_until_it_has_one():
    bindings = Bindings(config_of("yaw(quaternion) + motor_state[0].q"))
    for message, count, cause in [
        (new("legs/Low", np.zeros(4), LOW.motor_state), 1, "quaternion `quaternion` is all zeros"),
        (
            new("legs/Low", W_FIRST, [new("legs/Motor", math.nan, 0)]),
            10,
            "`motor_state[0].q` is NaN",
        ),
    ]:
        for _ in range(count):
            assert not bindings.flaws()
            assert math.isnan(bindings.samples("s", message, 0)[0].value)
        assert cause in bindings.flaws()[0]
        bindings.samples("s", LOW, 0)
    assert not bindings.flaws()


def test_a_message_s_names_cannot_forge_a_line():
    bindings = Bindings(config_of("transforms[base].transform.translation.x"))
    bindings.samples("s", transforms((1, "a\n[ERROR]", "\x1b[2J", 0.0)), 0)
    assert r"[a\n[ERROR], \x1b[2J]" in bindings.absences()["s"]


def read(path, config):
    log = open_log(path, config, {})
    found = [(s.stamp, s.value) for _, samples in log.messages() for s in samples]
    log.close()
    return found, " | ".join(log.warnings)


@pytest.mark.parametrize("plugin", StoragePlugin)
@pytest.mark.parametrize("kind", [None, "geometry_msgs/Twist"])
def test_each_type_on_a_topic_is_decoded_as_itself(tmp_path, plugin, kind):
    rows = [(k + 0.5, "/s", twist(k, k) if k % 2 else twist(k)) for k in range(1, 5)]
    keys = {"type": kind} if kind else {}
    found, warnings = read(write_bag(tmp_path / "a", rows, plugin), config_of("linear.x", **keys))
    assert found == [(10**9, 1), (25 * 10**8, 2), (3 * 10**9, 3), (45 * 10**8, 4)]
    assert "TwistStamped and geometry_msgs/msg/Twist" in warnings
    other = write_bag(tmp_path / "b", [*rows, (9, "/s", vector(9))], plugin)
    if kind:
        assert read(other, config_of("linear.x", **keys))[0] == found
    else:
        with pytest.raises(InputError, match=r"in geometry_msgs/msg/Vector3; .*choose with `type`"):
            read(other, config_of("linear.x"))


def simulation(path, reception, stamps=None):
    """Run at half speed from 12 s, with a Twist after every tenth tick and one before any."""
    rows = [(reception(0) - 0.001, "/s", twist(-1, stamps and stamps(0)))]
    for k in range(50):
        rows.append(
            (reception(k), "/clock", new("rosgraph_msgs/Clock", header(12 + k / 100).stamp))
        )
        if k % 10 == 0:
            rows.append((reception(k) + 0.001, "/s", twist(k, stamps and stamps(k))))
    return write_bag(path, rows)


def test_a_simulation_is_stamped_through_its_clock(tmp_path):
    def wall(k):
        return START + k / 50

    config = config_of("linear.x")
    on_clock = [(12 * 10**9 + k * 10**7, k) for k in range(0, 50, 10)]
    assert read(simulation(tmp_path / "a", wall), config)[0] == on_clock
    refused = build_config({**config.parameters, "use_sim_time": False}, Path())
    assert read(tmp_path / "a", refused)[0][1] == (START * 10**9 + 10**6, 0)
    recorded_on_it = simulation(tmp_path / "b", lambda k: 12 + k / 100)
    assert read(recorded_on_it, config)[0][1:] == [(at + 10**6, k) for at, k in on_clock]
    log = open_log(simulation(tmp_path / "c", wall, stamps=wall), config, {})
    assert all(abs(at - samples[0].stamp) <= 10**6 for at, samples in log.messages())
    log.close()
    without = write_bag(tmp_path / "d", [(START, "/s", twist(1, 12))])
    assert "--use-sim-time" in read(without, config)[1]


def test_a_simulation_without_its_clock_is_not_called_healthy(tmp_path, capsys):
    rows = [(START + k / 10, "/a", twist(1, 12 + k / 10)) for k in range(20)]
    rows += [(START + k / 10 + 0.01, "/b", twist(1)) for k in range(20)]
    keys = ", ".join(f"output.{name}: {{topic: {name}, field: linear.x}}" for name in "ab")
    config = tmp_path / "c.yaml"
    config.write_text(f"/**: {{ros__parameters: {{period: 0.1, outputs: [a, b], {keys}}}}}")
    assert nnmon("replay", config, write_bag(tmp_path / "bag", rows), "-o", tmp_path / "out") == 2
    assert re.search(
        "`b` has samples for 20 cycles, and 0 .*--use-sim-time", capsys.readouterr().err
    )
