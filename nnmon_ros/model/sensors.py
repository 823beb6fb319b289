"""The sensors: reading(t) = (1 + e)·h(x(t − delay)) + v."""

from typing import NamedTuple

import numpy as np

from nnmon_ros.sets.interval import INF, Array, Flags, Interval, down, multiply, up
from nnmon_ros.sets.jit import kernel

_V_LOW, _V_HIGH, _E_LOW, _E_HIGH = range(4)  # the columns of `noise`, which has a row per output


class Sensors(NamedTuple):
    """A row per output."""

    noise: Array  # [v lower, v upper, e lower, e upper]
    delays: Array  # [shortest, longest]
    wraps: Flags
    groups: dict[Interval, Flags]  # the outputs that have each delay
    quaternions: tuple[slice, ...]  # the outputs that are right up to a common sign
    ambiguous: Flags  # those and the ones that wrap: a reading may be far from h(x)


@kernel
def errors_of(truths: Array, noise: Array) -> Array:
    """Enclose reading − truth."""
    result = np.empty((len(truths), 2))
    for i in range(len(truths)):
        low, high = multiply(noise[i, _E_LOW], noise[i, _E_HIGH], truths[i, 0], truths[i, 1])
        result[i, 0], result[i, 1] = down(low + noise[i, _V_LOW]), up(high + noise[i, _V_HIGH])
    return result


@kernel
def readings_of(truths: Array, noise: Array) -> Array:
    """Enclose every reading that the noise allows."""
    result = truths.copy()
    for i in range(len(truths)):
        low, high = truths[i, 0], truths[i, 1]
        if noise[i, _E_LOW] != 0.0 or noise[i, _E_HIGH] != 0.0:
            low, high = multiply(down(1 + noise[i, _E_LOW]), up(1 + noise[i, _E_HIGH]), low, high)
        result[i, 0] = down(low + noise[i, _V_LOW]) if noise[i, _V_LOW] != 0.0 else low
        result[i, 1] = up(high + noise[i, _V_HIGH]) if noise[i, _V_HIGH] != 0.0 else high
    return result


@kernel
def truths_of(readings: Array, noise: Array) -> Array:
    """Enclose every truth that can lie behind a box of readings."""
    result = np.empty((len(readings), 2))
    for i in range(len(readings)):
        low, high = readings[i, 0], readings[i, 1]
        low = down(low - noise[i, _V_HIGH]) if noise[i, _V_HIGH] != 0.0 else low
        high = up(high - noise[i, _V_LOW]) if noise[i, _V_LOW] != 0.0 else high
        if (noise[i, _E_LOW] != 0.0 or noise[i, _E_HIGH] != 0.0) and high - low < INF:
            least, most = down(1 / up(1 + noise[i, _E_HIGH])), up(1 / down(1 + noise[i, _E_LOW]))
            low, high = multiply(least, most, low, high)
        result[i, 0], result[i, 1] = low, high
    return result
