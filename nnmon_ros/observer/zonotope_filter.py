"""The `tight` estimator: a zonotope filter, intersected with an interval observer."""

import math

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.observer.estimate import Correction, Estimate, Readings
from nnmon_ros.observer.outliers import (
    OUTPUT,
    admit,
    budget_table,
    carry,
    nothing_carried,
    vote,
    without,
)
from nnmon_ros.observer.sectors import Angle, angles_of, joined
from nnmon_ros.observer.sensing import Sensing
from nnmon_ros.observer.thinning import thinned
from nnmon_ros.observer.twins import negated_with
from nnmon_ros.observer.updates import cut_by, jumps, moved_on, outputs_of
from nnmon_ros.sets.interval import (
    INF,
    VAST,
    Array,
    Flags,
    Interval,
    hull,
    intersect,
    negated,
    stacked,
    unbounded_box,
)
from nnmon_ros.sets.zonotope import Order, from_box, reconcile

_PASSES = 60  # at most, over one cycle's readings
_NOTHING = np.empty((0, 0))
_JUMPS_PER_STEP = 30  # bare steps of a discrete model, in the time of one of the filter


class ZonotopeFilter:
    """Needs no gain, and takes any subset of the outputs. It keeps no state of its own."""

    def __init__(self, config: Config) -> None:
        self._plant, self._gain = config.plant, _NOTHING if config.gain is None else config.gain
        self._unseen = unbounded_box(len(config.outputs))
        self._outputs = config.plant.outputs.whole.tape
        self._headings = [(k, j) for k, j in enumerate(config.plant.headings) if j is not None]
        checked = config.shield.checked if config.shield else config.constraints
        self._turns_count = ~checked.rows.periodic  # to some constraint
        self._nonlinear = bool(config.plant.outputs.whole.texts)
        self.sensing = Sensing(config)
        self._angles, self._ambiguous = angles_of(config), config.sensors.ambiguous
        self._signed = self._ambiguous & ~config.sensors.wraps
        twins = [(rows, negated_with(config, rows)) for rows in config.sensors.quaternions]
        self._quaternions = [(rows, states) for rows, states in twins if states is not None]
        self._confined = ~config.plant.saturates & (np.abs(config.plant.ranges) < VAST).any(axis=1)
        self._most_jumps = _JUMPS_PER_STEP * max(config.steps_per_period, 8)
        self._unturned = np.diff(config.initial)[:, 0] > VAST  # no `initial` gives the turn
        self._budgets = budget_table([output.outliers for output in config.outputs])
        self._read = np.any(config.plant.outputs.whole.depends[:, config.plant.layout.x], axis=0)
        self._doubtful = self._budgets[:, OUTPUT].tolist()
        measured = config.plant.outputs.linear[:, config.plant.layout.x]
        mixed = measured[np.count_nonzero(measured, axis=1) > 1]
        # An angle that shows only in the motion takes a long memory, which boxing would wipe out.
        limit = 16 + 5 * len(config.plant.ranges)
        slow = any(not angle.gauges.any() for angle in self._angles.values())
        self._thin = 2 * limit if slow else 0
        self.order = Order(3 * limit if slow else limit, np.ascontiguousarray(mixed))

    def _estimate(self, box: Array, zonotope: Array, inputs: Array) -> Estimate:
        outputs = outputs_of(self._outputs, box, zonotope, inputs, self._unseen)
        return Estimate(box, zonotope, outputs)

    def start(self, box: Array, inputs: Array) -> Estimate:
        """Return the estimate that knows only a box."""
        return self._estimate(box, from_box(box), inputs)

    def forget(self, estimate: Estimate, states: Flags, inputs: Array) -> Estimate:
        """Restart some states from their ranges."""
        if estimate.sectors and not states[estimate.sectors.state]:
            parts = [self.forget(part, states, inputs) for part in estimate.sectors.parts]
            return joined(self._angles[estimate.sectors.state], parts, self._ambiguous)
        box = np.where(states[:, None], self._plant.ranges, estimate.box)
        zonotope = np.where(states[:, None], 0.0, estimate.zonotope)
        box, zonotope, _ = reconcile(box, zonotope, np.where(states, INF, 0.0), self.order)
        earlier = INF if estimate.since_reset is None else estimate.since_reset
        since_reset = np.where(self._plant.affected_by(states), 0.0, earlier)
        return self._estimate(box, zonotope, inputs)._replace(
            since_reset=since_reset, carried=estimate.carried and without(estimate.carried, states)
        )

    def predict(self, estimate: Estimate, inputs: Array, duration: float) -> Estimate:
        """Move on by `duration` seconds, with u, w and r in the box `inputs`."""
        if estimate.sectors:
            parts = [self.predict(part, inputs, duration) for part in estimate.sectors.parts]
            return joined(self._angles[estimate.sectors.state], parts, self._ambiguous)
        box = stacked(estimate.box, inputs)
        if not self._plant.continuous and (skipped := round(duration / self._plant.period) - 1):
            return self.predict(self._skip(estimate, box, skipped), inputs, self._plant.period)
        step = self._plant.step(box, duration)
        gain = self._gain if estimate.strips else _NOTHING
        strips = estimate.strips or (_NOTHING, _NOTHING)
        after, zonotope, outputs, escaped = moved_on(
            step, box, estimate.zonotope, self.order, self._outputs, gain, strips
        )
        return Estimate(
            after,
            thinned(zonotope, self._thin) if self._thin else zonotope,
            outputs,
            changes=self.sensing.changes(estimate, box, step, after),
            since_reset=None if estimate.since_reset is None else estimate.since_reset + duration,
            pole=self._plant.pole(step),
            carried=estimate.carried
            and carry(estimate.carried, step, box, estimate.zonotope, self._read),
            escaped=escaped if escaped >= 0 and self._confined[escaped] else None,
        )

    def _skip(self, estimate: Estimate, box: Array, steps: int) -> Estimate:
        """Cross a gap in a discrete model. One that would take too long leaves only the ranges."""
        count = len(estimate.box)
        if steps > self._most_jumps:
            return self.start(self._plant.ranges, box[count:])
        zonotope = jumps(self._plant.model, box, estimate.zonotope, steps, self.order)
        return self._estimate(box[:count], zonotope, box[count:])

    def correct(self, prior: Estimate, readings: Readings) -> Correction:
        """Keep the part of a set that can have given the readings."""
        if prior.sectors:
            angle, parts = self._angles[prior.sectors.state], prior.sectors.parts
            return self._in_sectors(angle, parts, readings)
        result = self._whole(prior, readings)
        for angle in self._angles.values():
            wanted = angle.is_wide(result.estimate.box) and angle.is_watched(readings.truths)
            if wanted and result.consistent and (parts := self._cut(result, angle, readings)):
                return self._in_sectors(angle, parts, readings)._replace(dropped=result.dropped)
        return result

    def _cut(self, result: Correction, angle: Angle, readings: Readings) -> tuple[Estimate, ...]:
        estimate = result.estimate
        if turn := angle.one_turn(estimate.box):
            estimate = self._moved(estimate, angle.state, turn, readings.inputs)
        boxes = angle.cut(estimate.box)
        return tuple(self._within(estimate, box, readings.inputs) for box in boxes)

    def _in_sectors(
        self, angle: Angle, parts: tuple[Estimate, ...], readings: Readings
    ) -> Correction:
        """Drop the sectors that the readings contradict. What is proved is so in all others."""
        results = [self._whole(part, readings) for part in parts]
        results = [result for result in results if result.consistent] or results
        dropped = [result.dropped for result in results if result.dropped is not None]
        return Correction(
            joined(angle, [result.estimate for result in results], self._ambiguous),
            np.logical_and.reduce([result.failed for result in results]),
            results[0].consistent,
            np.logical_and.reduce(dropped) if dropped else None,
        )

    def _whole(self, prior: Estimate, readings: Readings) -> Correction:
        estimate = self._anchored(prior, readings) if self._headings else prior
        for rows, states in self._quaternions:
            estimate = self._on_one_side(estimate, readings, rows, states)
        carried = dropped = None
        if self._doubtful:
            assert readings.serials is not None
            carried = estimate.carried or nothing_carried(self._budgets, len(prior.box))
            carried, fresh = admit(carried, self._budgets, readings.truths, readings.serials)
        matrix, seen, strips, failed = self.sensing.strips(estimate, readings)
        impossible = failed
        for _ in range(_PASSES):
            box, zonotope = estimate.box, estimate.zonotope
            if carried:
                doubted = matrix, strips, impossible
                box, found = vote(carried, self._budgets, fresh, doubted, box, zonotope)
                dropped = found if dropped is None else dropped | found
            box, zonotope, consistent, again = cut_by(
                estimate.box, box, zonotope, matrix, strips, self.order
            )
            if not (consistent and again):
                break
            estimate = estimate._replace(box=box, zonotope=zonotope)
            matrix, seen, strips, impossible = self.sensing.strips(estimate, readings)
        if carried:
            seen[self._doubtful] = -INF, INF
        for moment in readings.moments:
            seen[moment.outputs] = -INF, INF
        outputs = outputs_of(self._outputs, box, zonotope, readings.inputs, seen)
        pole = None
        if self._nonlinear:
            pole = self._plant.outputs.whole.pole(stacked(box, readings.inputs))
        estimate = Estimate(
            box,
            zonotope,
            outputs,
            (matrix, strips),
            estimate.changes,
            prior.since_reset,
            pole,
            carried,
        )
        consistent = consistent and not any(failed.tolist()) and prior.escaped is None
        return Correction(estimate, failed, consistent, dropped)

    def _anchored(self, estimate: Estimate, readings: Readings) -> Estimate:
        """Where a heading could be on several turns, choose one: to the model they are alike.

        If a constraint counts the turns, only the very first reading may choose.
        """
        for output, state in self._headings:
            first = readings.firsts is not None and readings.firsts[output]
            if self._turns_count[state] and not (first and self._unturned[state]):
                continue
            low, high = readings.truths[output]
            least, most = estimate.outputs[output]
            if high - low < 1.0 and most - least > (VAST if self._turns_count[state] else TURN - 2):
                seen = self.sensing.strips(estimate, readings)[1][output]
                if seen[1] - seen[0] > TURN:
                    middle = (low + high) / 2
                    if output in self._doubtful:  # an outlier must not choose the turn
                        middle = 0.0 if most - least > VAST else math.remainder(middle, TURN)
                    turn = middle - 0.5001 * TURN, middle + 0.5001 * TURN
                    estimate = self._moved(estimate, state, turn, readings.inputs)
        return estimate

    def _on_one_side(
        self, estimate: Estimate, readings: Readings, rows: slice, states: Flags
    ) -> Estimate:
        """Where a quaternion could have either sign, choose that of its largest element."""
        truths = readings.truths[rows]
        sizes = np.maximum(truths[:, 0], -truths[:, 1])
        element, seen = int(sizes.argmax()), self.sensing.strips(estimate, readings)[1][rows]
        if not (sizes[element] > 0.0 and seen[element, 0] < 0.0 < seen[element, 1]):
            return estimate
        box = estimate.box.copy()
        box[states] = hull(box[states], negated(box[states]))
        signs = self._plant.outputs.linear[rows][element, : len(box)] * truths[element, 0]
        box[signs > 0.0, 0] = box[signs < 0.0, 1] = 0.0
        return self._twins(estimate, states, box, readings.inputs)

    def _moved(self, estimate: Estimate, state: int, turn: Interval, inputs: Array) -> Estimate:
        """Every heading has a twin in any whole turn; keep those."""
        box = estimate.box.copy()
        box[state] = turn
        return self._twins(estimate, np.arange(len(box)) == state, box, inputs)

    def _twins(self, estimate: Estimate, states: Flags, box: Array, inputs: Array) -> Estimate:
        """Know of some states only that a twin of theirs is in a box."""
        changes = tuple(
            np.where(self._signed[:, None], hull(change, negated(change)), change)
            for change in estimate.changes
        )
        blank = self.forget(estimate, states, inputs)
        return self._within(blank, box, inputs)._replace(
            changes=changes, since_reset=estimate.since_reset
        )

    def _within(self, estimate: Estimate, box: Array, inputs: Array) -> Estimate:
        box, zonotope, _ = reconcile(
            intersect(box, estimate.box), estimate.zonotope, np.zeros(len(box)), self.order
        )
        outputs = self._estimate(box, zonotope, inputs).outputs
        return estimate._replace(box=box, zonotope=zonotope, outputs=outputs)
