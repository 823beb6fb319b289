"""The end of `make demo`: a policy at full throttle, which the shield holds off the lead car."""

from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rclpy.node import Node

from nnmon_ros.config.paths import share_folder
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.msg import Signals
from nnmon_ros.offline.plots import BLUE, GREEN, ORANGE, RED, save
from nnmon_ros.ros.demo.script import LEAD_BRAKES, RECKLESS_DURATION, reckless_arguments
from nnmon_ros.ros.demo.stage import Cycle, running, series, spin_for
from nnmon_ros.ros.messages import stamp_of
from nnmon_ros.sets.interval import Array

_HEARD = {"truth": "truth", "command": "command", "sent": "command_shielded"}


class _Listener(Node):
    def __init__(self) -> None:
        super().__init__("demo")
        self.cycles: list[Cycle] = []
        self.elapsed = 0.0
        self._parts: dict[int, Cycle] = defaultdict(dict)
        self._told: set[str] = set()
        for key, topic in _HEARD.items():
            self.create_subscription(Signals, topic, partial(self._keep, key), 100)

    def _keep(self, key: str, message: Signals) -> None:
        cycle = self._parts[stamp := stamp_of(message)]
        cycle.setdefault(key, message)
        if len(cycle) != len(_HEARD):
            return
        self.cycles.append(cycle)
        cycle["time"] = self.elapsed = (stamp - stamp_of(self.cycles[0]["truth"])) / SECOND
        truth = dict(zip(cycle["truth"].names, cycle["truth"].values, strict=True))
        events = {
            "the shield steps in": cycle["sent"].values != cycle["command"].values,
            "the lead car brakes hard": self.elapsed >= LEAD_BRAKES,
            "the lead car stands": truth["lead_speed"] <= 0,
        }
        for text in (text for text in events if events[text] and text not in self._told):
            self._told.add(text)
            state = f"{truth['gap']:.1f} m behind it, at {truth['speed']:.1f} m/s"
            print(f"{self.elapsed:5.1f} s  {text}: {state}", flush=True)


def outcome(cycles: list[Cycle], least: Array) -> str:
    """Say how the drive went. `least` is the gap that the constraint demands in each cycle."""
    wanted, sent = (series(cycles, topic, "accel_command") for topic in ("command", "sent"))
    margin = (series(cycles, "truth", "gap") - least).min()
    return (
        f"The shield changed {np.sum(wanted != sent)} of {len(cycles)} commands. At its closest, "
        f"the gap was {abs(margin):.2f} m {'above' if margin >= 0 else 'BELOW'} the least allowed."
    )


def draw(cycles: list[Cycle], least: Array) -> Figure:
    """Plot the gap against the `least` allowed, the speeds, and both commands."""
    seconds, signal = [cycle["time"] for cycle in cycles], partial(series, cycles)
    rows = {
        "gap (m)": [("truth", signal("truth", "gap"), "k"), ("least allowed", least, RED)],
        "speed (m/s)": [
            ("lead", signal("truth", "lead_speed"), GREEN),
            ("ego", signal("truth", "speed"), "k"),
        ],
        "accel_command (m/s²)": [
            ("policy", signal("command", "accel_command"), ORANGE),
            ("shield", signal("sent", "accel_command"), BLUE),
        ],
    }
    figure = Figure(figsize=(11, 8), layout="constrained")
    figure.suptitle("A policy at full throttle, behind the shield")
    for axes, (title, lines) in zip(figure.subplots(3, sharex=True), rows.items(), strict=True):
        for label, values, colour in lines:
            axes.plot(seconds, values, color=colour, label=label)
        axes.set_ylabel(title)
        axes.legend(loc="upper right")
    axes.set_xlabel("time (s)")
    return figure


def run(folder: Path) -> None:
    """Drive, and save the plot in a folder."""
    print("Now a policy that only knows full throttle, behind the shield.", flush=True)
    with running(reckless_arguments(share_folder("nnmon_ros")), []) as alive:
        spin_for(RECKLESS_DURATION, listener := _Listener(), alive)
    least = 2 + 0.5 * series(listener.cycles, "truth", "speed")
    print(outcome(listener.cycles, least))
    save(draw(listener.cycles, least), path := folder / "demo_shield.png")
    print(f"Saved {path}")
