"""Statistics of residuals that a few glitches do not move."""

import numpy as np
from scipy.ndimage import maximum_filter1d, rank_filter

from nnmon_ros.sets.interval import Array

AMONG = 12  # the n of every budget [k, n]
BURST = 4  # the most samples of those that are taken for glitches


def spread(values: Array) -> float:
    """Estimate σ about zero. A median would be that of the standstill, in a log with much of it."""
    if not len(values):
        return 0.0
    sizes = np.abs(values)
    return float(np.sqrt(np.mean(np.minimum(sizes, np.quantile(sizes, 0.95)) ** 2))) / 0.955


def core(sizes: Array) -> float:
    """Return the bound within which nothing is an outlier: 3 σ, unless the noise ends before."""
    return min(3 * spread(sizes), float(sizes.max()))


def needed(sizes: Array, outliers: int) -> Array:
    """Return for the AMONG samples around each the least bound that all but `outliers` keep."""
    return np.asarray(rank_filter(sizes, AMONG - 1 - outliers, AMONG, mode="constant"))


def robust_weights(errors: Array, least: float) -> Array:
    """Return 1 for an ordinary error, and nearly 0 for a glitch. A long burst is no glitch."""
    sizes = np.abs(errors)
    around = maximum_filter1d(rank_filter(sizes, AMONG - 1 - BURST, AMONG), AMONG)
    limit = np.maximum(4 * max(spread(sizes), least), 2 * around)
    return np.asarray(np.where(sizes > limit, limit / np.maximum(sizes, 1e-300), 1.0) ** 4)
