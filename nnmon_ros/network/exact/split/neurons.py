"""Maximises over a reduced network, by branching on its neurons, the highest bound first.

The runtime's y = max(p, 0) has y = 0 or y = p, so a neuron's two branches cover every run. The
open branches' highest bound is therefore sound at every moment.
"""

from typing import NamedTuple

import numpy as np

from nnmon_ros.network.exact.linear_program import make_polytope
from nnmon_ros.network.exact.reduced import Reduced, value_at
from nnmon_ros.network.exact.split.heap import KEY, NONE, PAYLOAD, pop, push, with_room
from nnmon_ros.network.exact.split.meter import WORK, spend
from nnmon_ros.network.exact.split.simplex import (
    FEASIBLE,
    RESIDUAL,
    Program,
    make_program,
    restart,
    solve,
)
from nnmon_ros.sets.interval import INF, Array
from nnmon_ros.sets.jit import allocating_kernel, inner_kernel

_MOST_BRANCHES = 100_000
# A branch has a parent, one more quantity held at zero, and a neuron to branch on next.
_PARENT, _HELD, _NEURON, _SOLVED = range(PAYLOAD, PAYLOAD + 4)


class Maximum(NamedTuple):
    """What a search has found out about objective·v."""

    bound: float
    complete: bool  # no branching could lower it
    best: Array  # the best v found
    root: float  # objective·v ≤ root − Σ (|rₖ| − rₖvₖ) over the inputs
    residuals: Array  # r


@inner_kernel
def _choose(program: Program) -> int:
    """Return the neuron whose relaxation adds most to the bound, or −1 if none is off its graph."""
    neurons, width = len(program.multipliers) // 2, program.tableau.shape[1]
    limits, tight = program.polytope.limits, program.polytope.tight
    chosen, highest = -1, 0.0
    for j in range(neurons):
        off, on = width - neurons + j, width + j
        above = min(program.point[off] - tight[off], program.point[on] - tight[on])
        is_open = limits[off, 1] > tight[off] and limits[on, 1] > tight[on]
        score = above * (abs(program.multipliers[neurons + j]) + 1e-6)
        if is_open and above > 10 * FEASIBLE and score > highest:
            chosen, highest = j, score
    return chosen


@inner_kernel
def _enter(branches: Array, branch: int, limits: Array, tight: Array, loose: Array) -> None:
    """Set the limits to those of a branch."""
    for k in range(len(tight)):
        limits[k, 1] = loose[k]
    while branch > 0:
        held = int(branches[branch, _HELD])
        limits[held, 1], branch = tight[held], int(branches[branch, _PARENT])


@allocating_kernel
def maximise(
    reduced: Reduced, objective: Array, enough: float, gap: float, effort: float, meter: Array
) -> Maximum:
    """Bound objective·v, until the bound is below `enough` or within `gap` of a value found."""
    program, last = make_program(make_polytope(reduced)), meter[WORK] + effort
    limits, free, neurons = program.polytope.limits, len(reduced.free), len(reduced.top)
    tight, loose = program.polytope.tight, limits[:, 1].copy()
    restart(program, objective, meter)
    best, trial, reached = np.zeros(len(objective)), np.empty(len(objective)), -INF
    root, residuals = INF, np.zeros(free)
    branches, heap = np.empty((16, _SOLVED + 1)), NONE
    parent, neuron, ceiling, count = NONE, 0, INF, 0
    while True:
        branches = with_room(branches, count + 2)
        for side in range(2 if count else 1):
            branch, count = count, count + 1
            branches[branch, _PARENT] = parent
            branches[branch, _HELD] = free + neuron + side * neurons
            _enter(branches, branch, limits, tight, loose)
            bound, solved = solve(program, objective, enough, meter)
            if not (solved or spend(meter, 0.0)):
                restart(program, objective, meter)
                bound, solved = solve(program, objective, enough, meter)
            if bound == -INF:
                continue
            for k in range(free):
                trial[k] = min(max(program.point[k], -1.0), 1.0)
                residuals[k] = program.scratch[RESIDUAL, k] if branch == 0 else residuals[k]
            root = bound if branch == 0 else root
            level = value_at(reduced, objective, trial)
            if level > reached:
                reached, best, trial, enough = level, trial, best, max(enough, level + gap)
            branches[branch, _NEURON] = _choose(program)
            branches[branch, _SOLVED] = solved
            heap = push(branches, heap, branch, min(bound, ceiling))
        if heap == NONE:  # every run is in some branch, so only numbers that overflowed lead here
            return Maximum(INF, False, best, INF, residuals)
        parent, heap = heap, pop(branches, heap)
        ceiling, neuron = branches[parent, KEY], int(branches[parent, _NEURON])
        spent = spend(meter, 3.0 * (program.tableau.size + 2000)) or meter[WORK] > last
        if ceiling <= enough or neuron < 0 or spent or count > _MOST_BRANCHES:
            return Maximum(ceiling, neuron < 0 < branches[parent, _SOLVED], best, root, residuals)
