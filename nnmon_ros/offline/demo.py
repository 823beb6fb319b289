"""The paper's case study, on the shipped cruise control."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nnmon_ros.config import load_config
from nnmon_ros.config.paths import share_folder
from nnmon_ros.monitor import Session
from nnmon_ros.offline.plots import (
    BLUE,
    GREEN,
    ORANGE,
    Run,
    band,
    limit_to_steady,
    mark,
    save,
    times,
)
from nnmon_ros.offline.replay import misses, replay, simulated_messages
from nnmon_ros.simulation.run import Scenario

DURATION = 30.0
LEAD = {"lead_command": "sin(0.3*t)"}
FAULTS = {
    "command.accel_command": "0.3*sin(0.5*pi*t)",
    "output.gap": "5*sin(0.2*pi*t)",
    "output.relative_speed": "sin(0.2*pi*t)",
}
VARIANTS = {
    "paper, AN": ({"observer.mode": "paper", "bounds.method": "interval"}, ORANGE),
    "paper, OP": ({"observer.mode": "paper", "bounds.method": "milp"}, BLUE),
    "tight": ({}, GREEN),
}
# The state that each fault makes the paper's observer miss.
_VICTIMS = dict(zip(FAULTS, ("ego_accel", "lead_position", "lead_speed"), strict=True))
_UNITS = {"position": "m", "speed": "m/s", "accel": "m/s²"}


def _runs(faults: Mapping[str, str]) -> dict[str, Run]:
    runs: dict[str, Run] = {}
    for label, (overrides, _) in VARIANTS.items():
        config = load_config(share_folder("nnmon_ros") / "config" / "acc.yaml", overrides)
        messages = simulated_messages(config, Scenario(disturbances=LEAD, faults=faults), DURATION)
        runs[label] = list(replay(Session(config), messages))
    return runs


def _draw_state(axes: Axes, runs: dict[str, Run], name: str, relative: bool) -> None:
    run = next(iter(runs.values()))
    truth = np.array([known[name] for _, known in run])
    origin = truth if relative else 0 * truth
    series = [np.array([r.state[name] for r, _ in run]) - origin[:, None] for run in runs.values()]
    for label, ends in zip(runs, series, strict=True):
        band(axes, times(run), ends, label, VARIANTS[label][1])
    axes.plot(times(run), truth - origin, "k", lw=0.8, label="truth")
    limit_to_steady(axes, series)
    axes.set_title(f"{name}{' − truth' * relative} ({_UNITS[name.split('_')[1]]})", size=10)


def _draw_command(axes: Axes, runs: dict[str, Run]) -> None:
    series = [np.array([r.command["accel_command"] for r, _ in run]) for run in runs.values()]
    run = next(iter(runs.values()))
    for label, ends in zip(runs, series, strict=True):
        band(axes, times(run), ends, label, VARIANTS[label][1])
    sent = np.array([report.readings["accel_command"] for report, _ in run])
    axes.plot(times(run), sent, "k", lw=0.8)
    limit_to_steady(axes, [*series, sent])
    axes.set_title("accel_command and its bounds (m/s²)", size=10)


def _draw_gap_test(axes: Axes, runs: dict[str, Run]) -> None:
    series = []
    for label, run in runs.items():
        predicted = np.array([report.next_output["gap"] for report, _ in run[:-1]])
        series.append(predicted - [[report.readings["gap"]] for report, _ in run[1:]])
        band(axes, times(run[1:]), series[-1], label, VARIANTS[label][1])
    axes.axhline(0.0, color="k", lw=0.8)
    limit_to_steady(axes, series)
    axes.set_title("predicted gap − its reading (m)", size=10)


def _healthy_figure(runs: dict[str, Run]) -> Figure:
    figure = Figure(figsize=(12, 8), layout="constrained")
    figure.suptitle(
        "A healthy run: the truth stays inside. Where tight is unseen, it is thinner than the line"
    )
    states = next(iter(runs.values()))[0][0].state.names
    panels = figure.subplot_mosaic([list(states[:3]), list(states[3:]), ["command"] * 3])
    for name in states:
        _draw_state(panels[name], runs, name, relative=not name.endswith("accel"))
    _draw_command(panels["command"], runs)
    panels["command"].set_xlabel("time (s)")
    panels[states[0]].legend(fontsize=8)
    return figure


def _fault_figure(cases: dict[str, dict[str, Run]]) -> Figure:
    figure = Figure(figsize=(14, 9), layout="constrained")
    figure.suptitle(
        "The paper's three faults. Ticks mark failed tests. Only tight keeps the truth inside"
    )
    parts = figure.subfigures(1, len(cases), squeeze=False)[0]
    for part, (fault, runs) in zip(parts, cases.items(), strict=True):
        part.suptitle(f"{fault} + {FAULTS[fault]}", size=10, weight="bold")
        top, bottom, victim = part.subplots(3, sharex=True)
        _draw_state(victim, runs, _VICTIMS[fault], relative=True)
        _draw_command(top, runs)
        _draw_gap_test(bottom, runs)
        for axes, name in ((top, "accel_command"), (bottom, "gap")):
            for row, (label, run) in enumerate(runs.items()):
                failed = times([cycle for cycle in run if name in cycle[0].failed])
                mark(axes, failed, "", VARIANTS[label][1], 0.97 - 0.04 * row)
        top.legend(fontsize=8, loc="lower right", ncols=len(runs))
        victim.set_xlabel("time (s)")
    return figure


def run_demo(folder: Path) -> Iterator[str]:
    """Draw both figures into a folder, and yield the findings as they come."""
    healthy = _runs({})
    for label, run in healthy.items():
        faults = sum(report.fault for report, _ in run)
        missed = sum(bool(misses(*cycle)) for cycle in run)
        width = np.median([np.diff(report.command["accel_command"]) for report, _ in run])
        yield f"healthy, {label}: {faults} faults, {missed} misses, command bounds {width:.2g} wide"
    cases = {fault: _runs({fault: text}) for fault, text in FAULTS.items()}
    for fault, runs in cases.items():
        for label, run in runs.items():
            flagged = sum(report.fault for report, _ in run)
            named = f"; suspect: {' '.join(names)}" if (names := run[-1][0].suspects) else ""
            yield f"fault on {fault}, {label}: flagged in {flagged} of {len(run)} cycles{named}"
    for name, figure in (("intervals", _healthy_figure(healthy)), ("faults", _fault_figure(cases))):
        save(figure, path := folder / f"nnmon_{name}.png")
        yield f"saved {path}"
