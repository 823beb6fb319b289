"""Turns the trials of a calibration into new ranges, and into words."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError
from nnmon_ros.offline.check import detectable_faults
from nnmon_ros.offline.fit.calibrate import LARGEST, Misfit, Trials, scaled
from nnmon_ros.offline.summary import counted

_FEW = 5  # moments that may be glitches


@dataclass(frozen=True)
class Calibration:
    """What the logs say about the ranges."""

    factor: float  # the smallest that fits; 0 if any does
    margin: float
    cycles: int
    changes: dict[str, Any]
    ignored: Sequence[Misfit] = ()
    binding: Sequence[Misfit] = ()  # what a slightly smaller factor would not fit
    outliers: Sequence[Misfit] = ()  # if they are few: what needs more than half the factor
    factor_without: float = 0.0  # them

    def lines(self) -> Iterator[str]:
        """Explain the result."""
        cycles = counted(self.cycles, "cycle")
        if not self.factor:
            yield (
                f"The {cycles} fit however narrow these ranges are, so they set no bound: the "
                "others explain the logs.\nNothing is scaled; narrow those, or name them in --fit."
            )
        else:
            margin = f"With the margin of {self.margin:g}:"
            yield f"{cycles} fit the model with the ranges times {self.factor:.3g}. {margin}"
            for key, ends in self.changes.items():
                yield f"  {key}: [{', '.join(f'{end:.10g}' for end in ends)}]"
        for title, misfits in (("Ignored:", self.ignored), ("The bound is set by:", self.binding)):
            if misfits:
                yield title
                yield from (f"  {misfit}" for misfit in misfits)
        if self.outliers:
            count = len(self.ignored) + len(self.outliers)
            rest = f"about {self.factor_without:.2g}" if self.factor_without else "any factor"
            yield f"All but {counted(count, 'moment')} fit with {rest}. Look at:"
            yield from (f"  {misfit}" for misfit in self.outliers)
            yield f"If they are glitches, add --ignore-worst {count}."
        elif self.factor:
            yield "Other moments need more than half as much, so it is no lone glitch."


def sensitivity(config: Config) -> Iterator[str]:
    """Say what size of fault the calibrated configuration still detects."""
    sizes = detectable_faults(config)
    if sizes:
        yield "A sudden fault is sure to be detected above (in a steady simulated run):"
    for name, size in sizes.items():
        # Rounded up, so that the printed size is sure too.
        yield f"  {name}: {f'{1.005 * size:.3g}' if math.isfinite(size) else 'never'}"


def _others(misfits: Sequence[Misfit], known: Sequence[Misfit]) -> list[Misfit]:
    """Return the misfits left once each known one has taken away its nearest."""
    left = list(misfits)
    for one in known[: len(left)]:
        same = [misfit for misfit in left if misfit.stretch is one.stretch] or left
        left.remove(min(same, key=lambda misfit: abs(misfit.report.stamp - one.report.stamp)))
    return left


def calibrate(trials: Trials, margin: float, ignored: int) -> Calibration:
    """Find the factor, and check that the logs fit the ranges as they will be written."""
    low, high = trials.bracket(ignored)
    if high == math.inf:
        raise InputError(
            f"no factor up to {LARGEST:g} on {', '.join(trials.ranges)} fits "
            f"{trials.misfits(low, ignored + 1)[-1]}; name more in --fit, or check the model, "
            "`initial`, `range` and the log's units"
        )
    left_out, cycles = trials.misfits(high, ignored + 1), trials.cycles
    if cycles < 2:
        raise InputError("the logs have too few cycles with valid intervals; see `nnmon replay`")
    if not low:
        return Calibration(0.0, margin, cycles, {}, left_out)
    # Wider ranges fit at least as well in exact arithmetic, but an enclosure need not.
    while True:
        changes = scaled(trials.ranges, high * margin, tidy=True)
        if len(trials.run(changes, ignored + 1, "checking")) <= ignored:
            break
        low, high = high * margin, high * margin * 1.05
    binding = _others(trials.misfits(low, ignored + 1), left_out)
    halved = trials.misfits(high / 2, ignored + _FEW + 1)
    if not ignored < len(halved) <= ignored + _FEW:
        return Calibration(high, margin, cycles, changes, left_out, binding)
    fails, without = trials.bracket(len(halved), high / 2, precision=1.2)
    outliers = _others(halved, left_out)
    return Calibration(
        high, margin, cycles, changes, left_out, binding, outliers, fails and without
    )
