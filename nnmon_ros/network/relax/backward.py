"""The pass from a network's outputs back to its inputs, which costs a row per output only."""

import numpy as np

from nnmon_ros.network.activations import IDENTITY, envelope, runtime_error
from nnmon_ros.network.graph import ACTIVATION, ROWS, Packed
from nnmon_ros.network.relax.passes import (
    BANDS,
    ERROR,
    HIGH,
    LOW,
    MIDDLE,
    RADIUS,
    describe_layer,
    narrow,
    own_rounding,
)
from nnmon_ros.network.relax.product import padded, product
from nnmon_ros.sets.interval import INF, Array, Indices
from nnmon_ros.sets.jit import inner_dot_kernel, inner_kernel, kernel

# Rows of `lines`: a value is SLOPE·(weights·sources) + SHIFT ± NOISE ± BAND. Summed over the values
# with an output's gains, the last three are that output's row of `sums`.
SHIFT, NOISE, BAND, SLOPE = range(4)


@inner_dot_kernel
def _collect(lines: Array, first: int, end: int, gains: Array, sums: Array) -> None:
    for o in range(len(gains)):
        shift = noise = band = 0.0
        for t in range(first, end):
            at = np.uint64(t)
            shift += gains[o, at] * lines[SHIFT, at]
            noise += abs(gains[o, at]) * lines[NOISE, at]
            band += abs(gains[o, at]) * lines[BAND, at]
        for t in range(first, end):
            gains[o, np.uint64(t)] *= lines[SLOPE, np.uint64(t)]
        sums[o, SHIFT] += shift
        sums[o, NOISE] += noise
        sums[o, BAND] += band


@inner_kernel
def _backward(
    net: Packed, table: Array, lines: Array, gains: Array, step: Array, sums: Array, live: Indices
) -> None:
    total, outputs, own = len(net.bias), len(gains), own_rounding(net)
    end = total
    for layer in range(len(net.layers) - 1, -1, -1):
        start, columns, rows, offset = describe_layer(net.layers, layer)
        activation = IDENTITY if end == total else net.layers[layer, ACTIVATION]
        count, first = 0, end - rows
        for t in range(first, end):
            low, high = table[LOW, t], table[HIGH, t]
            slope, shift, lines[BAND, t] = envelope(activation, low, high)
            noise = runtime_error(activation, low, high, net.unit[t]) + own * abs(shift)
            lines[SLOPE, t], lines[SHIFT, t] = slope, shift + slope * net.bias[t]
            lines[NOISE, t] = noise + abs(slope) * table[ERROR, t]
            if slope != 0.0:
                live[count], count = t - first, count + 1
        _collect(lines, first, end, gains, sums)
        weights, result = (net.weights, offset, columns), (step, 0, step.shape[1])
        product((gains, first, total), weights, result, outputs, columns, live, count)
        for o in range(outputs):
            for j in range(columns):
                gains[o, np.uint64(start + j)] += step[o, j]
        end = first
    for j in range(end):
        lines[SHIFT, j], lines[BAND, j], lines[SLOPE, j] = table[MIDDLE, j], 0.0, 0.0
        lines[NOISE, j] = table[RADIUS, j] + own * abs(table[MIDDLE, j])
    _collect(lines, 0, end, gains, sums)


@kernel
def backward_pass(net: Packed, table: Array) -> float:
    """Narrow the outputs' pre-activations by substituting the envelopes, last layer first.

    Returns the largest share of an output's radius that is due to the envelopes' bands.
    """
    total, outputs = len(net.bias), net.layers[-1, ROWS]
    gains, sums = np.zeros((outputs, total)), np.zeros((outputs, 3))
    for o in range(outputs):
        gains[o, total - outputs + o] = 1.0
    lines, step = np.empty((4, total)), np.empty((outputs, padded(total)))
    _backward(net, table, lines, gains, step, sums, np.empty(total, np.int64))
    share = 0.0
    for o in range(outputs):
        t = total - outputs + o
        reach = (sums[o, NOISE] + sums[o, BAND]) * (1 + 2 * own_rounding(net))
        table[LOW, t], table[HIGH, t] = narrow(table[LOW, t], table[HIGH, t], sums[o, SHIFT], reach)
        table[BANDS, t] = sums[o, BAND] if reach < INF else INF
        share = max(share, sums[o, BAND] / reach if reach < INF else 1.0)
    return share
