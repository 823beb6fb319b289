"""Builds a cycle's observation from the buffer."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.tape import spans
from nnmon_ros.model.sensors import truths_of
from nnmon_ros.monitor.inputs.buffer import JITTERS, SILENT, Buffer, take
from nnmon_ros.monitor.inputs.conflicts import Dispute
from nnmon_ros.monitor.inputs.extremes import Extremes, with_extremes
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.past import Past, queries_of
from nnmon_ros.monitor.inputs.sample import SAME_INSTANT, SECOND, Span
from nnmon_ros.monitor.inputs.serials import Serials
from nnmon_ros.monitor.inputs.silence import Roll
from nnmon_ros.monitor.inputs.timing import History
from nnmon_ros.sets.bundle import Bundle
from nnmon_ros.sets.interval import INF, Array, Flags, hull, place, point_box
from nnmon_ros.sets.jit import kernel


@dataclass(frozen=True, eq=False)
class _Places(Bundle):
    """The layout's size and where its groups begin, and the sensors' noise."""

    size: int
    u: int
    r: int
    y: int
    previous_r: int
    noise: Array


@kernel
def _variables(places: _Places, now: Array, step: Array, values: Array) -> tuple[Array, Array]:
    """Return `Observation.variables` and `truths`, from the plant's inputs and the samples."""
    box, readings = np.empty((places.size, 2)), point_box(values[: len(places.noise)])
    for j in range(places.size):
        box[j, 0], box[j, 1] = -INF, INF
    place(box, places.u, now)
    place(box, places.y, readings)
    place(box, places.previous_r, step[places.r - places.u :])
    return box, truths_of(readings, places.noise)


class Assembly:
    """Knows the samples of one unbroken run, and nothing of the state."""

    def __init__(self, config: Config, buffer: Buffer, history: History, restart: bool) -> None:
        self._config, self._layout, self._buffer = config, config.plant.layout, buffer
        layout, controller, self._history = self._layout, config.controller, history
        self._queries, self._roll = queries_of(config), Roll(config, buffer)
        self._outputs, self._tested = len(layout.outputs), len(layout.outputs + layout.commands)
        self._serials = Serials(config, buffer)
        self.extremes = Extremes(config, buffer)
        firsts = layout.u.start, layout.r.start, layout.y.start, layout.previous_r.start
        self._places = _Places(layout.size, *firsts, config.sensors.noise)
        self._condition = controller.active if controller else None
        self._restart = restart
        # The angles that count their turns from their first reading: never again after a restart.
        unread = config.sensors.wraps & (not restart)
        self._unread = unread if unread.any() else None
        buffer.meta[:, JITTERS] = history.jitters
        self.last: Observation | None = None
        self.amended = False  # see `Observation`

    def observe(
        self, tick: int, stamp: int, old: Collection[int] = (), dispute: Dispute | None = None
    ) -> Observation:
        """Use up the samples for a tick. The signals in `old` count as silent."""
        layout, buffer, last = self._layout, self._buffer, self.last
        duration = self._config.period if last else 0.0
        if last and abs((elapsed := tick - last.tick) - buffer.period) > 1:
            duration = elapsed / SECOND
            if abs(math.remainder(duration, self._config.period)) * SECOND > SAME_INSTANT:
                self._history.drifts, buffer.meta[:, JITTERS] = True, 1
        self.extremes.hear(tick)
        taken, shifts, absence, worst, off_tick = take(buffer, tick, not layout.states)
        values, offsets = taken[: self._tested], shifts[: self._tested] if off_tick else None
        extremes = self.extremes.at(tick, values)
        if old:
            absence[list(old)] = worst = SILENT
        past = Past(buffer, self._queries, tick)
        ahead = now = past.inputs(Span(tick, tick + buffer.period))
        if offsets is not None:
            now = past.around(offsets[: self._outputs].min(), offsets[: self._outputs].max())
        step = past.inputs(Span(last.tick, tick)) if last else now

        variables, truths = _variables(self._places, now.box, step.box, taken)
        if last and self._config.resets:  # a late change is a change too
            variables[layout.previous_r] = hull(step.box[layout.given], last.variables[layout.r])
        seen = variables
        if extremes is not None:
            seen = variables.copy()
            seen[layout.y] = with_extremes(variables[layout.y], extremes)
        invalid, resets = self._conditions(seen, truths, duration)
        active = self._is_active(variables, past, offsets)
        if dispute:
            doubted = np.isin(layout.outputs, dispute.contested)
            truths[doubted] = variables[layout.y][doubted] = -INF, INF
            active &= not doubted.any()
        timing = self._history.after(buffer, tick, taken, shifts if off_tick else None, active)
        observation = Observation(
            *(tick, stamp, values, truths, variables, step, now, ahead, past, duration, offsets),
            *(invalid, resets, active, self.amended, self._restart and not last, timing),
            serials=self._serials.after(values),
            extremes=extremes,
            dispute=dispute,
            firsts=None if self._unread is None else self._firsts(self._unread, truths),
        )
        self.last = self._roll.call(observation, absence, worst, seen)
        self.amended &= not last
        return self.last

    def _firsts(self, unread: Flags, truths: Array) -> Flags:
        left = unread & np.isinf(truths[:, 0])
        self._unread = left if left.any() else None
        return unread & ~left

    def _is_active(self, variables: Array, past: Past, offsets: Array | None) -> bool:
        """Say whether the controller has driven since before this cycle's commands were issued."""
        if self._condition is None:
            return True
        if offsets is not None:
            layout, variables = self._layout, variables.copy()
            since = past.around(offsets.min() - self._config.period, offsets.max())
            variables[layout.r] = since.box[layout.given]
        return bool(spans(self._condition.tape, variables)[0, 0] > 0.5)

    def _conditions(
        self, variables: Array, truths: Array, duration: float
    ) -> tuple[Flags | None, Flags | None]:
        """Return the invalid outputs and the restarting states, and blank what cannot be used."""
        config, invalid, resets = self._config, None, None
        if config.validity is not None:
            invalid = spans(config.validity.tape, variables)[:, 0] < 0.5
            truths[invalid] = -INF, INF
        if config.resets is not None:
            surely, perhaps = (spans(config.resets.tape, variables) > 0.5).T
            layout, before = self._layout, variables[self._layout.previous_r]
            inside_step = (before[:, 0] < before[:, 1]).any()
            if inside_step:
                throughout = variables.copy()
                throughout[layout.r] = hull(before, variables[layout.r])
                perhaps = spans(config.resets.tape, throughout)[:, 1] > 0.5
            if perhaps.any():
                spreads = (
                    inside_step and config.plant.continuous
                ) or duration > 1.5 * config.period
                resets = config.plant.affected_by(perhaps) if spreads else perhaps.copy()
                # A reading from around the change may be of either side of it.
                reads = config.plant.outputs.whole.depends[:, self._layout.x]
                truths[reads[:, perhaps & ~surely].any(axis=1)] = -INF, INF
        return invalid, resets
