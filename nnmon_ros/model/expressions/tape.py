"""Runs compiled expressions on points and on boxes.

A tape is a list of operations on registers. The first registers hold the variables, each
operation fills the next one, and the last `results` registers are the function's value.
"""

import math
from dataclasses import dataclass

import numpy as np

from nnmon_ros.model.expressions import elementary as ops
from nnmon_ros.sets.bundle import Bundle
from nnmon_ros.sets.interval import (
    EPS,
    INF,
    TINY,
    Array,
    Indices,
    Interval,
    centred,
    down,
    magnitude,
    multiply,
    scale,
    times_up,
    up,
)
from nnmon_ros.sets.jit import inner_kernel, kernel

_REGISTER, _FACTOR, _DOUBT = range(3)  # a term is (FACTOR ± DOUBT)·register


@dataclass(frozen=True, eq=False)
class Tape(Bundle):
    """A function of `variables` numbers, as arrays that kernels can run."""

    code: Indices  # rows (operation, a, b): argument registers, or a SUM's stretch of `terms`
    terms: Array  # a row for each; row b has an exponent, and rows b, b + 1 a WHERE's branches
    variables: int
    results: int


@kernel
def evaluate(tape: Tape, point: Array) -> Array:
    """Return the function's value in floating point."""
    cell = np.empty(tape.variables + len(tape.code))
    for j in range(tape.variables):
        cell[j] = point[j]
    for row in range(len(tape.code)):
        op, a, b = tape.code[row, 0], tape.code[row, 1], tape.code[row, 2]
        if op == ops.ONE:
            result = 1.0
        elif op == ops.SUM:
            result = 0.0
            for t in range(a, b):
                result += tape.terms[t, _FACTOR] * cell[int(tape.terms[t, _REGISTER])]
        elif op == ops.WHERE:
            chosen = cell[int(tape.terms[b if cell[a] > 0.5 else b + 1, _REGISTER])]
            result = math.nan if math.isnan(cell[a]) else chosen
        elif op == ops.PRODUCT:
            result = cell[a] * cell[b]
        elif math.isnan(cell[a]) or (op <= ops.MAX and math.isnan(cell[b])):
            result = math.nan
        elif op == ops.ATAN2:
            result = math.atan2(cell[a], cell[b])
        elif op == ops.MIN:
            result = min(cell[a], cell[b])
        elif op == ops.MAX:
            result = max(cell[a], cell[b])
        else:
            result = ops.value(op, cell[a], tape.terms[b, _FACTOR] if op >= ops.POWER else 0.0)
        cell[tape.variables + row] = result
    return cell[len(cell) - tape.results :]


@inner_kernel
def _lowest_sum(terms: Array, cell: Array, sign: float) -> float:
    """Bound sign·Σ coefficient·register from below.

    Only operations that can round add to the error, so that `x - 1` is exactly 0 at x = 1. The
    error is counted several times over, to cover a plant simulated in floating point too.
    """
    total, rounded, uncertain = 0.0, 0.0, 0.0
    for t in range(len(terms)):
        register, radius = int(terms[t, _REGISTER]), terms[t, _DOUBT]
        factor = sign * terms[t, _FACTOR]
        end = cell[register, 0] if factor > 0.0 else cell[register, 1]
        if abs(factor) <= radius:
            end = magnitude(cell[register, 0], cell[register, 1])
            uncertain += times_up(2 * radius, end)
        elif end != 0.0:
            term = factor * end
            if abs(factor) != 1.0 and abs(end) != 1.0:
                rounded += abs(term)
                uncertain += TINY
            uncertain += times_up(radius, abs(end))
            rounded += abs(total + term) if total != 0.0 else 0.0
            total += term
    lowest = total - (4 * EPS * rounded + 1.000001 * uncertain)
    if uncertain > 0.0:
        return down(lowest)
    return lowest if lowest < INF else -INF


@inner_kernel
def branches(tape: Tape, row: int, cell: Array) -> tuple[int, int]:
    """Return the registers that a WHERE may choose: one twice, if its condition is decided."""
    a, b = tape.code[row, 1], tape.code[row, 2]
    first, second = b if cell[a, 1] > 0.5 else b + 1, b if cell[a, 0] > 0.5 else b + 1
    return int(tape.terms[first, _REGISTER]), int(tape.terms[second, _REGISTER])


@inner_kernel
def _span_of(tape: Tape, row: int, cell: Array) -> Interval:
    """Enclose one operation, given the ranges of its arguments."""
    op, a, b = tape.code[row, 0], tape.code[row, 1], tape.code[row, 2]
    if op == ops.ONE:
        return 1.0, 1.0
    if op == ops.SUM:
        terms = tape.terms[a:b]
        return _lowest_sum(terms, cell, 1.0), 0.0 - _lowest_sum(terms, cell, -1.0)
    if op == ops.WHERE:
        a, b = branches(tape, row, cell)
        return min(cell[a, 0], cell[b, 0]), max(cell[a, 1], cell[b, 1])
    if op == ops.PRODUCT:
        return multiply(cell[a, 0], cell[a, 1], cell[b, 0], cell[b, 1])
    if op == ops.ATAN2:
        return ops.atan2_span(cell[a, 0], cell[a, 1], cell[b, 0], cell[b, 1])
    if op == ops.MIN:
        return min(cell[a, 0], cell[b, 0]), min(cell[a, 1], cell[b, 1])
    if op == ops.MAX:
        return max(cell[a, 0], cell[b, 0]), max(cell[a, 1], cell[b, 1])
    return ops.span(op, cell[a, 0], cell[a, 1], tape.terms[b, _FACTOR] if op >= ops.POWER else 0.0)


@kernel
def _load(tape: Tape, box: Array) -> Array:
    cell = np.empty((tape.variables + len(tape.code), 2))
    for j in range(tape.variables):
        cell[j, 0], cell[j, 1] = box[j, 0], box[j, 1]
    return cell


@kernel
def register_spans(tape: Tape, box: Array) -> Array:
    """Enclose every register over a box, by interval arithmetic."""
    cell = _load(tape, box)
    for row in range(len(tape.code)):
        cell[tape.variables + row, 0], cell[tape.variables + row, 1] = _span_of(tape, row, cell)
    return cell


@kernel
def spans(tape: Tape, box: Array) -> Array:
    """Enclose the function over a box, by interval arithmetic."""
    cell = register_spans(tape, box)
    return cell[len(cell) - tape.results :]


@inner_kernel
def _plane(tape: Tape, row: int, cell: Array) -> tuple[float, float, float, float]:
    """Return s, t, low, high with low ≤ op(a, b) − s·a − t·b ≤ high on the arguments' ranges."""
    op, a, b = tape.code[row, 0], tape.code[row, 1], tape.code[row, 2]
    if op > ops.MAX:
        exponent = tape.terms[b, _FACTOR] if op >= ops.POWER else 0.0
        slope, low, high = ops.envelope(op, cell[a, 0], cell[a, 1], exponent)
        return slope, 0.0, low, high
    if op == ops.ATAN2:
        return ops.atan2_envelope(cell[a, 0], cell[a, 1], cell[b, 0], cell[b, 1])
    if op == ops.PRODUCT:  # the plane midway through McCormick's envelope
        a_mid, a_radius = centred(cell[a, 0], cell[a, 1])
        b_mid, b_radius = centred(cell[b, 0], cell[b, 1])
        low, high = scale(-a_mid, b_mid, b_mid)
        spread = times_up(a_radius, b_radius)
        return b_mid, a_mid, down(low - spread), up(high + spread)
    # max and min are (a + b ± |a − b|) / 2
    gap_low, gap_high = down(cell[a, 0] - cell[b, 1]), up(cell[a, 1] - cell[b, 0])
    if gap_low >= 0.0 or gap_high <= 0.0:
        first = 1.0 if (gap_low >= 0.0) == (op == ops.MAX) else 0.0
        return first, 1.0 - first, 0.0, 0.0
    half = 0.5 if op == ops.MAX else -0.5
    slope, low, high = ops.envelope(ops.ABS, gap_low, gap_high, 0.0)
    low, high = scale(half, low, high)
    error = EPS * (magnitude(cell[a, 0], cell[a, 1]) + magnitude(cell[b, 0], cell[b, 1]))
    return 0.5 + half * slope, 0.5 - half * slope, down(low - error), up(high + error)


@inner_kernel
def _accumulate(
    slopes: Array, rest: Array, box: Array, row: int, register: int, factor: float
) -> None:
    """Add factor·(a register's affine form) to that of an operation."""
    if factor == 0.0:
        return
    size, low, high, source = 0.0, 0.0, 0.0, register - slopes.shape[1]
    first, end = (register, register + 1) if source < 0 else (0, slopes.shape[1])
    for j in range(first, end):
        slope = 1.0 if source < 0 else slopes[source, j]  # a variable is its own form
        if slope != 0.0:
            term = factor * slope
            slopes[row, j] += term
            reach = magnitude(box[j, 0], box[j, 1])
            size += times_up(abs(term) + abs(slopes[row, j]) + TINY / EPS, reach)
    if source >= 0:
        low, high = scale(factor, rest[source, 0], rest[source, 1])
    rest[row, 0] = down(down(rest[row, 0] + low) - 2 * EPS * size)
    rest[row, 1] = up(up(rest[row, 1] + high) + 2 * EPS * size)


@inner_kernel
def _linearise(tape: Tape, box: Array, cell: Array, slopes: Array, rest: Array) -> None:
    for row in range(len(tape.code)):
        op, a, b = tape.code[row, 0], tape.code[row, 1], tape.code[row, 2]
        low, high = _span_of(tape, row, cell)
        rest[row, 0] = rest[row, 1] = 1.0 if op == ops.ONE else 0.0
        if op == ops.SUM:
            for t in range(a, b):
                source, doubt = int(tape.terms[t, _REGISTER]), tape.terms[t, _DOUBT]
                _accumulate(slopes, rest, box, row, source, tape.terms[t, _FACTOR])
                error = times_up(doubt, magnitude(cell[source, 0], cell[source, 1]))
                rest[row, 0], rest[row, 1] = down(rest[row, 0] - error), up(rest[row, 1] + error)
        elif op == ops.WHERE:
            a, b = branches(tape, row, cell)
            if a == b:
                _accumulate(slopes, rest, box, row, a, 1.0)
            else:
                rest[row, 0], rest[row, 1] = low, high
        elif op != ops.ONE:
            first, second, rest[row, 0], rest[row, 1] = _plane(tape, row, cell)
            _accumulate(slopes, rest, box, row, a, first)
            _accumulate(slopes, rest, box, row, b, second)
        width, least, most = 0.0, rest[row, 0], rest[row, 1]
        for j in range(tape.variables):
            if slopes[row, j] != 0.0:
                width += abs(slopes[row, j]) * (magnitude(box[j, 0], box[j, 1]) + 1.0)
                small, large = scale(slopes[row, j], box[j, 0], box[j, 1])
                least, most = down(least + small), up(most + large)
        if width + rest[row, 1] - rest[row, 0] < INF:
            low, high = max(low, least), min(high, most)
        else:
            for j in range(tape.variables):
                slopes[row, j] = 0.0
            rest[row, 0], rest[row, 1] = low, high
        cell[tape.variables + row, 0], cell[tape.variables + row, 1] = low, high


@kernel
def linearise(tape: Tape, box: Array) -> tuple[Array, Array, Array]:
    """Return boxes and a matrix (range, J, rest): f(z) ∈ range and f(z) ∈ J·z + rest on the box.

    Each operation carries such a form. Its range is what both the form and interval arithmetic
    allow, which is the paper's refinement.
    """
    cell, rows = _load(tape, box), len(tape.code)
    slopes, rest = np.zeros((rows, tape.variables)), np.empty((rows, 2))
    _linearise(tape, box, cell, slopes, rest)
    start = rows - tape.results
    return cell[tape.variables + start :], slopes[start:], rest[start:]
