"""Counts misses and false faults over healthy cycles, with all that is random at its corners."""

import argparse
import dataclasses
import itertools
import os
import time
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import ROOT, optional, print_table
from nnmon_ros import load_config
from nnmon_ros.config import Config
from nnmon_ros.monitor import Report, Session
from nnmon_ros.offline.replay import misses, replay, simulated_messages
from nnmon_ros.simulation.run import Scenario
from public_data import case

SLOW = True
# The look-ahead changes no interval and no fault, and `linear` costs least per cycle.
QUICK = {"observer.mode": "tight", "lookahead.horizon": 0.0, "bounds.method": "linear"}
Random = np.random.Generator


def _corner(random: Random, **box: tuple[float, float]) -> dict[str, str]:
    return {name: repr(ends[random.integers(2)]) for name, ends in box.items()}


def _cruise(random: Random) -> Scenario:
    pairs = [("lead_position", (49.0, 51.0)), ("ego_position", (9.0, 11.0))]
    pairs += [(f"{car}_speed", (19.0, 21.0)) for car in ("lead", "ego")]
    pairs += [(f"{car}_accel", (-1.0, 1.0)) for car in ("lead", "ego")]
    return Scenario(states=_corner(random, **dict(pairs)))


def _pendulum(random: Random) -> Scenario:
    return Scenario(states=_corner(random, angle=(0.3, 0.5), rate=(-0.2, 0.2)))


def _robot(random: Random) -> Scenario:
    place = dict(zip("xy", map(repr, random.uniform(-2, 2, 2).tolist()), strict=True))
    return Scenario(states=place | {"heading": repr(random.uniform(-3.0, 3.0))})


def _traffic(random: Random) -> Scenario:
    """Cars cut in at our own speed or near it, and the road is empty for a while."""
    first, second, third = np.sort(random.uniform(2, 38, 3)).tolist()
    return Scenario(
        references={"track_id": f"1 + (t > {first}) - 2*(t > {second}) + 3*(t > {third})"},
        states={"gap": "40 + speed", "lead_speed": f"max(speed + {random.uniform(-2, 3)}, 0)"},
    )


def _oscillator(random: Random) -> Scenario:
    box = {"cart": (0.6, 0.7), "cart_rate": (-0.7, -0.6), "angle": (-0.4, -0.3)}
    return Scenario(states=_corner(random, **box, angle_rate=(0.5, 0.6)))


class Plant(NamedTuple):
    """A configuration, and how its episodes go."""

    path: str
    overrides: Mapping[str, Any]
    scenario: Callable[[Random], Scenario]
    episode: int  # cycles: few enough that no state leaves its range
    share: float  # of all cycles

    def load(self) -> Config:
        """Read the configuration."""
        path = ROOT / self.path
        path = case(path.stem) if path.parent.name == "cases" else path
        return load_config(path, {**QUICK, **self.overrides})


PAPER = {"observer.mode": "paper"}
PLANTS = {
    "cruise control": Plant("config/acc.yaml", {}, _cruise, 200, 0.3),
    "cruise control, `paper`": Plant("config/acc.yaml", PAPER, _cruise, 200, 0.1),
    "pendulum": Plant("config/pendulum.yaml", {}, _pendulum, 200, 0.3),
    "differential drive": Plant("config/diff_drive.yaml", {}, _robot, 400, 0.15),
    "stop and go": Plant("config/stop_and_go.yaml", {}, _traffic, 400, 0.15),
    "TORA": Plant("cases/tora.yaml", {}, _oscillator, 20, 0.01),
}


def _prediction_misses(last: Report, report: Report, truth: Mapping[str, float]) -> bool:
    predicted = [(last.next_state[name], value) for name, value in truth.items()]
    predicted += [(ends, report.readings[name]) for name, ends in last.next_output.items()]
    return any(value < low or value > high for (low, high), value in predicted)


def episode(plant: Plant, config: Config, seed: int) -> Counter[str]:
    """Run one episode, and count its cycles and all that must not happen."""
    scenario = plant.scenario(np.random.default_rng(seed))
    scenario = dataclasses.replace(scenario, seed=seed, corners=True, own_noise=bool(seed % 2))
    messages = list(simulated_messages(config, scenario, plant.episode * config.period))
    tracks = {stamp: {s.name: s.value for s in row}.get("track_id", 1.0) for stamp, row in messages}
    counts, last = Counter[str](), None
    for report, truth in replay(Session(config), messages):
        counts["cycles"] += 1
        counts["faults"] += report.fault
        counts["invalid"] += not report.valid
        counts["misses"] += bool(misses(report, truth))
        if last and last.valid and tracks[last.stamp] == tracks[report.stamp] != 0:  # no reset
            wrapped = dict.fromkeys((o.name for o in config.outputs if o.wraps), np.nan)
            plain = dataclasses.replace(report, readings={**report.readings, **wrapped})
            counts["predictions"] += _prediction_misses(last, plain, truth)
        last = report
    return counts


def _episodes(name: str, seeds: range) -> Counter[str]:
    plant = PLANTS[name]
    config = plant.load()
    return sum((episode(plant, config, seed) for seed in seeds), Counter[str]())


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=1_000_000, help="default: a million")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="default: all cores")
    options, started = parser.parse_args(), time.monotonic()
    totals: dict[str, Counter[str]] = {}
    plants = {name: plant for name, plant in PLANTS.items() if optional(Plant.load, plant)}
    with ProcessPoolExecutor(options.jobs) as pool:
        for name, plant in plants.items():
            count = -int(-options.cycles * plant.share // plant.episode)
            shares = (range(job, count, options.jobs) for job in range(options.jobs))
            totals[name] = sum(pool.map(_episodes, itertools.repeat(name), shares), Counter())
    totals["all"] = sum(totals.values(), Counter())
    keys = ("cycles", "faults", "misses", "predictions", "invalid")
    print_table(
        f"Healthy cycles at the corners ({time.monotonic() - started:.0f} s)",
        ["plant", "cycles", "false faults", "missed states", "missed predictions", "not valid"],
        ([name, *(f"{counts[key]:,}" for key in keys)] for name, counts in totals.items()),
    )
    if any(totals["all"][key] for key in keys[1:4]):
        raise SystemExit("the promise was broken")


if __name__ == "__main__":
    main()
