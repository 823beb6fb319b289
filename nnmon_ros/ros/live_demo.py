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
from nnmon_ros.monitor.frame import SECOND
from nnmon_ros.msg import Signals
from nnmon_ros.offline.demo import FAULTS, LEAD
from nnmon_ros.offline.plots import BLUE, RED, band, limit_to_steady, mark, save
from nnmon_ros.ros.loopback import confine_to_loopback, node_process
from nnmon_ros.ros.messages import TOPICS, stamp_of

DURATION = 30.0
SPELLS = dict(zip(FAULTS, ((6, 9), (15, 17), (23, 25)), strict=True))
START_UP_LIMIT = 300.0  # the first run compiles the kernels


class Recorder(Node):
    """Keeps the monitor's messages by stamp, and prints the alarm as it changes."""

    def __init__(self) -> None:
        super().__init__("demo")
        self.cycles: dict[int, dict[str, Any]] = defaultdict(dict)
        self.elapsed = 0.0
        self._shown = ""
        topics = {f"nnmon/{name}": TOPICS[name] for name in ("state", "command", "faults")}
        for topic, kind in {**topics, "truth": Signals}.items():
            key = topic.removeprefix("nnmon/")
            self.create_subscription(kind, topic, lambda m, key=key: self._keep(key, m), 100)

    def _keep(self, key: str, message: Any) -> None:
        if key != "truth" and not self.cycles:
            return  # the plant has not started
        self.cycles[stamp_of(message)][key] = message
        self.elapsed = (stamp_of(message) - min(self.cycles)) / SECOND
        if key == "faults":
            failed = [name for name, bad in zip(message.names, message.failed, strict=True) if bad]
            news = f"ALARM  {' '.join(message.suspects or failed or message.causes)}"
            news = news if message.alarm else "all clear"
            if news != self._shown:
                print(f"{self.elapsed:5.1f} s  {news}", flush=True)
            self._shown = news


def draw(recorded: dict[int, dict[str, Any]]) -> Figure:
    """Plot what came over the topics."""
    stamps = sorted(stamp for stamp, cycle in recorded.items() if len(cycle) == 4)
    cycles, seconds = [recorded[stamp] for stamp in stamps], (np.array(stamps) - stamps[0]) / SECOND
    figure = Figure(figsize=(11, 8), layout="constrained")
    figure.suptitle("Live over DDS. Grey: a fault is injected. Red ticks: the alarm is up")
    panels = figure.subplots(3, sharex=True)
    for axes, name in zip(panels, ("lead_speed", "ego_accel"), strict=False):
        k = cycles[0]["state"].names.index(name)
        ends = np.array([(cycle["state"].lower[k], cycle["state"].upper[k]) for cycle in cycles])
        band(axes, seconds, ends, "interval", BLUE)
        axes.plot(
            seconds, [cycle["truth"].values[k] for cycle in cycles], "k", lw=0.8, label="truth"
        )
        limit_to_steady(axes, [ends])
        axes.set_ylabel(name)
    ends = np.array([(cycle["command"].lower[0], cycle["command"].upper[0]) for cycle in cycles])
    band(panels[2], seconds, ends, "bounds", BLUE)
    panels[2].plot(seconds, [cycle["faults"].values[-1] for cycle in cycles], "k", lw=0.8)
    panels[2].set(ylabel="accel_command", xlabel="time (s)")
    for axes in panels:
        mark(axes, seconds[[cycle["faults"].alarm for cycle in cycles]], "", RED, 0.97)
        for start, end in SPELLS.values():
            axes.axvspan(start, end, color="0.9", zorder=0)
    for fault, (start, _) in SPELLS.items():
        panels[0].text(start, 0.03, fault, size=8, transform=panels[0].get_xaxis_transform())
    panels[0].legend(loc="upper left")
    return figure


def main(folder: Path) -> int:
    """Run the demo, and save its plot in a folder."""
    confine_to_loopback()
    common = ["--params-file", str(share_folder("nnmon_ros") / "config" / "acc.yaml")]
    script = [f"simulate.disturbance.{name}:={text}" for name, text in LEAD.items()]
    for fault, (start, end) in SPELLS.items():
        print(f"From {start} s to {end} s, {FAULTS[fault]} is added to {fault}.")
        script.append(f"simulate.fault.{fault}:=({start} <= t < {end})*{FAULTS[fault]}")
    simulated = common + [part for setting in script for part in ("-p", setting)]
    monitored = [*common, "--log-level", "nnmon:=error"]
    print("Starting the nodes. The first run compiles for a minute or so.", flush=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    recorder, limit = Recorder(), time.monotonic() + START_UP_LIMIT + DURATION
    with ExitStack() as stack:
        stack.callback(rclpy.try_shutdown)
        nodes = {"monitor": monitored, "controller": simulated, "plant": simulated}
        processes = [stack.enter_context(node_process(*node)) for node in nodes.items()]
        while recorder.elapsed < DURATION:
            if time.monotonic() > limit or any(p.poll() is not None for p in processes):
                print("A node has ended or does not answer; see above.", file=sys.stderr)
                return 1
            rclpy.spin_once(recorder, timeout_sec=0.2)
    folder.mkdir(exist_ok=True)
    save(draw(recorder.cycles), path := folder / "demo.png")
    print(f"Saved {path}")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main(Path(sys.argv[1])))
    except KeyboardInterrupt:
        sys.exit(130)
