"""The real node in its own process, over DDS on loopback."""

import time
from collections import defaultdict

import pytest
from support import ACC, nnmon, read_rows

rclpy = pytest.importorskip("rclpy", reason="needs ROS 2: run `make test`")
pytest.importorskip("nnmon_ros.msg", reason="needs the built messages: run `make test`")

from nnmon_ros.monitor.frame import nanoseconds  # noqa: E402
from nnmon_ros.msg import Signals  # noqa: E402
from nnmon_ros.ros.loopback import confine_to_loopback, node_process  # noqa: E402
from nnmon_ros.ros.messages import TOPICS, signals, stamp_of  # noqa: E402

VERDICTS = ["unknown", "safe", "unsafe"]


@pytest.fixture
def peer():
    confine_to_loopback()
    rclpy.init()
    yield rclpy.create_node("peer")
    rclpy.shutdown()


def spin_until(node, done, seconds=120):
    limit = time.monotonic() + seconds
    while not done():
        assert time.monotonic() < limit, "timed out"
        rclpy.spin_once(node, timeout_sec=0.05)


def as_row(cycle):
    """Rebuild a result row from the topics."""
    state, ahead, command = cycle["state"], cycle["prediction"], cycle["command"]
    safety, faults = cycle["safety"], cycle["faults"]
    row = {"status": cycle["status"].status, "fault": int(faults.fault), "alarm": int(faults.alarm)}
    row["suspects"] = " ".join(faults.suspects)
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
    ):
        row |= {pattern.format(name): value for name, value in zip(names, values, strict=True)}
    return {column: str(value) for column, value in row.items()}


@pytest.mark.parametrize("controller", ["ours", "public"])
def test_the_node_gives_the_numbers_of_replay(tmp_path, peer, request, controller):
    config = ACC if controller == "ours" else request.getfixturevalue("paper_case")
    log, result = tmp_path / "log.csv", tmp_path / "result.csv"
    nnmon("simulate", config, "-o", log, "--duration", 5, "--fault", "output.gap=3*(t >= 3)")
    assert nnmon("replay", config, log, "-o", result) == 1

    cycles, stops = defaultdict(dict), []
    for name, kind in TOPICS.items():

        def keep(message, name=name):
            cycles[stamp_of(message)][name] = message

        peer.create_subscription(
            kind, f"nnmon/{name}", stops.append if name == "stop" else keep, 100
        )
    carried = {
        "measurement": ["position", "speed", "gap", "relative_speed"],
        "command": ["accel_command"],
    }
    inlets = {topic: peer.create_publisher(Signals, topic, 100) for topic in carried}
    with node_process("monitor", ["--params-file", str(config), "-p", "bounds.deadline:=100.0"]):
        spin_until(peer, lambda: all(inlet.get_subscription_count() for inlet in inlets.values()))
        settled = time.monotonic() + 1.5  # discovery has to finish on the other side too
        spin_until(peer, lambda: time.monotonic() > settled)
        for given, row in zip(read_rows(log), read_rows(result), strict=True):
            stamp = nanoseconds(1000 + float(given["time"]))
            for topic, names in carried.items():
                inlets[topic].publish(signals(stamp, names, [given[name] for name in names]))
            spin_until(peer, lambda stamp=stamp: len(cycles[stamp]) == len(TOPICS) - 1)
            del row["time"], row["cycle_time"]
            assert as_row(cycles[stamp]) == row
        spin_until(peer, lambda: len(stops) >= 50)
    assert [stop.data for stop in stops[:50]] == [False] * 30 + [True] * 20
