"""The `tight` estimator: a zonotope filter, intersected with an interval observer."""

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.model.flow import Step
from nnmon_ros.model.steps import enclose
from nnmon_ros.observer.estimate import Correction, Estimate, Readings
from nnmon_ros.observer.interval import observe_step
from nnmon_ros.observer.outliers import (
    OUTPUT,
    admit,
    budget_table,
    carry,
    nothing_carried,
    vote,
    without,
)
from nnmon_ros.observer.sensing import Sensing
from nnmon_ros.sets.interval import (
    INF,
    TINY,
    VAST,
    Array,
    Flags,
    down,
    intersect,
    narrowed,
    scale,
    up,
)
from nnmon_ros.sets.jit import inner_kernel, kernel
from nnmon_ros.sets.zonotope import Order, cut, from_box, reconcile, transform, widened

_PASSES = 60  # at most, over one cycle's readings
_WIDE = 1e4


@inner_kernel
def _contract(box: Array, normal: Array, low: float, high: float) -> bool:
    """Shrink a box, in place, to its part with low ≤ normal·x ≤ high. False if there is none."""
    for j in range(len(box)):
        if normal[j] != 0.0:
            least, most = low, high
            for k in range(len(box)):
                if k != j and normal[k] != 0.0:
                    small, large = scale(normal[k], box[k, 0], box[k, 1])
                    least, most = down(least - large), up(most - small)
            first, second = least / normal[j], most / normal[j]
            least, most = down(min(first, second)) - TINY, up(max(first, second)) + TINY
            if least > box[j, 1] or most < box[j, 0]:
                return False
            box[j, 0], box[j, 1] = max(box[j, 0], least), min(box[j, 1], most)
    return True


@kernel
def _correct(
    prior: Array, box: Array, zonotope: Array, matrix: Array, strips: Array, order: Order
) -> tuple[Array, Array, bool, bool]:
    """Cut a set by strips. Also says whether any is left, and whether another pass would pay."""
    count, columns = zonotope.shape
    work, slack = widened(zonotope, count, columns + len(strips)), np.zeros(count)
    result, meet = box.copy(), True
    for sweep in range(2):
        for i in range(len(strips)):
            if strips[i, 1] - strips[i, 0] < INF:
                meet &= _contract(result, matrix[i], strips[i, 0], strips[i, 1])
                if sweep == 0:
                    meet &= cut(work, slack, columns + i, matrix[i], strips[i, 0], strips[i, 1])
    result, work, overlap = reconcile(result, work, slack, order)
    # A wide set has large errors of rounding and linearisation, which a narrower one would not.
    again = False
    for j in range(count):
        before, after = prior[j, 1] - prior[j, 0], result[j, 1] - result[j, 0]
        again |= after < (0.7 if before > _WIDE else 0.001) * before
    return result, work, meet and overlap, again


@kernel
def propagate(
    step: Step, box: Array, zonotope: Array, limit: Array, order: Order
) -> tuple[Array, Array]:
    """Enclose a step from the box of all variables, whose first rows are in the zonotope."""
    moved, slack = transform(step.matrix, step.offset, box, zonotope, step.generators)
    result, moved, _ = reconcile(limit, moved, slack, order)
    return result, moved


class ZonotopeFilter:
    """Needs no gain, and takes any subset of the outputs. It keeps no state of its own."""

    def __init__(self, config: Config) -> None:
        self._plant, self._gain = config.plant, config.gain
        self._outputs = config.plant.outputs.whole.tape
        self._headings = [(k, j) for k, j in enumerate(config.plant.headings) if j is not None]
        self._turns_count = ~config.constraints.rows.periodic  # to some constraint
        self._nonlinear = bool(config.plant.outputs.whole.texts)
        self.sensing = Sensing(config)
        self._budgets = budget_table([output.outliers for output in config.outputs])
        self._doubtful = self._budgets[:, OUTPUT].tolist()
        measured = config.plant.outputs.linear[:, config.plant.layout.x]
        mixed = measured[np.count_nonzero(measured, axis=1) > 1]
        self.order = Order(16 + 5 * len(config.plant.ranges), np.ascontiguousarray(mixed))

    def _estimate(self, box: Array, zonotope: Array, inputs: Array) -> Estimate:
        return Estimate(
            box, zonotope, enclose(self._outputs, np.concatenate((box, inputs)), zonotope)
        )

    def start(self, box: Array, inputs: Array) -> Estimate:
        """Return the estimate that knows only a box."""
        return self._estimate(box, from_box(box), inputs)

    def forget(self, estimate: Estimate, states: Flags, inputs: Array) -> Estimate:
        """Restart some states from their ranges."""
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
        box = np.concatenate((estimate.box, inputs))
        step = self._plant.step(box, duration)
        limit = step.box
        if self._gain is not None and estimate.strips:
            limit = narrowed(limit, observe_step(step, *estimate.strips, self._gain, box))
        after, zonotope = propagate(step, box, estimate.zonotope, limit, self.order)
        return Estimate(
            after,
            zonotope,
            enclose(self._outputs, np.concatenate((after, inputs)), zonotope),
            changes=self.sensing.changes(estimate, box, step, after),
            since_reset=None if estimate.since_reset is None else estimate.since_reset + duration,
            pole=self._plant.pole(step),
            carried=estimate.carried and carry(estimate.carried, step, box, estimate.zonotope),
        )

    def correct(self, prior: Estimate, readings: Readings) -> Correction:
        """Keep the part of a set that can have given the readings."""
        estimate = self._anchored(prior, readings) if self._headings else prior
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
            box, zonotope, consistent, again = _correct(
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
        variables = np.concatenate((box, readings.inputs))
        outputs = enclose(self._outputs, variables, zonotope)
        pole = self._plant.outputs.whole.pole(variables) if self._nonlinear else None
        outputs = narrowed(outputs, seen)
        estimate = Estimate(
            box,
            zonotope,
            outputs,
            (matrix, strips),
            prior.changes,
            prior.since_reset,
            pole,
            carried,
        )
        return Correction(estimate, failed, consistent and not failed.any(), dropped)

    def _anchored(self, estimate: Estimate, readings: Readings) -> Estimate:
        """Where a heading could be on several turns, choose one: to the model they are alike."""
        for output, state in self._headings:
            low, high = readings.truths[output]
            least, most = estimate.outputs[output]
            if high - low < 1.0 and most - least > (VAST if self._turns_count[state] else TURN - 2):
                seen = self.sensing.strips(estimate, readings)[1][output]
                if seen[1] - seen[0] > TURN:
                    estimate = self._on_turn(estimate, readings, state, (low + high) / 2)
        return estimate

    def _on_turn(
        self, estimate: Estimate, readings: Readings, state: int, angle: float
    ) -> Estimate:
        """Every heading has a twin within half a turn of the reading; keep those."""
        states = np.arange(len(estimate.box)) == state
        estimate = self.forget(estimate, states, readings.inputs)
        box = estimate.box.copy()
        box[state] = angle - 0.5001 * TURN, angle + 0.5001 * TURN
        box, zonotope, _ = reconcile(
            intersect(box, estimate.box), estimate.zonotope, np.zeros(len(box)), self.order
        )
        return self._estimate(box, zonotope, readings.inputs)
