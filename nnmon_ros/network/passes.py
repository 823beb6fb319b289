"""The three passes over a network that its bounds are made of: intervals, forward and backward.

Each covers the runtime's rounding, as `Packed` models it, and its own. Theirs is relative to sums
of magnitudes, and holds in any order of summation.
"""

from typing import NamedTuple

import numpy as np

from nnmon_ros.network.activations import RELU, envelope, runtime_error, value_range
from nnmon_ros.network.graph import Packed
from nnmon_ros.network.product import padded, product
from nnmon_ros.sets.interval import EPS, INF, Array, Indices, centred, down, magnitude, up
from nnmon_ros.sets.jit import dot_kernel, kernel

# Anything above _VAST counts as an overflow, so that _DUST covers a coefficient that underflows.
_VAST, _DUST = 1e100, 1e-150

# Rows of a table with a column per value. The value is within RADIUS of MIDDLE. It is also within
# LOOSE of CENTRE + its coefficients·symbols. Its activation is applied to [LOW, HIGH], in which
# the rounding is at most ERROR.
MIDDLE, RADIUS, CENTRE, LOOSE, LOW, HIGH, ERROR = range(7)


class Forms(NamedTuple):
    """Every value as an affine form of symbols s, with |s| ≤ extent.

    The first symbols are the rounded inputs less their middles. Each of the others stands for
    what one value has beyond its own coefficients: rounding, and the band of its envelope.
    """

    table: Array
    coefficients: Array  # a row per value, set up to `filled`
    filled: Indices
    symbol: Indices  # each value's own, or −1
    extent: Array


@kernel
def own_rounding(net: Packed) -> float:
    """Return the relative error of any sum over the values, with a few more operations."""
    return (len(net.bias) + 16) * EPS


@dot_kernel
def _sums(
    weights: Array, offset: int, table: Array, start: int, columns: int
) -> tuple[float, float, float, float, float]:
    """Return w·MIDDLE, |w|·RADIUS, |w|·|MIDDLE|, w·CENTRE and |w|·LOOSE."""
    middle = radius = size = centre = loose = 0.0
    for j in range(columns):
        weight, at = weights[np.uint64(offset + j)], np.uint64(start + j)  # unsigned vectorises
        middle += weight * table[MIDDLE, at]
        radius += abs(weight) * table[RADIUS, at]
        size += abs(weight) * abs(table[MIDDLE, at])
        centre += weight * table[CENTRE, at]
        loose += abs(weight) * table[LOOSE, at]
    return middle, radius, size, centre, loose


@dot_kernel
def spread(rows: Array, row: int, extent: Array, first: int, end: int) -> float:
    """Return the sum of |rows[row, k]|·extent[k] for first ≤ k < end."""
    total = 0.0
    for k in range(first, end):
        total += abs(rows[row, np.uint64(k)]) * extent[np.uint64(k)]
    return total


@kernel
def _activate(activation: int, low: float, high: float, unit: float) -> tuple[float, float]:
    """Enclose what the runtime makes of a pre-activation in [low, high]."""
    if activation == RELU:
        return max(low, 0.0), max(high, 0.0)
    if activation < RELU:
        return low, high
    least, most = value_range(activation, low, high)
    error = runtime_error(activation, low, high, unit)
    return down(least - error), up(most + error)


@kernel
def _start(net: Packed, box: Array, table: Array) -> bool:
    """Enter the inputs, rounded to the model's precision. Say whether they are in its range."""
    for j in range(len(box)):
        size = abs(box[j, 0]) + abs(box[j, 1])
        if not size < INF or not 2 * magnitude(box[j, 0], box[j, 1]) < min(net.largest, _VAST):
            return False
        error = net.error[j] * magnitude(box[j, 0], box[j, 1]) + net.floor[j] + _DUST
        low, high = down(box[j, 0] - error), up(box[j, 1] + error)
        table[LOW, j], table[HIGH, j], table[ERROR, j] = low, high, error
        table[MIDDLE, j], table[RADIUS, j] = centred(low, high)
        table[CENTRE, j] = table[MIDDLE, j]
    return True


@kernel
def _overflow(table: Array) -> None:
    """An overflow may give NaN, which no later step removes: nothing is known."""
    for t in range(table.shape[1]):
        table[LOW, t], table[HIGH, t], table[ERROR, t] = -INF, INF, INF


@kernel
def output_box(net: Packed, table: Array) -> Array:
    """Return the box of the outputs, from the ranges of their pre-activations."""
    result = np.empty((net.layers[-1, 2], 2))
    for i in range(len(result)):
        t = len(net.bias) - len(result) + i
        low, high = table[LOW, t], table[HIGH, t]
        if table[ERROR, t] < INF:
            low, high = _activate(net.layers[-1, 4], low, high, net.unit[t])
        result[i, 0], result[i, 1] = low, high
    return result


@kernel
def interval_pass(net: Packed, box: Array) -> Array:
    """Return the table of the paper's auxiliary network: z ∈ φ(W⁺[z] − W⁻[z] + b)."""
    table, own, t = np.zeros((7, len(net.bias))), own_rounding(net), len(box)
    fits = _start(net, box, table)
    for layer in range(len(net.layers)):
        start, columns, rows, offset, activation = _describe(net.layers, layer)
        for i in range(rows):
            middle, radius, size, _, _ = _sums(
                net.weights, offset + i * columns, table, start, columns
            )
            middle, size = middle + net.bias[t], size + radius + abs(net.bias[t])
            if not (fits and 2 * size < min(net.largest, _VAST)):
                _overflow(table)
                return table
            error = (net.error[t] * size + net.floor[t]) * (1 + own) + own * size + _DUST
            low, high = middle - (radius + error), middle + (radius + error)
            table[LOW, t], table[HIGH, t], table[ERROR, t] = low, high, error
            low, high = _activate(activation, low, high, net.unit[t])
            table[MIDDLE, t], table[RADIUS, t] = centred(low, high)
            t += 1
    return table


@kernel
def _describe(layers: Indices, layer: int) -> tuple[int, int, int, int, int]:
    return layers[layer, 0], layers[layer, 1], layers[layer, 2], layers[layer, 3], layers[layer, 4]


@kernel
def _substitute(
    net: Packed, layer: int, target: int, used: int, forms: Forms, live: Indices
) -> None:
    """Set a layer's coefficients of the `used` symbols to its weights times its sources'."""
    start, columns, rows, offset, _ = _describe(net.layers, layer)
    _, coefficients, filled, symbol, _ = forms
    count = width = 0
    for j in range(columns):
        if filled[start + j] > 0:
            live[count], count, width = j, count + 1, max(width, filled[start + j])
    stride = coefficients.shape[1]
    for index in range(count):
        for k in range(filled[start + live[index]], padded(width)):
            coefficients[start + live[index], k] = 0.0
    sources, results = (
        (coefficients, start * stride, stride),
        (coefficients, target * stride, stride),
    )
    product((net.weights, offset, columns), sources, results, rows, width, live, count)
    count = 0
    for j in range(columns):
        if symbol[start + j] >= 0:
            live[count], count = j, count + 1
    for i in range(rows):
        filled[target + i] = used
        for k in range(padded(width), used):
            coefficients[target + i, np.uint64(k)] = 0.0
        for index in range(count):
            own = np.uint64(symbol[np.uint64(start + live[index])])
            weight = net.weights[np.uint64(offset + i * columns + live[index])]
            coefficients[target + i, own] += weight


@kernel
def input_offsets(net: Packed, zonotope: Array, table: Array) -> tuple[Array, Array]:
    """Write the input symbols as offsets·(1, ξ) ± spill, for inputs in the zonotope over ξ.

    The spill is the inputs' rounding, and that of any product with the offsets.
    """
    inputs, given = zonotope.shape
    offsets, spill = np.zeros((inputs, padded(given))), np.empty(inputs)
    for j in range(inputs):
        size = abs(table[MIDDLE, j])
        for k in range(given):
            offsets[j, k] = zonotope[j, k]
            size += abs(zonotope[j, k])
        offsets[j, 0] -= table[MIDDLE, j]
        spill[j] = table[ERROR, j] + (own_rounding(net) + given * EPS) * size
    return offsets, spill


@kernel
def forward_pass(net: Packed, box: Array, zonotope: Array, symbols: int) -> Forms:
    """Push affine forms through the envelopes, for inputs in the box and the zonotope.

    A zonotope without columns says nothing. The first `symbols` values that are not dead get a
    symbol of their own; what the later ones have beyond their forms goes on as an interval.
    """
    inputs, given, total, own = len(box), zonotope.shape[1], len(net.bias), own_rounding(net)
    table, extent = np.zeros((7, total)), np.empty(inputs + symbols)
    coefficients = np.empty((total, padded(inputs + symbols)))
    filled, symbol = np.zeros(total, np.int64), np.full(total, -1, np.int64)
    forms = Forms(table, coefficients, filled, symbol, extent)
    fits = _start(net, box, table)
    offsets, spill = input_offsets(net, zonotope, table)
    live, every, tallest = np.empty(total, np.int64), np.empty(inputs, np.int64), 0
    for layer in range(len(net.layers)):
        tallest = max(tallest, net.layers[layer, 2])
    width = offsets.shape[1]
    images, ones = np.empty((tallest, width)), np.full(width, 1 + given * EPS)
    for j in range(inputs):
        symbol[j], every[j], extent[j] = j, j, table[RADIUS, j]
        table[LOOSE, j] = own * (abs(table[MIDDLE, j]) + extent[j])
    t = used = inputs
    for layer in range(len(net.layers)):
        start, columns, rows, offset, activation = _describe(net.layers, layer)
        _substitute(net, layer, t, used, forms, live)
        known = used
        if given:
            slopes = (coefficients, t * coefficients.shape[1], coefficients.shape[1])
            product(slopes, (offsets, 0, width), (images, 0, width), rows, given, every, inputs)
        for i in range(rows):
            middle, radius, size, centre, loose = _sums(
                net.weights, offset + i * columns, table, start, columns
            )
            middle, size = middle + net.bias[t], size + radius + abs(net.bias[t])
            if not (fits and 2 * size < min(net.largest, _VAST)):
                _overflow(table)
                return forms
            error = (net.error[t] * size + net.floor[t]) * (1 + own) + own * size + _DUST
            low, high = middle - (radius + error), middle + (radius + error)
            centre, loose, reach = centre + net.bias[t], (loose + error) * (1 + own), 0.0
            if activation != RELU or high > 0.0:
                rest = spread(coefficients, t, extent, inputs, known) + loose
                reach = (spread(coefficients, t, extent, 0, inputs) + rest) * (1 + own)
                low, high = _narrow(low, high, centre, reach)
                if given and (activation != RELU or high > 0.0):
                    rest += spread(coefficients, t, spill, 0, inputs) + own * abs(centre)
                    rest += spread(images, i, ones, 1, given)
                    low, high = _narrow(low, high, centre + images[i, 0], rest * (1 + own))
            table[LOW, t], table[HIGH, t], table[ERROR, t] = low, high, error
            if activation == RELU and high <= 0.0:
                filled[t], t = 0, t + 1
                continue
            slope, shift, band = envelope(activation, low, high)
            band += runtime_error(activation, low, high, net.unit[t])
            low, high = _activate(activation, low, high, net.unit[t])
            table[MIDDLE, t], table[RADIUS, t] = centred(low, high)
            if slope != 1.0:
                for k in range(known):
                    coefficients[t, k] *= slope
            # Rounding here, and in the products of those who read this form.
            slack = own * (abs(slope) * (abs(centre) + reach) + abs(shift) + band)
            loose = abs(slope) * loose + band + slack
            if used < len(extent):
                symbol[t], extent[used], used, loose = used, loose, used + 1, 0.0
            table[CENTRE, t], table[LOOSE, t] = slope * centre + shift, loose + slack
            t += 1
    return forms


@kernel
def _narrow(low: float, high: float, centre: float, radius: float) -> tuple[float, float]:
    """Intersect with centre ± radius, unless that has overflowed."""
    if abs(centre) + radius < _VAST:
        return max(low, down(centre - radius)), min(high, up(centre + radius))
    return low, high


@kernel
def backward_pass(net: Packed, inputs: int, table: Array) -> float:
    """Narrow the outputs' pre-activations by substituting the envelopes, last layer first.

    Returns the largest share of an output's radius that is due to the envelopes' bands.
    """
    total, outputs, own = len(net.bias), net.layers[-1, 2], own_rounding(net)
    gains, step = np.zeros((outputs, total)), np.empty((outputs, padded(total)))
    centre, radius, bands = np.zeros(outputs), np.zeros(outputs), np.zeros(outputs)
    live, end = np.empty(total, np.int64), total
    for o in range(outputs):
        gains[o, total - outputs + o] = 1.0
    for layer in range(len(net.layers) - 1, -1, -1):
        start, columns, rows, offset, activation = _describe(net.layers, layer)
        activation = 0 if end == total else activation
        count, end = 0, end - rows
        for t in range(end, end + rows):
            slope, shift, band = envelope(activation, table[LOW, t], table[HIGH, t])
            noise = runtime_error(activation, table[LOW, t], table[HIGH, t], net.unit[t])
            noise += abs(slope) * table[ERROR, t] + own * abs(shift)
            shift += slope * net.bias[t]
            for o in range(outputs):
                centre[o] += gains[o, t] * shift
                radius[o] += abs(gains[o, t]) * noise
                bands[o] += abs(gains[o, t]) * band
                gains[o, t] *= slope
            if slope != 0.0:
                live[count], count = t - end, count + 1
        weights, result = (net.weights, offset, columns), (step, 0, step.shape[1])
        product((gains, end, total), weights, result, outputs, columns, live, count)
        for o in range(outputs):
            for j in range(columns):
                gains[o, np.uint64(start + j)] += step[o, j]
    share = 0.0
    for o in range(outputs):
        for j in range(inputs):
            centre[o] += gains[o, j] * table[MIDDLE, j]
            radius[o] += abs(gains[o, j]) * (table[RADIUS, j] + own * abs(table[MIDDLE, j]))
        t, reach = total - outputs + o, (radius[o] + bands[o]) * (1 + 2 * own)
        table[LOW, t], table[HIGH, t] = _narrow(table[LOW, t], table[HIGH, t], centre[o], reach)
        share = max(share, bands[o] / reach if reach < INF else 1.0)
    return share
