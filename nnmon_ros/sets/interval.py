"""Interval arithmetic, rounded outward without touching the FPU's rounding mode.

A *box* is an array of shape (n, 2) whose rows are [lower, upper]. Ends may be infinite.
"""

import math
import sys

import numpy as np
from numpy.typing import NDArray

from nnmon_ros.sets.jit import inner_kernel, kernel

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]
Interval = tuple[float, float]

INF = math.inf
EPS = sys.float_info.epsilon  # twice the largest relative error of one operation
TINY = 1e-300  # covers underflow
LARGEST = sys.float_info.max
HUGE = 1e30  # no state or input is larger: what "unbounded" means inside an estimator
VAST = 1e20
UNBOUNDED: Interval = (-INF, INF)


@kernel
def down(value: float) -> float:
    """Return a lower bound on the exact result of a sum that was rounded to `value`."""
    if value == INF:
        return LARGEST
    return value - 2 * EPS * abs(value) if value == value else -INF


@kernel
def up(value: float) -> float:
    """Return an upper bound on the exact result of a sum that was rounded to `value`."""
    return -down(-value)


@kernel
def times_down(a: float, b: float) -> float:
    """Return a lower bound on a·b, with 0·inf = 0 as for the ends of intervals."""
    return 0.0 if a == 0.0 or b == 0.0 else down(a * b) - TINY


@kernel
def times_up(a: float, b: float) -> float:
    """Return an upper bound on a·b."""
    return -times_down(-a, b)


@kernel
def scale(factor: float, low: float, high: float) -> Interval:
    """Enclose factor·[low, high]."""
    if factor < 0.0:
        low, high = high, low
    return times_down(factor, low), times_up(factor, high)


@kernel
def multiply(a_low: float, a_high: float, b_low: float, b_high: float) -> Interval:
    """Enclose [a_low, a_high]·[b_low, b_high]."""
    first_low, first_high = scale(a_low, b_low, b_high)
    second_low, second_high = scale(a_high, b_low, b_high)
    return min(first_low, second_low), max(first_high, second_high)


@kernel
def magnitude(low: float, high: float) -> float:
    """Return the largest absolute value in [low, high]."""
    return max(abs(low), abs(high))


@kernel
def centred(low: float, high: float) -> Interval:
    """Return a midpoint and a radius that cover [low, high]."""
    middle = 0.5 * low + 0.5 * high
    if not abs(middle) < INF:
        return 0.0, INF
    return middle, up(max(high - middle, middle - low))


@inner_kernel
def add_product(weights: Array, box: Array, low: float, high: float) -> Interval:
    """Enclose [low, high] + weights·box (Lemma 1 of the paper, one row)."""
    for j in range(len(weights)):
        if weights[j] != 0.0:
            term_low, term_high = scale(weights[j], box[j, 0], box[j, 1])
            low, high = down(low + term_low), up(high + term_high)
    return low, high


@inner_kernel
def place(box: Array, first: int, part: Array) -> None:
    """Write some rows of a box."""
    for i in range(len(part)):
        box[first + i, 0], box[first + i, 1] = part[i, 0], part[i, 1]


@kernel
def stacked(first: Array, second: Array) -> Array:
    """Return the box with the rows of both."""
    result = np.empty((len(first) + len(second), 2))
    place(result, 0, first)
    place(result, len(first), second)
    return result


@kernel
def affine_box(matrix: Array, box: Array, offset: Array) -> Array:
    """Enclose matrix·box + offset, where the offset is a box too."""
    result = np.empty((len(matrix), 2))
    for i in range(len(matrix)):
        result[i, 0], result[i, 1] = add_product(matrix[i], box, offset[i, 0], offset[i, 1])
    return result


@kernel
def add(first: Array, second: Array) -> Array:
    """Enclose the sum of two boxes. Adding zero is exact."""
    result = first.copy()
    for i in range(len(first)):
        if second[i, 0] != 0.0:
            result[i, 0] = down(first[i, 0] + second[i, 0])
        if second[i, 1] != 0.0:
            result[i, 1] = up(first[i, 1] + second[i, 1])
    return result


@kernel
def intersect(first: Array, second: Array) -> Array:
    """Return the common part of two boxes; a row with lower > upper has none."""
    result = first.copy()
    for i in range(len(first)):
        if second[i, 0] > result[i, 0]:
            result[i, 0] = second[i, 0]
        if second[i, 1] < result[i, 1]:
            result[i, 1] = second[i, 1]
    return result


@kernel
def narrowed(first: Array, second: Array) -> Array:
    """As `intersect`, but a row with no common part keeps the first box's interval."""
    result = intersect(first, second)
    for i in range(len(first)):
        if result[i, 0] > result[i, 1]:
            result[i, 0], result[i, 1] = first[i, 0], first[i, 1]
    return result


@kernel
def negated(box: Array) -> Array:
    """Return −box."""
    result = np.empty((len(box), 2))
    for i in range(len(box)):
        result[i, 0], result[i, 1] = -box[i, 1], -box[i, 0]
    return result


@kernel
def covers(outer: Array, inner: Array) -> bool:
    """Say whether one box contains another."""
    for i in range(len(outer)):  # noqa: SIM110 (numba has no generators)
        if not (outer[i, 0] <= inner[i, 0] and inner[i, 1] <= outer[i, 1]):
            return False
    return True


@kernel
def bounded(box: Array) -> Array:
    """Return a box cut off at ±HUGE, for use inside an estimator."""
    result = np.empty((len(box), 2))
    for i in range(len(box)):
        for end in range(2):
            result[i, end] = min(max(box[i, end], -HUGE), HUGE)
    return result


@kernel
def published(box: Array) -> Array:
    """Return a box with infinite ends where they only echo HUGE."""
    result = np.empty((len(box), 2))
    for i in range(len(box)):
        result[i, 0] = min(box[i, 0], VAST) if box[i, 0] > -VAST else -INF
        result[i, 1] = max(box[i, 1], -VAST) if box[i, 1] < VAST else INF
    return result


@kernel
def hull(first: Array, second: Array) -> Array:
    """Return the smallest box around two boxes."""
    result = first.copy()
    for i in range(len(first)):
        result[i, 0] = min(first[i, 0], second[i, 0])
        result[i, 1] = max(first[i, 1], second[i, 1])
    return result


@kernel
def outside(values: Array, box: Array) -> Flags:
    """Say which values lie outside their row of the box. NaN, a missing value, does not."""
    result = np.empty(len(values), np.bool_)
    for i in range(len(values)):
        result[i] = values[i] < box[i, 0] or values[i] > box[i, 1]
    return result


@kernel
def point_box(values: Array) -> Array:
    """Return the box of one point. NaN, a missing value, may be anything."""
    result = np.empty((len(values), 2))
    for i in range(len(values)):
        known = values[i] == values[i]
        result[i, 0] = values[i] if known else -INF
        result[i, 1] = values[i] if known else INF
    return result


@kernel
def any_nan(values: Array) -> bool:
    """Say whether a value is missing."""
    missing = False
    for value in values:
        missing |= value != value
    return missing


def make_box(intervals: "list[Interval] | tuple[Interval, ...]") -> Array:
    """Return the box with these rows."""
    return np.array(intervals, dtype=np.float64).reshape(-1, 2)


def unbounded_box(size: int) -> Array:
    """Return the whole space."""
    return make_box([UNBOUNDED] * size)
