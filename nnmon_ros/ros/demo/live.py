"""`make demo`: plant, controller and monitor as three processes, with the paper's faults."""

import signal
import sys
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from matplotlib.figure import Figure
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from nnmon_ros.config.paths import share_folder
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.msg import Signals
from nnmon_ros.offline.plots import BLUE, ORANGE, RED, band, limit_to_steady, mark, save
from nnmon_ros.ros.demo.script import DURATION, SPELLS, node_arguments
from nnmon_ros.ros.loopback import confine_to_loopback, node_process
from nnmon_ros.ros.messages import TOPICS, stamp_of
from nnmon_ros.sets.interval import Array

START_UP_LIMIT = 600.0  # the first run compiles the kernels
_HEARD = {f"nnmon/{name}": TOPICS[name] for name in ("state", "prediction", "command", "faults")}

Cycle = dict[str, Any]  # the messages of one stamp, by topic


class Recorder(Node):
    """Keeps the messages by stamp, and tells the story as it happens."""

    def __init__(self) -> None:
        super().__init__("demo")
        self.cycles: list[Cycle] = []
        self.elapsed = 0.0
        self._parts: dict[int, Cycle] = defaultdict(dict)
        self._news = "all clear"
        self._spells = list(SPELLS)
        for topic, kind in {**_HEARD, "truth": Signals}.items():
            key = topic.removeprefix("nnmon/")
            self.create_subscription(kind, topic, lambda m, key=key: self._keep(key, m), 100)

    def _keep(self, key: str, message: Any) -> None:
        cycle = self._parts[stamp := stamp_of(message)]
        cycle[key] = message
        if len(cycle) <= len(_HEARD):
            return
        self.cycles.append(cycle)
        cycle["time"] = self.elapsed = (stamp - stamp_of(self.cycles[0]["truth"])) / SECOND
        if self._spells and self.elapsed >= self._spells[0].start:
            spell = self._spells.pop(0)
            self._say(f"fault: {spell.size} is added to {spell.name} until {spell.end} s")
        faults = cycle["faults"]
        blamed = f"suspects: {', '.join(faults.suspects)}" if faults.suspects else ""
        news = f"ALARM  {blamed or ', '.join(faults.causes)}" if faults.alarm else "all clear"
        if news != self._news:
            self._say(news)
            self._news = news

    def _say(self, text: str) -> None:
        print(f"{self.elapsed:5.1f} s  {text}", flush=True)


def _holds_truth(cycle: Cycle) -> bool:
    state = cycle["state"]
    ends = zip(state.lower, cycle["truth"].values, state.upper, strict=True)
    return bool(state.valid) and all(low <= true <= high for low, true, high in ends)


def _series(cycles: list[Cycle], topic: str, field: str, name: str) -> Array:
    messages = [cycle[topic] for cycle in cycles]
    names = messages[0].output_names if field.startswith("output_") else messages[0].names
    return np.array([getattr(message, field)[names.index(name)] for message in messages])


def draw(cycles: list[Cycle]) -> Figure:
    """Plot what came over the topics."""
    seconds = np.array([cycle["time"] for cycle in cycles])

    def ends(topic: str, name: str, prefix: str = "") -> Array:
        return np.stack([_series(cycles, topic, prefix + e, name) for e in ("lower", "upper")], 1)

    def truth(name: str) -> Array:
        return _series(cycles, "truth", "values", name)

    def reading(name: str) -> Array:
        return _series(cycles, "faults", "values", name)

    predicted_gap = np.roll(ends("prediction", "gap", "output_"), 1, axis=0)  # for the next cycle
    predicted_gap[0] = np.nan
    rows = {
        "accel_command (m/s²)": (ends("command", "accel_command"), reading("accel_command"), None),
        "gap (m)": (predicted_gap, reading("gap"), truth("lead_position") - truth("ego_position")),
        "lead's speed (m/s)": (
            ends("state", "lead_speed"),
            reading("speed") + reading("relative_speed"),
            truth("lead_speed"),
        ),
    }
    figure = Figure(figsize=(11, 8), layout="constrained")
    figure.suptitle("Plant, controller and monitor, live over DDS")
    panels = figure.subplots(len(rows), sharex=True)
    alarms = seconds[[cycle["faults"].alarm for cycle in cycles]]
    for axes, (label, (interval, received, true)), own in zip(
        panels, rows.items(), SPELLS, strict=True
    ):
        axes.axvspan(own.start, own.end, color="0.9", zorder=0, label="a fault is injected")
        band(axes, seconds, interval, "guaranteed interval", BLUE)
        axes.plot(seconds, received, ".", color=ORANGE, ms=3.5, label="received")
        if true is not None:
            axes.plot(seconds, true, "k", lw=0.7, label="truth")
        mark(axes, alarms, "alarm", RED, 0.97)
        axes.text(own.start + 0.1, 0.04, own.name, size=9, transform=axes.get_xaxis_transform())
        limit_to_steady(axes, [received])
        axes.set_ylabel(label)
    panels[-1].set_xlabel("time (s)")
    panels[-1].legend(loc="lower center", bbox_to_anchor=(0.5, -0.42), ncols=5)
    return figure


def main(folder: Path) -> int:
    """Run the demo, and save its plot in a folder."""
    confine_to_loopback()
    nodes = node_arguments(share_folder("nnmon_ros"))
    nodes["monitor"] += ["--log-level", "nnmon:=fatal"]  # the recorder tells the story
    print("Starting plant, controller and monitor. The first run compiles for a while.", flush=True)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with ExitStack() as stack:
        processes = [stack.enter_context(node_process(*node)) for node in nodes.items()]
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        stack.callback(rclpy.try_shutdown)
        recorder, limit = Recorder(), time.monotonic() + START_UP_LIMIT + DURATION
        while recorder.elapsed < DURATION:
            if time.monotonic() > limit or any(p.poll() is not None for p in processes):
                print("A node has ended or does not answer; see above.", file=sys.stderr)
                return 1
            rclpy.spin_once(recorder, timeout_sec=0.2)
    held = sum(map(_holds_truth, recorder.cycles))
    print(f"The true state was inside valid intervals in {held} of {len(recorder.cycles)} cycles.")
    folder.mkdir(exist_ok=True)
    save(draw(recorder.cycles), path := folder / "demo.png")
    print(f"Saved {path}")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main(Path(sys.argv[1])))
    except KeyboardInterrupt:
        sys.exit(130)
