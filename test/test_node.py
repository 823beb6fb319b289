"""The real node in its own process, over DDS on loopback."""

import signal
import time

import pytest
from node_rig import LATCHED, message_type, peer_of
from support import ACC, nnmon, read_rows

from nnmon_ros.monitor.inputs.sample import nanoseconds
from nnmon_ros.msg import Signals
from nnmon_ros.ros.messages import TOPICS, header_at, signals, stamp_of

VERDICTS = ["unknown", "safe", "unsafe"]
STAMPED = {name for name, kind in TOPICS.items() if hasattr(kind, "header")}
CARRIED = {
    "measurement": ["position", "speed", "gap", "relative_speed"],
    "command": ["accel_command"],
}
# So that a stall of this machine is neither silence nor a missed deadline.
UNHURRIED = {"bounds.deadline": 100.0, "command.accel_command.timeout": 100.0} | {
    f"output.{name}.timeout": 100.0 for name in CARRIED["measurement"]
}


@pytest.fixture
def peer():
    with peer_of() as peer:
        yield peer


def simulated_rows(tmp_path, config, duration, *options):
    assert (
        nnmon("simulate", config, "-o", tmp_path / "log.csv", "--duration", duration, *options) == 0
    )
    return read_rows(tmp_path / "log.csv")


class Player:
    """Publishes the rows of a log, each as one Signals message."""

    def __init__(self, peer, topic="measurement"):
        self.peer, self.inlet = peer, peer.node.create_publisher(Signals, topic, 100)
        self.origin = time.time_ns()

    def send(self, row):
        names = [name for names in CARRIED.values() for name in names]
        stamp = self.origin + nanoseconds(float(row["time"]))
        self.inlet.publish(signals(stamp, names, [row[name] for name in names]))
        return stamp

    def cycle(self, row):
        """Send a row, and return the messages of its cycle by topic."""
        stamp, found, sent = self.send(row), {}, time.monotonic()

        def complete():
            if time.monotonic() > sent + 2:  # the first can come before the monitor knows us
                self.send(row)
            for name in STAMPED - found.keys():
                found.update((name, m) for m in self.peer.heard[name][-9:] if stamp_of(m) == stamp)
            return found.keys() == STAMPED

        self.peer.until(complete, 60)
        return found


ONE_TOPIC = {"command.accel_command.topic": "measurement"}


def as_row(cycle):
    """Rebuild a result row from the topics."""
    state, ahead, command = cycle["state"], cycle["prediction"], cycle["command"]
    safety, faults = cycle["safety"], cycle["faults"]
    row = {"status": cycle["status"].status, "fault": int(faults.fault), "alarm": int(faults.alarm)}
    row |= {"suspects": " ".join(faults.suspects), "causes": " ".join(faults.causes)}
    for pattern, names, values in (
        ("state.{}.lower", state.names, state.lower),
        ("state.{}.upper", state.names, state.upper),
        ("next_state.{}.lower", ahead.names, ahead.lower),
        ("next_state.{}.upper", ahead.names, ahead.upper),
        ("next_output.{}.lower", ahead.output_names, ahead.output_lower),
        ("next_output.{}.upper", ahead.output_names, ahead.output_upper),
        ("command.{}.lower", command.names, command.lower),
        ("command.{}.upper", command.names, command.upper),
        ("command.{}.expected", command.names, command.expected),
        ("safety.{}", safety.names, [VERDICTS[code] for code in safety.now]),
        ("next_safety.{}", safety.names, [VERDICTS[code] for code in safety.next]),
        ("safety.{}.margin", safety.names, safety.margin),
        ("safety.{}.safe_for", safety.names, safety.safe_for),
        ("fault.{}", faults.names, map(int, faults.failed)),
        ("reading.{}", faults.names, faults.values),
    ):
        row |= {pattern.format(name): value for name, value in zip(names, values, strict=True)}
    return {column: str(value) for column, value in row.items()}


@pytest.mark.parametrize("controller", ["ours", "public"])
def test_the_node_gives_the_numbers_of_replay(tmp_path, peer, request, controller):
    config = ACC if controller == "ours" else request.getfixturevalue("paper_case")
    rows = simulated_rows(tmp_path, config, 5, "--fault", "output.gap=3*(t >= 3)")
    replay = ["replay", config, tmp_path / "log.csv", "-o", tmp_path / "result.csv"]
    assert nnmon(*replay, *(f"--set={key}={value}" for key, value in UNHURRIED.items())) == 1
    player = Player(peer)
    with peer.running(config, UNHURRIED | ONE_TOPIC):
        peer.connected(player.inlet)
        for given, row in zip(rows, read_rows(tmp_path / "result.csv"), strict=True):
            del row["time"], row["cycle_time"], row["stop"], row["warning"]  # those have no stamp
            assert as_row(player.cycle(given)) == row
        go = [stop.data for stop in peer.heard["stop"]].index(False)
        peer.until(lambda: len(peer.heard["stop"]) >= go + len(rows), 10)
        peer.heard["diagnostics"].clear()
        peer.until(lambda: peer.heard["diagnostics"], 10)  # a surplus `~/stop` would be here by now
    stops = [stop.data for stop in peer.heard["stop"]]
    assert stops[0] and stops[go:] == [False] * 30 + [True] * 20


def test_lifecycle_parameters_reset_and_farewell_in_a_namespace(tmp_path):
    rows = simulated_rows(tmp_path, ACC, 12, "--fault", "command.accel_command=(1 <= t < 1.05)")
    values = {"autostart": "false", "alarm.latch": "true", "isolation.window": 0.5}
    names = ["-r", "__ns:=/car", "-r", "__node:=guard", "-r", "measurement:=/sensors"]
    trigger = message_type("std_srvs.srv.Trigger")
    with (
        open(tmp_path / "log", "w") as log,
        peer_of("/car/guard") as peer,
        peer.running(ACC, UNHURRIED | ONE_TOPIC | values, names, log) as process,
    ):
        player = Player(peer, "/sensors")
        peer.until(lambda: peer.heard["diagnostics"] and len(peer.heard["stop"]) > 2)
        assert peer.lifecycle_state() == "unconfigured"
        assert "unconfigured" in peer.diagnosis()["monitor"]
        assert not peer.call("reset", trigger).success
        assert not peer.transition(number=3)  # activate
        assert peer.transition("configure") and player.inlet.get_subscription_count() == 0
        assert peer.transition("activate")
        peer.connected(player.inlet)
        assert peer.status() == "waiting" and all(stop.data for stop in peer.heard["stop"])

        alarms = [player.cycle(row)["faults"].alarm for row in rows[:40]]
        assert alarms == [False] * 10 + [True] * 30
        peer.until(lambda: "fault" in peer.diagnosis().get("alarm", ""), 10)
        assert peer.call("reset", trigger).success
        assert not [player.cycle(row)["faults"].alarm for row in rows[40:60]][-1]
        peer.until(lambda: not peer.last("stop").data, 10)

        assert peer.transition("deactivate")
        peer.until(lambda: peer.last("stop").data, 10)
        assert peer.transition("cleanup") and peer.transition("configure")
        assert peer.transition("activate")
        peer.forget()
        peer.connected(player.inlet)
        cycles = [player.cycle(row) for row in rows[100:]]  # far from `initial` by now
        assert not any(cycle["faults"].fault for cycle in cycles) and cycles[-1]["state"].valid

        check_parameters(peer)
        assert not peer.last("stop").data
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
        peer.process = None
        peer.until(lambda: peer.last("stop").data, 10)
    lines = (tmp_path / "log").read_text().splitlines()
    assert "Traceback" not in "".join(lines) and len(lines) < 30
    assert sum("ALARM" in line and "accel_command" in line for line in lines) == 1


def check_parameters(peer):
    listed = peer.call("list_parameters", message_type("rcl_interfaces.srv.ListParameters"))
    names = [name for name in listed.result.names if not name.startswith(("use_sim", "start_"))]
    assert {"period", "output.gap.noise", "alarm.causes", "autostart"} <= set(names)
    describe = message_type("rcl_interfaces.srv.DescribeParameters")
    descriptors = peer.call("describe_parameters", describe, names=names).descriptors
    assert len(descriptors) == len(names)
    assert all(descriptor.read_only and descriptor.description for descriptor in descriptors)
    change = message_type("rclpy.parameter.Parameter")("period", value=1.0).to_parameter_msg()
    setting = message_type("rcl_interfaces.srv.SetParameters")
    assert not peer.call("set_parameters", setting, parameters=[change]).results[0].successful


def test_a_backlog_is_skipped_soundly_and_an_old_one_releases_nothing(tmp_path, peer):
    rows, player = simulated_rows(tmp_path, ACC, 8), Player(peer)
    timeouts = {key: 1.5 for key in UNHURRIED if key.endswith("timeout")}
    with peer.running(ACC, ONE_TOPIC | timeouts) as process:
        peer.connected(player.inlet)
        player.cycle(rows[0])
        process.send_signal(signal.SIGSTOP)
        for row in rows[1:59]:
            player.send(row)
        process.send_signal(signal.SIGCONT)
        newest = player.cycle(rows[59])["state"]
        peer.until(lambda: int(peer.diagnosis().get("skipped cycles", 0)) > 20, 30)

        process.send_signal(signal.SIGSTOP)
        for row in rows[60:]:
            player.send(row)
        peer.pause(2.0)  # the backlog outlives the timeouts
        stops = len(peer.heard["stop"])
        process.send_signal(signal.SIGCONT)
        peer.until(lambda: peer.status() == "stale" and len(peer.heard["stop"]) > stops + 3, 30)
    assert all(stop.data for stop in peer.heard["stop"][stops:])
    assert not any(message.fault for message in peer.heard["faults"])
    truth = [float(rows[59][f"true.{name}"]) for name in newest.names]
    assert newest.valid
    assert all(a <= x <= b for a, x, b in zip(newest.lower, truth, newest.upper, strict=True))


def test_wrong_topics_types_and_fields_are_named_in_the_log_and_the_diagnostics(tmp_path, peer):
    bindings = {
        "output.position": {"topic": "odom", "field": "pose.position.x"},
        "output.speed": {"topic": "joints", "field": "velocity[whel]"},
        "output.gap": {"topic": "radr", "field": "data"},
        "output.relative_speed": {"topic": "radar"},
        "command.accel_command": {"type": "no_msgs/Such"},
    }
    expected = [
        "output.position: on `odom`, `pose` has no field `position`; its fields are pose, cov",
        "output.speed: on `joints`, there is no `whel` among the names: wheel",
        "output.gap: nobody publishes `/radr`; did you mean `/radar`?",
        "the type is std_msgs/msg/Float64, not nnmon_ros/msg/Signals; add a `field`, from data",
        "the type no_msgs/msg/Such is not installed",
        "no /clock",
    ]
    messages = {
        "odom": message_type("nav_msgs.msg.Odometry")(),
        "joints": message_type("sensor_msgs.msg.JointState")(name=["wheel"], velocity=[1.0]),
        "radar": message_type("std_msgs.msg.Float64")(),
    }
    outlets = {
        topic: peer.node.create_publisher(type(m), topic, 10) for topic, m in messages.items()
    }
    values = {f"{key}.{k}": v for key, keys in bindings.items() for k, v in keys.items()}

    def all_named():
        for topic, message in messages.items():
            outlets[topic].publish(message)
        return all(text in " ".join(peer.diagnosis().values()) for text in expected)

    with (
        open(tmp_path / "log", "w") as log,
        peer.running(ACC, values | {"use_sim_time": True}, (), log),
    ):
        peer.until(all_named)
    assert peer.status() == "waiting" and all(stop.data for stop in peer.heard["stop"])
    assert [(tmp_path / "log").read_text().count(text) for text in expected] == [1] * len(expected)


def test_a_reference_with_no_value_is_awaited_and_may_be_latched(tmp_path, peer):
    config = tmp_path / "car.yaml"
    text = ACC.read_text().replace("{value: 30.0}", '{topic: "wanted", field: "twist.linear.x"}')
    config.write_text(text.replace('"acc.onnx"', '"../models/policy.onnx"'))
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "policy.onnx").write_bytes(ACC.with_suffix(".onnx").read_bytes())
    (tmp_path / "config").mkdir()
    config = config.rename(tmp_path / "config" / "car.yaml")
    rows, player = simulated_rows(tmp_path, ACC, 3), Player(peer)
    wanted = message_type("geometry_msgs.msg.TwistStamped")()
    wanted.header, wanted.twist.linear.x = header_at(player.origin - 3600 * 10**9), 30.0
    with peer.running(config, UNHURRIED | ONE_TOPIC) as process:
        peer.connected(player.inlet)
        status = player.cycle(rows[0])["status"]
        assert status.status == "waiting" and "set_speed" in status.detail
        process.send_signal(signal.SIGSTOP)  # so that it is sent before anyone listens
        latched = peer.node.create_publisher(type(wanted), "wanted", LATCHED)
        latched.publish(wanted)
        process.send_signal(signal.SIGCONT)
        # Only the monitor's second subscription is latched and reliable, and so acknowledges.
        peer.until(lambda: latched.get_subscription_count() == 2)
        assert latched.wait_for_all_acked(message_type("rclpy.duration.Duration")(seconds=30))
        cycles = [player.cycle(row) for row in rows[1:]]
    assert cycles[-1]["status"].status == "running"
    assert not any(cycle["faults"].fault for cycle in cycles)
