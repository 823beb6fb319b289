"""Bounds on a network without search, which cover the rounding of the runtime that runs it.

A zonotope has a row per value: its centre, then its generators.
"""

import numpy as np

from nnmon_ros.network.graph import Packed
from nnmon_ros.network.relax.passes import (
    CENTRE,
    ERROR,
    LOOSE,
    Forms,
    forward_pass,
    interval_pass,
    output_box,
    own_rounding,
    spread,
)
from nnmon_ros.sets.interval import EPS, INF, Array, centred, down, up
from nnmon_ros.sets.jit import kernel

_COEFFICIENTS = 2**21  # the most that a pass keeps for the symbols of neurons


@kernel
def most_symbols(net: Packed) -> int:
    """Return how many values a full pass gives a symbol of their own."""
    return min(len(net.bias), _COEFFICIENTS // len(net.bias))


@kernel
def interval_range(net: Packed, box: Array) -> Array:
    """Bound the outputs by the paper's auxiliary network: z ∈ φ(W⁺[z] − W⁻[z] + b)."""
    return output_box(net, interval_pass(net, box))


@kernel
def linear_pass(net: Packed, box: Array) -> tuple[Array, Array]:
    """Bound the outputs by affine forms. Return their box, and each value's range."""
    table = forward_pass(net, box, np.empty((len(box), 0)), most_symbols(net)).table
    return output_box(net, table), table


@kernel
def _common_box(box: Array, zonotope: Array) -> Array:
    """Narrow a box to the hull of a zonotope."""
    result = box.copy()
    for j in range(len(box)):
        radius = 0.0
        for k in range(1, zonotope.shape[1]):
            radius += abs(zonotope[j, k])
        radius *= 1 + (zonotope.shape[1] + 2) * EPS
        low, high = down(zonotope[j, 0] - radius), up(zonotope[j, 0] + radius)
        if low <= box[j, 1] and high >= box[j, 0]:
            result[j, 0], result[j, 1] = max(low, box[j, 0]), min(high, box[j, 1])
    return result


@kernel
def _outputs(net: Packed, forms: Forms, zonotope: Array) -> tuple[Array, Array, Array]:
    """Return the outputs' box, their rows over the zonotope's ξ, and their radii.

    An output whose form has overflowed is left with its box, and an empty form.
    """
    table, coefficients, filled, symbol, extent, offsets, spill = forms
    box, (inputs, given) = output_box(net, table), zonotope.shape
    rows, radii = np.zeros((len(box), given)), np.empty(len(box))
    for i in range(len(box)):
        t, size = len(net.bias) - len(box) + i, 0.0
        radius = table[LOOSE, t] + (extent[symbol[t]] if symbol[t] >= 0 else 0.0)
        if filled[t] > 0:
            for j in range(inputs):
                for k in range(given):
                    rows[i, k] += coefficients[t, j] * offsets[j, k]
            radius += spread(coefficients, t, spill, 0, inputs)
            radius += spread(coefficients, t, extent, inputs, filled[t])
        rows[i, 0] += table[CENTRE, t]
        radii[i] = radius * (1 + own_rounding(net))
        for k in range(given):
            size += abs(rows[i, k])
        if not size + radius + table[ERROR, t] < INF:
            for k in range(given):
                rows[i, k] = 0.0
            rows[i, 0], radii[i] = centred(box[i, 0], box[i, 1])
            filled[t] = 0
    return box, rows, radii


@kernel
def image(net: Packed, box: Array, zonotope: Array) -> tuple[Array, Array, Array]:
    """Push the inputs that lie in the box and equal zonotope·(1, ξ), |ξ| ≤ 1, through.

    Returns a box, a zonotope and radii: the outputs lie in that box, and within the radii of that
    zonotope·(1, ξ) for the same ξ. After an overflow the box and the radii are infinite.
    """
    forms = forward_pass(net, _common_box(box, zonotope), zonotope, most_symbols(net))
    return _outputs(net, forms, zonotope)
