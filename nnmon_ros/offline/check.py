"""What to expect of a configuration, from a healthy simulated run."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError
from nnmon_ros.monitor import Report
from nnmon_ros.monitor.cycle import Cycle
from nnmon_ros.monitor.inputs.aligner import Aligner
from nnmon_ros.monitor.report import Intervals
from nnmon_ros.offline.structure import confusable_culprits, repeated_ranges, unobservable_states
from nnmon_ros.sets.interval import Array, Interval
from nnmon_ros.simulation.run import Scenario, simulate

CYCLES = 100


@dataclass
class _Run:
    reports: list[Report] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)  # the plant's true variables
    trouble: str = ""  # why it ended early

    @property
    def steady(self) -> list[Report]:
        return self.reports[len(self.reports) // 2 :]


def _centred(config: Config) -> Config:
    """Return the plant whose noise is always in the middle of its range, and so says least."""

    def middle(ends: Interval) -> Interval:
        return (sum(ends) / 2,) * 2

    outputs = (
        replace(o, noise=middle(o.noise), relative_noise=middle(o.relative_noise), outliers=None)
        for o in config.outputs
    )
    return replace(config, outputs=tuple(outputs))


def _run(config: Config, cycle: Cycle, plant: Config, held: Array, corners: bool = False) -> _Run:
    """Simulate `plant` with the disturbances `held`, for as long as the monitor stays content."""
    layout, aligner = config.plant.layout, Aligner(config)
    belief, run = cycle.start(config.initial), _Run()
    scenario = Scenario(
        disturbances=dict(zip(layout.disturbances, map(repr, held.tolist()), strict=False)),
        references={r.name: "0" for r in config.references if math.isnan(r.value)},
        corners=corners,
    )
    # A lasting fault uses up a budget of outliers first, and meanwhile the prediction grows.
    spared = np.array([o.outliers[0] if o.outliers else 0 for o in config.outputs])
    inputs, known = len(config.inputs), len(layout.outputs + layout.commands)
    drivers = [config.places[name] for name in config.drivers]
    try:
        for k, (stamp, values) in enumerate(simulate(plant, scenario, CYCLES * config.period)):
            values[: len(spared)][k >= CYCLES - spared] = math.nan
            (observation,) = aligner.at(stamp, values[:inputs])
            belief, report = cycle.step(
                belief, observation, config.deadline or max(config.period, 1.0)
            )
            if report.fault or not report.valid:
                run.trouble = report.detail or "the simulated plant broke an assumption"
                break
            commands, references = values[drivers], values[known:]
            parts = values[inputs:], commands, held, references[: len(layout.references)]
            run.points.append(np.nan_to_num(np.concatenate(parts)))
            run.reports.append(report)
    except InputError as error:
        run.trouble = str(error)
    return run


def _calm(config: Config) -> Array:
    return np.asarray(np.clip(0.0, *config.plant.disturbances.T))


def _widths(series: list[Intervals], summary: str) -> dict[str, float]:
    if not series:
        return {}
    widths = np.array([intervals.upper - intervals.lower for intervals in series])
    values = np.sort(widths, axis=0)[len(widths) // 2 if summary == "median" else -1]
    return dict(zip(series[0].names, values.tolist(), strict=True))


def detectable_faults(config: Config) -> dict[str, float]:
    """Return, by output and command, the size above which a sudden fault fails its first test.

    A healthy sample lies in the interval that it is tested against, so adding more than that
    interval's width takes it outside. Readings narrow the intervals least when noise and
    disturbances keep to the middle of their ranges, so the widths are the largest of such runs and
    of one at their ends, once each has settled.
    """
    cycle, centred, calm = (
        Cycle(replace(config, horizon=0.0, shield=None), True),
        _centred(config),
        _calm(config),
    )
    runs = (
        (config, calm, True),
        (centred, calm, False),
        (centred, config.plant.disturbances.mean(axis=1), False),
    )
    steady = [report for run in runs for report in _run(config, cycle, *run).steady]
    sizes = _widths([report.next_output for report in steady], "largest")
    sizes |= _widths([report.command for report in steady], "largest")
    for output in config.outputs:
        if output.wraps and sizes.get(output.name, 0.0) >= math.pi:
            sizes[output.name] = math.inf
    return sizes


def _table(title: str, values: Mapping[str, float], infinite: str) -> Iterator[str]:
    if values:
        yield f"\n{title}"
        column = max(map(len, values))
        for name, value in values.items():
            yield f"  {name:<{column}}  {f'{value:.3g}' if math.isfinite(value) else infinite}"


def check(config: Config) -> Iterator[str]:
    """Yield the lines of `nnmon check`."""
    run, layout = _run(config, Cycle(config), config, _calm(config)), config.plant.layout
    yield (
        f"valid: {len(layout.states)} states, {len(layout.outputs)} outputs, "
        f"{len(layout.commands)} commands, {len(config.constraints.names)} constraints"
    )
    yield f"Figures are from {len(run.reports)} healthy simulated cycles, and vary with the state."
    if config.controller and not config.controller.carried and layout.states and config.horizon:
        yield (
            "warning: the look-ahead cannot carry this controller, so it lets the commands be "
            "anything within their limits"
        )
    if run.trouble:
        yield f"warning: the run ended early: {run.trouble}"
    if not run.reports:
        return
    widths = _widths([report.state for report in run.steady], "median")
    widths |= _widths([report.command for report in run.steady], "median")
    yield from _table("Steady width of each interval", widths, "unbounded")
    # Rounded up, so that the printed size is sure too.
    sizes = {name: size * 1.005 for name, size in detectable_faults(config).items()}
    yield from _table("A sudden fault is sure to be detected above", sizes, "never")
    if any(output.outliers for output in config.outputs):
        yield "  With `outliers: [k, n]` such a sample is dropped, and a fault takes k + 1 of them."
    seconds = sorted(report.cycle_time for report in run.reports)
    yield (
        f"\nCycle time: median {1000 * seconds[len(seconds) // 2]:.3g} ms, longest "
        f"{1000 * seconds[-1]:.3g} ms, of a period of {1000 * config.period:g} ms"
    )
    for name in repeated_ranges(config):
        yield f"warning: constraint `{name}` only repeats a `range`, which is assumed, not proved"
    if layout.states:
        points = run.points[:: max(1, len(run.points) // 5)]
        for name in unobservable_states(config, points):
            yield f"warning: `{name}` is unobservable: the readings do not narrow its interval"
        for first, second in confusable_culprits(config, points):
            yield f"warning: faults of `{first}` and `{second}` cannot be told apart"
