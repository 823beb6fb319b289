"""How `split` makes a box smaller: by cutting off what cannot matter, and by halving."""

import numpy as np

from nnmon_ros.network.exact.reduced import (
    BAND,
    NOISE,
    PIVOT,
    SLOPE,
    WIDTH,
    count_inputs,
    substitute,
)
from nnmon_ros.network.graph import Packed
from nnmon_ros.sets.interval import EPS, TINY, Array, Indices, centred, down, magnitude, up
from nnmon_ros.sets.jit import allocating_kernel, inner_kernel, kernel
from nnmon_ros.sets.zonotope import dot


@kernel
def trim(box: Array, free: Indices, residuals: Array, excess: float) -> Array:
    """Keep the inputs at which a bound of b − Σ (|rₖ| − rₖvₖ) is above b − excess.

    Those are within excess/|rₖ| radii of the end that rₖ favours.
    """
    result = box.copy()
    for k in range(len(free)):
        j = free[k]
        if excess < 2 * abs(residuals[k]):
            middle, radius = centred(box[j, 0], box[j, 1])
            inward = (1.0 - excess / abs(residuals[k]) - 8 * EPS) * radius
            inward -= 4 * EPS * magnitude(box[j, 0], box[j, 1]) + TINY
            if residuals[k] > 0.0:
                result[j, 0] = min(max(box[j, 0], down(middle + inward)), box[j, 1])
            else:
                result[j, 1] = max(min(box[j, 1], up(middle - inward)), box[j, 0])
    return result


@inner_kernel
def _blame_gate(
    line: Array, reach: Array, own: int, gate: int, factor: float, shares: Array
) -> None:
    """A product's band is due to its gate as much as to its argument."""
    radius = TINY
    for k in range(len(shares)):
        radius += abs(reach[k, gate])
    for k in range(len(shares)):
        shares[k] += abs(factor) * line[BAND] * abs(reach[k, gate]) / radius
        reach[k, own] += line[PIVOT] * reach[k, gate]


@allocating_kernel
def blame_inputs(net: Packed, lines: Array, free: Indices, target: int, argument: bool) -> Array:
    """Share out what the bands add to a value's range, among the inputs that widen them.

    The shares sum to 1. An input that is as narrow as its own rounding gets none.
    """
    total, count = len(lines), len(free)
    factors, reach, shares = np.empty(total), np.zeros((count, total)), np.zeros(count)
    substitute(net, lines, target, argument, False, factors)
    for k in range(count):
        reach[k, free[k]] = lines[free[k], WIDTH]
    own, fallback = count_inputs(net), np.zeros(count)
    for layer in range(len(net.layers)):
        start, columns, rows, offset, _ = net.layers[layer]
        for i in range(rows):
            if lines[own, SLOPE] != 0.0 or lines[own, BAND] != 0.0:
                weights = net.weights[offset + i * columns : offset + (i + 1) * columns]
                radius = TINY
                for k in range(count):
                    reach[k, own] = dot(weights, reach[k, start:])
                    radius += abs(reach[k, own])
                for k in range(count):
                    part = lines[own, BAND] * abs(reach[k, own]) / radius
                    shares[k] += abs(factors[own]) * part
                    fallback[k] += part
                    reach[k, own] *= lines[own, SLOPE]
                if net.gates[own] >= 0:
                    _blame_gate(lines[own], reach, own, net.gates[own], factors[own], shares)
            own += 1
    whole = 0.0
    for k in range(count):
        shares[k] += 1e-9 * fallback[k] + 1e-100 * lines[free[k], WIDTH]
        if not lines[free[k], WIDTH] > lines[free[k], NOISE]:
            shares[k] = 0.0
        whole += shares[k]
    for k in range(count):
        shares[k] = shares[k] / whole if 0.0 < whole < np.inf else 0.0
    return shares


@allocating_kernel
def halve(box: Array, index: int) -> tuple[Array, Array]:
    """Cut a box across one input."""
    lower, upper, low, high = box.copy(), box.copy(), box[index, 0], box[index, 1]
    lower[index, 1] = upper[index, 0] = min(max(0.5 * low + 0.5 * high, low), high)
    return lower, upper
