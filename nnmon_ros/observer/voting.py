"""Bounds a direction by samples of which a few may be false.

Each sample is two strips g·x ∈ [a, b], in rows 2i and 2i + 1. If k samples may be false, then of
k + 1 bounds that rest on different samples, the loosest is true.
"""

import numpy as np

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
from nnmon_ros.sets.jit import allocating_kernel, inner_kernel
from nnmon_ros.sets.zonotope import project

_BRANCHES = 2  # of the doubtful samples, this many are searched for one by one
_PIVOT = 1e-9  # of the largest entry: a smaller one is rounding


@inner_kernel
def _most_violated(normals: Array, ends: Array, usable: Flags, point: Array) -> tuple[int, float]:
    """Return the row that a point breaks most, and by how much: negative if it is below."""
    worst, excess, most = -1, 0.0, 0.0
    for row in range(len(ends)):
        if usable[row]:
            value = size = 0.0
            for j in range(len(point)):
                value += normals[row, j] * point[j]
                size += abs(normals[row, j] * point[j])
            beyond = value - min(max(value, ends[row, 0]), ends[row, 1])
            share = (abs(beyond) - 1e3 * EPS * size) / (ends[row, 1] - ends[row, 0] + TINY)
            if share > most:
                worst, excess, most = row, beyond, share
    return worst, excess


@inner_kernel
def _exchange(inverse: Array, parts: Array, leaving: int) -> None:
    """Update a basis's inverse, as a row with these `parts` in the basis takes a place in it."""
    for j in range(len(parts)):
        pivot = inverse[leaving, j] / parts[leaving]
        for k in range(len(parts)):
            inverse[k, j] -= parts[k] * pivot
        inverse[leaving, j] = pivot


@allocating_kernel
def _weights(normals: Array, ends: Array, usable: Flags, direction: Array) -> Array:
    """Return the multipliers of the rows for the most of direction·x, by the dual simplex method.

    The last rows are a box. Nothing here need be exact, since any multipliers give a true bound.
    """
    count, weights = len(direction), np.zeros(len(ends))
    rows, signs = np.empty(count, np.int64), np.empty(count)
    inverse, dual = np.zeros((count, count)), np.empty(count)
    point, parts, span = np.empty(count), np.empty(count), 0.0
    for j in range(count):
        rows[j], signs[j] = len(ends) - count + j, -1.0 if direction[j] < 0.0 else 1.0
        inverse[j, j], dual[j] = signs[j], abs(direction[j])
        span += dual[j] * (ends[rows[j], 1] - ends[rows[j], 0])
    for _ in range(4 * count + 8):
        for j in range(count):
            point[j] = 0.0
            for k in range(count):
                point[j] += inverse[k, j] * signs[k] * ends[rows[k], int(signs[k] > 0.0)]
        row, excess = _most_violated(normals, ends, usable, point)
        if row < 0:
            break
        sign, largest, leaving, move = 1.0 if excess > 0.0 else -1.0, 0.0, -1, INF
        for k in range(count):
            parts[k] = 0.0
            for j in range(count):
                parts[k] += sign * normals[row, j] * inverse[k, j]
            largest = max(largest, abs(parts[k]))
        for k in range(count):
            if parts[k] > _PIVOT * largest and dual[k] / parts[k] < move:
                leaving, move = k, dual[k] / parts[k]
        if leaving < 0:  # the rows contradict each other, and so prove any bound
            move = 2 * span / abs(excess)
        for k in range(count):
            dual[k] = max(dual[k] - move * parts[k], 0.0)
        if leaving < 0:
            weights[row] = sign * move
            break
        rows[leaving], signs[leaving], dual[leaving] = row, sign, move
        _exchange(inverse, parts, leaving)
    for k in range(count):
        weights[rows[k]] += signs[k] * dual[k]
    return weights


@inner_kernel
def _split(
    direction: Array, normals: Array, ends: Array, weights: Array, box: Array, residual: Array
) -> tuple[float, float]:
    """Write d·x as Σ weights·g·x + residual·x, and enclose the sum with the rounding of both."""
    low = high = size = 0.0
    for j in range(len(box)):
        residual[j] = direction[j]
    for row in range(len(weights)):
        if weights[row] != 0.0:
            least, most = scale(weights[row], ends[row, 0], ends[row, 1])
            low, high = down(low + least), up(high + most)
            for j in range(len(box)):
                if normals[row, j] != 0.0:
                    term = weights[row] * normals[row, j]
                    residual[j] -= term
                    inexact = abs(residual[j]) + (abs(term) + TINY) * (weights[row] != 1.0)
                    size += inexact * magnitude(box[j, 0], box[j, 1])
    return down(low - 2 * EPS * size), up(high + 2 * EPS * size)


@allocating_kernel
def singly(
    direction: Array, normals: Array, ends: Array, doubtful: int, box: Array, zonotope: Array
) -> tuple[float, float]:
    """Take the (k + 1)-th tightest of the samples' own bounds, d·x ∈ [a, b] + (d − g)·x."""
    residuals, sums, one = np.empty(normals.shape), np.empty(ends.shape), np.ones(1)
    for row in range(len(ends)):
        sums[row, 0], sums[row, 1] = _split(
            direction, normals[row:], ends[row:], one, box, residuals[row]
        )
    bounds, low, high = project(residuals, sums, box, zonotope), -INF, INF
    for row in range(0, len(ends), 2):
        bounds[row, 0] = max(bounds[row, 0], bounds[row + 1, 0])
        bounds[row, 1] = min(bounds[row, 1], bounds[row + 1, 1])
    for row in range(0, len(ends), 2):
        above = below = 0
        for other in range(0, len(ends), 2):
            above += bounds[other, 0] >= bounds[row, 0]
            below += bounds[other, 1] <= bounds[row, 1]
        low = max(low, bounds[row, 0]) if above > doubtful else low
        high = min(high, bounds[row, 1]) if below > doubtful else high
    return low, high


@allocating_kernel
def _most(direction: Array, normals: Array, ends: Array, doubtful: int, box: Array) -> float:
    """Find the tightest upper bound. It is true, or else a sample that it rests on is false.

    So set those aside and look again, k times: all at once, and at the last each in turn.
    """
    strips, most, residual = len(ends) - len(box), -INF, np.empty(len(box))
    room = _BRANCHES * (len(box) + 1) + 1
    stack, doubts = np.empty((room, len(ends)), np.bool_), np.empty(room, np.int64)
    for row in range(len(ends)):
        stack[0, row] = ends[row, 1] - ends[row, 0] < INF
    doubts[0], height = doubtful, 1
    while height:
        height -= 1
        usable, left = stack[height].copy(), doubts[height]
        weights = _weights(normals, ends, usable, direction)[:strips]
        low, high = _split(direction, normals, ends, weights, box, residual)
        most, first = max(most, add_product(residual, box, low, high)[1]), True
        for row in range(0, strips if left else 0, 2):
            if weights[row] != 0.0 or weights[row + 1] != 0.0:
                if first or left <= _BRANCHES:
                    for other in range(len(ends)):
                        stack[height, other] = usable[other]
                    doubts[height], height, first = left - 1, height + 1, False
                stack[height - 1, row] = stack[height - 1, row + 1] = False
    return most


@allocating_kernel
def jointly(direction: Array, normals: Array, ends: Array, doubtful: int, box: Array) -> Array:
    """Bound each state, and last the direction, by several samples at once: two give a rate."""
    count, strips = len(box), len(ends)
    bounds = np.empty((count + 1, 2))
    states: Indices = np.empty(count, np.int64)
    size = 0
    for j in range(count):
        bounds[j, 0], bounds[j, 1], touched = box[j, 0], box[j, 1], direction[j] != 0.0
        for row in range(strips):
            touched |= normals[row, j] != 0.0
        states[size] = j
        size += touched
    rows, limits = np.zeros((strips + size, size)), np.empty((strips + size, 2))
    for row in range(strips):
        limits[row, 0], limits[row, 1] = ends[row, 0], ends[row, 1]
        for k in range(size):
            rows[row, k] = normals[row, states[k]]
    for k in range(size):
        rows[strips + k, k] = 1.0
        limits[strips + k, 0], limits[strips + k, 1] = box[states[k], 0], box[states[k], 1]
    wanted = np.empty(size)
    for target in range(size + 1):
        place = states[target] if target < size else count
        for end in range(2):
            sign = 2.0 * end - 1.0
            for k in range(size):
                wanted[k] = sign * (direction[states[k]] if target == size else k == target)
            bounds[place, end] = sign * _most(wanted, rows, limits, doubtful, limits[strips:])
    return bounds
