"""The open boxes of `split`: a heap for each goal, in memory that is bounded."""

import numpy as np

from nnmon_ros.network.exact.split.goals import BEST, CLOSED, GIVEN_UP, Goals, is_settled, lift
from nnmon_ros.network.exact.split.heap import KEY, NONE, PAYLOAD, pop, push, with_room
from nnmon_ros.sets.interval import INF, Array, Indices
from nnmon_ros.sets.jit import allocating_kernel, inner_kernel

# An open box's row. A row that is free for reuse has the goal NONE.
_GOAL, _BOUND, _EFFORT, _BOX = range(PAYLOAD, PAYLOAD + 4)
# After the goals' heaps: the boxes to do next, newest first; the free rows; the rows ever used.
_URGENT, _FREE, _USED = -3, -2, -1
_MOST_NUMBERS = 2**20  # in the heaps of the goals; beyond that the search goes depth first


@allocating_kernel
def no_boxes(goals: int, inputs: int) -> tuple[Array, Indices]:
    """Return the rows and the heaps."""
    heaps = np.empty(goals + 3, np.int64)
    for k in range(len(heaps)):
        heaps[k] = NONE
    heaps[_USED] = 0
    return np.empty((0, _BOX + 2 * inputs)), heaps


@inner_kernel
def next_heap(boxes: Array, heaps: Indices, goals: Goals) -> int:
    """Return the urgent heap, or else that of the goal with the widest gap, or `NONE`."""
    if heaps[_URGENT] != NONE:
        return len(heaps) + _URGENT
    chosen, widest = NONE, -INF
    for index in range(len(goals.states)):
        if heaps[index] != NONE:
            gap = lift(goals, index, boxes[heaps[index], KEY])
            gap -= lift(goals, index, goals.states[index, BEST])
            if chosen == NONE or gap > widest:
                chosen, widest = index, gap
    return chosen


@allocating_kernel
def open_box(
    boxes: Array, heaps: Indices, index: int, bound: float, effort: float, box: Array
) -> Array:
    """Add a box to a goal, and return the rows, which may have moved."""
    row, crowded = heaps[_FREE], heaps[_USED] * boxes.shape[1] > _MOST_NUMBERS
    if row == NONE:
        row, heaps[_USED] = heaps[_USED], heaps[_USED] + 1
        boxes = with_room(boxes, heaps[_USED])
    else:
        heaps[_FREE] = pop(boxes, row)
    boxes[row, _GOAL], boxes[row, _BOUND], boxes[row, _EFFORT] = index, bound, effort
    for j in range(len(box)):
        boxes[row, _BOX + 2 * j], boxes[row, _BOX + 2 * j + 1] = box[j, 0], box[j, 1]
    if crowded:
        index, bound = _URGENT, 0.0 if heaps[_URGENT] == NONE else boxes[heaps[_URGENT], KEY] + 1.0
    heaps[index] = push(boxes, heaps[index], row, bound)
    return boxes


@allocating_kernel
def take_box(boxes: Array, heaps: Indices, heap: int) -> tuple[int, float, float, Array]:
    """Remove a heap's first box, and return its goal, bound and effort with it."""
    row, box = heaps[heap], np.empty(((boxes.shape[1] - _BOX) // 2, 2))
    for j in range(len(box)):
        box[j, 0], box[j, 1] = boxes[row, _BOX + 2 * j], boxes[row, _BOX + 2 * j + 1]
    index, heaps[heap] = int(boxes[row, _GOAL]), pop(boxes, row)
    boxes[row, _GOAL], heaps[_FREE] = NONE, push(boxes, heaps[_FREE], row, 0.0)
    return index, boxes[row, _BOUND], boxes[row, _EFFORT], box


@allocating_kernel
def conclude(bounds: Array, goals: Goals, boxes: Array, heaps: Indices) -> bool:
    """Narrow the outputs' box to what the goals and open boxes allow; say if it is exact."""
    states, highest, exact = goals.states, np.empty(len(goals.states)), True
    for index in range(len(states)):
        highest[index] = -INF
    for row in range(heaps[_USED]):
        index = int(boxes[row, _GOAL])
        if index != NONE:
            highest[index] = max(highest[index], boxes[row, _BOUND])
    for index in range(len(states)):
        output, side, sign = index // 2, index % 2, 2 * (index % 2) - 1
        end = lift(goals, index, max(states[index, CLOSED], highest[index]))
        bounds[output, side] = sign * min(sign * bounds[output, side], end)
        settled = highest[index] == -INF or is_settled(goals, index, highest[index], 0.0)
        exact = exact and settled and states[index, GIVEN_UP] == 0.0
    return exact
