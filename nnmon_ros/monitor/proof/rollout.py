"""Pushes a state set through the plant and a controller: for look-ahead, shield and `verify`."""

import functools
import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.config.schema import Constraints
from nnmon_ros.model.controller import Controller, OfReadings
from nnmon_ros.model.expressions.compiler import Compiler
from nnmon_ros.monitor.command.forecast import may_drop_out
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.estimation.culprits import Culprit
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.sample import Span, nanoseconds
from nnmon_ros.monitor.inputs.timing import Timing
from nnmon_ros.monitor.proof.kernels.cloud import Cloud
from nnmon_ros.monitor.proof.kernels.law import Law, issue
from nnmon_ros.monitor.proof.kernels.loop import Loop, check, roll
from nnmon_ros.monitor.proof.kernels.plan import Schedule
from nnmon_ros.monitor.proof.kernels.rules import Rules
from nnmon_ros.monitor.proof.schedule import schedule_of, shortened
from nnmon_ros.network.graph import Layer, Network
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import (
    HUGE,
    INF,
    Array,
    Flags,
    Indices,
    bounded,
    covers,
    hull,
    make_box,
    stacked,
)
from nnmon_ros.sets.jit import kernel
from nnmon_ros.sets.zonotope import Order, from_box, transform, widened, with_slack

_BATCH_WORK = 25_000
_FAR = 0.2  # seconds to the deadline, beyond which batches grow
# It is never run, but a kernel needs one of its type.
_NO_NETWORK = Network(1, (Layer(np.eye(1), np.zeros(1), 0),), np.dtype(np.float64), np.copy).packed


class Start(NamedTuple):
    """Where a rollout begins."""

    estimate: Estimate
    observation: Observation
    missed: Missed
    timing: Timing
    commands: Array | None  # this cycle's; None if the controller has still to compute them
    raw: Array  # the network's outputs behind them, or behind the last ones
    doubt: Culprit | None = None  # what may be faulty
    idle: Array | None = None  # if the loop has no past: what acts until its first command does


class Outcome(NamedTuple):
    """What a rollout has proved."""

    proved: Indices  # see `roll`
    tube: Array  # the states' boxes, period by period
    cut: bool  # whether the deadline ended it
    slack: float  # the least by which a constraint was proved; below 0, by which it was not


def rules_of(config: Config, constraints: Constraints) -> Rules:
    """Pack the constraints."""
    rows, layout = constraints.rows, config.plant.layout
    ambiguous = config.sensors.ambiguous & bool(layout.states)
    return Rules(
        rows.direct.tape,
        rows.through_state.tape,
        rows.direct.repeated,
        constraints.strict,
        config.sensors.noise,
        ambiguous & ~rows.periodic[layout.y],
        layout.y.start,
    )


def law_of(config: Config, controller: Controller | OfReadings | None, noise: Array | None) -> Law:
    """Pack a controller, or a law without a network. With neither, commands are anything.

    `noise` is what may be added to such a law.
    """
    layout, limits = config.plant.layout, config.limits
    if isinstance(controller, Controller):
        inputs, net, commands = controller.inputs, controller.network.packed, controller.commands
        parts = inputs.direct.tape, True, net, commands.tape, controller.noise
        periodic = inputs.periodic[layout.y]
    else:
        zero = Compiler(layout.size).pack([{}] * len(limits))
        tape = (controller.direct if controller else zero).tape
        parts = tape, False, _NO_NETWORK, tape, limits if noise is None else noise
        periodic = controller.periodic[layout.y] if controller else config.sensors.ambiguous
    sensing = config.plant.outputs.whole.tape, config.sensors.noise
    turning = config.sensors.ambiguous & ~periodic
    return Law(*parts, limits, turning, *sensing, layout.y.start, layout.previous_u.start)


@kernel
def _stacked(estimate: Cloud, boxes: Array) -> Cloud:
    """Append rows that are only known as boxes."""
    (rows, columns), loose = estimate.zonotope.shape, from_box(boxes)
    box = stacked(estimate.box, boxes)
    zonotope = widened(estimate.zonotope, len(box), columns + len(boxes))
    for i in range(len(boxes)):
        zonotope[rows + i, 0], zonotope[rows + i, columns + i] = loose[i, 0], loose[i, i + 1]
    return Cloud(box, zonotope)


def _or_held(cloud: Cloud, first: int, issued: Array) -> Cloud:
    """Let the newest slot, from the row `first`, also be the last one. Updates `issued`."""
    issued[0], count = hull(issued[0], issued[1]), issued.shape[1] // 2
    rows, columns = slice(first, first + count), cloud.zonotope.shape[1]
    box, zonotope = cloud.box.copy(), np.pad(cloud.zonotope, ((0, 0), (0, count)))
    box[rows], zonotope[rows], loose = issued[0, :count], 0.0, from_box(issued[0, :count])
    zonotope[rows, 0], zonotope[rows, columns:] = loose[:, 0], loose[:, 1:]
    return Cloud(box, zonotope)


class Rollout:
    """Assumes constant references, no resets, and timing no worse than it has been."""

    def __init__(
        self,
        config: Config,
        zonotopes: ZonotopeFilter,
        rules: Rules,
        controller: Controller | OfReadings | None,
        thorough: bool = False,
        pieces: int = 1,
        noise: Array | None = None,
    ) -> None:
        """A `thorough` one proves all constraints or none, between the ticks too.

        It also assumes no `range` but those that saturate. A rule beyond the constraints is a goal.
        """
        self._config, self._layout, self._filter = config, config.plant.layout, zonotopes
        self._law, self._thorough, self._pieces = (
            law_of(config, controller, noise),
            thorough,
            pieces,
        )
        self._rules, self._model = replace(rules, repeated=rules.repeated[:0]), config.plant.model
        if thorough:
            stops = config.plant.saturates[:, None]
            self._model = replace(
                self._model, ranges=np.where(stops, config.plant.ranges, (-HUGE, HUGE))
            )
        inputs = controller.inputs if isinstance(controller, Controller) else controller
        depends = inputs.direct.depends[:, self._layout.y] if inputs else np.zeros((0, 0))
        self._reads = np.flatnonzero(depends.any(axis=0)).tolist()
        self._loop = functools.lru_cache(maxsize=8)(self._plan)
        # Periods between two looks at the clock; fewer for a large network or plant.
        size = len(self._law.net.weights) + 100 * len(self._layout.states)
        self._batch = max(_BATCH_WORK // size // (1 + 3 * config.plant.continuous), 1)

    def _plan(self, timing: Timing) -> Loop:
        config, order = self._config, self._filter.order
        plan = schedule_of(config, timing, self._reads, self._pieces)
        slots = plan.acting.shape[2] - (len(plan.lengths) == 1)  # else the oldest is gone by then
        more = slots * len(config.commands) + plan.most_lag * len(plan.queued)
        watched = np.pad(order.watched, ((0, 0), (0, more + len(config.commands))))
        resting = Missed.none(config).resting
        return Loop(
            *(self._model, config.plant.continuous, self._law, plan, self._rules),
            Order(order.limit + 2 * int(more), watched),
            resting if timing.lossy else make_box([(INF, -INF)] * len(resting)),
            self._thorough or timing.drifts,
            self._thorough,
            len(self._rules.strict) > 3 * len(config.constraints.names),
        )

    def run(self, start: Start, proved: Indices, periods: float, deadline: float) -> Outcome:
        """Go on for at most so many periods. `proved` has what is known already.

        For a continuous model the last period may be a part of one. It counts as one in `proved`.
        """
        loop, variables = self._loop(start.timing), bounded(start.observation.variables)
        plan, layout, proved = loop.plan, self._layout, proved.copy()
        if start.doubt and start.doubt.inputs is not None:
            inputs = slice(layout.x.stop, layout.plant_size)
            variables[inputs] = start.doubt.allowing(variables[inputs])
            loop = replace(loop, resting=hull(loop.resting, start.doubt.inputs[: len(start.raw)]))
        free = early_free = self._free(variables, start.doubt)
        early, now = 0, variables[layout.r].copy()
        if plan.reach:  # the first commands come from readings and references of the past
            variables[layout.r] = hull(
                now, start.observation.past.around(-plan.reach, 0.0).box[layout.given]
            )
            early_free = self._free(variables, start.doubt) | self._before_reset(start, plan)
            if not covers(now, variables[layout.r]) or (early_free != free).any():
                early = math.ceil(plan.reach / self._config.period + 1e-6)
        issued = self._issued(start, plan)
        cloud = self._cloud(start, plan, issued)
        unheard = opening = 0
        if start.idle is not None:  # a controller's memory is zero at first
            issued[0, : len(start.idle)] = hull(start.idle, np.zeros_like(start.idle))
            unheard = self._unheard(start.timing, plan)
            opening = max(unheard, 1)
            loop = replace(loop, plan=replace(plan, handover=plan.handover + unheard))
        if start.commands is None:
            cloud = issue(loop.law, loop.model, plan, early_free, variables, issued, cloud)
        tube, whole = np.empty((math.ceil(periods), len(layout.states), 2)), math.floor(periods)
        done, ended, slack = 0, False, INF
        while not ended:
            if done < opening:
                cloud = _or_held(cloud, len(layout.states), issued) if unheard else cloud
                holds = np.ones(len(proved) - loop.has_goal, np.bool_)
                known = cloud.zonotope[: len(layout.states) + len(start.raw)]
                slack = min(slack, check(loop, variables, known, issued, holds))
                if not holds.all():
                    proved[np.flatnonzero(~holds)] = done - 1
                    break
            if done == len(tube):
                break
            if (left := deadline - time.monotonic()) < 0:
                return Outcome(proved, tube[:done], True, slack)
            if done >= early:
                variables[layout.r], early_free = now, free
            end = min(early, whole) if done < early else whole
            end = int(min(end, done + self._batch * max(left / _FAR, 1)))
            if done == whole:
                loop = replace(loop, plan=shortened(loop.plan, periods - whole))
            if done == whole or done < opening:
                end = done + 1
            cloud, done, ended, least = roll(
                loop, early_free, variables, issued, cloud, proved, done, tube[done:end]
            )
            slack = min(slack, least)
        return Outcome(proved, tube[:done], False, slack)

    def _unheard(self, timing: Timing, plan: Schedule) -> int:
        """Count the first ticks at which the controller may lack a reading, and send nothing."""
        if timing.latency[0] or self._config.sensors.delays[self._reads, 0].any():
            return max(math.ceil(plan.reach / self._config.period), 1)
        return 0

    def _free(self, variables: Array, doubt: Culprit | None) -> Flags:
        free = may_drop_out(self._config, variables)
        return free if doubt is None else free | doubt.outputs

    def _before_reset(self, start: Start, plan: Schedule) -> Flags:
        since, reads = start.estimate.since_reset, self._config.plant.outputs.whole.depends
        recent = (
            np.zeros(len(self._layout.states), np.bool_) if since is None else since < plan.reach
        )
        return np.asarray(reads[:, self._layout.x] @ recent)

    def _issued(self, start: Start, plan: Schedule) -> Array:
        """Return the boxes of the slots so far, as `issue` takes them."""
        count, period = len(start.raw), self._config.period
        past, pending = start.observation.past, start.commands is None
        issued = np.empty((plan.felt.shape[1], 2 * count, 2))
        issued[:, count:], issued[0, count:] = (-HUGE, HUGE), bounded(start.raw)
        if start.idle is not None:
            issued[:, :count] = start.idle
            return issued
        if start.commands is not None:
            issued[0, :count] = start.commands
        for slot in range(1 - pending, len(issued) - 1):
            anchor = past.tick + nanoseconds(plan.anchor - (slot + 1 + pending) * period)
            span = Span(
                anchor + plan.steady * nanoseconds(plan.spread), anchor + nanoseconds(period)
            )
            issued[slot, :count] = start.missed.filled(past.inputs(span, delayed=False))[:count]
        issued[-1] = issued[-2]  # it drops out before it is read
        return issued

    def _cloud(self, start: Start, plan: Schedule, issued: Array) -> Cloud:
        estimate, count, pending = start.estimate, len(start.raw), start.commands is None
        slots = issued[: plan.acting.shape[2] - pending, :count].reshape(-1, 2)
        cloud = _stacked(Cloud(estimate.box, estimate.zonotope), np.ascontiguousarray(slots))
        entries = []
        for age in range(1 + pending, plan.most_lag + 1 + pending):
            times, found = plan.windows + plan.anchor - age * self._config.period, {}
            if start.idle is not None:
                times = np.zeros_like(times)
            for k in plan.queued:
                if (group := plan.group[k]) not in found:
                    window = np.where(abs(times[group]) > 1e-12, times[group], 0.0).tolist()
                    inputs = start.missed.around(start.observation.past, *window)
                    inputs = start.doubt.allowing(inputs) if start.doubt else inputs
                    found[group] = self._filter.sensing.at(estimate, inputs, *window)
                entries.append([part[k] for part in found[group]])
        if not entries:
            return cloud
        values, matrix, rest = map(np.array, zip(*entries, strict=True))
        states = cloud.zonotope[: len(estimate.box)]
        rows, radii = transform(
            matrix, bounded(rest), estimate.box, states, np.empty((len(rest), 0))
        )
        rows = with_slack(rows, radii)
        zonotope = np.vstack((widened(cloud.zonotope, len(cloud.box), rows.shape[1]), rows))
        return Cloud(np.vstack((cloud.box, bounded(values))), zonotope)
