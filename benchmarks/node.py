"""The node over DDS: latency beside a bare echo node, the highest rate, and memory over time."""

import argparse
import importlib.util
import itertools
import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

if __name__ == "__main__" and not importlib.util.find_spec("rclpy"):
    sys.exit(print("Left out: the node, which needs ROS 2.\n"))

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import qos_profile_sensor_data
from std_msgs.msg import Bool

from benchmarks.harness import ROOT, Timing, duration, print_table, ratio
from nnmon_ros.config import build_config, load_config
from nnmon_ros.io.log import log_columns
from nnmon_ros.msg import Signals
from nnmon_ros.ros.demo.loopback import confine_to_loopback, node_process
from nnmon_ros.ros.loop import Loop
from nnmon_ros.ros.messages import TOPICS, signals
from nnmon_ros.ros.process import child_process
from nnmon_ros.simulation.run import Scenario, simulate

FAST = {"bounds.method": "split", "lookahead.horizon": 0.0}
RATES = (250, 500, 1000, 1500, 2000, 3000)
GAP_JUMPS = {"output.gap": "3*(cos(2*pi*(t - 0.3)/{every}) > cos(pi*{period}/{every}))"}
ECHO = """
import rclpy
from nnmon_ros.msg import Signals
from std_msgs.msg import Bool
rclpy.init(signal_handler_options=rclpy.SignalHandlerOptions.NO)
node = rclpy.create_node("echo")
answer = node.create_publisher(Bool, "echo/stop", 100)
node.create_subscription(Signals, "echo/in", lambda _: answer.publish(Bool()), 100)
rclpy.spin(node)
"""


class Bench:
    """The cruise control at some rate, its monitor's process, and the other end of its topics."""

    def __init__(self, rate: float, overrides: dict[str, Any]) -> None:
        example = load_config(ROOT / "config" / "acc.yaml")
        given = {k: v for k, v in example.parameters.items() if not k.startswith("observer.")}
        given |= {"period": 1 / rate, "controller.model": str(ROOT / "config" / "acc.onnx")}
        given |= {f"{source.key}.timeout": 0.25 for source in example.inputs if source.timeout < 1}
        self.parameters = given | overrides
        self.config = build_config(self.parameters, ROOT)
        self.node = rclpy.create_node("bench", start_parameter_services=False)
        self.stops: list[bool] = []
        self.health: dict[str, str] = {}
        self.node.create_subscription(Bool, "nnmon/stop", lambda m: self.stops.append(m.data), 100)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._note, 10)
        self.inlets = {
            topic: self.node.create_publisher(Signals, topic, 100)
            for topic in {source.topic for source in self.config.inputs}
        }
        self.loop = Loop(self.node)
        self.pid = 0

    def _note(self, message: Any) -> None:
        self.health = {pair.key: pair.value for status in message.status for pair in status.values}

    def listen_to_everything(self) -> None:
        """Make the monitor publish all its topics, as it would for a recorder."""
        self._listener = rclpy.create_node("listener", start_parameter_services=False)
        for name, kind in TOPICS.items():
            self._listener.create_subscription(
                kind, f"nnmon/{name}", lambda _: None, qos_profile_sensor_data
            )

    def serve(self, until: float) -> None:
        """Take messages up to a time of the steady clock."""
        while (left := until - time.monotonic()) > 0:
            self.loop.wait(left, ())

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run the monitor until the block ends."""
        with tempfile.TemporaryDirectory() as folder:
            lines = [f"    {key}: {json.dumps(value)}" for key, value in self.parameters.items()]
            (file := Path(folder, "acc.yaml")).write_text(
                "\n".join(["/**:", "  ros__parameters:", *lines])
            )
            arguments = ["--params-file", str(file), "--log-level", "fatal"]
            with node_process("monitor", arguments) as process:
                while not all(inlet.get_subscription_count() for inlet in self.inlets.values()):
                    if process.poll() is not None:
                        sys.exit("the monitor has ended")
                    self.serve(time.monotonic() + 0.1)
                self.serve(time.monotonic() + 1.0)
                self.pid = process.pid
                yield
        for node in (self.node, getattr(self, "_listener", None)):
            if node is not None:
                node.destroy_node()

    def cycles(self, seconds: float, fault_every: float = 0.0) -> Iterator[tuple[int, Any]]:
        """Yield each cycle's time, and (publisher, names, values) for its messages."""
        fill = {"every": fault_every, "period": self.config.period}
        faults = {key: text.format(**fill) for key, text in GAP_JUMPS.items() if fault_every}
        scenario = Scenario(disturbances={"lead_command": "sin(0.3*t)"}, faults=faults)
        columns, sources = log_columns(self.config), self.config.inputs
        carried = {
            topic: [s.name for s in sources if s.topic == topic and s.timeout < np.inf]
            for topic in sorted(self.inlets, reverse=True)
        }
        for stamp, row in simulate(self.config, scenario, seconds):
            yield (
                stamp,
                [
                    (self.inlets[topic], names, [row[columns.index(name)] for name in names])
                    for topic, names in carried.items()
                ],
            )

    def play(self, cycles: Any) -> Iterator[float]:
        """Publish cycles at their own pace, and yield each one's time."""
        origin, started = time.time_ns(), time.monotonic()
        for stamp, messages in cycles:
            self.serve(started + stamp / 1e9)
            for inlet, names, values in messages:
                inlet.publish(signals(origin + stamp, names, values))
            yield stamp / 1e9

    def megabytes(self, field: str) -> float:
        """Return a figure of the monitor's /proc/PID/status."""
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1000

    def cpu_seconds(self) -> float:
        """Return the processor time that the monitor has used, in all its threads."""
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def latency(seconds: float) -> None:
    """Time publish to `~/stop`. The echo node gets the same message half a period later."""
    rate, shared_topic = 100, {"command.accel_command.topic": "measurement"}
    bench = Bench(rate, FAST | shared_topic | {"isolation.window": 0.1})
    echo_inlet = bench.node.create_publisher(Signals, "echo/in", 100)
    echoes: list[bool] = []
    bench.node.create_subscription(Bool, "echo/stop", lambda m: echoes.append(m.data), 100)
    cycles = list(bench.cycles(seconds, fault_every=0.4))

    def round_trip(inlet: Any, message: Any, answers: list[bool]) -> float:
        answers.clear()
        sent = time.perf_counter()
        inlet.publish(message)
        while not answers and time.perf_counter() < sent + 1:
            bench.loop.wait(1.0, ())
        return time.perf_counter() - sent

    echo, own, stops = [], [], []
    with child_process([sys.executable, "-c", ECHO]), bench.running():
        origin, started = time.time_ns(), time.monotonic()
        for stamp, ((inlet, names, values),) in cycles:
            message = signals(origin + stamp, names, values)
            bench.serve(started + stamp / 1e9)
            own.append(round_trip(inlet, message, bench.stops))
            stops.append(bench.stops[:1] == [True])
            bench.serve(started + stamp / 1e9 + 0.5 / rate)
            echo.append(round_trip(echo_inlet, message, echoes))
    raising = [t for t, (a, b) in zip(own[1:], itertools.pairwise(stops), strict=True) if b > a]
    base = Timing.of(echo)

    def row(label: str, times: Sequence[float]) -> list[object]:
        _, median, p99 = Timing.of(times)
        ratios = ratio(median / base.median), ratio(p99 / base.p99)
        return [label, len(times), duration(median), duration(p99), *ratios]

    print_table(
        f"Latency from an input to `~/stop`, at {rate} Hz (`split`, no look-ahead)",
        ["node", "messages", "p50", "p99", "p50 / echo", "p99 / echo"],
        [
            row("bare rclpy echo", echo),
            row("monitor, all cycles", own),
            row("monitor, cycles that raise the alarm", raising),
        ],
    )


def rates(seconds: float) -> None:
    """Raise the rate until cycles are skipped. Each cycle has two input messages."""

    def rows() -> Iterator[list[object]]:
        for heard in ("`~/stop`", "all"):
            for rate in RATES[: None if heard != "all" else 3]:
                bench = Bench(rate, FAST)
                cycles = list(bench.cycles(seconds))
                if heard == "all":
                    bench.listen_to_everything()
                with bench.running():
                    before, started = bench.cpu_seconds(), time.monotonic()
                    for _ in bench.play(cycles):
                        pass
                    elapsed, used = time.monotonic() - started, bench.cpu_seconds() - before
                    bench.serve(time.monotonic() + 1.0)
                skipped = int(bench.health["skipped cycles"])
                sent = f"{len(cycles) / elapsed:.0f} Hz"
                yield [
                    heard,
                    sent,
                    len(cycles),
                    bench.health["cycles"],
                    skipped,
                    f"{used / elapsed:.0%}",
                ]
                if skipped:
                    break

    header = ["topics heard", "rate", "cycles sent", "published", "skipped", "of one core"]
    print_table("Highest rate (`split`, no look-ahead)", header, rows())


def soak(seconds: float) -> None:
    """Watch the memory with the default settings, every topic heard, and a fault now and then."""
    bench = Bench(50, {"isolation.window": 2.0})
    bench.listen_to_everything()

    def rows() -> Iterator[list[object]]:
        marks = [seconds * share for share in (0.1, 0.25, 0.5, 0.75, 0.999)]
        for elapsed in bench.play(bench.cycles(seconds + 0.1, fault_every=6.0)):
            if marks and elapsed >= marks[0]:
                memory = (f"{bench.megabytes(field):.1f} MB" for field in ("VmRSS", "VmHWM"))
                yield [f"{marks.pop(0):.0f} s", bench.health["cycles"], *memory]

    with bench.running():
        header = ["after", "cycles", "resident", "peak"]
        print_table("Memory at 50 Hz (default method and look-ahead)", header, rows())


def main() -> None:
    """Run the three parts."""
    parts = {"latency": (latency, 30.0), "rate": (rates, 4.0), "soak": (soak, 40.0)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.node", description=__doc__)
    for name, (_, seconds) in parts.items():
        text = f"length of each run; 0 leaves it out (default: {seconds:g})"
        parser.add_argument(f"--{name}", type=float, default=seconds, metavar="SECONDS", help=text)
    arguments = parser.parse_args()
    confine_to_loopback()
    rclpy.init(args=[])
    for name, (part, _) in parts.items():
        if seconds := getattr(arguments, name):
            part(seconds)
    rclpy.shutdown()


if __name__ == "__main__":
    main()
