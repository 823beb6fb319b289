"""Reads ranges and outlier budgets off the smoother's residuals."""

from dataclasses import dataclass

import numpy as np

from nnmon_ros.offline.fit.smoothing.estimate import Estimate
from nnmon_ros.offline.fit.smoothing.tails import AMONG, BURST, core, needed
from nnmon_ros.sets.interval import Array, Flags

_WORTH = 1.3  # outliers are allowed for if the range would be this much wider without
# The k that is written, by the k that the logs need. Good samples stay the majority.
_BUDGETS = np.array([1, 2, 4, 5, 5])
_WILD = 0.05  # a sample with less weight in the smoother is an outlier, whatever that costs
_LEAST_NOISE, _LEAST_PUSH = 1.7, 0.02  # of their standard deviations
_ORDINARY = 2.0  # times the range that all but a few moments need


@dataclass(frozen=True)
class Range:
    """What the logs say of one source."""

    middle: float
    reach: float  # on each side, before the margin
    cycle: int  # whose sample needs the most
    value: float  # of that sample's residual
    usual: float  # the reach that all but the worst moment need
    outliers: int = 0  # the k of its budget
    glitches: int = 0  # samples beyond the reach

    @property
    def is_lone(self) -> bool:
        """Whether one moment needs far more than all the others."""
        return self.reach > _ORDINARY * self.usual > 0

    def ends(self, margin: float) -> tuple[float, float]:
        """Return the range with a margin."""
        return self.middle - margin * self.reach, self.middle + margin * self.reach


def _without_worst(needs: Array) -> Flags:
    """Say which cycles are not of the moment that needs the most."""
    peak, high = int(needs.argmax()), needs > _ORDINARY * np.quantile(needs, 0.8)
    calm = np.flatnonzero(np.convolve(high, np.ones(2 * AMONG + 1))[AMONG:-AMONG] == 0)
    start = min(calm[calm < peak].max(initial=0), peak - AMONG)
    end = max(calm[calm > peak].min(initial=len(needs)), peak + AMONG)
    return np.asarray((np.arange(len(needs)) < start) | (np.arange(len(needs)) > end))


def _noise(sizes: Array, wild: Flags, growth: float) -> tuple[float, int, Array]:
    """Return the reach, the budget, and what each sample's neighbourhood needs.

    A budget narrows the noise, but each sample that it doubts adds `growth` to the prediction.
    """
    needs = [needed(sizes, seen) for seen in range(BURST + 1)]
    reaches = np.maximum([need.max() for need in needs], core(sizes))
    widths = reaches + growth * _BUDGETS / 2
    widths[: min(int(np.convolve(wild, np.ones(AMONG)).max()), BURST)] = np.inf
    seen = int(np.argmax(widths <= _WORTH * widths.min()))
    return reaches[seen], int(_BUDGETS[seen]), needs[seen]


def _distances(estimate: Estimate, residuals: Array) -> Array:
    """Return how far each residual is from its mean, less what `relative_noise` covers."""
    problem, distances = estimate.problem, np.abs(residuals - estimate.means)
    expected = problem.expected(problem.points(estimate.states, estimate.pushes))
    low, high = problem.config.sensors.noise[:, 2:].T
    covered = np.abs(expected) * np.maximum(np.minimum(-low, high), 0.0)
    noise = distances[:, : len(low)]
    noise[:] = np.maximum(noise - covered, noise / 3)
    return distances


def worst_moments(estimate: Estimate, count: int) -> tuple[list[int], Flags]:
    """Return a cycle of each of the moments that need the most, and all their cycles."""
    distances = _distances(estimate, estimate.residuals())
    scores, peaks, inside = np.zeros(len(distances)), [], np.zeros(len(distances), np.bool_)
    for k, column in enumerate(distances.T):
        if (present := np.isfinite(column)).any():
            sizes = column[present]
            needs = needed(sizes, BURST) if k < estimate.weights.shape[1] else sizes
            scores[present] = np.maximum(scores[present], needs / (np.mean(sizes) + 1e-300))
    for _ in range(count):
        more = inside | ~_without_worst(scores)
        if more.mean() > 0.5:
            break
        peaks.append(int(scores.argmax()))
        inside, scores[more] = more, 0.0
    return peaks, inside


def read_ranges(estimate: Estimate) -> list[Range | None]:
    """Return each source's range, or None if it has no samples."""
    config, residuals = estimate.problem.config, estimate.residuals()
    distances, outputs = _distances(estimate, residuals), len(config.outputs)
    found: list[Range | None] = []
    gains = estimate.problem.linearised(estimate.states, estimate.pushes).gains(BURST)
    growths = gains @ np.nan_to_num(distances[:, outputs:]).max(axis=0) / BURST
    for k, column in enumerate(distances.T):
        cycles = np.flatnonzero(np.isfinite(column))
        if len(cycles) < 2:
            found.append(None)
            continue
        sizes = needs = column[cycles]
        if k < outputs and config.mode == "tight":
            wild = estimate.weights[cycles, k] < _WILD
            reach, budget, needs = _noise(sizes, wild, growths[k] * np.median(np.diff(cycles)))
        else:
            reach, budget = sizes.max(), 0
        # The smoother follows a part of any noise, so that a residual can be far below it.
        reach = max(reach, estimate.sizes[k] * (_LEAST_NOISE if k < outputs else _LEAST_PUSH))
        cycle = int(cycles[np.argmax(sizes == needs.max())])
        rest = max(needs[_without_worst(needs)].max(initial=0.0), core(sizes))
        usual = reach * min(1.0, rest / (needs.max() + 1e-300))
        value, glitches = float(residuals[cycle, k]), int((sizes > reach).sum())
        middle = float(estimate.means[k])
        found.append(Range(middle, float(reach), cycle, value, float(usual), budget, glitches))
    return found
