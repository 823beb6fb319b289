"""The simulated plant, with its actuators and sensors."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError
from nnmon_ros.model.expressions.function import Function
from nnmon_ros.model.expressions.tape import evaluate, spans
from nnmon_ros.model.layout import Layout
from nnmon_ros.sets.interval import EPS, HUGE, Array, Flags, make_box
from nnmon_ros.simulation.flow import Field, flow
from nnmon_ros.simulation.glitches import Glitches
from nnmon_ros.simulation.scenario import Delays, Draws, Gusts, Scenario, Script

INSTANT = 2e-9  # seconds: stamps are whole nanoseconds, so nearer times are the same
FLOW_ERROR = 1e-9  # noise keeps this far inside its range, relative to 1 + |reading|


def holds(condition: Function, layout: Layout, now: Array, before: Array, y: Array | None) -> Flags:
    """Evaluate conditions on the references of this cycle and the last, and on readings."""
    point = np.zeros(layout.size)
    point[layout.r], point[layout.previous_r], point[layout.y] = now, before, 0 if y is None else y
    return evaluate(condition.tape, point) > 0.5


def _bounded(box: Array) -> Flags:
    return (box[:, 0] > -HUGE) & (box[:, 1] < HUGE)


def _middle(box: Array) -> Array:
    """Return the centre of a box; on an unbounded side, the point nearest to zero."""
    centre = np.clip(box, -HUGE, HUGE).mean(axis=1)
    middle: Array = np.where(_bounded(box), centre, np.clip(0.0, box[:, 0], box[:, 1]))
    return middle


class _Actuators:
    """Hold each command from the end of its dead time until the next one, or the timeout."""

    def __init__(self, config: Config, delays: Delays) -> None:
        commands, timeouts = config.commands, {i.name: i.timeout for i in config.inputs}
        self._delays, self._limits = delays, make_box([c.limits for c in commands])
        self._idle = np.array([command.on_timeout or 0.0 for command in commands])
        self._timeouts = np.array(
            [math.inf if c.on_timeout is None else timeouts[c.name] for c in commands]
        )
        self._held, self._expires = self._idle, np.full(len(commands), math.inf)
        self._queue: deque[tuple[Array, Array]] = deque()  # when each value takes effect

    def send(self, time: float, values: Array) -> None:
        when = time + self._delays.next()
        if self._queue:  # no command overtakes another
            when = np.maximum(when, self._queue[-1][0])
        self._queue.append((when, values.copy()))

    def at(self, time: float) -> tuple[Array, float]:
        """Return the values that act at `time`, and when they may next change."""
        time, change = time + INSTANT, math.inf
        for when, values in self._queue:
            due = (when <= time) & ~np.isnan(values)
            self._held = np.where(due, values, self._held)
            self._expires = np.where(due, when + self._timeouts, self._expires)
            change = when.min(initial=change, where=when > time)
        while self._queue and (self._queue[0][0] <= time).all():
            self._queue.popleft()
        acting = np.where(self._expires <= time, self._idle, self._held)
        change = self._expires.min(initial=change, where=self._expires > time)
        return np.minimum(np.maximum(acting, self._limits[:, 0]), self._limits[:, 1]), change


class _Stretch(NamedTuple):
    """A part of the past in which commands and random disturbances were constant."""

    start: float
    point: Array
    held: Array
    before: Array  # the references of the cycle before


class SimulatedPlant:
    """The model, run in floating point from the centre of its initial box. Time starts at 0."""

    def __init__(self, config: Config, scenario: Scenario) -> None:
        plant, layout = config.plant, config.plant.layout
        self._config, self._plant, self._layout = config, plant, layout
        self._random, self._corners = np.random.default_rng(scenario.seed), scenario.corners
        self._read_scripts(scenario)
        tick = None if plant.continuous else config.period
        output_delays, command_delays = (
            Delays(make_box([s.delay for s in signals]), tick, self._random, scenario.corners)
            for signals in (config.outputs, config.commands)
        )
        self._output_delays, self._actuators = output_delays, _Actuators(config, command_delays)
        self._noise = self._draws(make_box([output.noise for output in config.outputs]))
        self._gains = self._draws(make_box([output.relative_noise for output in config.outputs]))
        self._glitches = Glitches(config, scenario.seed)
        self._wraps = np.flatnonzero([output.wraps for output in config.outputs])
        count = len(layout.disturbances)
        self._disturbances = Gusts(plant.disturbances[:count], self._random, self._corners)
        self._constants = self._draws(plant.disturbances[count:]).next()
        self._drawn, self._drawn_at = self._disturbances.next(0.0), 0.0
        self._restarts = self._draws(np.where(_bounded(config.initial)[:, None], config.initial, 0))
        stops = np.where(plant.saturates[:, None], plant.ranges, [-math.inf, math.inf])
        self._field = Field(plant.dynamics.whole.tape, self._inputs.tape, stops)

        latency = config.controller and config.controller.latency
        self._memory = max(o.delay[1] for o in config.outputs) + (latency[1] if latency else 0.0)
        self._past: deque[_Stretch] = deque()
        self._time, self._point = 0.0, np.zeros(layout.plant_size)
        self._usual = np.nan_to_num([reference.value for reference in config.references])
        self._point[layout.x] = self._states.at(0.0, _middle(config.initial))
        self._point[layout.w] = np.concatenate([self._drawn, self._constants])
        self._point[layout.r] = self._before = self._references.at(0.0, self._usual)
        self._check()

    def _draws(self, box: Array) -> Draws:
        return Draws(box, self._random, self._corners)

    def _read_scripts(self, scenario: Scenario) -> None:
        layout, limits = self._layout, [command.limits for command in self._config.commands]
        if scenario.readings and layout.states:
            raise InputError("readings follow from the states here; to change one, add a fault")
        self._states, self._references, self._truths = (
            Script(len(names)).replacing(names, texts, kind)
            for names, texts, kind in (
                (layout.states, scenario.states, "state"),
                (layout.references, scenario.references, "reference"),
                (layout.outputs, scenario.readings, "reading"),
            )
        )
        faults = scenario.faults_of("output")
        self._faults = Script(len(layout.outputs)).adding(layout.outputs, faults, "output fault")
        self._inputs = Script(layout.w.stop - layout.u.start)
        self._inputs.adding(
            layout.commands, scenario.faults_of("actuator"), "actuator fault", limits
        )
        self._inputs.replacing(
            layout.disturbances, scenario.disturbances, "disturbance", len(layout.commands)
        )

    @property
    def state(self) -> Array:
        """The true state."""
        return self._point[self._layout.x].copy()

    @property
    def references(self) -> Array:
        """The references' values. They change only between calls of `advance`."""
        return self._point[self._layout.r].copy()

    def _stretch_at(self, time: float) -> _Stretch | None:
        if time >= self._time - INSTANT or not self._past:
            return None
        return next((s for s in reversed(self._past) if s.start <= time + INSTANT), self._past[0])

    def references_at(self, time: float) -> Array:
        """Return the references of a moment ago."""
        stretch = self._stretch_at(time)
        return stretch.point[self._layout.r].copy() if stretch else self.references

    def _truth_at(self, time: float) -> Array:
        """Return h(x(time)), and as a second row a bound on its error."""
        point, stretch, tape = self._point, self._stretch_at(time), self._plant.outputs.whole.tape
        if stretch and self._plant.continuous and time > stretch.start:
            start = stretch.start
            point = flow(self._field, stretch.point, stretch.held, start, time - start)
        elif stretch:
            point = stretch.point
        truth = self._truths.at(time, evaluate(tape, point))
        error = 4 * EPS * (np.abs(truth) + self._noise.width)
        if self._plant.continuous:
            error += FLOW_ERROR * (1 + np.abs(truth))
        elif self._corners:
            error += np.ptp(spans(tape, np.column_stack([point, point])), axis=1)
        return np.array([truth, error])

    def measure(self, time: float, published: bool = True) -> Array:
        """Return readings stamped `time`: now, or for a controller a moment ago.

        Noise stays inside its range after rounding. What would be from before the start is NaN.
        """
        delays = self._output_delays
        if delays.any:
            moments = np.maximum(time - delays.next(), 0.0)
            truth, error = np.transpose([self._truth_at(t)[:, k] for k, t in enumerate(moments)])
            truth[time + INSTANT < delays.least] = math.nan
        else:
            truth, error = self._truth_at(time)
        readings = truth * (1 + self._gains.next()) + self._noise.next(error)
        readings = self._glitches.spoil(readings) if published else readings
        readings = self._faults.at(time, readings, remember=published)
        for index in self._wraps:
            readings[index] = (readings[index] + math.pi) % math.tau - math.pi
        return self._blank(time, readings)

    def _blank(self, time: float, readings: Array) -> Array:
        """Where a sample does not count it is 0, as from a radar, unless that would count."""
        if self._config.validity is None:
            return readings
        stretch = self._stretch_at(time)
        references = self.references_at(time), stretch.before if stretch else self._before
        valid = holds(self._config.validity, self._layout, *references, readings)
        blanked = np.where(valid, readings, 0.0)
        still = holds(self._config.validity, self._layout, *references, blanked)
        return blanked if (still == valid).all() else readings

    def advance(self, time: float, commands: Array, span: float | None = None) -> None:
        """Send commands at `time` (NaN sends none), and move on by `span`, or by one period.

        A discrete plant always takes one step.
        """
        end = time + (self._config.period if span is None else span)
        self._actuators.send(time, commands)
        if self._plant.continuous:
            switch = time + (end - time) * self._random.random()
            self._move(time, switch)
            self._redraw(switch)
            self._move(switch, end)
        else:
            self._redraw(time)
            self._step(time)
        while len(self._past) > 1 and self._past[1].start < end - self._memory - INSTANT:
            self._past.popleft()
        self._time, self._before = end, self.references
        self._follow_references(round(end, 9))
        self._check()

    def _redraw(self, time: float) -> None:
        held = (time - self._drawn_at) / self._config.period
        self._drawn, self._drawn_at = self._disturbances.next(held), time

    def _begin_stretch(self, time: float) -> tuple[Array, float]:
        """Return the arguments of the input script, and when they may next change."""
        acting, change = self._actuators.at(time)
        values = np.concatenate([acting, self._drawn, self._constants])
        held = self._inputs.arguments(time, values)
        self._point[self._layout.u.start : self._layout.w.stop] = self._inputs.at(time, values)
        self._past.append(_Stretch(time, self._point.copy(), held, self._before))
        return held, change

    def _step(self, time: float) -> None:
        self._begin_stretch(time)
        moved = evaluate(self._field.dynamics, self._point)
        self._point[self._layout.x] = np.clip(moved, *self._field.stops.T)

    def _move(self, time: float, end: float) -> None:
        while time < end:
            held, change = self._begin_stretch(time)
            until = change if change < end - INSTANT else end
            self._point, time = flow(self._field, self._point, held, time, until - time), until

    def _follow_references(self, time: float) -> None:
        layout, config = self._layout, self._config
        self._point[layout.r] = self._references.at(time, self._usual)
        if config.resets is not None:
            due = holds(config.resets, layout, self.references, self._before, None)
            if due.any():
                drawn = np.where(_bounded(config.initial), self._restarts.next(), self.state)
                restarted = self._states.at(time, np.where(due, drawn, self.state))
                self._point[layout.x] = np.where(due, restarted, self.state)

    def _check(self) -> None:
        if not np.isfinite(self._point).all():
            raise InputError(
                f"the simulated state is not finite at {self._time:g} s; shorten the run, or check "
                "the model and the expressions"
            )
