"""Finds the smallest common factor on some ranges under which healthy logs raise no fault."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from nnmon_ros.config import Config, build_config
from nnmon_ros.config.settings import Settings
from nnmon_ros.errors import InputError, suggest
from nnmon_ros.io.log import TRUE, reference_names
from nnmon_ros.io.stretch import Stretch, time_text
from nnmon_ros.monitor import Report, Sample, Session
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.offline.replay import ADVISING, in_mid_run

SMALLEST, LARGEST = 1e-6, 1e9  # factors that are tried
PRECISION = 1.01
GLITCH_CYCLES = 10  # after a fault, that count as the same moment

Progress = Callable[[Iterable[Any], str, Callable[[], float]], Iterable[Any]]


@dataclass(frozen=True, eq=False)
class Misfit:
    """A moment at which a log contradicts the ranges."""

    stretch: Stretch
    report: Report

    def __str__(self) -> str:
        readings = self.report.readings
        names = self.report.failed or [n for n in readings if not math.isnan(readings[n])]
        values = ", ".join(f"{name} = {readings[name]:.6g}" for name in names[:6])
        together = "" if self.report.failed else " (together)"
        return f"{self.stretch.log.path} at {time_text(self.report.stamp)} s: {values}{together}"


def ranges_to_fit(config: Config, names: Sequence[str]) -> dict[str, list[float]]:
    """Return the ranges of these outputs, commands and disturbances (or all noise), by key."""
    settings, found = Settings(config.parameters), dict[str, dict[str, list[float]]]()
    for key in config.parameters:
        group, _, rest = key.partition(".")
        name, _, part = rest.partition(".")
        noise = group in ("output", "command") and part in ("noise", "relative_noise")
        if noise or (names and (group, part) == ("disturbance", "range")):
            pairs = settings[key]
            if any(low < high for low, high in pairs):
                for spelling in (name, f"{group}.{name}", key):
                    found.setdefault(spelling, {})[key] = [end for pair in pairs for end in pair]
    known = [name for name in found if "." not in name]
    for name in names:
        if name not in found:
            raise InputError(
                f"--fit {name}: is no output, command or disturbance with a range of some width; "
                f"{suggest(name, known)}"
            )
    if not found:
        raise InputError("has no noise range to scale; give each a first guess, like [-0.01, 0.01]")
    return {key: ends for name in names or known for key, ends in found[name].items()}


def _outward(value: float, step: float, rounding: Callable[[float], int]) -> float:
    return float(f"{rounding(round(value / step, 6)) * step:.12g}")


def scaled(ranges: dict[str, list[float]], factor: float, tidy: bool = False) -> dict[str, Any]:
    """Scale each range about zero, or about its middle if zero is not inside it.

    `tidy` rounds outward to three digits of the width.
    """
    changes: dict[str, Any] = {}
    for key, ends in ranges.items():
        changes[key] = []
        for low, high in zip(ends[::2], ends[1::2], strict=True):
            pivot = 0.0 if low < 0 < high else (low + high) / 2
            low, high = (pivot + factor * (end - pivot) for end in (low, high))
            if tidy and low < high:
                step = 10.0 ** (math.floor(math.log10((high - low) / 2)) - 2)
                low, high = _outward(low, step, math.floor), _outward(high, step, math.ceil)
            if key.endswith(".relative_noise"):
                low, high = (min(max(end, -0.99), 0.99) for end in (low, high))
            changes[key] += [low, high]
    return changes


def log_warnings(stretches: Sequence[Stretch]) -> list[str]:
    """Return what the last reading of each log warned of."""
    logs = dict.fromkeys(stretch.log for stretch in stretches)
    return [
        f"{log.path}: {text}" for log in logs for text in [ADVISING] * log.unshielded + log.warnings
    ]


def trial_config(config: Config, changes: dict[str, Any]) -> Config:
    """Return the changed configuration, without the work that finds no fault."""
    parameters = {**config.parameters, **changes, "lookahead.horizon": 0.0}
    parameters.pop("bounds.deadline", None)  # a missed one would hide faults
    if config.shield:
        parameters["shield.horizon"] = config.period
    if config.controller and config.method in (None, "milp"):
        parameters["bounds.method"] = "split"  # as exact, and faster
    return build_config(parameters, config.folder)


class Trials:
    """Replays the logs under scaled ranges."""

    def __init__(
        self,
        config: Config,
        stretches: Sequence[Stretch],
        ranges: dict[str, list[float]],
        progress: Progress = lambda messages, label, fraction: messages,
    ) -> None:
        self._config, self._stretches, self.ranges = config, stretches, ranges
        self._progress = progress
        self._known: dict[float, tuple[list[Misfit], bool]] = {}  # and whether those are all
        self.cycles = 0  # with valid intervals, in the last trial that ran to the end
        self._valid = 0

    def _misfits(self, config: Config, stretch: Stretch, label: str) -> Iterator[Report]:
        """Yield the first fault of each moment. After it the monitor starts afresh."""
        messages = iter(self._progress(stretch.messages(config), label, stretch.log.fraction))
        first, later = next(messages), in_mid_run(config)
        session: Session | None = Session(later if stretch.skipped else config)
        references, held = reference_names(config), dict[str, float]()
        pause, since = GLITCH_CYCLES * config.period * SECOND, 0
        for arrival, samples in itertools.chain([first], messages):
            samples = [sample for sample in samples if not sample.name.startswith(TRUE)]
            held |= {s.name: s.value for s in samples if s.name in references}
            if session is None:
                if 0 <= arrival - since < pause or not samples:
                    continue
                session, stamp = Session(afresh(later)), samples[0].stamp
                samples = [s for s in samples if s.name not in references]
                samples = [Sample(name, stamp, value) for name, value in held.items()] + samples
            if fault := self._first_fault(session.push(samples, arrival)):
                session, since = None, arrival
                yield fault
        if session and (fault := self._first_fault(session.finish())):
            yield fault

    def _first_fault(self, reports: list[Report]) -> Report | None:
        self._valid += sum(report.valid for report in reports)
        return next((report for report in reports if report.fault), None)

    def run(self, changes: dict[str, Any], limit: int, label: str) -> list[Misfit]:
        """Return the first misfits under these changes, up to a limit."""
        config, self._valid = trial_config(self._config, changes), 0
        found = (
            Misfit(stretch, report)
            for stretch in self._stretches
            for report in self._misfits(config, stretch, label)
        )
        misfits = list(itertools.islice(found, limit))
        if len(misfits) < limit:
            self.cycles = self._valid
        return misfits

    def misfits(self, factor: float, limit: int) -> list[Misfit]:
        """Return the first misfits under a factor, up to a limit."""
        misfits, complete = self._known.get(factor, ([], False))
        if not complete and len(misfits) < limit:
            misfits = self.run(scaled(self.ranges, factor), limit, f"trying {factor:<9.3g}")
            self._known[factor] = misfits, len(misfits) < limit
        return misfits[:limit]

    def bracket(
        self, ignored: int, start: float = 1.0, precision: float = PRECISION
    ) -> tuple[float, float]:
        """Return a factor with more than `ignored` misfits, and one just above it without.

        The first is 0 if every factor fits, and the second infinite if none does.
        """

        def fits(factor: float) -> bool:
            return len(self.misfits(factor, ignored + 1)) <= ignored

        # A trial that fails stops early, so approach from below.
        if fits(start):
            if fits(SMALLEST):
                return 0.0, start
            low, high = SMALLEST, start
        else:
            low, high = start, math.inf
        while high > 4 * low:
            if 4 * low > LARGEST:
                return low, math.inf
            low, high = (low, 4 * low) if fits(4 * low) else (4 * low, high)
        while high > precision * low:
            middle = low * (high / low) ** 0.4
            low, high = (low, middle) if fits(middle) else (middle, high)
        return low, high


def afresh(config: Config) -> Config:
    """The paper's observer cannot start in mid-run, so the tight one takes over."""
    if config.mode != "paper":
        return config
    return in_mid_run(build_config({**config.parameters, "observer.mode": "tight"}, config.folder))
