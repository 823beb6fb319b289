"""`make gazebo`: one drive in the real simulator. Start it with scripts/gazebo.sh."""

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nnmon_ros.config import Config
from nnmon_ros.config.paths import share_folder
from nnmon_ros.config.schema import SHIELDED
from nnmon_ros.errors import exit_status
from nnmon_ros.io.files import csv_file
from nnmon_ros.io.logs import write_log
from nnmon_ros.offline.plots import BLUE, GREEN, ORANGE, RED, band, mark, save
from nnmon_ros.offline.rewrite import save_with
from nnmon_ros.ros.demo import reckless
from nnmon_ros.ros.demo.gazebo.link import COMMANDS, OUTPUTS, STATES
from nnmon_ros.ros.demo.gazebo.lockstep import ANSWER_LIMIT, Lockstep
from nnmon_ros.ros.demo.gazebo.script import DRIVES, JUMP, SHIELD, WEAK, Drive, node_arguments
from nnmon_ros.ros.demo.script import PATIENT, arguments
from nnmon_ros.ros.demo.stage import Cycle, Narrator, ends, running, series, take_signals
from nnmon_ros.ros.messages import stamp_of

_SPELLS = [(*JUMP, "the gap reads 1 m too long"), (*WEAK, "the drive has half its strength")]


def draw(cycles: list[Cycle], drive: Drive) -> Figure:
    """Plot the drive, and around Gazebo's truth the intervals that came over the topics."""
    seconds = np.array([cycle["time"] for cycle in cycles])
    figure = Figure(figsize=(11, 8), layout="constrained")
    figure.suptitle("Two cars in Gazebo, the ego driven by the network and watched by the monitor")
    motion, *errors = panels = figure.subplots(3, sharex=True)
    motion.plot(seconds, series(cycles, "truth", "lead_speed"), color=GREEN, label="lead")
    motion.plot(seconds, series(cycles, "truth", "speed"), "k", label="ego")
    motion.set_ylabel("speed (m/s)")
    motion.legend(loc="upper left")
    for axes, (name, unit) in zip(errors, (("gap", "m"), ("speed", "m/s")), strict=True):
        truth = series(cycles, "truth", name)
        interval = ends(cycles, "state", name) - truth[:, None]
        band(axes, seconds, interval, "guaranteed interval", BLUE)
        read = series(cycles, "measurement", name) - truth
        axes.plot(seconds, read, ".", color=ORANGE, ms=3.5, label="reading")
        axes.axhline(0, color="k", lw=0.7, label="Gazebo's truth")
        mark(axes, seconds[[cycle["faults"].alarm for cycle in cycles]], "alarm", RED, 0.97)
        axes.set_yscale("symlog", linthresh=0.1)  # suspects widen it a lot
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylabel(f"{name} minus truth ({unit})")
    for start, end, text in _SPELLS if drive.faults else ():
        motion.text(start + 0.1, 0.04, text, size=9, transform=motion.get_xaxis_transform())
        for axes in panels:
            axes.axvspan(start, end, color="0.9", zorder=0)
    panels[-1].set_xlabel("simulated time (s)")
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _write_log(path: Path, config: Config, cycles: list[Cycle]) -> None:
    """Write what the monitor was given, and the truth, for `nnmon replay` and `calibrate`."""
    columns = {name: series(cycles, "measurement", name) for name in OUTPUTS}
    columns |= {name: series(cycles, "command", name) for name in COMMANDS}
    columns |= {SHIELDED + name: series(cycles, "sent", name) for name in COMMANDS}
    unsent = np.full(len(cycles), np.nan)
    values = [columns.get(source.name, unsent) for source in config.inputs]
    values += [series(cycles, "truth", name) for name in config.plant.layout.states]
    stamps = [stamp_of(cycle["truth"]) - stamp_of(cycles[0]["truth"]) for cycle in cycles]
    write_log(path, config, zip(stamps, np.transpose(values), strict=True))


def _write_result(path: Path, cycles: list[Cycle]) -> None:
    """Write what the monitor node published, under the names that `nnmon replay` gives it."""
    header = [f"state.{name}.{end}" for name in STATES for end in ("lower", "upper")]
    intervals = np.hstack([ends(cycles, "state", name) for name in STATES]).tolist()
    with csv_file(path, ["time", "status", *header, "fault", "alarm", "suspects"]) as write:
        for cycle, row in zip(cycles, intervals, strict=True):
            faults = cycle["faults"]
            verdict = [int(faults.fault), int(faults.alarm), " ".join(faults.suspects)]
            write([cycle["time"], cycle["status"].status, *row, *verdict])


def run(name: str, folder: Path) -> None:
    """Drive, and save the plot, the log and the monitor's results."""
    drive, share = DRIVES[name], share_folder("nnmon_ros")
    nodes = node_arguments(share, drive)
    # Time waits for the monitor, so it need not hurry.
    nodes["monitor"] += ["-p", f"bounds.deadline:={ANSWER_LIMIT}"]
    nodes["monitor"] += arguments(PATIENT) * drive.reckless
    sys.argv[1:] = ["--ros-args", *nodes.pop("gazebo_link")]
    print("Starting Gazebo, the controller and the monitor.", flush=True)
    with running(nodes, sys.argv) as alive:
        link = Lockstep(share / "worlds" / "following.sdf", alive)
        take_signals()  # Gazebo has taken them for itself
        narrator = Narrator(_SPELLS if drive.faults else [])
        cycles = list(map(narrator.tell, link.drive(drive.duration)))
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"gazebo_{name}{end}" for end in (".png", ".csv", "_result.csv")]
    if drive.reckless:
        paths.append(folder / f"gazebo_{name}.yaml")
        save_with(share / "config" / "gazebo.yaml", paths[-1], SHIELD)
        least = 10 + 1.4 * series(cycles, "truth", "speed")
        print(reckless.outcome(cycles, least))
    save(reckless.draw(cycles, least) if drive.reckless else draw(cycles, drive), paths[0])
    _write_log(paths[1], link.config, cycles)
    _write_result(paths[2], cycles)
    print("Saved", *paths)


def main() -> int:
    """Return the exit status."""
    parser = argparse.ArgumentParser(prog="scripts/gazebo.sh run")
    parser.add_argument("drive", choices=DRIVES)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    return exit_status(lambda: run(options.drive, options.folder), OSError)


if __name__ == "__main__":
    sys.exit(main())
