"""Zonotopes, rounded outward.

A zonotope is an array Z of shape (n, 1 + k). It stands for the points Z·(1, ξ) with every |ξᵢ| ≤ 1:
column 0 is the centre, and the others are the generators. Sets are usually given as a zonotope
and a box together, and mean their intersection.
"""

from dataclasses import dataclass

import numpy as np

from nnmon_ros.sets.bundle import Bundle
from nnmon_ros.sets.interval import (
    EPS,
    INF,
    TINY,
    Array,
    Indices,
    Interval,
    add_product,
    centred,
    down,
    magnitude,
    times_up,
    up,
)
from nnmon_ros.sets.jit import inner_dot_kernel, inner_kernel, kernel

Radiated = tuple[Array, Array]  # a zonotope, and a radius to add to each row

_SHARPER = 0.5  # a box this much narrower than the zonotope is worth a correction
_BLOATED = 1e3  # a row this much wider than the box is worth less than the box


@dataclass(frozen=True, eq=False)
class Order(Bundle):
    """How a zonotope is kept small."""

    limit: int  # of generators
    watched: Array  # rows: directions other than the axes in which it should stay narrow


@inner_dot_kernel
def norm(row: Array) -> float:
    """Bound Σ|row| from above."""
    total = 0.0
    for k in range(len(row)):
        total += abs(row[k])
    return total * (1 + (len(row) + 2) * EPS)


@inner_dot_kernel
def combine(weights: Array, rows: Array, result: Array) -> float:
    """Add weights·rows to `result`, and bound the 1-norm of the rounding error."""
    size = 0.0
    for j in range(min(len(weights), len(rows))):
        weight = weights[j]
        if weight != 0.0:
            for k in range(len(result)):
                term = weight * rows[j, k]
                result[k] += term
                size += abs(term)
    return (len(rows) + 2) * EPS * size + TINY


@kernel
def from_box(box: Array) -> Array:
    """Return a zonotope around a box."""
    zonotope = np.zeros((len(box), len(box) + 1))
    for j in range(len(box)):
        zonotope[j, 0], zonotope[j, j + 1] = centred(box[j, 0], box[j, 1])
    return zonotope


@inner_kernel
def _ends(row: Array, slack: float) -> Interval:
    radius = up(norm(row[1:]) + slack)
    return down(row[0] - radius), up(row[0] + radius)


@kernel
def project(matrix: Array, offset: Array, box: Array, zonotope: Array) -> Array:
    """Enclose matrix·z + offset. z is in the box, and its first rows are in the zonotope."""
    result, row, known = np.empty((len(matrix), 2)), np.empty(zonotope.shape[1]), len(zonotope)
    for i in range(len(matrix)):
        for k in range(len(row)):
            row[k] = 0.0
        least, most = _ends(row, combine(matrix[i], zonotope, row))
        low, high = add_product(matrix[i, :known], box, 0.0, 0.0)
        low, high = down(max(low, least) + offset[i, 0]), up(min(high, most) + offset[i, 1])
        result[i, 0], result[i, 1] = add_product(matrix[i, known:], box[known:], low, high)
    return result


@inner_kernel
def _transform(
    matrix: Array, offset: Array, box: Array, zonotope: Array, fresh: Indices, into: Radiated
) -> None:
    """`fresh` has the column of each variable's own generator, or 0."""
    (known, columns), (result, slack) = zonotope.shape, into
    for i in range(len(matrix)):
        row = result[i]
        error = combine(matrix[i], zonotope, row[:columns])
        shift, radius = centred(offset[i, 0], offset[i, 1])
        size = abs(row[0]) + abs(shift)
        for j in range(known, matrix.shape[1]):
            if matrix[i, j] != 0.0:
                middle, spread = centred(box[j, 0], box[j, 1])
                shift += matrix[i, j] * middle
                size += abs(matrix[i, j]) * (abs(middle) + spread)
                if fresh[j]:
                    row[fresh[j]] = matrix[i, j] * spread
                else:
                    radius += abs(matrix[i, j]) * spread
        row[0] += shift
        slack[i] = up(radius + error + (matrix.shape[1] + 2) * EPS * (size + radius))
        if not slack[i] + norm(row) < INF:
            slack[i] = INF
            for k in range(len(row)):
                row[k] = 0.0


@kernel
def transform(matrix: Array, offset: Array, box: Array, zonotope: Array, extra: Array) -> Radiated:
    """Enclose matrix·z + offset + extra·η, for z as in `project` and every |ηᵢ| ≤ 1.

    The result begins with the same ξ as the given zonotope. Each uncertain variable that is only in
    the box gets a generator.
    """
    known, used = zonotope.shape
    fresh = np.zeros(matrix.shape[1], np.int64)
    for j in range(known, matrix.shape[1]):
        for i in range(len(matrix) if box[j, 0] < box[j, 1] else 0):
            if fresh[j] == 0 and matrix[i, j] != 0.0:
                fresh[j], used = used, used + 1
    result = np.zeros((len(matrix), used + extra.shape[1])), np.empty(len(matrix))
    for i in range(len(matrix)):
        for k in range(extra.shape[1]):
            result[0][i, used + k] = extra[i, k]
    _transform(matrix, offset, box, zonotope, fresh, result)
    return result


@kernel
def widened(zonotope: Array, rows: int, columns: int) -> Array:
    """Return a copy with room for more rows and generators."""
    result = np.zeros((rows, columns))
    for i in range(len(zonotope)):
        for k in range(zonotope.shape[1]):
            result[i, k] = zonotope[i, k]
    return result


@kernel
def with_slack(zonotope: Array, slack: Array) -> Array:
    """Append a generator for each row's radius."""
    result = widened(zonotope, len(zonotope), zonotope.shape[1] + len(zonotope))
    for i in range(len(zonotope)):
        result[i, zonotope.shape[1] + i] = slack[i]
    return result


@inner_dot_kernel
def dot(first: Array, second: Array) -> float:
    """Return the sum of products over the length of `first`."""
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@kernel
def cut(zonotope: Array, slack: Array, spare: int, normal: Array, low: float, high: float) -> bool:
    """Enclose, in place, the part with low ≤ normal·x ≤ high. Returns False if there is none.

    With the strip written as m ± ρ and t = normal·Z, every gain λ gives an enclosure
    [Z + λ(m·e₀ − t), λρ]. The zonotopic Kalman gain λ = G·tᵀ / (t·tᵀ + ρ²) makes the Frobenius norm
    of its generators least. The new generator goes into the empty column `spare`.
    """
    along = np.zeros(zonotope.shape[1])
    error = combine(normal, zonotope, along)
    for j in range(len(zonotope)):
        error = up(error + times_up(abs(normal[j]), slack[j]))
    least, most = _ends(along, error)
    if least > high or most < low:
        return False
    middle, radius = centred(low, high)
    along[0], along[spare] = along[0] - middle, -up(radius + error)
    weight, size = dot(along[1:], along[1:]), norm(along)
    if not (weight > 1e-280 and size < 1e140):
        return True
    for i in range(len(zonotope)):
        row = zonotope[i]
        gain = dot(row[1:], along[1:]) / weight
        if 0.0 < abs(gain) < INF:
            slack[i] = up(slack[i] + 2 * EPS * (norm(row) + 2 * abs(gain) * size) + TINY)
            for k in range(len(row)):
                row[k] -= gain * along[k]
    return True


@kernel
def _boxing_costs(zonotope: Array, slack: Array, watched: Array) -> Array:
    """Say by what share a box around each generator would widen the set."""
    rows, columns = zonotope.shape
    total, largest = np.zeros(columns), np.zeros(columns)
    for i in range(rows):
        unit = 1 / (norm(zonotope[i, 1:]) + slack[i] + TINY)
        for k in range(1, columns):
            share = abs(zonotope[i, k]) * unit
            total[k] += share
            largest[k] = max(largest[k], share)
    for direction in watched:
        along, boxed = np.zeros(columns), np.zeros(columns)
        for i in range(rows):
            if direction[i] != 0.0:
                for k in range(1, columns):
                    along[k] += direction[i] * zonotope[i, k]
                    boxed[k] += abs(direction[i] * zonotope[i, k])
        unit = 1 / (norm(along) + 1e-6 * norm(boxed) + TINY)
        for k in range(1, columns):
            total[k] += (boxed[k] - abs(along[k])) * unit
    for k in range(1, columns):
        total[k] -= largest[k]
    return total


@kernel
def reduce(zonotope: Array, slack: Array, limit: int, watched: Array) -> Array:
    """Return an enclosure within the limit of generators, the radii in `slack` among them.

    The generators that are most nearly along an axis are replaced by a box (Girard's method).
    """
    rows, columns = zonotope.shape
    total, count = _boxing_costs(zonotope, slack, watched), 0
    for k in range(1, columns):
        if total[k] > 1e-9:
            count += 1
        else:
            total[k] = INF  # marks a generator that goes into the box
    while count > max(limit - rows, 0):
        weakest = 1
        for k in range(2, columns):
            if total[k] < total[weakest]:
                weakest = k
        total[weakest], count = INF, count - 1
    result = np.zeros((rows, 1 + count + rows))
    for i in range(rows):
        result[i, 0], boxed, used = zonotope[i, 0], slack[i], 1
        for k in range(1, columns):
            if total[k] == INF:
                boxed += abs(zonotope[i, k])
            else:
                result[i, used], used = zonotope[i, k], used + 1
        result[i, used + i] = boxed * (1 + (columns + 2) * EPS)
    return result


@kernel
def reconcile(box: Array, zonotope: Array, slack: Array, order: Order) -> tuple[Array, Array, bool]:
    """Let a box and a zonotope with radii sharpen each other.

    Returns both, and whether they have a point in common as far as can be seen.
    """
    rows, columns = zonotope.shape
    box, slack, meet = box.copy(), slack.copy(), True
    work, axis = widened(zonotope, rows, columns + rows), np.zeros(rows)
    for i in range(rows):
        low, high = _ends(work[i], slack[i])
        if box[i, 1] - box[i, 0] < _SHARPER * (high - low):
            axis[i] = 1.0
            meet &= cut(work, slack, columns + i, axis, box[i, 0], box[i, 1])
            axis[i] = 0.0
        if low > box[i, 1] or high < box[i, 0]:
            meet = False
        else:
            box[i, 0], box[i, 1] = max(box[i, 0], low), min(box[i, 1], high)
    for i in range(rows):
        low, high = _ends(work[i], slack[i])
        floor = 1e3 * EPS * magnitude(box[i, 0], box[i, 1])
        if not high - low <= _BLOATED * (box[i, 1] - box[i, 0] + floor):
            for k in range(work.shape[1]):
                work[i, k] = 0.0
            work[i, 0], slack[i] = centred(box[i, 0], box[i, 1])
    return box, reduce(work, slack, order.limit, order.watched), meet
