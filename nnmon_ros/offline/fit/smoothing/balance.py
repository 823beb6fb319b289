"""Moves noise out of the disturbances, for as long as that narrows the monitor's predictions.

The likeliest sizes are those of white Gaussian signals. A real disturbance is slow or comes in
peaks, and then its likeliest size is far above what it needs as a range.
"""

from collections.abc import Iterator

import numpy as np

from nnmon_ros.offline.fit.smoothing.estimate import Estimate
from nnmon_ros.offline.fit.smoothing.tails import core, needed
from nnmon_ros.sets.interval import Array

_AHEAD = 0.5  # seconds over which disturbances are weighed against noise
_CYCLES = 5, 200  # the same, at least and at most
_WORTH = 0.02  # the least share by which the widths must shrink
_NOISIER = 1.4  # the most that a noise may grow for the sake of a Gaussian disturbance
_GROUPS = 8  # of disturbances that are tried one by one
_HALVINGS = 4


def balance(estimate: Estimate) -> Iterator[None]:
    """Change the estimate's sizes, and smooth with them. Yields before each solve."""
    linear = estimate.problem.linearised(estimate.states, estimate.pushes)
    sides, outputs = estimate.sides(linear), estimate.weights.shape[1]
    # A reading is predicted to within the noise of two samples, and the drift between them.
    cycles = int(np.clip(_AHEAD / estimate.problem.config.period, *_CYCLES))
    widths = np.hstack([2 * np.eye(outputs), linear.gains(cycles)])

    def reaches_with(sizes: Array) -> Array:
        residuals = np.abs(estimate.solve(linear, sizes, *sides)[1][..., 0])
        reaches: Array = (residuals * estimate.problem.counted).max(axis=0)
        for k, used in enumerate(estimate.weights.T > 0.5):
            noise = residuals[used, k]
            reaches[k] = max(needed(noise, 2).max(), core(noise)) if used.any() else 0.0
        return reaches + estimate.least

    likeliest = reaches = reaches_with(estimate.sizes)
    usual = np.sqrt(np.mean((estimate.pushes - estimate.means[outputs:]) ** 2, axis=0))
    peaks = likeliest[outputs:] / (4 * usual + 1e-300)  # about 1 for a Gaussian one
    free = np.flatnonzero(estimate.is_free[outputs:])
    for group in (free[first::_GROUPS] for first in range(min(_GROUPS, len(free)))):
        most = np.maximum(1.05 * reaches, _NOISIER * max(1.0, *peaks[group]) ** 2 * likeliest)
        for _ in range(_HALVINGS):
            yield
            sizes = estimate.sizes.copy()
            sizes[outputs + group] /= 2
            trial = reaches_with(sizes)
            gain = np.log((widths @ reaches) / (widths @ trial)).sum()
            if not gain > _WORTH or (trial > most)[:outputs].any():
                break
            estimate.sizes, reaches = sizes, trial
    yield from estimate.polish()
