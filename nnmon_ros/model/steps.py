"""Affine enclosures of a discrete step, and of the outputs at or around an instant."""

import numpy as np

from nnmon_ros.model.expressions.tape import Tape, linearise, spans
from nnmon_ros.model.flow import Dynamics, Step, flow, tube
from nnmon_ros.sets.interval import (
    EPS,
    INF,
    TINY,
    Array,
    add_product,
    centred,
    down,
    intersect,
    magnitude,
    times_up,
    up,
)
from nnmon_ros.sets.jit import kernel
from nnmon_ros.sets.zonotope import combine, norm, project


@kernel
def within_ranges(model: Dynamics, box: Array, values: Array, matrix: Array, offset: Array) -> Step:
    """Make a step of f ∈ values and f ∈ matrix·z + offset. A saturating state is clipped."""
    result, singular = np.empty((len(values), 2)), False
    for i in range(len(values)):
        least, most = model.ranges[i, 0], model.ranges[i, 1]
        singular |= not values[i, 1] - values[i, 0] < INF
        result[i, 0] = min(max(values[i, 0], least), most)
        result[i, 1] = max(min(values[i, 1], most), least)
        if model.saturates[i] and values[i, 0] < least:
            offset[i, 1] = up(offset[i, 1] + up(least - values[i, 0]))
        if model.saturates[i] and values[i, 1] > most:
            offset[i, 0] = down(offset[i, 0] + down(most - values[i, 1]))
    return Step(matrix, offset, np.empty((len(values), 0)), result, box, singular)


@kernel
def jump(model: Dynamics, box: Array) -> Step:
    """Enclose x⁺ = f(z) on a box, keeping the slopes of its nonlinear terms."""
    values, slopes, rest = linearise(model.tape, box)
    return within_ranges(model, box, values, slopes, rest)


@kernel
def remainder(step: Step, box: Array) -> Array:
    """Enclose all of a step but its term in the states."""
    count = len(step.box)
    result = np.empty((count, 2))
    for i in range(count):
        spread = norm(step.generators[i])
        low, high = down(step.offset[i, 0] - spread), up(step.offset[i, 1] + spread)
        result[i, 0], result[i, 1] = add_product(step.matrix[i, count:], box[count:], low, high)
    return result


@kernel
def enclose(tape: Tape, box: Array, zonotope: Array) -> Array:
    """Enclose a function on a box whose first variables lie in a zonotope too."""
    values, slopes, rest = linearise(tape, box)
    return intersect(values, project(slopes, rest, box, zonotope))


@kernel
def in_states(tape: Tape, box: Array, count: int) -> tuple[Array, Array, Array]:
    """As `linearise`, with slopes for the first `count` variables only."""
    values, slopes, rest = linearise(tape, box)
    matrix = np.empty((len(slopes), count))
    for i in range(len(slopes)):
        for j in range(count):
            matrix[i, j] = slopes[i, j]
        rest[i, 0], rest[i, 1] = add_product(slopes[i, count:], box[count:], rest[i, 0], rest[i, 1])
    return values, matrix, rest


@kernel
def compose(
    outer: Array, outer_rest: Array, inner: Array, inner_rest: Array, box: Array
) -> tuple[Array, Array]:
    """Return M and rest with outer·(inner·x + inner_rest) + outer_rest ⊆ M·x + rest on a box."""
    count = len(box)
    matrix, rest = np.zeros((len(outer), count)), np.empty((len(outer), 2))
    for i in range(len(outer)):
        combine(outer[i], inner, matrix[i])
        size = 0.0
        for k in range(len(inner)):
            for j in range(count):
                term = times_up(abs(outer[i, k]), abs(inner[k, j]))
                size += times_up(term, magnitude(box[j, 0], box[j, 1]))
        error = (len(inner) + 2) * EPS * size + TINY
        low, high = down(outer_rest[i, 0] - error), up(outer_rest[i, 1] + error)
        rest[i, 0], rest[i, 1] = add_product(outer[i], inner_rest, low, high)
    return matrix, rest


@kernel
def outputs_around(
    model: Dynamics, outputs: Tape, box: Array, earliest: float, latest: float
) -> tuple[Array, Array, Array]:
    """Return range, H and rest with h(x(τ)) ∈ H·x(0) + rest for every τ in [earliest, latest].

    The flow leads to the middle of that time, and the rate on a tube covers both halves.
    """
    count = len(model.ranges)
    middle, half = centred(earliest, latest)
    step = flow(model, box, np.zeros(count), middle)
    around, moved = box.copy(), remainder(step, box)
    for i in range(count):
        around[i, 0], around[i, 1] = step.box[i, 0], step.box[i, 1]
    if half > 0.0:
        around = tube(model, around, -half, half)
        rates = spans(model.tape, around)
        for i in range(count):
            drift = times_up(half, magnitude(rates[i, 0], rates[i, 1]))
            moved[i, 0], moved[i, 1] = down(moved[i, 0] - drift), up(moved[i, 1] + drift)
    values, slopes, rest = in_states(outputs, around, count)
    matrix, rest = compose(slopes, rest, step.matrix, moved, box[:count])
    return values, matrix, rest
