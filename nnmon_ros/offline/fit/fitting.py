"""`nnmon fit`: smooth the logs, read the ranges off the residuals, and ask the monitor."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnmon_ros.config.settings import Settings
from nnmon_ros.errors import InputError
from nnmon_ros.io.stretch import Stretch
from nnmon_ros.offline.fit.agreement import Judge, Replayed
from nnmon_ros.offline.fit.calibrate import Progress, log_warnings, scaled
from nnmon_ros.offline.fit.guesses import (
    RECOVERY,
    Guesses,
    Source,
    kept_ranges,
    sources_of,
    within_limits,
)
from nnmon_ros.offline.fit.ranges import Range, read_ranges, worst_moments
from nnmon_ros.offline.fit.smoothing.balance import balance
from nnmon_ros.offline.fit.smoothing.estimate import ROUNDS, Estimate
from nnmon_ros.offline.fit.smoothing.record import read_record
from nnmon_ros.offline.fit.smoothing.tails import AMONG
from nnmon_ros.offline.fit.smoothing.unknowns import Unknowns

HELD_BACK = 0.2  # of the cycles: the last
FEWEST_CYCLES = 50
_SHORTEST_RECOVERY = 0.5  # seconds


@dataclass(frozen=True)
class Request:
    """What is to be fitted."""

    guesses: Guesses
    unknowns: Unknowns
    kept: set[str]
    margin: float = 1.6
    ignored: int = 0


@dataclass(frozen=True, eq=False)
class Fit:
    """The new values, and the evidence for them."""

    changes: dict[str, Any]
    estimate: Estimate
    ranges: dict[Source, Range | None]
    ignored: list[int]  # a cycle of each moment that was left out
    alike: list[tuple[Source, Source]]
    held_back: Replayed  # under ranges that had not seen it
    whole: Replayed  # under the new values
    factor: float  # that the monitor needed on top,
    widened: tuple[str, ...]  # for these keys
    warnings: list[str]


def _ends(source: Source, found: Range | None, request: Request) -> tuple[float, float]:
    if found is None:
        if source.key in request.guesses.missing:
            raise InputError(f"`{source.key}` is missing, and the logs say nothing of it; add it")
        return source.guess
    low, high = found.ends(request.margin)
    if source.guess[0] <= 0 <= source.guess[1]:  # a mean may well be another source's
        return min(low, 0.0), max(high, 0.0)
    return low, high


def _changes(
    request: Request, estimate: Estimate, ranges: dict[Source, Range | None]
) -> dict[str, Any]:
    config, ends = request.guesses.config, dict[str, list[float]]()
    budgets: dict[str, int] = {}
    for source, found in ranges.items():
        if source.key not in request.kept:
            ends.setdefault(source.key, []).extend(_ends(source, found, request))
            key = source.key.removesuffix("noise") + "outliers"
            if found and found.outliers:
                budgets[key] = max(budgets.get(key, 0), found.outliers)
    changes = request.unknowns.changes(estimate.values)
    changes |= within_limits(config.parameters, scaled(ends, 1.0, tidy=True))
    changes |= {key: [count, AMONG] for key, count in budgets.items()}
    if RECOVERY not in request.kept and config.mode == "tight":
        # One budget's worth of samples of the slowest sensor.
        cycles = (np.diff(np.flatnonzero(used)) for used in estimate.problem.used.T)
        slowest = max([1.0, *(float(np.median(gaps)) for gaps in cycles if len(gaps))])
        seconds = max(_SHORTEST_RECOVERY, AMONG * slowest * config.period)
        changes[RECOVERY] = min(float(f"{seconds:.3g}"), config.window)
    return changes


def fit(request: Request, stretches: Sequence[Stretch], progress: Progress) -> Fit:
    """Fit on the first part and try the rest. Then learn from the rest too, and try all."""
    config, sources = request.guesses.config, sources_of(request.guesses.config)
    logs = [progress(s.messages(config), "reading", s.log.fraction) for s in stretches]
    record = read_record(config, logs)
    warnings = log_warnings(stretches)
    if (count := int(np.isfinite(record.readings).any(axis=1).sum())) < FEWEST_CYCLES:
        problem = (
            f"the logs have {count} cycles with a usable reading; give at least {FEWEST_CYCLES}"
        )
        raise InputError("; ".join([problem, *warnings]))

    def shown(steps: Iterator[None], label: str) -> None:
        done: list[None] = []  # how many there will be is not known
        done.extend(progress(steps, label, lambda: len(done) / (len(done) + ROUNDS / 4)))

    def learn(label: str) -> list[int]:
        shown(estimate.learn(), label)
        peaks, cycles = worst_moments(estimate, request.ignored)
        if peaks:
            estimate.start_on(estimate.problem.record.without(cycles))
            shown(estimate.learn(), label)
        return peaks

    def read(label: str) -> dict[Source, Range | None]:
        shown(balance(estimate), label)
        return dict(zip(sources, read_ranges(estimate), strict=True))

    split, judge = round(len(record) * (1 - HELD_BACK)), Judge(config, stretches, progress)
    with np.errstate(all="ignore"):  # what is not finite is refused by name
        kept = kept_ranges(sources, request.kept)
        estimate = Estimate(config, record.until(split), request.unknowns, kept)
        learn("smoothing")
        early = read("balancing")
        unseen = {source.key for source, found in early.items() if found is None}
        first = _changes(request, estimate, {s: r for s, r in early.items() if s.key not in unseen})
        estimate.start_on(record)
        ignored = learn("smoothing all")
        alike = [(sources[i], sources[j]) for i, j in estimate.alike()]
        ranges = read("balancing all")
    number, message, _ = record.places[split].tolist()
    held_back = judge.replay(first, "held-back part", number, message)
    changes = _changes(request, estimate, ranges)
    scalable = {s.key: changes[s.key] for s in sources if s.key in changes}
    settings = Settings(config.parameters)
    for key in (f"command.{name}.noise" for name in settings["commands"]):
        if key in settings and key not in request.kept:
            scalable[key] = [end for pair in settings[key] for end in pair]
    whole, factor, wider = judge.agreed(changes, scalable, request.ignored)
    return Fit(
        *(changes | wider, estimate, ranges, ignored, alike, held_back, whole),
        *(factor, tuple(wider), warnings),
    )
