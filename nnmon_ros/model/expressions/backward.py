"""Runs a tape backwards: from what a function gave, to what it can have been given."""

import math

from nnmon_ros.model.expressions import elementary as ops
from nnmon_ros.model.expressions.tape import Tape, branches, register_spans
from nnmon_ros.sets.interval import EPS, INF, TINY, Array, Interval, down, multiply, up
from nnmon_ros.sets.jit import inner_kernel, kernel


@inner_kernel
def _keep(cell: Array, register: int, ends: Interval) -> None:
    """Intersect a register's range with an interval, unless that would leave nothing."""
    if ends[0] <= cell[register, 1] and ends[1] >= cell[register, 0]:
        cell[register, 0] = max(cell[register, 0], ends[0])
        cell[register, 1] = min(cell[register, 1], ends[1])


@inner_kernel
def _divided(low: float, high: float, by_low: float, by_high: float) -> Interval:
    if by_low <= 0.0 <= by_high:
        return -INF, INF
    return multiply(low, high, down(1 / by_high) - TINY, up(1 / by_low) + TINY)


@inner_kernel
def _through_sum(terms: Array, cell: Array, result: int) -> None:
    """Each term is the result less all the others."""
    for t in range(len(terms)):
        low, high = cell[result, 0], cell[result, 1]
        for s in range(len(terms)):
            if s != t:
                other, factor, doubt = int(terms[s, 0]), terms[s, 1], terms[s, 2]
                least, most = multiply(
                    down(factor - doubt), up(factor + doubt), cell[other, 0], cell[other, 1]
                )
                low, high = down(low - most), up(high - least)
        own, factor, doubt = int(terms[t, 0]), terms[t, 1], terms[t, 2]
        _keep(cell, own, _divided(low, high, down(factor - doubt), up(factor + doubt)))


@inner_kernel
def _least_before_tanh(result: float) -> float:
    result -= 32 * EPS
    return math.atanh(result) - 1e-13 if -1.0 < result < 1.0 else -INF


@kernel
def narrow(tape: Tape, box: Array, results: Array) -> Array:
    """Return the part of a box in which the function can lie in `results`, or more of it.

    It looks through sums, products, clips, `where` and `tanh`.
    """
    cell = register_spans(tape, box)
    for k in range(tape.results):
        _keep(cell, len(cell) - tape.results + k, (results[k, 0], results[k, 1]))
    for row in range(len(tape.code) - 1, 0, -1):
        op, a, b = tape.code[row, 0], tape.code[row, 1], tape.code[row, 2]
        low, high = cell[tape.variables + row, 0], cell[tape.variables + row, 1]
        if op == ops.SUM:
            _through_sum(tape.terms[a:b], cell, tape.variables + row)
        elif op == ops.TANH:
            _keep(cell, a, (_least_before_tanh(low), -_least_before_tanh(-high)))
        elif op == ops.WHERE:
            a, b = branches(tape, row, cell)
            if a == b:
                _keep(cell, a, (low, high))
        elif op in (ops.PRODUCT, ops.MIN, ops.MAX):
            for own, other in ((a, b), (b, a)):
                if op == ops.PRODUCT:
                    _keep(cell, own, _divided(low, high, cell[other, 0], cell[other, 1]))
                elif op == ops.MIN:
                    _keep(cell, own, (low, high if cell[other, 0] > high else INF))
                else:
                    _keep(cell, own, (low if cell[other, 1] < low else -INF, high))
    return cell[: tape.variables]
