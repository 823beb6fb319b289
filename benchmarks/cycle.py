"""What a whole `Monitor.step` costs."""

import functools
import gc
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness import ROOT, Timing, duration, print_table, ratio, timed
from benchmarks.literal_milp import literal_range
from benchmarks.recording import PAPER_SCENARIO, PAPER_SECONDS, paper_boxes, paper_config
from nnmon_ros import Monitor, load_config
from nnmon_ros.config import Config, build_config
from nnmon_ros.io.log import log_columns
from nnmon_ros.simulation.run import Scenario, simulate

Arguments = tuple[float, dict[str, float], dict[str, float], dict[str, float]]
BASELINE = "the literal MILP alone, on SCIP"
TURN = 30
TIGHT = {"observer.mode": "tight", "bounds.method": "split"}


def steps_of(config: Config, scenario: Scenario, seconds: float) -> list[Arguments]:
    """Return the arguments of `Monitor.step` for a simulated run."""
    layout, names, steps = config.plant.layout, log_columns(config), []
    for stamp, row in simulate(config, scenario, seconds):
        values = dict(zip(names, row.tolist(), strict=True))
        y, u, r = (
            {name: values[name] for name in group}
            for group in (layout.outputs, layout.commands, layout.references)
        )
        steps.append((stamp / 1e9, y, u, r))
    return steps


def cycle_times(config: Config, scenario: Scenario, seconds: float) -> list[float]:
    """Time each step of a fresh monitor, the first included."""
    monitor, steps = Monitor(config), steps_of(config, scenario, seconds)
    gc.collect()
    return timed(lambda arguments: monitor.step(*arguments), steps)[1]


def _against_the_milp() -> Iterator[list[str]]:
    recorded = paper_boxes()
    if recorded is None:
        return
    network, boxes = recorded
    variants: dict[str, dict[str, Any]] = {
        "`paper`, `milp`": {},
        "`tight`, `milp`, no look-ahead": {"observer.mode": "tight", "lookahead.horizon": 0},
        "`tight`, `milp`, 2 s look-ahead": {"observer.mode": "tight"},
        "`tight`, `split`, no look-ahead": TIGHT | {"lookahead.horizon": 0},
        "`tight`, `split`, 2 s look-ahead": TIGHT,
    }
    configs = {label: c for label, changes in variants.items() if (c := paper_config(changes))}
    runs: dict[str, tuple[Callable[..., object], Sequence[Any]]] = {
        label: (Monitor(config).step, steps_of(config, PAPER_SCENARIO, PAPER_SECONDS))
        for label, config in configs.items()
    }
    runs[BASELINE] = literal_range, [(network, box, "scip") for box in boxes]
    seconds: dict[str, list[float]] = {label: [] for label in runs}
    for start in range(0, len(boxes), TURN):  # in turns, since a shared host's speed drifts
        for label, (function, calls) in runs.items():
            turn = [functools.partial(function, *call) for call in calls[start : start + TURN]]
            seconds[label] += timed(lambda call: call(), turn)[1]
    baseline = Timing.of(seconds.pop(BASELINE))
    yield [BASELINE, *baseline.cells(), "", "", ""]
    for label, own in seconds.items():
        timing = Timing.of(own)
        yield [label, *timing.cells(), *timing.speedups(baseline)]


def _examples() -> Iterator[list[str]]:
    for name in ("acc", "pendulum", "diff_drive", "stop_and_go"):
        row = [f"`{name}`"]
        for overrides in ({"lookahead.horizon": 0}, {}):
            config = load_config(ROOT / "config" / f"{name}.yaml", overrides)
            seconds = cycle_times(config, Scenario(), 200 * config.period)
            row += [Timing.of(seconds).cells()[1], duration(max(seconds))]
        yield [*row, duration(config.period)]


def springs(masses: int, folder: Path) -> Config:
    """A chain of masses on stiffening springs, each with a position sensor and a disturbance."""
    parameters: dict[str, Any] = {
        "period": 0.05,
        "states": [],
        "outputs": [],
        "lookahead.horizon": 0,
    }
    for k in range(masses):
        pull = " + ".join(f"x{j} - x{k}" for j in (k - 1, k + 1) if 0 <= j < masses)
        parameters["states"] += [f"x{k}", f"v{k}"]
        parameters["outputs"].append(f"x{k}")
        parameters |= {
            f"state.x{k}.dynamics": f"x{k} + period*v{k}",
            f"state.v{k}.dynamics": f"v{k} + period*({pull} - x{k}^3 - v{k} + w{k})",
            f"state.v{k}.initial": [-1.0, 1.0],
            f"output.x{k}.noise": [-0.001, 0.001],
            f"disturbance.w{k}.range": [-0.1, 0.1],
        }
    return build_config(parameters, folder)


def _by_states() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        timings = {
            2 * masses: Timing.of(cycle_times(springs(masses, Path(folder)), Scenario(), 10.0))
            for masses in (3, 6, 15, 30)
        }
    for states, timing in timings.items():
        yield [str(states), *timing.cells(), ratio(timing.median / timings[6].median)]


def main() -> None:
    """Print the tables."""
    times = ["mean", "median", "p99"]
    header = ["", *times, *(f"faster, {name}" for name in times)]
    print_table("A whole cycle of the paper's cruise control", header, _against_the_milp())
    header = ["", "median", "longest", "with look-ahead: median", "longest", "period"]
    print_table("A cycle of each example, with no deadline", header, _examples())
    print_table("A cycle against the number of states", ["states", *times, "over 6"], _by_states())


if __name__ == "__main__":
    main()
