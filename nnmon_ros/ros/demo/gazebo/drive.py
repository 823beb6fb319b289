"""`make gazebo`: one drive in the real simulator. Start it with scripts/gazebo.sh."""

import argparse
import csv
import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import rclpy
from matplotlib.figure import Figure
from rclpy.signals import SignalHandlerOptions

from nnmon_ros.config import Config
from nnmon_ros.config.paths import share_folder
from nnmon_ros.errors import InputError
from nnmon_ros.io.files import whole_file
from nnmon_ros.io.logs import write_log
from nnmon_ros.offline.plots import BLUE, GREEN, ORANGE, RED, band, mark, save
from nnmon_ros.ros.demo.gazebo.link import COMMANDS, OUTPUTS, STATES
from nnmon_ros.ros.demo.gazebo.lockstep import ANSWER_LIMIT, Cycle, Lockstep
from nnmon_ros.ros.demo.gazebo.script import DRIVES, JUMP, WEAK, Drive, node_arguments
from nnmon_ros.ros.loopback import confine_to_loopback, node_process
from nnmon_ros.ros.messages import stamp_of
from nnmon_ros.sets.interval import Array

_SPELLS = {JUMP: "the gap reads 1 m too long", WEAK: "the drive has half its strength"}


def _series(cycles: list[Cycle], topic: str, name: str, field: str = "values") -> Array:
    return np.array([getattr(c[topic], field)[c[topic].names.index(name)] for c in cycles])


def _interval(cycles: list[Cycle], name: str) -> Array:
    return np.stack([_series(cycles, "state", name, end) for end in ("lower", "upper")], axis=1)


def narrated(cycles: Iterable[Cycle], drive: Drive) -> Iterator[Cycle]:
    """Print the faults and the alarms as they pass."""
    told, spells = "all clear", dict(_SPELLS if drive.faults else {})
    for cycle in cycles:
        for start, end in [spell for spell in spells if spell[0] <= cycle["time"]]:
            print(f"{start:5.1f} s  fault: {spells.pop((start, end))} until {end} s", flush=True)
        faults = cycle["faults"]
        blamed = f"suspects: {', '.join(faults.suspects)}" if faults.suspects else ""
        news = f"ALARM  {blamed or ', '.join(faults.causes)}" if faults.alarm else "all clear"
        if news != told:
            print(f"{cycle['time']:5.1f} s  {(told := news)}", flush=True)
        yield cycle


def draw(cycles: list[Cycle], drive: Drive) -> Figure:
    """Plot the drive, and around Gazebo's truth the intervals that came over the topics."""
    seconds = np.array([cycle["time"] for cycle in cycles])
    figure = Figure(figsize=(11, 8), layout="constrained")
    figure.suptitle("Two cars in Gazebo, the ego driven by the network and watched by the monitor")
    motion, *errors = panels = figure.subplots(3, sharex=True)
    motion.plot(seconds, _series(cycles, "truth", "lead_speed"), color=GREEN, label="lead")
    motion.plot(seconds, _series(cycles, "truth", "speed"), "k", label="ego")
    motion.set_ylabel("speed (m/s)")
    motion.legend(loc="upper left")
    for axes, (name, unit) in zip(errors, (("gap", "m"), ("speed", "m/s")), strict=True):
        truth = _series(cycles, "truth", name)
        band(axes, seconds, _interval(cycles, name) - truth[:, None], "guaranteed interval", BLUE)
        read = _series(cycles, "measurement", name) - truth
        axes.plot(seconds, read, ".", color=ORANGE, ms=3.5, label="reading")
        axes.axhline(0, color="k", lw=0.7, label="Gazebo's truth")
        mark(axes, seconds[[cycle["faults"].alarm for cycle in cycles]], "alarm", RED, 0.97)
        axes.set_yscale("symlog", linthresh=0.1)  # suspects widen it a lot
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylabel(f"{name} minus truth ({unit})")
    for (start, end), text in _SPELLS.items() if drive.faults else ():
        motion.text(start + 0.1, 0.04, text, size=9, transform=motion.get_xaxis_transform())
        for axes in panels:
            axes.axvspan(start, end, color="0.9", zorder=0)
    panels[-1].set_xlabel("simulated time (s)")
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _write_log(path: Path, config: Config, cycles: list[Cycle]) -> None:
    """Write what the monitor was given, and the truth, for `nnmon replay` and `calibrate`."""
    columns = {name: _series(cycles, "measurement", name) for name in OUTPUTS}
    columns |= {name: _series(cycles, "command", name) for name in COMMANDS}
    unsent = np.full(len(cycles), np.nan)
    values = [columns.get(source.name, unsent) for source in config.inputs]
    values += [_series(cycles, "truth", name) for name in config.plant.layout.states]
    stamps = [stamp_of(cycle["truth"]) - stamp_of(cycles[0]["truth"]) for cycle in cycles]
    write_log(path, config, zip(stamps, np.transpose(values), strict=True))


def _write_result(path: Path, cycles: list[Cycle]) -> None:
    """Write what the monitor node published, under the names that `nnmon replay` gives it."""
    ends = [f"state.{name}.{end}" for name in STATES for end in ("lower", "upper")]
    intervals = np.hstack([_interval(cycles, name) for name in STATES]).tolist()
    with whole_file(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", "status", *ends, "fault", "alarm", "suspects"])
        for cycle, row in zip(cycles, intervals, strict=True):
            faults = cycle["faults"]
            verdict = [int(faults.fault), int(faults.alarm), " ".join(faults.suspects)]
            writer.writerow([cycle["time"], cycle["status"].status, *row, *verdict])


def run(name: str, folder: Path) -> None:
    """Drive, and save the plot, the log and the monitor's results."""
    confine_to_loopback()
    drive, share = DRIVES[name], share_folder("nnmon_ros")
    nodes = node_arguments(share, drive)
    # Time waits for the monitor, so it need not hurry; the alarms are told here.
    nodes["monitor"] += ["-p", f"bounds.deadline:={ANSWER_LIMIT}", "--log-level", "nnmon:=fatal"]
    sys.argv[1:] = ["--ros-args", *nodes.pop("gazebo_link")]
    print("Starting Gazebo, the controller and the monitor.", flush=True)
    with ExitStack() as stack:
        processes = [stack.enter_context(node_process(*node)) for node in nodes.items()]
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        stack.callback(rclpy.try_shutdown)
        link = Lockstep(
            share / "worlds" / "following.sdf", lambda: all(p.poll() is None for p in processes)
        )
        for number in (signal.SIGINT, signal.SIGTERM):  # Gazebo has taken both for itself
            signal.signal(number, signal.default_int_handler)
        cycles = list(narrated(link.drive(drive.duration), drive))
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"gazebo_{name}{end}" for end in (".png", ".csv", "_result.csv")]
    save(draw(cycles, drive), paths[0])
    _write_log(paths[1], link.config, cycles)
    _write_result(paths[2], cycles)
    print("Saved", *paths)


def main() -> int:
    """Return the exit status."""
    parser = argparse.ArgumentParser(prog="scripts/gazebo.sh run")
    parser.add_argument("drive", choices=DRIVES)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    try:
        run(options.drive, options.folder)
    except (InputError, OSError) as error:
        print(f"nnmon: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
