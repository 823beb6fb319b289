"""A small dual simplex on the polytope of a reduced network. It only suggests multipliers."""

from typing import NamedTuple

import numpy as np

from nnmon_ros.network.exact.linear_program import Polytope, proved_bound
from nnmon_ros.network.exact.reduced import add_scaled
from nnmon_ros.network.exact.split.meter import spend
from nnmon_ros.sets.interval import INF, TINY, Array, Indices
from nnmon_ros.sets.jit import allocating_kernel, inner_dot_kernel, inner_kernel
from nnmon_ros.sets.zonotope import dot

FEASIBLE = 1e-9  # quantities are scaled to about 1
_PIVOT = 1e-9
RESIDUAL, _CORNER, _RATIOS = range(3)  # the rows of `Program.scratch`


class Program(NamedTuple):
    """Rows of the tableau give the basic quantities, and last the objective, by the others."""

    polytope: Polytope  # branching changes its limits
    tableau: Array
    order: Indices  # the quantity of each column, then of each row
    point: Array  # the quantities' values
    scratch: Array  # three rows as long as a form; a solve leaves c − λ·forms in RESIDUAL
    multipliers: Array  # λ, as left by a solve


@allocating_kernel
def make_program(polytope: Polytope) -> Program:
    """Allocate a program. `restart` must be called before a solve."""
    height, width = polytope.forms.shape
    tableau, order = np.empty((height + 1, width)), np.empty(width + height, np.int64)
    point, scratch = np.empty(width + height), np.empty((3, width))
    return Program(polytope, tableau, order, point, scratch, np.empty(height))


@inner_dot_kernel
def _pivot(tableau: Array, order: Indices, row: int, column: int) -> None:
    height, width = tableau.shape
    inverse = 1.0 / tableau[row, column]
    pivot = tableau[row]
    for k in range(width):
        pivot[k] *= -inverse
    pivot[column] = inverse
    for i in range(height):
        factor = tableau[i, column]
        if i != row and factor != 0.0:
            tableau[i, column] = 0.0
            add_scaled(tableau[i], factor, pivot)
    order[column], order[width + row] = order[width + row], order[column]


@inner_kernel
def restart(program: Program, objective: Array, meter: Array) -> None:
    """Start from the basis of the linear relaxation, with every chord at a limit."""
    forms, tableau, order = program.polytope.forms, program.tableau, program.order
    height, width = forms.shape
    for i in range(height + 1):
        for k in range(width):
            tableau[i, k] = forms[i, k] if i < height else objective[k]
    for k in range(len(order)):
        order[k], program.point[k] = k, program.polytope.limits[k, 0]
    neurons = height // 2
    for j in range(neurons - 1, -1, -1):
        _pivot(tableau, order, neurons + j, width - neurons + j)
        if spend(meter, 0.7 * height * (width + 30)):
            break


@inner_kernel
def _proved(program: Program, row: int, sign: float) -> float:
    """Bound c·v with the multipliers sign·tableau[row]. `scratch[RESIDUAL]` holds c."""
    width, multipliers = program.tableau.shape[1], program.multipliers
    for i in range(len(multipliers)):
        multipliers[i] = 0.0
    for k in range(width):
        if program.order[k] >= width:
            multipliers[program.order[k] - width] = sign * program.tableau[row, k]
    return proved_bound(program.polytope, program.scratch[RESIDUAL], multipliers)


@inner_kernel
def _is_empty(program: Program, row: int, sign: float) -> bool:
    """Prove that sign·(this row's quantity) cannot rise as far as its limits demand."""
    objective, polytope = program.scratch[RESIDUAL], program.polytope
    width = len(objective)
    index = program.order[width + row]
    for k in range(width):
        objective[k] = sign * (polytope.forms[index - width, k] if index >= width else k == index)
    return bool(_proved(program, row, sign) < sign * polytope.limits[index, 0 if sign > 0 else 1])


@inner_dot_kernel
def _most_violated(program: Program) -> tuple[int, float]:
    """Update the basic quantities; return the row that is farthest out, and the way back."""
    tableau, limits, corner = program.tableau, program.polytope.limits, program.scratch[_CORNER]
    width, worst, chosen, way = len(corner), 0.0, -1, 0.0
    for i in range(len(tableau) - 1):
        index, level = program.order[width + i], 0.0
        for k in range(width):
            level += tableau[i, k] * corner[k]
        program.point[index] = level
        miss = max(limits[index, 0] - level, level - limits[index, 1])
        if miss > FEASIBLE:
            distance = miss * miss / (dot(tableau[i], tableau[i]) + TINY)
            if distance > worst:
                worst, chosen, way = distance, i, miss if level < limits[index, 0] else -miss
    return chosen, way


@inner_kernel
def _entering(program: Program, row: int, way: float) -> int:
    """The ratio test, flipping columns to their other limit for as long as that falls short."""
    tableau, limits, order = program.tableau, program.polytope.limits, program.order
    corner, ratios = program.scratch[_CORNER], program.scratch[_RATIOS]
    for k in range(len(corner)):
        rate = tableau[row, k] if way > 0.0 else -tableau[row, k]
        room = limits[order[k], 1 if rate > 0.0 else 0] - corner[k]
        usable = abs(rate) > _PIVOT and room != 0.0
        ratios[k] = (abs(tableau[-1, k]) + 1e-13) / abs(rate) if usable else INF
    missing = abs(way)
    while True:
        column, least = -1, INF
        for k in range(len(ratios)):
            if ratios[k] < least:
                column, least = k, ratios[k]
        if column < 0:
            return -1
        low, high = limits[order[column], 0], limits[order[column], 1]
        missing -= abs(tableau[row, column]) * (high - low)
        if missing <= FEASIBLE:
            return column
        corner[column] = high if corner[column] == low else low
        ratios[column] = INF


@inner_kernel
def solve(program: Program, objective: Array, enough: float, meter: Array) -> tuple[float, bool]:
    """Return a proved bound on objective·v, and whether the tableau agrees with it.

    Every quantity has two limits, so any basis will do as a start. Stops early below `enough`.
    The objective's magnitudes should sum to about 1.
    """
    tableau, limits, order = program.tableau, program.polytope.limits, program.order
    corner, costs = program.scratch[_CORNER], program.tableau[-1]
    height, width = tableau.shape
    for k in range(width):
        was_high = program.point[order[k]] >= limits[order[k], 1]
        high = was_high if abs(costs[k]) < 1e-12 else costs[k] > 0.0
        corner[k] = limits[order[k], 1 if high else 0]
    settled = False
    for _ in range(4 * height + 20):
        row, way = _most_violated(program)
        if row < 0 or dot(costs, corner) < enough - FEASIBLE:
            settled = True
            break
        column = _entering(program, row, way)
        if column < 0:
            if _is_empty(program, row, 1.0 if way > 0.0 else -1.0):
                return -INF, True
            break
        corner[column] = limits[order[width + row], 0 if way > 0.0 else 1]
        _pivot(tableau, order, row, column)
        if spend(meter, 2.0 * height * (width + 30)):
            break
    for k in range(width):
        program.point[order[k]], program.scratch[RESIDUAL, k] = corner[k], objective[k]
    bound = _proved(program, height - 1, 1.0)
    return bound, settled and bound <= dot(costs, corner) + 1e-7
