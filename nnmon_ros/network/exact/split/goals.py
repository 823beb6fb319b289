"""The goals of `split`: one for each end of each output.

Many policies end in a monotone tail such as scale·tanh(p) or a clip. No line fits that well, but
its range follows from that of p. So a goal is the highest ±p, and is lifted through the tail.
"""

from typing import NamedTuple

import numpy as np

from nnmon_ros.network.activations import SWISH, runtime_error, value_range
from nnmon_ros.network.exact.reduced import tolerance
from nnmon_ros.network.graph import ACTIVATION, ROWS, Packed
from nnmon_ros.network.relax.passes import HIGH, LOW, describe_layer
from nnmon_ros.sets.interval import EPS, INF, TINY, Array, Indices, up
from nnmon_ros.sets.jit import allocating_kernel, inner_kernel

# A goal's state: the sign of p; the best value attained; the highest bound on a single point,
# which no search can get below; the bound on all that is in no open box; how many boxes were
# given up; how many did not settle; and a bound on the slope of its tail.
SIGN, BEST, FLOOR, CLOSED, GIVEN_UP, STEPS, STEEPNESS = range(7)
# A step of a tail is FUNCTION(WEIGHT·x + BIAS ± (RELATIVE·|WEIGHT·x| + ABSOLUTE)) ± AFTER.
_FUNCTION, _WEIGHT, _BIAS, _RELATIVE, _ABSOLUTE, _AFTER = range(6)


class Goals(NamedTuple):
    """Goal 2i is the lower end of output i, and goal 2i + 1 its upper end."""

    states: Array
    targets: Indices  # for each output, the value of which p is the argument
    tails: Array  # its steps, the last one first
    lengths: Indices  # their number; 0 if p is the output itself, whose φ is not monotone


@inner_kernel
def _only_source(net: Packed, layer: int, row: int) -> tuple[int, float]:
    """Return the one value that a neuron reads, and its weight; or −1."""
    start, columns, _, offset = describe_layer(net.layers, layer)
    source, weight = -1, 1.0
    for j in range(columns):
        if net.weights[offset + row * columns + j] != 0.0:
            if source >= 0:
                return -1, 1.0
            source, weight = start + j, net.weights[offset + row * columns + j]
    return source, weight


@allocating_kernel
def make_goals(net: Packed, table: Array) -> Goals:
    """Follow each output back for as long as it is a monotone function of one value."""
    outputs, total, depth = net.layers[-1, ROWS], len(net.bias), len(net.layers)
    states, tails = np.zeros((2 * outputs, 7)), np.zeros((outputs, depth, 6))
    targets, lengths = np.empty(outputs, np.int64), np.zeros(outputs, np.int64)
    for i in range(outputs):
        targets[i] = source = total - outputs + i
        first, weight, slope = total, 1.0, 1.0
        for layer in range(depth - 1, -1, -1):
            first, activation = first - net.layers[layer, ROWS], net.layers[layer, ACTIVATION]
            if source < first:
                continue
            if activation >= SWISH or (lengths[i] > 0 and not net.error[targets[i]] < 0.5):
                break
            if lengths[i]:
                step, reader = tails[i, lengths[i] - 1], targets[i]
                step[_WEIGHT], step[_BIAS] = weight, net.bias[reader]
                step[_RELATIVE] = net.error[reader] + 8 * EPS
                step[_ABSOLUTE] = step[_RELATIVE] * abs(net.bias[reader]) + net.floor[reader] + TINY
            step, low, high = tails[i, lengths[i]], table[LOW, source], table[HIGH, source]
            step[_FUNCTION], step[_WEIGHT] = activation, 1.0
            step[_AFTER] = runtime_error(activation, low, high, net.unit[source])
            targets[i], lengths[i], slope = source, lengths[i] + 1, slope * weight
            source, weight = _only_source(net, layer, source - first)
            if not 1e-100 < abs(slope * weight) < 1e100:
                break
        for side in range(2):
            state = states[2 * i + side]
            state[SIGN], state[STEEPNESS] = (2 * side - 1) * np.sign(slope), abs(slope)
            state[BEST] = state[FLOOR] = state[CLOSED] = -INF
    return Goals(states, targets, tails, lengths)


@inner_kernel
def lift(goals: Goals, index: int, bound: float) -> float:
    """Turn a bound on a goal's ±p into one on its ±output, with the rounding of the tail."""
    sign = goals.states[index, SIGN]
    for k in range(goals.lengths[index // 2] - 1, -1, -1):
        step = goals.tails[index // 2, k]
        if not abs(bound) < INF:
            return bound
        sign, bound = sign * np.sign(step[_WEIGHT]), abs(step[_WEIGHT]) * bound
        bound = up(bound + sign * step[_BIAS] + (step[_RELATIVE] * abs(bound) + step[_ABSOLUTE]))
        least, most = value_range(int(step[_FUNCTION]), sign * bound, sign * bound)
        bound = up((most if sign > 0.0 else -least) + step[_AFTER])
    return bound


@inner_kernel
def is_settled(goals: Goals, index: int, bound: float, margin: float) -> bool:
    """Say whether this bound is exact, given the effect of rounding."""
    level = max(goals.states[index, BEST] + margin, goals.states[index, FLOOR])
    level, bound = lift(goals, index, level), lift(goals, index, bound)
    return bool(bound <= level + tolerance(min(abs(level), abs(bound))))


@inner_kernel
def bound_from(goals: Goals, index: int, ends: Array, table: Array) -> float:
    """Return what a linear pass says of a goal."""
    sign, output = goals.states[index, SIGN], index // 2
    if goals.lengths[output] == 0:
        return float(sign * ends[output, index % 2])
    return float(sign * table[HIGH if sign > 0.0 else LOW, goals.targets[output]])
