"""The paper's interval observer."""

import numpy as np

from nnmon_ros.model.flow import Step
from nnmon_ros.model.steps import remainder
from nnmon_ros.sets.interval import (
    EPS,
    Array,
    add_product,
    down,
    magnitude,
    scale,
    times_up,
    up,
)
from nnmon_ros.sets.jit import kernel


@kernel
def observe(
    dynamics: Array, offset: Array, outputs: Array, seen: Array, gain: Array, box: Array
) -> Array:
    """Enclose x⁺ = (A − LC)·z + L·[C·z] + [offset] for z in a box: equation (14) of the paper.

    `dynamics` is [A, B, ...] over the variables z, and `outputs` is C. `seen` is the interval
    that each reading leaves for its row of C·z; an unbounded one, a missing reading, is left out.
    The radius goes through |A − LC|, so every gain is sound.
    """
    result = np.empty((len(dynamics), 2))
    for i in range(len(dynamics)):
        low, high, error = offset[i, 0], offset[i, 1], 0.0
        row = dynamics[i].copy()
        for k in range(len(outputs)):
            if gain[i, k] == 0.0 or not seen[k, 1] - seen[k, 0] < np.inf:
                continue
            least, most = scale(gain[i, k], seen[k, 0], seen[k, 1])
            low, high = down(low + least), up(high + most)
            for j in range(outputs.shape[1]):
                if outputs[k, j] != 0.0:
                    term = gain[i, k] * outputs[k, j]
                    row[j] -= term
                    error += times_up(abs(term) + abs(row[j]), magnitude(box[j, 0], box[j, 1]))
        low, high = down(low - 2 * EPS * error), up(high + 2 * EPS * error)
        result[i, 0], result[i, 1] = add_product(row, box, low, high)
    return result


@kernel
def observe_step(step: Step, outputs: Array, seen: Array, gain: Array, box: Array) -> Array:
    """Run `observe` on any enclosure of a step."""
    count = len(step.box)
    dynamics = np.empty((count, count))
    for i in range(count):
        for j in range(count):
            dynamics[i, j] = step.matrix[i, j]
    return observe(dynamics, remainder(step, box), outputs, seen, gain, box)
