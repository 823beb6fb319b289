"""`make demo`: plant, controller and monitor as three processes, with faults, then a shield."""

import sys
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from rclpy.node import Node

from nnmon_ros.config.paths import share_folder
from nnmon_ros.errors import exit_status
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.msg import Signals
from nnmon_ros.offline.plots import BLUE, ORANGE, RED, band, limit_to_steady, mark, save
from nnmon_ros.ros.demo import reckless
from nnmon_ros.ros.demo.script import DURATION, SPELLS, node_arguments
from nnmon_ros.ros.demo.stage import (
    Cycle,
    Narrator,
    ends,
    running,
    series,
    spin_for,
)
from nnmon_ros.ros.messages import TOPICS, stamp_of

_HEARD = {f"nnmon/{name}": TOPICS[name] for name in ("state", "prediction", "command", "faults")}
_STORY = [(spell.start, spell.end, f"{spell.size} is added to {spell.name}") for spell in SPELLS]


class Recorder(Node):
    """Keeps the messages by stamp, and tells the story as it happens."""

    def __init__(self) -> None:
        super().__init__("demo")
        self.cycles: list[Cycle] = []
        self.elapsed = 0.0
        self._parts: dict[int, Cycle] = defaultdict(dict)
        self._narrator = Narrator(_STORY)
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
        self._narrator.tell(cycle)


def _holds_truth(cycle: Cycle) -> bool:
    state = cycle["state"]
    ends = zip(state.lower, cycle["truth"].values, state.upper, strict=True)
    return bool(state.valid) and all(low <= true <= high for low, true, high in ends)


def draw(cycles: list[Cycle]) -> Figure:
    """Plot what came over the topics."""
    seconds = np.array([cycle["time"] for cycle in cycles])
    truth, reading = (partial(series, cycles, topic) for topic in ("truth", "faults"))
    predicted_gap = np.roll(ends(cycles, "prediction", "gap", "output_"), 1, axis=0)  # a cycle on
    predicted_gap[0] = np.nan
    command = "accel_command"
    rows = {
        f"{command} (m/s²)": (ends(cycles, "command", command), reading(command), None),
        "gap (m)": (predicted_gap, reading("gap"), truth("lead_position") - truth("ego_position")),
        "lead's speed (m/s)": (
            ends(cycles, "state", "lead_speed"),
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


def main(folder: Path) -> None:
    """Run the demo, and save its plots in a folder."""
    print("Starting plant, controller and monitor. The first run compiles for a while.", flush=True)
    with running(node_arguments(share_folder("nnmon_ros")), []) as alive:
        spin_for(DURATION, recorder := Recorder(), alive)
    held = sum(map(_holds_truth, recorder.cycles))
    print(f"The true state was inside valid intervals in {held} of {len(recorder.cycles)} cycles.")
    folder.mkdir(exist_ok=True)
    save(draw(recorder.cycles), path := folder / "demo.png")
    print(f"Saved {path}")
    reckless.run(folder)


if __name__ == "__main__":
    sys.exit(exit_status(lambda: main(Path(sys.argv[1])), OSError))
