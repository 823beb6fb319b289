"""Integrates a continuous plant in floating point, with the Dormand-Prince pair."""

from typing import NamedTuple

import numpy as np

from nnmon_ros.model.expressions.tape import Tape, evaluate
from nnmon_ros.sets.interval import Array
from nnmon_ros.sets.jit import kernel

TOLERANCE = 1e-13  # per step, relative to 1 + |x|
PATIENCE = 2000  # steps, after which chattering (dry friction, say) is stepped over evenly

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR_WEIGHTS = np.array(
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
)


class Field(NamedTuple):
    """x' = dynamics(x, script(t, held), r), where x stays between its `stops`."""

    dynamics: Tape
    script: Tape  # of (t, held): the commands and the disturbances as they act
    stops: Array


@kernel
def _slope(field: Field, time: float, point: Array, held: Array, slope: Array) -> None:
    """Write the derivative at `point`, whose states are pulled inside their stops."""
    count = len(slope)
    held[0] = time
    inputs = evaluate(field.script, held)
    for j in range(len(inputs)):
        point[count + j] = inputs[j]
    for i in range(count):
        if point[i] < field.stops[i, 0] or point[i] > field.stops[i, 1]:
            point[i] = min(max(point[i], field.stops[i, 0]), field.stops[i, 1])
    rate = evaluate(field.dynamics, point)
    for i in range(count):
        blocked = point[i] == field.stops[i, 0 if rate[i] < 0.0 else 1]
        slope[i] = 0.0 if blocked else rate[i]


@kernel
def flow(field: Field, start: Array, held: Array, time: float, span: float) -> Array:
    """Return the plant's variables `span` seconds after `time`, when they were `start`."""
    count = len(field.stops)
    point, trial, slopes = start.copy(), start.copy(), np.empty((7, count))
    done, step, steps = 0.0, span / 2, 0
    while done < span:
        steps += 1
        least = span * (1e-13 if steps < PATIENCE else 1 / PATIENCE)
        step = min(max(step, least), span / 2, span - done)
        for stage in range(7):
            for i in range(count):
                move = 0.0
                for k in range(stage):
                    move += _WEIGHTS[stage, k] * slopes[k, i]
                trial[i] = point[i] + step * move
            _slope(field, time + done + _NODES[stage] * step, trial, held, slopes[stage])
        excess = 1e-9
        for i in range(count):
            error = 0.0
            for k in range(7):
                error += _ERROR_WEIGHTS[k] * slopes[k, i]
            error = abs(step * error) / (TOLERANCE * (1.0 + abs(point[i])))
            excess = max(excess, error if error < np.inf else 1e9)
        if excess <= 1.0 or step <= least:
            done = span if step == span - done else done + step
            for j in range(len(point)):
                point[j] = trial[j]
        step *= min(max(0.9 * excess**-0.2, 0.1), 5.0)
    return point
