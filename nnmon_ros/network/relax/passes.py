"""The passes from a network's inputs to its outputs: by intervals, and by affine forms.

Each covers the runtime's rounding, as `Packed` models it, and its own. Theirs is relative to sums
of magnitudes, and holds in any order of summation.
"""

from typing import NamedTuple

import numpy as np

from nnmon_ros.network.activations import (
    EXP,
    PRODUCT,
    RELU,
    is_defined,
    runtime_error,
    runtime_range,
)
from nnmon_ros.network.graph import ACTIVATION, COLUMNS, OFFSET, ROWS, START, Packed
from nnmon_ros.network.relax.envelopes import envelope, gated
from nnmon_ros.network.relax.product import padded, product
from nnmon_ros.sets.interval import EPS, INF, Array, Indices, Interval, centred, down, magnitude, up
from nnmon_ros.sets.jit import inner_dot_kernel, inner_kernel, kernel

# Anything above VAST counts as an overflow, so that DUST covers a coefficient that underflows.
VAST, DUST = 1e100, 1e-150

# Rows of a table with a column per value. The value is within RADIUS of MIDDLE. It is also within
# LOOSE of CENTRE + its coefficients·symbols. Its activation is applied to [LOW, HIGH], in which
# the rounding is at most ERROR. After a wide pass, BANDS is the part of an output's radius
# there that is due to envelopes; otherwise it is infinite.
MIDDLE, RADIUS, CENTRE, LOOSE, LOW, HIGH, ERROR, BANDS = range(8)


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
    offsets: Array  # given a zonotope over ξ, the inputs' symbols are offsets·(1, ξ) ± spill
    spill: Array


@inner_kernel
def own_rounding(net: Packed) -> float:
    """Return the relative error of any sum over the values, with a few more operations."""
    return (len(net.bias) + 16) * EPS


@inner_dot_kernel
def _sums(
    weights: Array, offset: int, table: Array, start: int, columns: int, has_forms: bool
) -> tuple[float, float, float, float, float]:
    """Return w·MIDDLE, |w|·RADIUS, |w|·|MIDDLE|, and with forms w·CENTRE and |w|·LOOSE."""
    middle = radius = size = centre = loose = 0.0
    for j in range(columns):
        weight, at = weights[np.uint64(offset + j)], np.uint64(start + j)  # unsigned vectorises
        middle += weight * table[MIDDLE, at]
        radius += abs(weight) * table[RADIUS, at]
        size += abs(weight) * abs(table[MIDDLE, at])
    for j in range(columns if has_forms else 0):
        weight, at = weights[np.uint64(offset + j)], np.uint64(start + j)
        centre += weight * table[CENTRE, at]
        loose += abs(weight) * table[LOOSE, at]
    return middle, radius, size, centre, loose


@inner_dot_kernel
def spread(rows: Array, row: int, extent: Array, first: int, end: int) -> float:
    """Return the sum of |rows[row, k]|·extent[k] for first ≤ k < end."""
    total = 0.0
    for k in range(first, end):
        total += abs(rows[row, np.uint64(k)]) * extent[np.uint64(k)]
    return total


@inner_kernel
def enter_inputs(relative: Array, floor: Array, largest: float, box: Array, table: Array) -> bool:
    """Enter the inputs, rounded to the model's precision. Say whether they are in its range."""
    for t in range(table.shape[1]):
        table[BANDS, t] = INF
    for j in range(len(box)):
        size = abs(box[j, 0]) + abs(box[j, 1])
        if not size < INF or not 2 * magnitude(box[j, 0], box[j, 1]) < min(largest, VAST):
            return False
        error = relative[j] * magnitude(box[j, 0], box[j, 1]) + floor[j] + DUST
        low, high = down(box[j, 0] - error), up(box[j, 1] + error)
        table[LOW, j], table[HIGH, j], table[ERROR, j] = low, high, error
        table[MIDDLE, j], table[RADIUS, j] = centred(low, high)
        table[CENTRE, j], table[LOOSE, j] = table[MIDDLE, j], 0.0
    return True


@inner_kernel
def overflow(table: Array) -> None:
    """An overflow may give NaN, which no later step removes: nothing is known."""
    for t in range(table.shape[1]):
        table[LOW, t], table[HIGH, t], table[ERROR, t] = -INF, INF, INF


@kernel
def output_box(net: Packed, table: Array) -> Array:
    """Return the box of the outputs, from the ranges of their pre-activations."""
    result = np.empty((net.layers[-1, ROWS], 2))
    for i in range(len(result)):
        t = len(net.bias) - len(result) + i
        low, high = table[LOW, t], table[HIGH, t]
        if table[ERROR, t] < INF:
            low, high = runtime_range(net.layers[-1, ACTIVATION], low, high, net.unit[t])
        result[i, 0], result[i, 1] = low, high
    return result


@inner_kernel
def describe_layer(layers: Indices, k: int) -> tuple[int, int, int, int]:
    """Return the shape and place of a packed layer's weights, without making a view of its row."""
    return layers[k, START], layers[k, COLUMNS], layers[k, ROWS], layers[k, OFFSET]


@inner_kernel
def _substitute(
    net: Packed, layer: int, target: int, used: int, forms: Forms, live: Indices
) -> None:
    """Set a layer's coefficients of the `used` symbols to its weights times its sources'."""
    start, columns, rows, offset = describe_layer(net.layers, layer)
    coefficients, filled, symbol = forms.coefficients, forms.filled, forms.symbol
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


@inner_kernel
def narrow(low: float, high: float, centre: float, radius: float) -> tuple[float, float]:
    """Intersect with centre ± radius, unless that has overflowed."""
    if abs(centre) + radius < VAST:
        return max(low, down(centre - radius)), min(high, up(centre + radius))
    return low, high


@inner_kernel
def _affine_step(net: Packed, layer: int, target: int, table: Array, has_forms: bool) -> bool:
    """Enter a layer's pre-activations in the table. Say whether they are in the runtime's range."""
    start, columns, rows, offset = describe_layer(net.layers, layer)
    own = own_rounding(net)
    spare = 1.0 if has_forms else 8.0  # so that rounding cannot make intervals the narrower
    for t in range(target, target + rows):
        middle, radius, size, centre, loose = _sums(
            net.weights, offset + (t - target) * columns, table, start, columns, has_forms
        )
        middle, size = middle + net.bias[t], size + radius + abs(net.bias[t])
        if not 2 * size < min(net.largest, VAST):
            return False
        error = (net.error[t] * size + net.floor[t]) * (1 + own) + spare * own * size + DUST
        table[LOW, t], table[HIGH, t] = middle - (radius + error), middle + (radius + error)
        table[ERROR, t], table[CENTRE, t] = error, centre + net.bias[t]
        table[LOOSE, t] = (loose + error) * (1 + own)
    return True


@inner_kernel
def enter_value(
    activation: int, gate: int, unit: float, largest: float, table: Array, t: int
) -> bool:
    """Set a value's MIDDLE and RADIUS from its argument. Say whether the runtime can compute it."""
    low, high, largest = table[LOW, t], table[HIGH, t], min(largest, VAST)
    if activation == PRODUCT:
        low, high, _, _ = gated(low, high, table[MIDDLE, gate], table[RADIUS, gate])
        if not 2 * magnitude(low, high) < largest:
            return False
    elif activation >= EXP and not is_defined(activation, low, high, largest):
        return False
    else:
        low, high = runtime_range(activation, low, high, unit)
    table[MIDDLE, t], table[RADIUS, t] = centred(low, high)
    return True


@inner_kernel
def _intervals(net: Packed, box: Array, table: Array) -> bool:
    if not enter_inputs(net.error, net.floor, net.largest, box, table):
        return False
    target = len(box)
    for layer in range(len(net.layers)):
        rows, activation = net.layers[layer, ROWS], net.layers[layer, ACTIVATION]
        if not _affine_step(net, layer, target, table, False):
            return False
        for t in range(target, target + rows):
            if not enter_value(activation, net.gates[t], net.unit[t], net.largest, table, t):
                return False
        target += rows
    return True


@kernel
def interval_pass(net: Packed, box: Array) -> Array:
    """Return the table of the paper's auxiliary network: z ∈ φ(W⁺[z] − W⁻[z] + b)."""
    table = np.empty((8, len(net.bias)))
    if not _intervals(net, box, table):
        overflow(table)
    return table


@inner_kernel
def _input_forms(net: Packed, zonotope: Array, forms: Forms) -> None:
    """Give each input its symbol. The spill is its rounding, and that of products with offsets."""
    table, (inputs, given), own = forms.table, zonotope.shape, own_rounding(net)
    for t in range(len(net.bias)):
        forms.filled[t], forms.symbol[t] = 0, t if t < inputs else -1
    for j in range(inputs):
        size = abs(table[MIDDLE, j])
        forms.extent[j], table[LOOSE, j] = table[RADIUS, j], own * (size + table[RADIUS, j])
        for k in range(forms.offsets.shape[1]):
            forms.offsets[j, k] = zonotope[j, k] if k < given else 0.0
            size += abs(forms.offsets[j, k])
        if given:
            forms.offsets[j, 0] -= table[MIDDLE, j]
        forms.spill[j] = table[ERROR, j] + (own + given * EPS) * size


@inner_dot_kernel
def _generators(images: Array, row: int) -> float:
    total = 0.0
    for k in range(images.shape[1]):
        total += abs(images[row, k])
    return total * (1 + float(images.shape[1]) * EPS)


@inner_kernel
def _add_gate(forms: Forms, t: int, gate: int, own: float) -> Interval:
    """Add a product's term pivot·(gate − middle) to its coefficients. Return its shift and band."""
    table, coefficients, filled, symbol, extent, _, _ = forms
    middle, centre = table[MIDDLE, gate], table[CENTRE, gate]
    _, _, pivot, band = gated(table[LOW, t], table[HIGH, t], middle, table[RADIUS, gate])
    size = abs(middle) + abs(centre) + spread(coefficients, gate, extent, 0, filled[gate])
    for k in range(filled[gate]):
        coefficients[t, k] += pivot * coefficients[gate, k]
    if symbol[gate] >= 0:
        coefficients[t, symbol[gate]] += pivot
        size += extent[symbol[gate]]
    return pivot * (centre - middle), band + abs(pivot) * (table[LOOSE, gate] + 2 * own * size)


@inner_kernel
def _activation_step(
    net: Packed, layer: int, target: int, known: int, forms: Forms, images: Array
) -> int:
    """Narrow a layer's ranges by its forms, and apply the envelopes.

    Returns the number of symbols in use, or −1 if the runtime may fail to compute the layer.
    """
    table, coefficients, filled, symbol, extent, _, spill = forms
    rows, activation = net.layers[layer, ROWS], net.layers[layer, ACTIVATION]
    own, used = own_rounding(net), known
    for t in range(target, target + rows):
        low, high, centre, loose = table[LOW, t], table[HIGH, t], table[CENTRE, t], table[LOOSE, t]
        reach = 0.0
        if activation != RELU or high > 0.0:
            near = blur = 0.0
            for j in range(len(spill)):
                near += abs(coefficients[t, j]) * extent[j]
                blur += abs(coefficients[t, j]) * spill[j]
            rest = spread(coefficients, t, extent, len(spill), known) + loose
            reach = (near + rest) * (1 + own)
            low, high = narrow(low, high, centre, reach)
            if images.shape[1]:
                middle, images[t - target, 0] = centre + images[t - target, 0], 0.0
                rest += blur + own * abs(centre) + _generators(images, t - target)
                low, high = narrow(low, high, middle, rest * (1 + own))
            table[LOW, t], table[HIGH, t] = low, high
        if activation == RELU and high <= 0.0:
            table[MIDDLE, t] = table[RADIUS, t] = table[CENTRE, t] = table[LOOSE, t] = 0.0
            filled[t] = 0
            continue
        if not enter_value(activation, net.gates[t], net.unit[t], net.largest, table, t):
            return -1
        if activation == PRODUCT:
            slope = table[MIDDLE, net.gates[t]]
        else:
            slope, shift, band = envelope(activation, low, high)
            band += runtime_error(activation, low, high, net.unit[t])
        if slope != 1.0:
            for k in range(known):
                coefficients[t, k] *= slope
        if activation == PRODUCT:
            shift, band = _add_gate(forms, t, net.gates[t], own)
        # Rounding here, and in the products of those who read this form.
        slack = own * (abs(slope) * (abs(centre) + reach) + abs(shift) + band)
        loose = abs(slope) * loose + band + slack
        if used < len(extent):
            symbol[t], extent[used], used, loose = used, loose, used + 1, 0.0
        table[CENTRE, t], table[LOOSE, t] = slope * centre + shift, loose + slack
    return used


@inner_kernel
def _forward(
    net: Packed, box: Array, zonotope: Array, forms: Forms, images: Array, live: Indices
) -> bool:
    fits = enter_inputs(net.error, net.floor, net.largest, box, forms.table)
    _input_forms(net, zonotope, forms)
    target = used = len(box)
    stride, width = forms.coefficients.shape[1], images.shape[1]
    for layer in range(len(net.layers)):
        if not (fits and _affine_step(net, layer, target, forms.table, True)):
            return False
        _substitute(net, layer, target, used, forms, live)
        for j in range(len(box)):
            live[j] = j
        slopes, rows = (forms.coefficients, target * stride, stride), net.layers[layer, ROWS]
        product(slopes, (forms.offsets, 0, width), (images, 0, width), rows, width, live, len(box))
        used = _activation_step(net, layer, target, used, forms, images)
        if used < 0:
            return False
        target += rows
    return True


@kernel
def forward_pass(net: Packed, box: Array, zonotope: Array, symbols: int) -> Forms:
    """Push affine forms through the envelopes, for inputs in the box and the zonotope.

    A zonotope without columns says nothing. The first `symbols` values that are not dead get a
    symbol of their own; what the later ones have beyond their forms goes on as an interval.
    """
    inputs, total, width, tallest = len(box), len(net.bias), padded(zonotope.shape[1]), 0
    for layer in range(len(net.layers)):
        tallest = max(tallest, net.layers[layer, ROWS])
    forms = Forms(
        np.empty((8, total)),
        np.empty((total, padded(inputs + symbols))),
        np.empty(total, np.int64),
        np.empty(total, np.int64),
        np.empty(inputs + symbols),
        np.empty((inputs, width)),
        np.empty(inputs),
    )
    images, live = np.empty((tallest, width)), np.empty(total, np.int64)
    if not _forward(net, box, zonotope, forms, images, live):
        overflow(forms.table)
    return forms
