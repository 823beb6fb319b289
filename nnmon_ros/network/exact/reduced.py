"""A network on one box, reduced to the ReLUs that the linear relaxation leaves undecided.

Why it covers the runtime: a pass encloses each pre-activation p as the runtime computes it,
rounding included. So a neuron whose sign the rounding could flip counts as undecided, and for the
others φ(p) = slope·p + middle holds to within a band. Substituting those lines, from a value back
to the inputs, is an identity in real numbers, with one bounded error term per neuron on the way.
Our own rounding in it is at most a few EPS per term of |factor|·(|w|·|v| + |bias|), which has the
form of the runtime's, and is added to that.
"""

from typing import NamedTuple

import numpy as np

from nnmon_ros.network.activations import COS, PRODUCT, RELU, runtime_error, value, value_range
from nnmon_ros.network.exact.split.meter import spend
from nnmon_ros.network.graph import ACTIVATION, ROWS, Packed
from nnmon_ros.network.relax.envelopes import envelope, gated
from nnmon_ros.network.relax.passes import BANDS, ERROR, HIGH, LOW, MIDDLE, RADIUS
from nnmon_ros.sets.interval import EPS, INF, TINY, Array, Indices, centred, magnitude, up
from nnmon_ros.sets.jit import inner_dot_kernel, inner_kernel, kernel
from nnmon_ros.sets.zonotope import dot

EXACT = 1e-4  # an exact end is this close, relative to max(1, |end|), to an attained value

# A value is SLOPE·(w·v + bias ± ROUNDING) + SHIFT ± BAND ± NOISE, and an undecided ReLU's argument
# has a range of at most WIDTH. An input is SHIFT ± WIDTH ± NOISE. NOISE is rounding too.
# A product has the further term PIVOT·gate.
SHIFT, NOISE, BAND, SLOPE, ROUNDING, WIDTH, PIVOT, TOP = range(8)


class Reduced(NamedTuple):
    """Affine rows over v = (the free inputs in [−1, 1], the kept neurons' outputs).

    Row j < len(top) is a kept neuron's argument p, scaled so that top[j] − 1 ≤ p ≤ top[j], and
    v[len(free) + j] = max(p, 0). The other rows are outputs of the network. The runtime's value of
    a row is within rounding[j] + bands[j] of matrix[j]·v + offset[j]; the bands are those of the
    neurons that were replaced by lines.
    """

    matrix: Array
    offset: Array
    rounding: Array
    bands: Array
    top: Array
    free: Indices


class Aim(NamedTuple):
    """An end as the solvers see it: in every run, ±output ≤ base + size·objective·v."""

    objective: Array  # its magnitudes sum to 1
    size: float
    base: float
    attained: float  # ±output reaches this, at the corner that the linear relaxation favours
    margin: float  # the effect of rounding on the output, through the linear relaxation


@inner_dot_kernel
def absolute_dot(first: Array, second: Array) -> float:
    """Return |first|·|second| over the length of `first`."""
    total = 0.0
    for j in range(len(first)):
        total += abs(first[j] * second[j])
    return total


@inner_dot_kernel
def add_scaled(total: Array, factor: float, row: Array) -> None:
    """Add factor·row to the start of `total`."""
    for j in range(len(row)):
        total[j] += factor * row[j]


@inner_kernel
def count_inputs(net: Packed) -> int:
    """Return the number of inputs."""
    count = len(net.bias)
    for layer in range(len(net.layers)):
        count -= net.layers[layer, ROWS]
    return count


@kernel
def evaluate(net: Packed, point: Array, target: int, argument: bool) -> float:
    """Return a value, or its `argument`, at one point in double precision."""
    values, own = np.empty(len(net.bias)), len(point)
    for j in range(own):
        values[j] = point[j]
    for layer in range(len(net.layers)):
        start, columns, rows, offset, activation = net.layers[layer]
        for i in range(rows):
            weights = net.weights[offset + i * columns : offset + (i + 1) * columns]
            before = dot(weights, values[start:]) + net.bias[own]
            if argument and own == target:
                values[own] = before
            elif activation == PRODUCT:
                values[own] = before * values[net.gates[own]]
            else:
                values[own] = value(activation, before)
            own += 1
    return float(values[target])


@kernel
def draw_lines(net: Packed, box: Array, table: Array) -> tuple[Array, int]:
    """Return a line for each value, from finite ranges, and the number of undecided ReLUs."""
    lines, sizes = np.zeros((len(net.bias), TOP + 1)), np.empty(len(net.bias))
    own = 2 * (len(net.bias) + 8) * EPS  # no sum of ours has more terms than twice the values
    target, undecided, total = len(box), 0, 1.0
    for j in range(target):
        lines[j, SHIFT], lines[j, WIDTH] = centred(box[j, 0], box[j, 1])
        size = magnitude(box[j, 0], box[j, 1])
        lines[j, NOISE] = (net.error[j] + own) * size + net.floor[j]
        sizes[j] = size + lines[j, NOISE]
        total += sizes[j]
    for layer in range(len(net.layers)):
        start, columns, rows, offset, activation = net.layers[layer]
        for i in range(rows):
            low, high, line = table[LOW, target], table[HIGH, target], lines[target]
            if activation == RELU and high <= 0.0:
                sizes[target] = 0.0
            else:
                weights = net.weights[offset + i * columns : offset + (i + 1) * columns]
                size = absolute_dot(weights, sizes[start:]) + abs(net.bias[target])
                line[ROUNDING] = (net.error[target] + own) * size + net.floor[target]
                if activation == PRODUCT:
                    middle, radius = (
                        table[MIDDLE, net.gates[target]],
                        table[RADIUS, net.gates[target]],
                    )
                    least, most, line[PIVOT], line[BAND] = gated(low, high, middle, radius)
                    line[SLOPE], line[SHIFT] = middle, -line[PIVOT] * middle
                    line[NOISE] = own * abs(line[PIVOT]) * (abs(middle) + radius)
                else:
                    line[SLOPE], line[SHIFT], line[BAND] = envelope(activation, low, high)
                    line[NOISE] = runtime_error(activation, low, high, net.unit[target])
                    least, most = value_range(activation, low, high)
                sizes[target] = magnitude(least, most) + line[NOISE]
                line[NOISE] += own * abs(line[SHIFT])
                total += size + sizes[target]
            if activation == RELU and low < 0.0 < high:
                line[WIDTH] = (high - low) * (1 + 16 * EPS) + TINY
                line[TOP] = up(high / line[WIDTH]) + TINY
                undecided += 1
            target += 1
    lines[0, ROUNDING] = TINY * total  # for every row: a factor that underflows meets such sizes
    return lines, undecided


@inner_kernel
def substitute(
    net: Packed, lines: Array, target: int, argument: bool, keep: bool, factors: Array
) -> tuple[float, float, float, float]:
    """Write a value, or its `argument`, in terms of inputs and, if `keep`, of undecided ReLUs.

    Leaves each value's factor in `factors`. Returns the constant, rounding, bands and work.
    """
    for j in range(len(factors)):
        factors[j] = 0.0
    factors[target] = 1.0
    constant, rounding, bands, work = 0.0, lines[0, ROUNDING], 0.0, 8.0 * len(factors)
    first = len(factors)
    for layer in range(len(net.layers) - 1, -1, -1):
        start, columns, rows, offset, _ = net.layers[layer]
        first -= rows
        for i in range(min(rows, target + 1 - first)):
            own, factor = first + i, factors[first + i]
            if factor == 0.0:
                continue
            if not (argument and own == target):
                if keep and lines[own, WIDTH] > 0.0:
                    continue
                constant += factor * lines[own, SHIFT]
                rounding += abs(factor) * lines[own, NOISE]
                bands += abs(factor) * lines[own, BAND]
                if net.gates[own] >= 0:
                    factors[net.gates[own]] += factor * lines[own, PIVOT]
                factor *= lines[own, SLOPE]
            if factor != 0.0:
                constant += factor * net.bias[own]
                rounding += abs(factor) * lines[own, ROUNDING]
                weights = net.weights[offset + i * columns : offset + (i + 1) * columns]
                add_scaled(factors[start:], factor, weights)
                work += columns + 40
    for j in range(first):
        constant += factors[j] * lines[j, SHIFT]
        rounding += abs(factors[j]) * lines[j, NOISE]
    if argument:
        factors[target] = 0.0
    return constant, rounding, bands, work


@kernel
def reduce_network(
    net: Packed, lines: Array, kept: int, targets: Indices, arguments: bool, meter: Array
) -> Reduced:
    """Reduce to these values or their `arguments`, with all `kept` undecided ReLUs, or with 0.

    The result must not be used if the meter has run out.
    """
    inputs = count_inputs(net)
    variables, free = np.empty(inputs + kept, np.int64), 0
    count = 0
    for j in range(len(lines) if kept else inputs):
        if lines[j, WIDTH] > 0.0:
            variables[count] = j
            count, free = count + 1, free + (j < inputs)
    rows = kept + len(targets)
    matrix, table, factors = np.empty((rows, count)), np.empty((4, rows)), np.empty(len(lines))
    for row in range(rows):
        target = variables[free + row] if row < kept else targets[row - kept]
        scale = lines[target, WIDTH] if row < kept else 1.0
        constant, rounding, bands, work = substitute(
            net, lines, target, row < kept or arguments, kept > 0, factors
        )
        size = abs(constant / scale)
        for k in range(count):
            matrix[row, k] = factors[variables[k]] * lines[variables[k], WIDTH] / scale
            size += abs(matrix[row, k])
        grow = 1 + 4 * (len(lines) + 8) * EPS
        table[0, row], table[1, row] = constant / scale, grow * rounding / scale + 8 * EPS * size
        table[2, row], table[3, row] = grow * bands / scale, lines[target, TOP]
        if spend(meter, work):
            break
    return Reduced(matrix, table[0], table[1], table[2], table[3, :kept], variables[:free])


@inner_kernel
def value_at(reduced: Reduced, objective: Array, variables: Array) -> float:
    """Fill in the neurons' variables from the inputs', and return objective·variables."""
    free = len(reduced.free)
    for j in range(len(reduced.top)):
        argument = dot(variables[: free + j], reduced.matrix[j]) + reduced.offset[j]
        variables[free + j] = max(argument, 0.0)
    return dot(objective, variables)


@kernel
def aim(reduced: Reduced, row: int, sign: float) -> Aim:
    """Prepare to bound sign·(an output's row) from above."""
    free, objective, size = len(reduced.free), reduced.matrix[row].copy(), TINY
    gains, worst = np.empty(len(objective)), np.empty(len(objective))
    for k in range(len(objective)):
        size += abs(objective[k])
    for k in range(len(objective)):
        gains[k], worst[k] = sign * objective[k], abs(objective[k])
        objective[k] = gains[k] / size
    margin = reduced.rounding[row]
    bands, offset = reduced.bands[row], sign * reduced.offset[row]
    base = up(offset + up(margin + bands + 8 * EPS * size))
    for j in range(len(reduced.top) - 1, -1, -1):
        gain, most = gains[free + j] * reduced.top[j], worst[free + j]
        margin += abs(gain) * reduced.rounding[j]
        bands += most * reduced.bands[j]
        for k in range(free + j):
            gains[k] += gain * reduced.matrix[j, k]
            worst[k] += most * abs(reduced.matrix[j, k])
    for k in range(free):
        gains[k] = 1.0 if gains[k] > 0.0 else -1.0
    attained = offset + size * value_at(reduced, objective, gains) - bands
    return Aim(objective, size, base, attained, margin)


@kernel
def margin_at(reduced: Reduced, row: int, variables: Array) -> float:
    """Bound the effect of rounding on a row, at the inputs that the variables begin with.

    Errors cancel along paths through active neurons, but not through those that they can flip.
    """
    free, neurons, count = len(reduced.free), len(reduced.top), len(variables)
    values, errors, states = variables.copy(), np.zeros(count), np.zeros(neurons)
    for j in range(neurons):
        argument = dot(values[: free + j], reduced.matrix[j]) + reduced.offset[j]
        error = absolute_dot(errors[: free + j], reduced.matrix[j]) + reduced.rounding[j]
        states[j] = 1.0 if argument > error else -1.0 if argument < -error else 0.0
        values[free + j], errors[free + j] = max(argument, 0.0), error * (states[j] >= 0.0)
    gains, loose, margin = reduced.matrix[row].copy(), np.zeros(count), reduced.rounding[row]
    for j in range(neurons - 1, -1, -1):
        gain, most = gains[free + j], loose[free + j]
        if states[j] >= 0.0:
            margin += (abs(gain) + most) * reduced.rounding[j]
            gain, most = (gain, most) if states[j] > 0.0 else (0.0, most + abs(gain))
            for k in range(free + j):
                gains[k] += gain * reduced.matrix[j, k]
                loose[k] += most * abs(reduced.matrix[j, k])
    return float(margin)


@kernel
def input_at(box: Array, free: Indices, variables: Array) -> Array:
    """Return the point of the box that the variables stand for."""
    point = box[:, 0].copy()
    for k in range(len(free)):
        low, high = box[free[k], 0], box[free[k], 1]
        share = 0.5 + 0.5 * variables[k]
        point[free[k]] = min(max((1.0 - share) * low + share * high, low), high)
    return point


@kernel
def tolerance(end: float) -> float:
    """Return a little less than `exact` allows at this end."""
    return 0.99 * EXACT * max(1.0, abs(end))


@inner_kernel
def is_point(net: Packed, box: Array) -> bool:
    """Say whether a box is about as narrow as the rounding of the inputs."""
    for j in range(len(box)):
        if not box[j, 1] - box[j, 0] <= 4 * (net.error[j] * abs(box[j, 0]) + net.floor[j]):
            return False
    return True


@kernel
def is_narrow(net: Packed, box: Array, bounds: Array, table: Array) -> bool:
    """Say whether a linear pass is exact on sight: on a point, or within the tolerance."""
    narrow = True
    for i in range(len(bounds)):
        low, high = bounds[i, 0], bounds[i, 1]
        # Bands act on both the bound and the corner that attains it, through a slope below 1.25.
        bands = table[BANDS, i - len(bounds)] if net.layers[-1, ACTIVATION] <= COS else INF
        loose = min(high - low, 2.5 * bands)
        narrow = narrow and loose <= tolerance(min(abs(low), abs(high)))
    return table[ERROR, -1] < INF and (narrow or is_point(net, box))
