"""`split`: an anytime search for the range of a network's outputs.

Each end of each output is a goal: the highest value of ±output. A goal keeps boxes, each with a
proved bound, and a level that bounds everything outside them. Every step replaces a box by boxes
that cover all of it that may exceed that level, so the highest of these bounds is sound whenever
the search is stopped. Attained values only decide when to stop, never what is returned.

A step takes the box with the highest bound, relaxes the network on it, and branches on the ReLUs
that are left undecided. If that does not settle the box, it is trimmed or halved.
"""

import numpy as np

from nnmon_ros.network.graph import Packed
from nnmon_ros.network.heap import KEY, NONE, PAYLOAD, pop, push, with_room
from nnmon_ros.network.meter import spend, start_meter
from nnmon_ros.network.passes import HIGH, LOW, forward_pass
from nnmon_ros.network.reduced import (
    Reduced,
    aim,
    draw_lines,
    evaluate,
    input_at,
    is_narrow,
    margin_at,
    reduce_network,
    tolerance,
)
from nnmon_ros.network.relaxation import _symbols, linear_range
from nnmon_ros.network.split_inputs import blame_inputs, halve, trim
from nnmon_ros.network.split_neurons import maximise
from nnmon_ros.sets.interval import EPS, INF, Array, Indices, point_box, up
from nnmon_ros.sets.jit import kernel

# A goal's row: the best value attained; the highest bound on a single point, which no search can
# get below; the bound on all that is in no open box; whether that may be loose; its steps.
_BEST, _FLOOR, _CLOSED, _LOOSE, _STEPS = range(5)

_URGENT, _FREE = -2, -1  # the heaps after those of the goals
_GIVE_UP, _AGAIN, _DEEPEN = -1, -2, -3  # what to do with a box, other than to halve it

_MOST_NUMBERS = 2**20  # in the open boxes; beyond that the search goes depth first
_MOST_EFFORT = 2e9  # of work on the neurons of one box
_WORTH_HALVING = 0.15  # the least share of the blame at which halving an input shows results

_FIRST_EFFORT = 2.0  # in linear passes

# An open box's row. A row that is free for reuse has the goal NONE.
_GOAL, _BOUND, _EFFORT, _BOX = range(PAYLOAD, PAYLOAD + 4)


@kernel
def linear_pass(net: Packed, box: Array) -> tuple[Array, Array]:
    """Return `linear_range`, and the ranges of the neurons."""
    table = forward_pass(net, box, np.empty((len(box), 0)), _symbols(net)).table
    return linear_range(net, box), table


@kernel
def _pass_work(net: Packed) -> float:
    """Estimate the work of a linear pass."""
    return len(net.weights) * (10 + len(net.bias) / 10) + 600.0 * len(net.bias)


@kernel
def _is_settled(goal: Array, bound: float, margin: float) -> bool:
    level = max(goal[_BEST] + margin, goal[_FLOOR])
    return bool(bound <= level + tolerance(min(abs(level), abs(bound))))


@kernel
def _examine(
    net: Packed,
    box: Array,
    reduced: Reduced,
    row: int,
    index: int,
    goal: Array,
    bound: float,
    effort: float,
    meter: Array,
) -> tuple[float, bool, bool, Array, Array]:
    """Lower one goal's bound on a box.

    Returns the bound, whether it is settled, whether the neurons are, the box trimmed, and the
    best point in it.
    """
    sign, target = 2.0 * (index % 2) - 1.0, len(net.bias) - net.layers[-1, 2] + index // 2
    objective, size, base, attained, margin = aim(reduced, row, sign)
    goal[_BEST] = max(goal[_BEST], attained)
    if _is_settled(goal, bound, margin):
        return bound, True, True, box, box[0]
    gap = 0.1 * tolerance(goal[_BEST])
    enough = (goal[_BEST] + margin + gap - base) / size
    found, complete, best, root, residuals = maximise(
        reduced, objective, enough, gap / size, effort, meter
    )
    bound, point = min(bound, up(base + size * found)), input_at(box, reduced.free, best)
    goal[_BEST] = max(goal[_BEST], sign * evaluate(net, point)[target])
    if _is_settled(goal, bound, max(margin, margin_at(reduced, row, best) if complete else 0.0)):
        return bound, True, True, box, point
    level = goal[_BEST] + margin + gap
    goal[_CLOSED] = max(goal[_CLOSED], min(level, bound))
    excess = up(up(base + size * root) - level) / size * (1 + 8 * EPS)
    return bound, False, complete, trim(box, reduced.free, residuals, max(excess, 0.0)), point


@kernel
def _plan(
    box: Array, trimmed: Array, free: Indices, shares: Array, deepen: bool, thrifty: bool
) -> int:
    """Return the input to halve, or another way to go on. `deepen` says if more effort can help."""
    chosen, most, left, whole = _GIVE_UP, 0.0, 0.0, 0.0
    for k in range(len(shares)):
        j = free[k]
        share = shares[k] * (trimmed[j, 1] - trimmed[j, 0]) / (box[j, 1] - box[j, 0])
        if share > most:
            chosen, most = j, share
        left, whole = left + share, whole + shares[k]
    if left < 0.7 * whole:
        return _AGAIN
    if most > _WORTH_HALVING * left:
        return chosen
    return _DEEPEN if deepen else _GIVE_UP if thrifty else chosen


@kernel
def _reduce(
    net: Packed, box: Array, table: Array, first: int, count: int, effort: float, meter: Array
) -> tuple[Array, Reduced, int]:
    """Keep the undecided ReLUs, if this effort is enough to solve for them at least once."""
    lines, undecided = draw_lines(net, box, table)
    kept = undecided if 6.0 * undecided**2 * (undecided + len(box)) <= effort else 0
    outputs = len(lines) - net.layers[-1, 2]
    reduced = reduce_network(net, lines, kept, outputs + first, outputs + first + count - 1, meter)
    return lines, reduced, undecided


@kernel
def _next_heap(boxes: Array, heaps: Indices, goals: Array) -> int:
    """Return the urgent heap, or else that of the goal with the widest gap, or `NONE`."""
    if heaps[_URGENT] != NONE:
        return len(heaps) + _URGENT
    chosen, widest = NONE, -INF
    for index in range(len(goals)):
        if heaps[index] != NONE:
            gap = boxes[heaps[index], KEY] - goals[index, _BEST]
            if chosen == NONE or gap > widest:
                chosen, widest = index, gap
    return chosen


@kernel
def _open(
    boxes: Array, heaps: Indices, used: int, index: int, bound: float, effort: float, box: Array
) -> tuple[Array, int]:
    """Add a box to a goal. Returns the rows, and how many of them have ever been used."""
    row = heaps[_FREE]
    if row == NONE:
        boxes, row, used = with_room(boxes, used + 1), used, used + 1
    else:
        heaps[_FREE] = pop(boxes, row)
    boxes[row, _GOAL], boxes[row, _BOUND], boxes[row, _EFFORT] = index, bound, effort
    for j in range(len(box)):
        boxes[row, _BOX + 2 * j], boxes[row, _BOX + 2 * j + 1] = box[j, 0], box[j, 1]
    if used * boxes.shape[1] < _MOST_NUMBERS:
        heaps[index] = push(boxes, heaps[index], row, bound)
    else:
        latest = 0.0 if heaps[_URGENT] == NONE else boxes[heaps[_URGENT], KEY]
        heaps[_URGENT] = push(boxes, heaps[_URGENT], row, latest + 1.0)
    return boxes, used


@kernel
def _take(boxes: Array, heaps: Indices, heap: int) -> tuple[int, float, float, Array]:
    """Remove a heap's first box, and return its goal, bound and effort with it."""
    row, box = heaps[heap], np.empty(((boxes.shape[1] - _BOX) // 2, 2))
    for j in range(len(box)):
        box[j, 0], box[j, 1] = boxes[row, _BOX + 2 * j], boxes[row, _BOX + 2 * j + 1]
    index, heaps[heap] = int(boxes[row, _GOAL]), pop(boxes, row)
    boxes[row, _GOAL], heaps[_FREE] = NONE, push(boxes, heaps[_FREE], row, 0.0)
    return index, boxes[row, _BOUND], boxes[row, _EFFORT], box


@kernel
def _conclude(bounds: Array, goals: Array, boxes: Array) -> bool:
    """Narrow the bounds to what the goals and these open boxes allow; say if they are exact."""
    for row in range(len(boxes)):
        index, bound = int(boxes[row, _GOAL]), boxes[row, _BOUND]
        if index != NONE:
            goals[index, _CLOSED] = max(goals[index, _CLOSED], bound)
            goals[index, _LOOSE] += not _is_settled(goals[index], bound, 0.0)
    exact = True
    for index in range(len(goals)):
        sign = 2 * (index % 2) - 1
        end = min(sign * bounds[index // 2, index % 2], goals[index, _CLOSED])
        bounds[index // 2, index % 2], exact = sign * end, exact and goals[index, _LOOSE] == 0
    return exact


@kernel
def split_range(net: Packed, whole: Array, seconds: float, budget: float) -> tuple[Array, bool]:
    """Return the outputs' box and whether it is exact, within a time and a budget of work.

    Under a finite budget, boxes on which no step promises progress are given up at once.
    """
    meter = start_meter(seconds, budget)
    bounds, table = linear_pass(net, whole)
    narrow = is_narrow(whole, bounds)
    if narrow or not table[HIGH, -1] - table[LOW, -1] < INF or spend(meter, 0.0):
        return bounds, narrow
    count, effort, box = 2 * len(bounds), max(_FIRST_EFFORT * _pass_work(net), 3e5), whole
    lines, reduced, undecided = _reduce(net, box, table, 0, len(bounds), effort, meter)
    goals, heaps = np.zeros((count, 5)), np.full(count + 2, NONE, np.int64)
    boxes, used, step, least = np.empty((0, _BOX + whole.size)), 0, 0, effort
    while True:
        if step < count:  # the goals share the first pass
            index, row, effort = step, len(reduced.top) + step // 2, least
            bound = (2 * (index % 2) - 1) * bounds[index // 2, index % 2]
            goals[index, _BEST] = goals[index, _FLOOR] = goals[index, _CLOSED] = -INF
        else:
            heap = _next_heap(boxes, heaps, goals)
            if heap == NONE or spend(meter, 0.0):
                return bounds, _conclude(bounds, goals, boxes[:used])
            index, bound, effort, box = _take(boxes, heaps, heap)
            if not _is_settled(goals[index], bound, 0.0):
                ends, table = linear_pass(net, box)
                bound = min(bound, (2 * (index % 2) - 1) * ends[index // 2, index % 2])
                if is_narrow(box, ends):
                    goals[index, _FLOOR] = max(goals[index, _FLOOR], bound)
                if not (spend(meter, _pass_work(net)) or _is_settled(goals[index], bound, 0.0)):
                    lines, reduced, undecided = _reduce(
                        net, box, table, index // 2, 1, effort, meter
                    )
            row = len(reduced.top)
        goal, step = goals[index], step + 1
        settled, complete, trimmed, plan = _is_settled(goal, bound, 0.0), False, box, _GIVE_UP
        if not (settled or spend(meter, 0.0)):
            bound, settled, complete, trimmed, point = _examine(
                net, box, reduced, row, index, goal, bound, effort, meter
            )
            goal[_STEPS] += not settled
            if goal[_STEPS] % 16 == 15 and not settled:
                boxes, used = _open(boxes, heaps, used, index, bound, effort, point_box(point))
        if not (settled or spend(meter, len(net.weights) * (3.0 + len(reduced.free)))):
            shares = blame_inputs(net, lines, reduced.free, len(lines) - len(bounds) + index // 2)
            deepen = effort < _MOST_EFFORT and (len(reduced.top) < undecided or not complete)
            plan = _plan(box, trimmed, reduced.free, shares, deepen, budget < INF)
        if plan == _GIVE_UP:
            goal[_CLOSED], goal[_LOOSE] = max(goal[_CLOSED], bound), goal[_LOOSE] + (not settled)
            continue
        if plan >= 0:
            trimmed, other = halve(trimmed, plan)
            boxes, used = _open(boxes, heaps, used, index, bound, effort, other)
        effort *= 4.0 if plan == _DEEPEN else 1.0
        boxes, used = _open(boxes, heaps, used, index, bound, effort, trimmed)
