"""Readings of which up to k of any n in a row may be anything.

No such sample can be trusted alone, since an outlier inside the prediction would cut the truth
out. Each is carried to the present instead, as a strip g·x ∈ [a, b] that holds if it was good.
The last n then vote.
"""

from typing import NamedTuple

import numpy as np

from nnmon_ros.model.flow import Step
from nnmon_ros.model.steps import remainder
from nnmon_ros.observer.voting import jointly, singly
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
    up,
)
from nnmon_ros.sets.jit import allocating_kernel, kernel
from nnmon_ros.sets.zonotope import combine, norm, project

NONE = -(2**62)  # the serial number of an empty place
OUTPUT, ALLOWED, AMONG, DEPTH = range(4)  # the columns of a table of budgets
_STEPS = 4  # half the steps for which a sample is of use
_GROUP = 4  # samples kept for each of k + 1 bounds: enough for a third derivative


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


def carry(carried: Carried, step: Step, box: Array, zonotope: Array, read: Flags) -> Carried:
    """Move the strips over a step from the box of all variables. Sensors `read` some states."""
    try:
        back = np.linalg.inv(step.matrix[:, : len(zonotope)])
    except np.linalg.LinAlgError:
        back = np.linalg.pinv(np.nan_to_num(step.matrix[:, : len(zonotope)]))
    moved = _carry(carried, step, np.ascontiguousarray(back), box, zonotope, read)
    return Carried(*moved, carried.serials, carried.proved)


@kernel
def _carry(
    carried: Carried, step: Step, back: Array, box: Array, zonotope: Array, read: Flags
) -> tuple[Array, Array]:
    """With x⁺ ∈ M·z + d, any g⁺ has g⁺·x⁺ ∈ [a, b] + (g⁺M − g)·z + g⁺·d. It is g, or g·`back`.

    A normal takes up no state that its readings know better than the model would keep it.
    """
    normals, ends = carried.normals.copy(), carried.ends.copy()
    sensors, strips, count = normals.shape
    spread, drift = np.empty(step.generators.shape[1]), remainder(step, box)
    for sensor in range(sensors):
        change, rest = np.zeros((strips, len(box))), ends[sensor]
        for s in range(strips):
            if not rest[s, 1] - rest[s, 0] < INF:
                continue
            old, new, size = carried.normals[sensor, s], normals[sensor, s], 0.0
            if s % 2:
                new[:] = 0.0
                combine(old, back, new)
                for j in range(count):
                    known = box[j, 1] - box[j, 0] < _STEPS * (drift[j, 1] - drift[j, 0])
                    new[j] = 0.0 if read[j] and known and old[j] == 0.0 else new[j]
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


@allocating_kernel
def _sift(carried: Carried, sensor: int, impossible: bool, box: Array, zonotope: Array) -> bool:
    """Void the samples that no state can have given, and say whether one was not known before."""
    ends, serials, proved = carried.ends[sensor], carried.serials[sensor], carried.proved[sensor]
    possible = project(carried.normals[sensor], np.zeros((len(ends), 2)), box, zonotope)
    found = False
    for place in range(len(serials)):
        known, oldest = False, 0
        for k in range(len(proved)):
            known |= proved[k] == serials[place]
            oldest = k if proved[k] < proved[oldest] else oldest
        bad = impossible and place == 0
        for s in range(2 * place, 2 * place + 2):
            bad |= ends[s, 0] > possible[s, 1] or ends[s, 1] < possible[s, 0]
        if bad and not known:
            proved[oldest], found = max(proved[oldest], serials[place]), True
        if bad or known:
            for s in range(2 * place, 2 * place + 2):
                ends[s, 0], ends[s, 1] = -INF, INF
    return found


@kernel
def vote(
    carried: Carried,
    budgets: Indices,
    fresh: Flags,
    readings: tuple[Array, Array, Flags],
    box: Array,
    zonotope: Array,
) -> tuple[Array, Flags]:
    """Return a narrower box, and the outputs of which a sample has proved to be an outlier.

    `readings` are H, the strips, and which are impossible. In place, each new sample enters
    `carried`, its strip becomes a certain one, and "impossible" becomes "beyond the budget".
    """
    (matrix, strips, failed), count = readings, len(box)
    dropped, result = np.zeros(len(failed), np.bool_), box.copy()
    for sensor in range(len(budgets)):
        output, used = budgets[sensor, OUTPUT], 2 * budgets[sensor, DEPTH]
        normals, ends = carried.normals[sensor, :used], carried.ends[sensor, :used]
        low, high, impossible = strips[output, 0], strips[output, 1], failed[output]
        strips[output, 0], strips[output, 1], failed[output] = -INF, INF, False
        if not fresh[sensor]:
            continue
        for s in range(2):
            ends[s, 0], ends[s, 1] = low, high
            for j in range(count):
                normals[s, j] = matrix[output, j]
        dropped[output] = _sift(carried, sensor, impossible, box, zonotope)
        doubtful = budgets[sensor, ALLOWED]
        for serial in carried.proved[sensor]:
            doubtful -= carried.serials[sensor, 0] - serial < budgets[sensor, AMONG]
        if doubtful < 0:
            failed[output] = True
            continue
        bounds = jointly(matrix[output], normals, ends, doubtful, result)
        low, high = singly(matrix[output], normals, ends, doubtful, result, zonotope)
        low, high = max(low, bounds[count, 0]), min(high, bounds[count, 1])
        if low > high:
            failed[output] = True
            continue
        strips[output, 0], strips[output, 1] = low, high
        for j in range(count):
            low, high = max(result[j, 0], bounds[j, 0]), min(result[j, 1], bounds[j, 1])
            if low <= high:
                result[j, 0], result[j, 1] = low, high
    return result, dropped
