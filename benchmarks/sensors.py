"""What a budget of outliers costs, and how soon motion gives a heading."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from benchmarks.harness import print_table, ratio
from nnmon_ros.config import load_config
from nnmon_ros.monitor import Report, Session
from nnmon_ros.offline.replay import replay, simulated_messages
from nnmon_ros.simulation.run import Scenario
from public_data import case

Keys = Mapping[str, Any]
BUDGETS = {"output.gx.outliers": [2, 10], "output.gy.outliers": [2, 10]}
ROUGH = {"output.gx.noise": [-0.3, 0.3], "output.gy.noise": [-0.3, 0.3]}


def drive(plant: Keys, monitor: Keys, heading: float, seconds: float) -> list[Report]:
    """Simulate the car at 8 m/s under some keys, and watch it under others."""
    simulated, watching = (
        load_config(case("gps_car"), {"state.psi.initial": None, **keys})
        for keys in (plant, monitor)
    )
    scenario = Scenario(states={"psi": repr(heading), "v": "8"})
    cycles = replay(Session(watching), simulated_messages(simulated, scenario, seconds))
    reports = [report for report, _ in cycles]
    if any(report.fault for report in reports):
        raise SystemExit("a healthy drive had a fault")
    return reports


def widths(reports: list[Report], name: str) -> Any:
    """Return a state's width in each cycle."""
    return np.array([np.ptp(report.state[name]) for report in reports])


def cost(heading: float) -> list[str]:
    """Compare the widths under a budget with those under none, on the axis where it is worse."""
    clean, *others = (
        np.array([widths(drive(*keys, heading, 30.0), name)[50:].mean() for name in "xy"])
        for keys in (({}, {}), ({}, BUDGETS), (BUDGETS, BUDGETS))
    )
    return [f"{heading:.2f}", f"{clean.max():.3f}", *(ratio(max(o / clean)) for o in others)]


def finding(keys: Keys) -> list[str]:
    """Return the worst of 24 headings: the time to reach 0.4 rad, and the width at 5 s."""
    headings = np.linspace(-math.pi, math.pi, 24, endpoint=False).tolist()
    runs = np.array([widths(drive(keys, keys, heading, 5.1), "psi") for heading in headings])
    found = np.argmax(np.append(runs < 0.4, np.ones((len(runs), 1)), axis=1), axis=1)
    return [f"{found.max() / 10:.1f} s", f"{runs[:, -1].max():.2f} rad"]


def main() -> None:
    """Print the tables."""
    print_table(
        "Width of the position with `outliers: [2, 10]` on both GPS axes",
        ["heading", "with no budget, m", "on clean data", "with outliers"],
        map(cost, (0.0, 0.2, 0.4, math.pi / 4)),
    )
    print_table(
        "A heading from motion, with ±0.3 m of GPS noise",
        ["GPS", "within 0.4 rad after", "width at 5 s"],
        ([name, *finding(ROUGH | keys)] for name, keys in (("clean", {}), ("outliers", BUDGETS))),
    )


if __name__ == "__main__":
    main()
