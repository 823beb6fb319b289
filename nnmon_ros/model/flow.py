"""Encloses the flow of ẋ = f(x, u, w, r), for inputs that may vary at any time in their box."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnmon_ros.model.expressions.tape import Tape, linearise, spans
from nnmon_ros.sets.bundle import Bundle
from nnmon_ros.sets.interval import (
    EPS,
    INF,
    TINY,
    Array,
    Flags,
    add_product,
    centred,
    down,
    magnitude,
    multiply,
    scale,
    up,
)
from nnmon_ros.sets.jit import kernel
from nnmon_ros.sets.zonotope import combine, norm, reduce, widened

MAX_SUBSTEPS = 256
_TAIL = 1e-16  # where the exponential's series is cut off
_UNDERFLOW = 1e-200
_SIMULATED = 512 * EPS  # room for a plant that is itself integrated in floating point
_EXP, _INTEGRAL, _GROWTH, _REACH, _BEND = range(5)  # the sums of `_series`, in its order


@dataclass(frozen=True, eq=False)
class Dynamics(Bundle):
    """f, and the ranges that the states never leave."""

    tape: Tape
    ranges: Array
    saturates: Flags


class Step(NamedTuple):
    """For all z in some box: x⁺ ∈ matrix·z + offset + generators·η, |ηᵢ| ≤ 1, and x⁺ ∈ box."""

    matrix: Array
    offset: Array
    generators: Array
    box: Array
    visited: Array  # the states on which f was evaluated
    singular: bool  # whether f was unbounded there


@kernel
def tube(model: Dynamics, box: Array, earliest: float, latest: float) -> Array:
    """Return the box of variables, with states that hold for all times in [earliest, latest] ∋ 0.

    If X + [earliest, latest]·f(Ω) lies inside Ω, no solution from X can leave it (Picard).
    """
    count, ranges = len(model.ranges), model.ranges
    guess, result = box.copy(), box.copy()
    for attempt in range(2 * count + 12):
        rates, inside = spans(model.tape, guess), True
        for i in range(count):
            low, high = multiply(earliest, latest, rates[i, 0], rates[i, 1])
            result[i, 0] = max(down(box[i, 0] + low) - TINY, ranges[i, 0])
            result[i, 1] = min(up(box[i, 1] + high) + TINY, ranges[i, 1])
            room = (0.3 * (high - low) + 8 * EPS * abs(box[i, 0]) + 8 * EPS * abs(box[i, 1])) + TINY
            room = room if attempt < 10 else INF
            if ranges[i, 0] < guess[i, 0] >= result[i, 0]:
                guess[i, 0], inside = max(result[i, 0] - room, ranges[i, 0]), False
            if ranges[i, 1] > guess[i, 1] <= result[i, 1]:
                guess[i, 1], inside = min(result[i, 1] + room, ranges[i, 1]), False
        if inside:
            break
    return result


@kernel
def _series(a: Array, length: float) -> tuple[Array, float]:
    """Sum Tₖ = (A·length)ᵏ/k! and Pₖ = |A·length|ᵏ/k!.

    Returns [ΣTₖ, length·ΣTₖ/(k+1), ΣPₖ, |length|·ΣPₖ/(k+1), |length|·Σₖ₌₂Pₖ(1/2 − 1/(k+1))], and δ
    such that δ·ΣPₖ bounds tail and rounding entry by entry, which keeps the zeros of a decoupled
    state. δ is infinite if the step is too long.
    """
    size = len(a)
    sums, terms = np.zeros((5, size, size)), np.zeros((2, 2, size, size))
    for i in range(size):
        terms[0, 0, i, i] = terms[0, 1, i, i] = 1.0
    for k in range(40 + size):
        now, then, converged = k % 2, 1 - k % 2, True
        mean, bend = length / (k + 1), abs(length) * max(0.5 - 1 / (k + 1), 0.0)
        for i in range(size):
            for j in range(size):
                signed, plain = terms[now, 0, i, j], terms[now, 1, i, j]
                terms[then, 0, i, j] = terms[then, 1, i, j] = 0.0
                if plain != 0.0:
                    converged &= plain <= _TAIL * sums[_GROWTH, i, j]
                    sums[_EXP, i, j] += signed
                    sums[_INTEGRAL, i, j] += signed * mean
                    sums[_GROWTH, i, j] += plain
                    sums[_REACH, i, j] += plain * abs(mean)
                    sums[_BEND, i, j] += plain * bend
            if not sums[_GROWTH, i, i] < 10.0:
                return sums, INF
            for m in range(size):
                if a[i, m] != 0.0:
                    factor = a[i, m] * mean
                    for j in range(size):
                        terms[then, 0, i, j] += factor * terms[now, 0, m, j]
                        terms[then, 1, i, j] += abs(factor) * terms[now, 1, m, j]
        if converged:
            return sums, (k + 2) * (size + 8) * EPS
    return sums, INF


@kernel
def _inclusion(
    model: Dynamics, box: Array, length: float
) -> tuple[Array, Array, Array, Array, float]:
    """Return f's range, J and rest with ẋ ∈ J·z + rest on a tube, and `_series` of J's states."""
    count = len(model.ranges)
    rates, slopes, rest = linearise(model.tape, box)
    a = np.empty((count, count))
    for i in range(count):
        if not rest[i, 1] - rest[i, 0] < INF:  # to the others, this state is just a bounded input
            for k in range(count):
                rest[k, 0], rest[k, 1] = add_product(
                    slopes[k, i : i + 1], box[i:], rest[k, 0], rest[k, 1]
                )
                slopes[k, i] = 0.0
    for i in range(count):
        for j in range(count):
            a[i, j] = slopes[i, j]
    sums, error = _series(a, length)
    if error == INF:
        slopes, rest = np.zeros(slopes.shape), rates.copy()
        sums, error = _series(np.zeros((count, count)), length)
    for i in range(count):
        if model.saturates[i]:  # at an end, the stop cancels the rate
            if box[i, 0] <= model.ranges[i, 0] and rates[i, 0] < 0.0:
                rest[i, 1] = up(rest[i, 1] - rates[i, 0])
            if box[i, 1] >= model.ranges[i, 1] and rates[i, 1] > 0.0:
                rest[i, 0] = down(rest[i, 0] - rates[i, 1])
    return rates, slopes, rest, sums, error


@kernel
def _forcing(slopes: Array, rest: Array, box: Array, wobble: Array) -> tuple[Array, Array]:
    """Write the inputs that vary as a zonotope, and return it with the radius of the rest."""
    count, held, used = len(slopes), len(wobble), 1
    forcing, radii = np.zeros((count, 1 + len(box) - count)), np.empty(count)
    for j in range(count, held):
        if wobble[j] > 0.0:
            for i in range(count):
                forcing[i, used] = slopes[i, j] * wobble[j] * (1 + 2 * EPS)
            used += 1
    for j in range(held, len(box)):
        middle, radius = centred(box[j, 0], box[j, 1])
        acts = False
        for i in range(count):
            low, high = scale(slopes[i, j], middle, middle)
            if radius > 8 * EPS * abs(middle):
                forcing[i, used] = slopes[i, j] * radius
                acts |= slopes[i, j] != 0.0
            else:
                low, high = scale(slopes[i, j], box[j, 0], box[j, 1])
            rest[i, 0], rest[i, 1] = down(rest[i, 0] + low), up(rest[i, 1] + high)
        used += acts
    result = np.empty((count, used))
    for i in range(count):
        forcing[i, 0], radii[i] = centred(rest[i, 0], rest[i, 1])
        for k in range(used):
            result[i, k] = forcing[i, k]
    return result, radii


@kernel
def _by_rate(model: Dynamics, start: Array, rates: Array, length: float) -> Array:
    """Enclose the states after `length` seconds by X + length·f(Ω), within their ranges."""
    result = np.empty((len(rates), 2))
    for i in range(len(rates)):
        least, most = model.ranges[i, 0], model.ranges[i, 1]
        fall, rise = scale(length, rates[i, 0], rates[i, 1])
        if model.saturates[i] and length < 0.0:
            fall, rise = min(fall, 0.0), max(rise, 0.0)
        fall -= _SIMULATED * (abs(start[i, 0]) + abs(fall))
        rise += _SIMULATED * (abs(start[i, 1]) + abs(rise))
        result[i, 0] = min(max(down(start[i, 0] + fall), least), most)
        result[i, 1] = max(min(up(start[i, 1] + rise), most), least)
    return result


@kernel
def _carry(
    so_far: tuple[Array, Array, Array],
    series: tuple[Array, float],
    forced: tuple[Array, Array],
    slopes: Array,
    box: Array,
    length: float,
) -> tuple[Array, Array, Array]:
    """Carry x = matrix·z + zonotope ± slack over a sub-step of ẋ = A·x + B·u + b + E·η(t) + ρ(t).

    The solution is e^(Aτ)x + ∫e^(As)ds·(B·u + b) + ∫e^(As)E·η ds + ∫e^(As)ρ ds. The trapezoid rule
    turns the third term into the generators (τ/2)·E and (τ/2)·e^(Aτ)E, and a bounded residual.
    """
    (matrix, zonotope, slack), (sums, error), (forcing, radii) = so_far, series, forced
    (count, held), columns, inputs = matrix.shape, zonotope.shape[1], forcing.shape[1] - 1
    sizes, pushes, loose = np.empty(count), np.empty(count), np.full(count, _UNDERFLOW)
    for i in range(count):
        pushes[i] = norm(forcing[i, 1:])
        sizes[i] = norm(zonotope[i]) + slack[i]
        sizes[i] += abs(length) * (abs(forcing[i, 0]) + pushes[i] + radii[i])
        for j in range(held):
            weight = abs(matrix[i, j]) + (abs(length * slopes[i, j]) if j >= count else 0.0)
            sizes[i] += weight * magnitude(box[j, 0], box[j, 1])
    moved, spread = np.zeros((count, held)), np.zeros((count, columns + 2 * inputs))
    for i in range(count):
        combine(sums[_EXP, i], matrix, moved[i])
        combine(sums[_EXP, i], zonotope, spread[i, :columns])
        for j in range(count):
            if sums[_GROWTH, i, j] != 0.0:
                spread[i, 0] += sums[_INTEGRAL, i, j] * forcing[j, 0]
                for k in range(count, held):
                    moved[i, k] += sums[_INTEGRAL, i, j] * slopes[j, k]
                for k in range(inputs):
                    spread[i, columns + k] += 0.5 * length * sums[_EXP, i, j] * forcing[j, 1 + k]
                loose[i] += abs(sums[_EXP, i, j]) * slack[j] + sums[_REACH, i, j] * radii[j]
                rounding = 4 * error * sums[_GROWTH, i, j] * sizes[j]
                loose[i] += sums[_BEND, i, j] * pushes[j] + rounding
        for k in range(inputs):
            spread[i, columns + inputs + k] = 0.5 * length * forcing[i, 1 + k]
    return moved, spread, loose


@kernel
def _substeps(model: Dynamics, box: Array, wobble: Array, duration: float, parts: int) -> Step:
    """Chain sub-steps, each linearised on its own tube."""
    count, held, length = len(model.ranges), len(wobble), duration / parts
    matrix, zonotope, slack = np.zeros((count, held)), np.zeros((count, 1)), np.zeros(count)
    current, visited, singular = box.copy(), box.copy(), False
    for i in range(count):
        matrix[i, i] = 1.0
    for _ in range(parts):
        around = tube(model, current, min(length, 0.0), max(length, 0.0))
        rates, slopes, rest, sums, error = _inclusion(model, around, length)
        forced, ends = (
            _forcing(slopes, rest, around, wobble),
            _by_rate(model, current, rates, length),
        )
        matrix, zonotope, slack = _carry(
            (matrix, zonotope, slack), (sums, error), forced, slopes, box, length
        )
        for i in range(count):
            centre, reach = zonotope[i, 0], up(slack[i] + norm(zonotope[i, 1:]))
            low, high = add_product(matrix[i], box, down(centre - reach), up(centre + reach))
            if not high - low < INF:
                singular |= not rates[i, 1] - rates[i, 0] < INF
                for k in range(held):
                    matrix[i, k] = 0.0
                for k in range(zonotope.shape[1]):
                    zonotope[i, k] = 0.0
                zonotope[i, 0], slack[i] = centred(ends[i, 0], ends[i, 1])
            current[i, 0] = min(max(low, ends[i, 0]), ends[i, 1])
            current[i, 1] = max(min(high, ends[i, 1]), current[i, 0])
            visited[i, 0] = min(visited[i, 0], around[i, 0])
            visited[i, 1] = max(visited[i, 1], around[i, 1])
        if zonotope.shape[1] > 8 * count + 16:
            zonotope = reduce(zonotope, np.zeros(count), 4 * count + 8, np.empty((0, count)))
    offset, generators = np.empty((count, 2)), np.empty((count, zonotope.shape[1] - 1))
    for i in range(count):
        offset[i, 0], offset[i, 1] = down(zonotope[i, 0] - slack[i]), up(zonotope[i, 0] + slack[i])
        for k in range(generators.shape[1]):
            generators[i, k] = zonotope[i, 1 + k]
    matrix = widened(matrix, count, len(box))
    return Step(matrix, offset, generators, current[:count], visited, singular)


@kernel
def _looseness(step: Step, box: Array) -> Array:
    """Return, per state, the width that is error and the width that is not."""
    result = np.empty((len(step.box), 2))
    for i in range(len(step.box)):
        result[i, 0] = step.offset[i, 1] - step.offset[i, 0]
        size = magnitude(step.box[i, 0], step.box[i, 1])
        result[i, 1] = 2 * norm(step.generators[i]) + 1e-9 * size
        for j in range(len(box)):
            result[i, 1] += abs(step.matrix[i, j]) * (box[j, 1] - box[j, 0])
    return result


@kernel
def flow(model: Dynamics, box: Array, wobble: Array, duration: float) -> Step:
    """Enclose the flow over `duration` seconds, which may be negative, from a bounded box.

    `wobble` has an entry for the states, and for the first inputs if each of them stays that close
    to a constant. Only these get columns in the matrix.
    Sub-steps are added while that shrinks an error that matters.
    """
    count, slopes = len(model.ranges), linearise(model.tape, box)[1]
    speed = 0.0
    for i in range(count):
        coupled = 0.0
        for j in range(count):
            coupled += math.sqrt(abs(slopes[i, j] * slopes[j, i]))
        speed = max(speed, coupled)
    parts = int(min(3 * speed * abs(duration), MAX_SUBSTEPS - 1.0)) + 1
    step = _substeps(model, box, wobble, duration, parts)
    before, moves = np.full((count, 2), INF), False
    for i in range(count):  # otherwise the error is due to the box's width, not the step's length
        moves |= step.visited[i, 1] - step.visited[i, 0] > 1.6 * (box[i, 1] - box[i, 0])
    while moves and 3 * parts <= MAX_SUBSTEPS:
        widths, worthwhile = _looseness(step, box), False
        for i in range(count):
            worthwhile |= 0.15 * widths[i, 1] < widths[i, 0] < 0.7 * before[i, 0]
        if not worthwhile:
            break
        parts, before = 3 * parts, widths
        step = _substeps(model, box, wobble, duration, parts)
    return step
