"""`split`: an anytime search for the range of a network's outputs.

Each end of each output is a goal. A goal keeps open boxes, each with a proved bound, and one bound
on everything outside them. A step replaces a box by boxes that cover all of it that may exceed the
latter, so the highest of these bounds is sound whenever the search is stopped. Attained values
only decide when to stop, never what is returned.

A step takes the box with the highest bound, relaxes the network on it, and branches on the ReLUs
that are left undecided. If that does not settle the box, it is trimmed or halved.
"""

from typing import NamedTuple

from nnmon_ros.network.activations import RELU
from nnmon_ros.network.exact.reduced import (
    Reduced,
    aim,
    draw_lines,
    evaluate,
    input_at,
    is_narrow,
    is_point,
    margin_at,
    reduce_network,
    tolerance,
)
from nnmon_ros.network.exact.split.boxes import conclude, next_heap, no_boxes, open_box, take_box
from nnmon_ros.network.exact.split.goals import (
    BEST,
    CLOSED,
    FLOOR,
    GIVEN_UP,
    SIGN,
    STEEPNESS,
    STEPS,
    Goals,
    bound_from,
    is_settled,
    lift,
    make_goals,
)
from nnmon_ros.network.exact.split.heap import NONE
from nnmon_ros.network.exact.split.inputs import blame_inputs, halve, trim
from nnmon_ros.network.exact.split.meter import has_time, spend, start_meter
from nnmon_ros.network.exact.split.neurons import maximise
from nnmon_ros.network.graph import ACTIVATION, ROWS, Packed
from nnmon_ros.network.relax.passes import ERROR
from nnmon_ros.network.relax.relaxation import linear_pass
from nnmon_ros.sets.interval import EPS, INF, Array, Indices, point_box, up
from nnmon_ros.sets.jit import allocating_kernel, inner_kernel, kernel

_GIVE_UP, _AGAIN, _DEEPEN = -1, -2, -3  # what to do with a box, other than to halve it

_FIRST_EFFORT = 2.0  # on the neurons of one box, in linear passes
_LEAST_EFFORT, _MOST_EFFORT = 3e5, 2e9  # the same as work
_WORTH_HALVING = 0.15  # the least share of the blame at which halving an input shows results
_SWEEPS = 2.0  # the work of reading each weight once
_POINT_EVERY = 16  # of a goal's steps, one also bounds a single point


class _Finding(NamedTuple):
    bound: float
    settled: bool
    complete: bool  # no branching on neurons could lower the bound
    trimmed: Array  # the part of the box that still matters
    point: Array  # the best in it


@inner_kernel
def _pass_work(net: Packed) -> float:
    """Estimate the work of a full linear pass."""
    work = len(net.weights) * (10 + len(net.bias) / 16)
    for layer in range(len(net.layers)):
        smooth = net.layers[layer, ACTIVATION] > RELU
        work += net.layers[layer, ROWS] * (3000.0 if smooth else 600.0)
    return float(work)


@inner_kernel
def _has_relus(net: Packed) -> bool:
    found = False
    for layer in range(len(net.layers)):
        found = found or net.layers[layer, ACTIVATION] == RELU
    return found


@allocating_kernel
def _relax(
    net: Packed, box: Array, goals: Goals, index: int, bound: float, work: float, meter: Array
) -> tuple[float, Array, bool]:
    """Lower a goal's bound by a linear pass; return its table, and whether to go on with that."""
    if is_settled(goals, index, bound, 0.0) or not has_time(meter, work / 4):
        return bound, box, False
    ends, table = linear_pass(net, box)
    bound = min(bound, bound_from(goals, index, ends, table))
    finite = table[ERROR, -1] < INF
    if finite and is_point(net, box):
        goals.states[index, FLOOR] = max(goals.states[index, FLOOR], bound)
    ready = finite and not spend(meter, work) and has_time(meter, _SWEEPS * len(net.weights))
    return bound, table, ready and not is_settled(goals, index, bound, 0.0)


@allocating_kernel
def _examine(
    net: Packed,
    box: Array,
    reduced: Reduced,
    row: int,
    goals: Goals,
    index: int,
    bound: float,
    effort: float,
    meter: Array,
) -> _Finding:
    """Lower one goal's bound on a box."""
    state, output = goals.states[index], index // 2
    objective, size, base, attained, margin = aim(reduced, row, state[SIGN])
    state[BEST], bound = max(state[BEST], attained), min(bound, up(base + size))
    if is_settled(goals, index, bound, margin):
        return _Finding(bound, True, True, box, box[0])
    gap = 0.1 * tolerance(lift(goals, index, state[BEST])) / state[STEEPNESS]
    enough = (state[BEST] + margin + gap - base) / size
    found = maximise(reduced, objective, enough, gap / size, effort, meter)
    bound, point = (
        min(bound, up(base + size * found.bound)),
        input_at(box, reduced.free, found.best),
    )
    attained = evaluate(net, point, goals.targets[output], goals.lengths[output] > 0)
    state[BEST] = max(state[BEST], state[SIGN] * attained)
    spend(meter, _SWEEPS * len(net.weights))
    local = margin_at(reduced, row, found.best) if found.complete else 0.0
    if is_settled(goals, index, bound, max(margin, local)):
        return _Finding(bound, True, True, box, point)
    level = state[BEST] + margin + gap
    state[CLOSED] = max(state[CLOSED], min(level, bound))
    excess = up(up(base + size * found.root) - level) / size * (1 + 8 * EPS)
    trimmed = trim(box, reduced.free, found.residuals, max(excess, 0.0))
    return _Finding(bound, False, found.complete, trimmed, point)


@inner_kernel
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


@inner_kernel
def _solvable(undecided: int, inputs: int, effort: float) -> int:
    """Keep all undecided ReLUs if this effort will solve for them at least once, or else none."""
    return undecided if 6.0 * undecided * undecided * (undecided + inputs) <= effort else 0


@kernel
def split_range(
    net: Packed, whole: Array, table: Array, seconds: float, budget: float, bounds: Array
) -> bool:
    """Set `bounds` to the outputs' box, within a time and a budget of work; say if it is exact.

    `table` and `bounds` are a first pass's. If the table is empty, that pass is made here.
    Under a finite budget, what promises no progress within it is given up at once. No array is
    returned, because numba would then turn a Ctrl-C into a SystemError.
    """
    meter = start_meter(seconds, budget)
    if not len(table):
        ends, table = linear_pass(net, whole)
        for i in range(len(ends)):
            bounds[i, 0], bounds[i, 1] = ends[i, 0], ends[i, 1]
    narrow = is_narrow(net, whole, bounds, table)
    if narrow or not table[ERROR, -1] < INF or spend(meter, 0.0):
        return narrow
    count, one_pass, box = 2 * len(bounds), _pass_work(net), whole
    least, one_look = max(_FIRST_EFFORT * one_pass, _LEAST_EFFORT), budget < 2 * count * one_pass
    if (one_look and not _has_relus(net)) or not has_time(meter, _SWEEPS * len(net.weights)):
        return False
    goals, (boxes, heaps) = make_goals(net, table), no_boxes(count, len(box))
    (lines, undecided), argument = draw_lines(net, box, table), goals.lengths[0] > 0
    kept = _solvable(undecided, len(box), least)
    reduced, step = reduce_network(net, lines, kept, goals.targets, argument, meter), 0
    while True:
        if step < count:  # the goals share the first pass
            index, row, effort = step, len(reduced.top) + step // 2, least
            bound = bound_from(goals, index, bounds, table)
            ready = True
        else:
            heap = next_heap(boxes, heaps, goals)
            if heap == NONE or spend(meter, 0.0):
                return conclude(bounds, goals, boxes, heaps)
            index, bound, effort, box = take_box(boxes, heaps, heap)
            bound, table, ready = _relax(net, box, goals, index, bound, one_pass, meter)
            if ready:
                lines, undecided = draw_lines(net, box, table)
                kept, target = _solvable(undecided, len(box), effort), goals.targets[index // 2 :]
                reduced = reduce_network(net, lines, kept, target[:1], argument, meter)
            row = len(reduced.top)
        state, step, plan = goals.states[index], step + 1, _GIVE_UP
        settled, trimmed = is_settled(goals, index, bound, 0.0), box
        if ready and not (settled or spend(meter, 0.0)):
            found = _examine(net, box, reduced, row, goals, index, bound, effort, meter)
            bound, settled, trimmed = found.bound, found.settled, found.trimmed
            blaming = len(net.weights) * (3.0 + len(reduced.free))
            if not (settled or one_look or spend(meter, blaming)) and has_time(meter, blaming / 4):
                shares = blame_inputs(net, lines, reduced.free, goals.targets[index // 2], argument)
                unfinished = kept < undecided or (kept > 0 and not found.complete)
                deepen = effort < _MOST_EFFORT and unfinished
                plan = _plan(box, trimmed, reduced.free, shares, deepen, budget < INF)
                state[STEPS] += 1
                if state[STEPS] % _POINT_EVERY == 0:
                    boxes = open_box(boxes, heaps, index, bound, effort, point_box(found.point))
        if plan == _GIVE_UP:
            state[CLOSED] = max(state[CLOSED], bound)
            state[GIVEN_UP] += not settled
            continue
        if plan >= 0:
            trimmed, other = halve(trimmed, plan)
            boxes = open_box(boxes, heaps, index, bound, effort, other)
        effort *= 4.0 if plan == _DEEPEN else 1.0
        boxes = open_box(boxes, heaps, index, bound, effort, trimmed)
