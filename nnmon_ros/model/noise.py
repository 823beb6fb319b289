"""Sensor noise: reading = (1 + e)·truth + v.

`noise` has a row [v lower, v upper, e lower, e upper] per output.
"""

import numpy as np

from nnmon_ros.sets.interval import INF, Array, down, multiply, up
from nnmon_ros.sets.jit import kernel


@kernel
def errors_of(truths: Array, noise: Array) -> Array:
    """Enclose reading − truth."""
    result = np.empty((len(truths), 2))
    for i in range(len(truths)):
        low, high = multiply(noise[i, 2], noise[i, 3], truths[i, 0], truths[i, 1])
        result[i, 0], result[i, 1] = down(low + noise[i, 0]), up(high + noise[i, 1])
    return result


@kernel
def readings_of(truths: Array, noise: Array) -> Array:
    """Enclose every reading that the noise allows."""
    result = truths.copy()
    for i in range(len(truths)):
        low, high = truths[i, 0], truths[i, 1]
        if noise[i, 2] != 0.0 or noise[i, 3] != 0.0:
            low, high = multiply(down(1 + noise[i, 2]), up(1 + noise[i, 3]), low, high)
        result[i, 0] = down(low + noise[i, 0]) if noise[i, 0] != 0.0 else low
        result[i, 1] = up(high + noise[i, 1]) if noise[i, 1] != 0.0 else high
    return result


@kernel
def truths_of(readings: Array, noise: Array) -> Array:
    """Enclose every truth that can lie behind a box of readings."""
    result = np.empty((len(readings), 2))
    for i in range(len(readings)):
        low = down(readings[i, 0] - noise[i, 1]) if noise[i, 1] != 0.0 else readings[i, 0]
        high = up(readings[i, 1] - noise[i, 0]) if noise[i, 0] != 0.0 else readings[i, 1]
        if (noise[i, 2] != 0.0 or noise[i, 3] != 0.0) and high - low < INF:
            least, most = down(1 / up(1 + noise[i, 3])), up(1 / down(1 + noise[i, 2]))
            low, high = multiply(least, most, low, high)
        result[i, 0], result[i, 1] = low, high
    return result
