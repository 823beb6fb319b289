"""One-pass bounds on a network, which cover the rounding of the runtime that runs it."""

import numpy as np

from nnmon_ros.network.graph import RELU, Packed
from nnmon_ros.sets.interval import EPS, INF, TINY, Array, centred, down, magnitude, up
from nnmon_ros.sets.jit import dot_kernel, kernel


@kernel
def _interval_step(
    net: Packed, weights: Array, values: Array, target: int
) -> tuple[float, float, float]:
    """Enclose one pre-activation, and return the runtime's rounding error in it too."""
    low = high = net.bias[target]
    size = abs(low)
    for j in range(len(weights)):
        if weights[j] != 0.0:
            first, second = weights[j] * values[j, 0], weights[j] * values[j, 1]
            low, high = low + min(first, second), high + max(first, second)
            size += magnitude(first, second)
    if not 2 * size < net.largest:
        return -INF, INF, INF
    error = up(net.error[target] * size + net.floor[target])
    slack = error + (len(weights) + 2) * EPS * size
    return down(low - slack), up(high + slack), error


@kernel
def _cast(net: Packed, box: Array) -> tuple[Array, Array]:
    """Start the values' ranges and errors with the inputs, rounded to the model's precision."""
    values, errors = np.empty((len(net.bias), 2)), np.empty(len(net.bias))
    for j in range(len(box)):
        size = magnitude(box[j, 0], box[j, 1])
        errors[j] = net.error[j] * size + net.floor[j] if 2 * size < net.largest else INF
        values[j, 0], values[j, 1] = down(box[j, 0] - errors[j]), up(box[j, 1] + errors[j])
    return values, errors


@kernel
def interval_range(net: Packed, box: Array) -> Array:
    """Bound the outputs by the paper's auxiliary network: z ∈ φ(W⁺[z] − W⁻[z] + b)."""
    values, _ = _cast(net, box)
    target = len(box)
    for start, columns, rows, offset, activation in net.layers:
        for i in range(rows):
            weights = net.weights[offset + i * columns : offset + (i + 1) * columns]
            low, high, error = _interval_step(net, weights, values[start:], target)
            if activation == RELU and error < INF:  # an overflow may give NaN, which stays
                low, high = max(low, 0.0), max(high, 0.0)
            values[target, 0], values[target, 1] = low, high
            target += 1
    return values[target - net.layers[-1, 2] :]


@dot_kernel
def _combine(weights: Array, rows: Array, result: Array) -> float:
    """Set result = weights·rows, and return the sum of its generators' magnitudes."""
    for j in range(len(weights)):
        if weights[j] != 0.0:
            for k in range(len(result)):
                result[k] += weights[j] * rows[j, k]
    radius = 0.0
    for k in range(1, len(result)):
        radius += abs(result[k])
    return radius


@kernel
def relax(net: Packed, box: Array, zonotope: Array) -> tuple[Array, Array, Array, Array]:
    """Push the inputs in both a box and a zonotope (columns: centre, generators) through.

    An undecided ReLU on [l, u] becomes s·p + [0, −s·l] with s = u/(u − l). That band and the
    runtime's rounding are one new generator per neuron, placed after the given ones.

    Returns the outputs' box and zonotope, and every value's pre-activation range and error.
    """
    values, errors = _cast(net, box)
    before = values.copy()
    given = zonotope.shape[1]
    rows = np.zeros((len(values), given + len(values)))
    sizes = np.zeros(len(values))
    for j in range(len(box)):
        for k in range(given):
            rows[j, k] = zonotope[j, k]
            sizes[j] += abs(zonotope[j, k])
        rows[j, given + j] = errors[j]
        sizes[j] += errors[j]
    target = len(box)
    for start, columns, count, offset, activation in net.layers:
        used = given + target
        for i in range(count):
            weights = net.weights[offset + i * columns : offset + (i + 1) * columns]
            low, high, errors[target] = _interval_step(net, weights, values[start:], target)
            row = rows[target]
            row[0], size = net.bias[target], abs(net.bias[target])
            radius = _combine(weights, rows[start:], row[:used])
            for j in range(columns):
                size += abs(weights[j]) * sizes[start + j]
            fresh = errors[target] + (columns + 4) * EPS * size + TINY
            radius = (radius + fresh) * (1 + (used + 2) * EPS)
            if radius + abs(row[0]) < INF:
                low, high = max(low, down(row[0] - radius)), min(high, up(row[0] + radius))
            before[target, 0], before[target, 1] = low, high
            sizes[target] = abs(row[0]) + radius
            if activation == RELU and low < 0.0 and errors[target] < INF:
                slope = max(high, 0.0) / (max(high, 0.0) - low)
                middle, band = centred(0.0, up(max(-slope * low, (1 - slope) * high)))
                for k in range(used):
                    row[k] *= slope
                row[0] += middle
                sizes[target] = slope * sizes[target] + middle + band
                fresh = slope * fresh + band + 8 * EPS * sizes[target] + TINY
                low, high = 0.0, max(high, 0.0)
            row[given + target] = fresh
            values[target, 0], values[target, 1] = low, high
            target += 1
    first = target - net.layers[-1, 2]
    return values[first:], rows[first:], before, errors


@kernel
def box_zonotope(box: Array) -> Array:
    """Return a zonotope around a box: the centre, and one generator per row."""
    zonotope = np.zeros((len(box), len(box) + 1))
    for j in range(len(box)):
        zonotope[j, 0], zonotope[j, j + 1] = centred(box[j, 0], box[j, 1])
    return zonotope
