"""Relates readings, whenever they were taken, to the state at a cycle's stamp."""

import itertools
import math

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.model.expressions.tape import Tape
from nnmon_ros.model.flow import Step
from nnmon_ros.model.steps import compose, in_states, outputs_around, remainder
from nnmon_ros.observer.estimate import Estimate, Readings
from nnmon_ros.sets.interval import (
    EPS,
    INF,
    Array,
    Flags,
    add,
    affine_box,
    down,
    hull,
    intersect,
    negated,
    stacked,
    unbounded_box,
    up,
)
from nnmon_ros.sets.jit import kernel
from nnmon_ros.sets.zonotope import project

_SLIP = 1e-6  # of a period: a delay this close to a whole number of them is that number


@kernel
def _strips(
    truths: Array, predicted: Array, rest: Array, wraps: Flags
) -> tuple[Array, Array, Flags]:
    """Return the readings on the predicted turn, what they leave for H·x, and which are impossible.

    An angle that fits on several turns becomes the hull of those.
    """
    seen, strips, failed = truths.copy(), truths.copy(), np.empty(len(truths), np.bool_)
    for i in range(len(truths)):
        low, high = truths[i, 0], truths[i, 1]
        if wraps[i] and high - low < INF:
            error = 8 * EPS * (abs(predicted[i, 0]) + abs(predicted[i, 1]) + abs(low) + abs(high))
            first = np.ceil((predicted[i, 0] - high - 2 * error) / TURN)
            last = np.floor((predicted[i, 1] - low + 2 * error) / TURN)
            low, high = down(low + first * TURN - error), up(high + max(first, last) * TURN + error)
        failed[i] = low > predicted[i, 1] or high < predicted[i, 0]
        seen[i, 0], seen[i, 1] = low, high
        strips[i, 0], strips[i, 1] = down(low - rest[i, 1]), up(high - rest[i, 0])
    return seen, strips, failed


@kernel
def _now(
    outputs: Tape, box: Array, zonotope: Array, inputs: Array, known: Array
) -> tuple[Array, Array, Array]:
    """Return range, H and rest for the outputs of a set, which are `known` to be in a box."""
    values, matrix, rest = in_states(outputs, stacked(box, inputs), len(box))
    return intersect(intersect(values, project(matrix, rest, box, zonotope)), known), matrix, rest


def _signed(truths: Array, predicted: Array) -> Array:
    """Return a quaternion with the sign that fits best; if both fit, their hull."""
    both = truths, negated(truths)
    misses = [float(-np.diff(intersect(one, predicted)).min()) for one in both]
    return hull(*both) if max(misses) <= 0.0 else both[misses[1] < misses[0]]


class Sensing:
    """Encloses the outputs as H·x + rest."""

    def __init__(self, config: Config) -> None:
        self._plant = plant = config.plant
        self._tape, self._count = plant.outputs.whole.tape, len(plant.ranges)
        self._wraps, self._quaternions = config.sensors.wraps, config.sensors.quaternions
        self._anything = unbounded_box(len(self._wraps))
        self._reads_references = plant.outputs.whole.depends[:, plant.layout.r]
        self.has_references = bool(self._reads_references.any())
        latency = config.controller.latency if config.controller else None
        oldest = max(output.delay[1] for output in config.outputs) + (latency or (0.0, 0.0))[1]
        self._memory = 0 if plant.continuous else math.ceil(oldest / plant.period - _SLIP)

    def at(
        self, estimate: Estimate, inputs: Array, earliest: float, latest: float
    ) -> tuple[Array, Array, Array]:
        """Return range, H and rest for the outputs at these times, in seconds from now."""
        if not (earliest or (latest and self._plant.continuous)):
            return _now(self._tape, estimate.box, estimate.zonotope, inputs, self._anything)
        box = np.concatenate((estimate.box, inputs))
        if self._plant.continuous:
            if estimate.since_reset is not None and (estimate.since_reset < -earliest).any():
                return self._across_reset(box, estimate.since_reset < -earliest, earliest, latest)
            values, matrix, rest = outputs_around(
                self._plant.model, self._tape, box, earliest, latest
            )
        else:
            values, matrix, rest = in_states(self._tape, box, self._count)
            change = negated(self._change(estimate, -latest, -earliest))
            if self.has_references:  # the changes are those of the state alone
                given = inputs[self._plant.layout.given]
                change[self._reads_references @ (given[:, 0] < given[:, 1])] = -INF, INF
            values, rest = add(values, change), add(rest, change)
        return (
            intersect(values, project(matrix, rest, estimate.box, estimate.zonotope)),
            matrix,
            rest,
        )

    def _across_reset(
        self, box: Array, reset: Flags, earliest: float, latest: float
    ) -> tuple[Array, Array, Array]:
        """Before its reset, a state may have been anywhere in its range."""
        plant, count = self._plant, self._count
        values, matrix, rest = outputs_around(plant.model, self._tape, box, earliest, latest)
        anywhere, _, _ = in_states(self._tape, np.concatenate((plant.ranges, box[count:])), count)
        blind = plant.outputs.whole.depends[:, plant.layout.x] @ reset
        matrix[blind] = 0.0
        values[blind] = rest[blind] = anywhere[blind]
        return values, matrix, rest

    def _change(self, estimate: Estimate, youngest: float, oldest: float) -> Array:
        """Enclose h(now) − h(a tick that is between these ages)."""
        first = math.floor(max(youngest, 0.0) / self._plant.period + _SLIP)
        last = math.ceil(oldest / self._plant.period - _SLIP)
        if last > len(estimate.changes):
            return unbounded_box(len(self._wraps))
        start = np.zeros((len(self._wraps), 2))
        sums = list(itertools.accumulate(estimate.changes[:last], add, initial=start))
        result = sums[last]
        for total in sums[first:last]:
            result = hull(result, total)
        return result

    def changes(
        self, estimate: Estimate, box: Array, step: Step, after: Array
    ) -> tuple[Array, ...]:
        """Return `Estimate.changes` after a step from `box`. A discrete model has no way back."""
        if not self._memory:
            return ()
        count = self._count
        _, old, old_rest = in_states(self._tape, box, count)
        _, new, new_rest = in_states(self._tape, np.concatenate((after, box[count:])), count)
        matrix, rest = compose(
            np.hstack((new, -old)),
            add(new_rest, negated(old_rest)),
            np.vstack((step.matrix[:, :count], np.eye(count))),
            np.vstack((remainder(step, box), np.zeros((count, 2)))),
            estimate.box,
        )
        return (affine_box(matrix, estimate.box, rest), *estimate.changes)[: self._memory]

    def strips(self, estimate: Estimate, readings: Readings) -> tuple[Array, Array, Array, Flags]:
        """Return H, the readings unwrapped, what they leave for H·x, and which are impossible."""
        predicted, matrix, rest = self.predicted(estimate, readings)
        return matrix, *_strips(
            self.signed(readings.truths, predicted), predicted, rest, self._wraps
        )

    def signed(self, truths: Array, predicted: Array) -> Array:
        """Give each quaternion the sign that fits a prediction."""
        truths = truths.copy() if self._quaternions else truths
        for quaternion in self._quaternions:
            truths[quaternion] = _signed(truths[quaternion], predicted[quaternion])
        return truths

    def predicted(self, estimate: Estimate, readings: Readings) -> tuple[Array, Array, Array]:
        """As `at`, for the times of a cycle's readings."""
        known = self._anything if readings.moments or self.has_references else estimate.outputs
        predicted, matrix, rest = _now(
            self._tape, estimate.box, estimate.zonotope, readings.inputs, known
        )
        for rows, earliest, latest, inputs in readings.moments:
            then = self.at(estimate, inputs, earliest, latest)
            predicted[rows], matrix[rows], rest[rows] = (part[rows] for part in then)
        return predicted, matrix, rest
