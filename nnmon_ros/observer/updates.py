"""The zonotope filter's arithmetic: a set is cut by readings, and moved on by a step."""

import numpy as np

from nnmon_ros.model.expressions.tape import Tape
from nnmon_ros.model.flow import Dynamics, Step
from nnmon_ros.model.steps import enclose, jump
from nnmon_ros.observer.interval import observe_step
from nnmon_ros.sets.interval import INF, TINY, Array, down, narrowed, scale, stacked, up
from nnmon_ros.sets.jit import inner_kernel, kernel
from nnmon_ros.sets.zonotope import Order, cut, norm, reconcile, transform, widened

_WIDE = 1e4


@inner_kernel
def _contract(box: Array, normal: Array, low: float, high: float) -> bool:
    """Shrink a box, in place, to its part with low ≤ normal·x ≤ high. False if there is none."""
    for j in range(len(box)):
        if normal[j] != 0.0:
            least, most = low, high
            for k in range(len(box)):
                if k != j and normal[k] != 0.0:
                    small, large = scale(normal[k], box[k, 0], box[k, 1])
                    least, most = down(least - large), up(most - small)
            first, second = least / normal[j], most / normal[j]
            least, most = down(min(first, second)) - TINY, up(max(first, second)) + TINY
            if least > box[j, 1] or most < box[j, 0]:
                return False
            box[j, 0], box[j, 1] = max(box[j, 0], least), min(box[j, 1], most)
    return True


@kernel
def cut_by(
    prior: Array, box: Array, zonotope: Array, matrix: Array, strips: Array, order: Order
) -> tuple[Array, Array, bool, bool]:
    """Cut a set by strips. Also says whether any is left, and whether another pass would pay."""
    count, columns = zonotope.shape
    work, slack = widened(zonotope, count, columns + len(strips)), np.zeros(count)
    result, meet = box.copy(), True
    for sweep in range(2):
        for i in range(len(strips)):
            if strips[i, 1] - strips[i, 0] < INF:
                meet &= _contract(result, matrix[i], strips[i, 0], strips[i, 1])
                if sweep == 0:
                    meet &= cut(work, slack, columns + i, matrix[i], strips[i, 0], strips[i, 1])
    result, work, overlap = reconcile(result, work, slack, order)
    # A wide set has large errors of rounding and linearisation, which a narrower one would not.
    again = False
    for j in range(count):
        before, after = prior[j, 1] - prior[j, 0], result[j, 1] - result[j, 0]
        again |= after < (0.7 if before > _WIDE else 0.001) * before
    return result, work, meet and overlap, again


@kernel
def _propagate(
    step: Step, box: Array, zonotope: Array, limit: Array, order: Order
) -> tuple[Array, Array, int]:
    """Enclose a step from the box of all variables, whose first rows are in the zonotope.

    Last comes a state that misses `limit`, which only its range can cause; or -1.
    """
    moved, slack = transform(step.matrix, step.offset, box, zonotope, step.generators)
    escaped = -1
    for i in range(len(limit)):
        radius = up(norm(moved[i, 1:]) + slack[i])
        if down(moved[i, 0] - radius) > limit[i, 1] or up(moved[i, 0] + radius) < limit[i, 0]:
            escaped = i
    result, moved, _ = reconcile(limit, moved, slack, order)
    return result, moved, escaped


@kernel
def jumps(model: Dynamics, box: Array, zonotope: Array, count: int, order: Order) -> Array:
    """Take several steps of a discrete model. Updates `box` in place."""
    for _ in range(count):
        step = jump(model, box)
        after, zonotope, _ = _propagate(step, box, zonotope, step.box, order)
        for i in range(len(after)):
            box[i, 0], box[i, 1] = after[i, 0], after[i, 1]
    return zonotope


@kernel
def outputs_of(outputs: Tape, box: Array, zonotope: Array, inputs: Array, seen: Array) -> Array:
    """Enclose h(x) on a set, and narrow that to what the readings have `seen`."""
    return narrowed(enclose(outputs, stacked(box, inputs), zonotope), seen)


@kernel
def moved_on(
    step: Step,
    box: Array,
    zonotope: Array,
    order: Order,
    outputs: Tape,
    gain: Array,
    strips: tuple[Array, Array],
) -> tuple[Array, Array, Array, int]:
    """As `_propagate`, and with h(x) as the third result.

    If there is a `gain`, the interval observer narrows the step by the last readings' `strips`.
    """
    limit = step.box
    if len(gain):
        limit = narrowed(limit, observe_step(step, strips[0], strips[1], gain, box))
    after, zonotope, escaped = _propagate(step, box, zonotope, limit, order)
    return after, zonotope, enclose(outputs, stacked(after, box[len(after) :]), zonotope), escaped
