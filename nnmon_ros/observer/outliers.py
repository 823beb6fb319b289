"""Readings of which up to k of any n in a row may be anything.

No such sample can be trusted alone, since an outlier inside the prediction would cut the truth
out. Each is carried to the present instead, as a strip g·x ∈ [a, b] that holds if it was good.
Of any disjoint groups of the last n, at most k hold an outlier: so the (k + 1)-th tightest of the
groups' bounds is true.
"""

from typing import NamedTuple

import numpy as np

from nnmon_ros.model.flow import Step
from nnmon_ros.sets.interval import (
    EPS,
    INF,
    TINY,
    Array,
    Flags,
    Indices,
    add_product,
    down,
    magnitude,
    scale,
    up,
)
from nnmon_ros.sets.jit import allocating_kernel, inner_kernel, kernel
from nnmon_ros.sets.zonotope import combine, cut, dot, norm, project, widened

NONE = -(2**62)  # the serial number of an empty place
OUTPUT, ALLOWED, AMONG, DEPTH = range(4)  # the columns of a table of budgets
_GROUP = 4  # samples per group: enough to find a position's first three derivatives


class Carried(NamedTuple):
    """The recent samples of each sensor that has a budget, newest first.

    A sample is two strips. The first keeps its normal, and so gains from other sensors' readings
    of the rate. The normal of the second follows the model, and so needs no knowledge of the rate.
    """

    normals: Array  # by sensor, strip and state
    ends: Array
    serials: Indices  # by sensor and sample
    proved: Indices  # by sensor: the serial numbers of the last k + 1 proved outliers


def budget_table(budgets: list[tuple[int, int] | None]) -> Indices:
    """Return a row for each output that has a budget."""
    given = [(row, *budget) for row, budget in enumerate(budgets) if budget]
    rows = [(row, k, n, min(n, _GROUP * (k + 1))) for row, k, n in given]
    return np.array(rows, np.int64).reshape(-1, 4)


def nothing_carried(budgets: Indices, states: int) -> Carried:
    """Return what is carried before the first sample."""
    count, depth = len(budgets), budgets[:, DEPTH].max()
    return Carried(
        np.zeros((count, 2 * depth, states)),
        np.tile([-INF, INF], (count, 2 * depth, 1)),
        np.full((count, depth), NONE),
        np.full((count, budgets[:, ALLOWED].max() + 1), NONE),
    )


def without(carried: Carried, states: Flags) -> Carried:
    """Void the strips that say anything of states that restart."""
    void = np.any(carried.normals[:, :, states], axis=2, keepdims=True)
    return carried._replace(ends=np.where(void, (-INF, INF), carried.ends))


def carry(carried: Carried, step: Step, box: Array, zonotope: Array) -> Carried:
    """Move the strips over a step from the box of all variables."""
    try:
        back = np.linalg.inv(step.matrix[:, : len(zonotope)])
    except np.linalg.LinAlgError:
        back = np.linalg.pinv(np.nan_to_num(step.matrix[:, : len(zonotope)]))
    return Carried(*_carry(carried, step, np.ascontiguousarray(back), box, zonotope), *carried[2:])


@kernel
def _carry(
    carried: Carried, step: Step, back: Array, box: Array, zonotope: Array
) -> tuple[Array, Array]:
    """With x⁺ ∈ M·z + d, any g⁺ has g⁺·x⁺ ∈ [a, b] + (g⁺M − g)·z + g⁺·d. It is g, or g·`back`."""
    normals, ends = carried.normals.copy(), carried.ends.copy()
    sensors, strips, count = normals.shape
    spread = np.empty(step.generators.shape[1])
    for sensor in range(sensors):
        change, rest = np.zeros((strips, len(box))), ends[sensor]
        for s in range(strips):
            if not rest[s, 1] - rest[s, 0] < INF:
                continue
            old, new, size = carried.normals[sensor, s], normals[sensor, s], 0.0
            if s % 2:
                new[:] = 0.0
                combine(old, back, new)
            for j in range(len(box)):
                total = -old[j] if j < count else 0.0
                terms = abs(total)
                for i in range(count):
                    total += new[i] * step.matrix[i, j]
                    terms += abs(new[i] * step.matrix[i, j])
                change[s, j] = total
                size += (terms + TINY) * magnitude(box[j, 0], box[j, 1]) if terms else 0.0
            spread[:] = 0.0
            error = combine(new, step.generators, spread)
            error = up(up(error + norm(spread)) + (count + 4) * EPS * size)
            rest[s, 0], rest[s, 1] = add_product(
                new, step.offset, down(rest[s, 0] - error), up(rest[s, 1] + error)
            )
        moved = project(change, rest, box, zonotope)
        for s in range(strips):
            rest[s, 0], rest[s, 1] = moved[s, 0], moved[s, 1]
            if not rest[s, 1] - rest[s, 0] < INF:
                rest[s, 0], rest[s, 1] = -INF, INF
                normals[sensor, s] = 0.0
    return normals, ends


@kernel
def admit(
    carried: Carried, budgets: Indices, truths: Array, serials: Indices
) -> tuple[Carried, Flags]:
    """Return a copy with an empty first place for each new sample, and which sensors have one."""
    normals, ends = carried.normals.copy(), carried.ends.copy()
    numbers, fresh = carried.serials.copy(), np.zeros(len(budgets), np.bool_)
    for sensor in range(len(budgets)):
        output = budgets[sensor, OUTPUT]
        serial = serials[output]
        if not truths[output, 1] - truths[output, 0] < INF or serial <= numbers[sensor, 0]:
            continue
        for s in range(2 * budgets[sensor, DEPTH] - 1, 1, -1):
            earlier = carried.serials[sensor, s // 2 - 1]
            within = serial - earlier < budgets[sensor, AMONG]
            numbers[sensor, s // 2] = earlier if within else NONE
            ends[sensor, s, 0] = ends[sensor, s - 2, 0] if within else -INF
            ends[sensor, s, 1] = ends[sensor, s - 2, 1] if within else INF
            for j in range(normals.shape[2]):
                normals[sensor, s, j] = normals[sensor, s - 2, j]
        numbers[sensor, 0], fresh[sensor] = serial, True
    return Carried(normals, ends, numbers, carried.proved.copy()), fresh


@inner_kernel
def _is_among(serials: Indices, serial: int) -> bool:
    found = False
    for other in serials:
        found |= other == serial
    return found


@allocating_kernel
def _sift(
    carried: Carried, sensor: int, impossible: bool, box: Array, zonotope: Array
) -> tuple[Indices, bool]:
    """Note the samples that no state can have given. Returns the others, and if any was noted."""
    ends, serials, proved = carried.ends[sensor], carried.serials[sensor], carried.proved[sensor]
    possible = project(carried.normals[sensor], np.zeros((len(ends), 2)), box, zonotope)
    kept, count, found = np.empty(len(serials), np.int64), 0, False
    for place in range(len(serials)):
        if serials[place] == NONE or _is_among(proved, serials[place]):
            continue
        bad = impossible and place == 0
        for s in range(2 * place, 2 * place + 2):
            bad |= ends[s, 0] > possible[s, 1] or ends[s, 1] < possible[s, 0]
        if bad:
            oldest = 0
            for k in range(len(proved)):
                oldest = k if proved[k] < proved[oldest] else oldest
            proved[oldest], found = max(proved[oldest], serials[place]), True
            for s in range(2 * place, 2 * place + 2):
                ends[s, 0], ends[s, 1] = -INF, INF
        else:
            kept[count], count = place, count + 1
    return kept[:count], found


@allocating_kernel
def _alone(
    normals: Array, ends: Array, kept: Indices, direction: Array, box: Array, zonotope: Array
) -> Array:
    """Bound d·x by each sample: it is in λ·[a, b] + (d − λg)·x, with λ = 1 or by least squares."""
    rows, rest = np.zeros((4 * len(kept), len(box))), np.empty((4 * len(kept), 2))
    wanted, along = np.zeros(zonotope.shape[1]), np.empty(zonotope.shape[1])
    combine(direction, zonotope, wanted)
    for r in range(len(rows)):
        s, factor, size = 2 * kept[r // 4] + r % 2, 1.0, 0.0
        if r % 4 > 1:
            along[:] = 0.0
            combine(normals[s], zonotope, along)
            factor = dot(along[1:], wanted[1:]) / dot(along[1:], along[1:])
            factor = factor if abs(factor) < INF else 1.0
        for j in range(len(box)):
            term = factor * normals[s, j]
            rows[r, j] = direction[j] - term
            inexact = abs(rows[r, j]) + (abs(term) if factor != 1.0 else 0.0)
            size += inexact * magnitude(box[j, 0], box[j, 1])
        low, high = scale(factor, ends[s, 0], ends[s, 1])
        rest[r, 0], rest[r, 1] = down(low - 2 * EPS * size), up(high + 2 * EPS * size)
    found, bounds = project(rows, rest, box, zonotope), np.empty((len(kept), 2))
    for r in range(len(rows)):
        first = r % 4 == 0
        bounds[r // 4, 0] = found[r, 0] if first else max(bounds[r // 4, 0], found[r, 0])
        bounds[r // 4, 1] = found[r, 1] if first else min(bounds[r // 4, 1], found[r, 1])
    return bounds


@allocating_kernel
def _together(
    normals: Array, ends: Array, group: Indices, directions: Array, box: Array, zonotope: Array
) -> Array:
    """Bound several directions by a group of samples. If it is impossible, they are empty."""
    count, columns = zonotope.shape
    work, slack, meet = widened(zonotope, count, columns + len(group)), np.zeros(count), True
    for k in range(len(group)):
        s = 2 * group[k] + 1
        if ends[s, 1] - ends[s, 0] < INF:
            meet &= cut(work, slack, columns + k, normals[s], ends[s, 0], ends[s, 1])
    rest = np.empty((len(directions), 2))
    for d in range(len(directions)):
        error = TINY
        for j in range(count):
            error = up(error + abs(directions[d, j]) * slack[j]) if directions[d, j] else error
        rest[d, 0], rest[d, 1] = -error, error
    bounds = project(directions, rest, box, work)
    for d in range(len(directions)):
        if not meet:
            bounds[d, 0], bounds[d, 1] = INF, -INF
    return bounds


@inner_kernel
def _ranked(bounds: Array, doubtful: int) -> tuple[float, float]:
    """Return the tightest bounds that are left if the `doubtful` tightest on each side are not."""
    low, high = -INF, INF
    for i in range(len(bounds)):
        above = below = 0
        for j in range(len(bounds)):
            above += bounds[j, 0] >= bounds[i, 0]
            below += bounds[j, 1] <= bounds[i, 1]
        low = max(low, bounds[i, 0]) if above > doubtful else low
        high = min(high, bounds[i, 1]) if below > doubtful else high
    return low, high


@kernel
def vote(
    carried: Carried,
    budgets: Indices,
    fresh: Flags,
    readings: tuple[Array, Array, Flags],
    box: Array,
    zonotope: Array,
) -> tuple[Array, Flags]:
    """Replace, in place, each doubtful strip of the `readings` by one that is certain.

    Those are H, the strips, and which are impossible; that becomes: which are beyond the budget.
    """
    (matrix, strips, failed), count = readings, len(box)
    dropped, result = np.zeros(len(failed), np.bool_), box.copy()
    directions = np.zeros((count + 1, count))
    for j in range(count):
        directions[j, j] = 1.0
    for sensor in range(len(budgets)):
        output, normals, ends = (
            budgets[sensor, OUTPUT],
            carried.normals[sensor],
            carried.ends[sensor],
        )
        low, high, impossible = strips[output, 0], strips[output, 1], failed[output]
        strips[output, 0], strips[output, 1], failed[output] = -INF, INF, False
        if not fresh[sensor]:
            continue
        for j in range(count):
            directions[count, j] = normals[0, j] = normals[1, j] = matrix[output, j]
        if not _is_among(carried.proved[sensor], carried.serials[sensor, 0]):
            ends[0, 0] = ends[1, 0] = low
            ends[0, 1] = ends[1, 1] = high
        kept, dropped[output] = _sift(carried, sensor, impossible, box, zonotope)
        doubtful = budgets[sensor, ALLOWED]
        for serial in carried.proved[sensor]:
            doubtful -= carried.serials[sensor, 0] - serial < budgets[sensor, AMONG]
        if doubtful < 0:
            failed[output] = True
        if not 0 <= doubtful < len(kept):
            continue
        low, high = _ranked(_alone(normals, ends, kept, matrix[output], box, zonotope), doubtful)
        bounds = np.empty((count + 1, doubtful + 1, 2))
        for first in range(doubtful + 1):
            group = kept[first :: doubtful + 1].copy()
            found = _together(normals, ends, group, directions, box, zonotope)
            for d in range(count + 1):
                bounds[d, first, 0], bounds[d, first, 1] = found[d, 0], found[d, 1]
        least, most = _ranked(bounds[count], doubtful)
        low, high = max(low, least), min(high, most)
        if low > high:
            failed[output] = True
            continue
        strips[output, 0], strips[output, 1] = low, high
        for j in range(count):
            least, most = _ranked(bounds[j], doubtful)
            if max(result[j, 0], least) <= min(result[j, 1], most):
                result[j, 0], result[j, 1] = max(result[j, 0], least), min(result[j, 1], most)
    return result, dropped
