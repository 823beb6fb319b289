"""Builds a cycle's observation from the buffer."""

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.tape import spans
from nnmon_ros.model.sensors import truths_of
from nnmon_ros.monitor.inputs.buffer import COUNT, INTERVAL, JITTERS, Buffer, take
from nnmon_ros.monitor.inputs.observation import Observation, Timing
from nnmon_ros.monitor.inputs.past import Past, queries_of
from nnmon_ros.monitor.inputs.sample import SECOND, Span
from nnmon_ros.monitor.inputs.serials import Serials
from nnmon_ros.monitor.inputs.silence import Roll
from nnmon_ros.sets.interval import INF, Array, Flags, Interval, hull, point_box, unbounded_box


class Assembly:
    """Knows the samples of one unbroken run, and nothing of the state."""

    def __init__(self, config: Config, buffer: Buffer, restart: bool) -> None:
        self._config, self._layout, self._buffer = config, config.plant.layout, buffer
        layout, controller = self._layout, config.controller
        self._queries, self._roll = queries_of(config), Roll(config, buffer)
        self._outputs, self._tested = len(layout.outputs), len(layout.outputs + layout.commands)
        self._serials = Serials(config, buffer)
        self._blank = unbounded_box(layout.size)
        self._condition = controller.active if controller else None
        read = controller.reads if controller else ()
        self._slow = [k for k in read if config.inputs[k].timeout > 4 * config.period]
        self._restart, self._has_commands = restart, False
        self.last: Observation | None = None
        self.amended = False  # see `Observation`

    def observe(self, tick: int, stamp: int) -> Observation:
        """Use up the samples for a tick."""
        layout, buffer, last = self._layout, self._buffer, self.last
        values, offsets, absence, worst, off_tick = take(buffer, tick, not layout.states)
        values, offsets = values[: self._tested], offsets[: self._tested]
        past = Past(buffer, self._queries, tick)
        step = ahead = now = past.inputs(Span(tick, tick + buffer.period))
        if off_tick:
            step = now = past.around(offsets[: self._outputs].min(), offsets[: self._outputs].max())
        duration = self._config.period if last else 0.0
        if last:
            if abs(tick - last.tick - buffer.period) > 1:
                duration, buffer.meta[:, JITTERS] = (tick - last.tick) / SECOND, 1
            step = past.inputs(Span(last.tick, tick))

        variables = self._blank.copy()
        variables[layout.x.stop : layout.plant_size] = now.box
        variables[layout.previous_r] = step.box[layout.given]
        if last and self._config.resets:  # a late change is a change too
            variables[layout.previous_r] = hull(step.box[layout.given], last.variables[layout.r])
        variables[layout.y] = point_box(values[: self._outputs])
        truths = truths_of(variables[layout.y], self._config.sensors.noise)
        invalid, resets = self._conditions(variables, truths)
        shifts = offsets if off_tick else None
        observation = Observation(
            *(tick, stamp, values, truths, variables, step, now, ahead, past),
            *(duration, shifts, invalid, resets, self._is_active(variables, past, shifts)),
            *(self.amended, self._restart and not last, self._timing(values, shifts)),
            serials=self._serials.after(values),
        )
        self.last = self._roll.call(observation, absence, worst)
        self.amended &= not last
        return self.last

    def _timing(self, values: Array, offsets: Array | None) -> Timing:
        if not self._has_commands:
            self._has_commands = bool(self._buffer.meta[self._outputs : self._tested, COUNT].any())
        return Timing(self._latency(values, offsets), self._has_commands)

    def _latency(self, values: Array, offsets: Array | None) -> Interval:
        controller, period = self._config.controller, self._config.period
        if controller and controller.latency:
            return controller.latency
        if self._slow:  # between a slow sensor's samples, the controller holds the last
            interval = self._buffer.meta[self._slow, INTERVAL].max() / SECOND
            if interval > 1.4 * period:
                return 0.0, float(interval)
        if offsets is None:
            return 0.0, 0.0
        offsets = offsets[~np.isnan(values)]
        alike = not len(offsets) or offsets.min() == offsets.max()
        return 0.0, 0.0 if alike else period

    def _is_active(self, variables: Array, past: Past, offsets: Array | None) -> bool:
        """Say whether the controller has driven since before this cycle's commands were issued."""
        if self._condition is None:
            return True
        if offsets is not None:
            layout, variables = self._layout, variables.copy()
            since = past.around(offsets.min() - self._config.period, offsets.max())
            variables[layout.r] = since.box[layout.given]
        return bool(spans(self._condition.tape, variables)[0, 0] > 0.5)

    def _conditions(self, variables: Array, truths: Array) -> tuple[Flags | None, Flags | None]:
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
                spreads = inside_step and config.plant.continuous
                resets = config.plant.affected_by(perhaps) if spreads else perhaps.copy()
                # A reading from around the change may be of either side of it.
                reads = config.plant.outputs.whole.depends[:, self._layout.x]
                truths[reads[:, perhaps & ~surely].any(axis=1)] = -INF, INF
        return invalid, resets
