"""Proves or refutes the constraints."""

from dataclasses import dataclass

import numpy as np

from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.model.expressions.overt import envelope_range
from nnmon_ros.model.expressions.tape import Tape
from nnmon_ros.model.sensors import errors_of, readings_of
from nnmon_ros.model.steps import enclose
from nnmon_ros.sets.bundle import Bundle
from nnmon_ros.sets.interval import (
    HUGE,
    INF,
    VAST,
    Array,
    Flags,
    Indices,
    bounded,
    intersect,
    place,
    point_box,
)
from nnmon_ros.sets.jit import kernel


@dataclass(frozen=True, eq=False)
class Rules(Bundle):
    """The constraints, for kernels."""

    direct: Tape
    through_state: Tape
    repeated: Indices
    strict: Flags
    noise: Array
    turning: Flags  # the angles whose turn matters
    first_output: int  # in the layout


@kernel
def with_errors(variables: Array, first: int, truths: Array, noise: Array, free: Flags) -> Array:
    """Return the variables for a function `through_state`. A `free` reading may be anything."""
    result, errors = bounded(variables), bounded(errors_of(truths, noise))
    for k in range(len(truths)):
        result[first + k, 0] = -2 * HUGE if free[k] else errors[k, 0]
        result[first + k, 1] = 2 * HUGE if free[k] else errors[k, 1]
    return result


@kernel
def with_readings(
    variables: Array, first: int, truths: Array, noise: Array, turning: Flags
) -> Array:
    """Return the variables with every reading that the noise allows."""
    result, readings = variables.copy(), readings_of(truths, noise)
    for k in range(len(truths)):
        result[first + k, 0] = -TURN if turning[k] else readings[k, 0]
        result[first + k, 1] = TURN if turning[k] else readings[k, 1]
    return result


@kernel
def verdicts_of(rules: Rules, variables: Array, zonotope: Array, truths: Array) -> Array:
    """Return a row per constraint: 1 if proved, −1 if refuted, else 0; and its least slack.

    The first variables lie in the zonotope too, and h(x) in `truths`.
    """
    first, noise, turning = rules.first_output, rules.noise, rules.turning
    direct = with_readings(variables, first, truths, noise, turning)
    rows = envelope_range(rules.direct, direct, rules.repeated)
    if len(zonotope):
        through = with_errors(variables, first, truths, noise, turning)
        rows = intersect(rows, enclose(rules.through_state, through, zonotope))
    result = np.empty((len(rows) // 3, 2))
    for i in range(len(result)):
        holds, fails, margin = True, False, INF
        for k in range(3 * i, 3 * i + 2):
            holds &= rows[k, 0] > 0.0 or (rows[k, 0] == 0.0 and not rules.strict[k])
            fails |= rows[k, 1] < 0.0 or (rows[k, 1] == 0.0 and rules.strict[k])
            margin = min(margin, rows[k, 0])
        if rows[3 * i + 2, 1] < 0.5:  # waived
            holds, fails, margin = True, False, INF
        fails &= rows[3 * i + 2, 0] > 0.5
        result[i, 0] = 0.0 if holds == fails else 1.0 if holds else -1.0
        result[i, 1] = margin if margin > -VAST else -INF
    return result


@kernel
def verdicts_at(
    rules: Rules, variables: Array, state: tuple[Array, Array, Array], commands: Array
) -> Array:
    """As `verdicts_of`, for an estimate's box, zonotope and outputs. NaN is any command."""
    (box, zonotope, truths), variables = state, variables.copy()
    place(variables, 0, box)
    place(variables, len(box), point_box(commands))
    return verdicts_of(rules, variables, zonotope, truths)
