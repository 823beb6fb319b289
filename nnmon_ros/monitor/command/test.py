"""The command test: can a healthy controller have issued these commands?"""

import math
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.controller import Action
from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.model.sensors import readings_of, truths_of
from nnmon_ros.monitor.command.forecast import Forecast, unless_invalid
from nnmon_ros.monitor.command.memory import Memory, Recall
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.sample import Span
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.sets.interval import (
    Array,
    Flags,
    Interval,
    add,
    hull,
    make_box,
    outside,
    unbounded_box,
)


class Tested(NamedTuple):
    """The result of the command test."""

    bounds: Array  # of the commands as published
    raw: Array  # of the network's outputs
    exact: bool
    expected: Array
    failed: Flags

    @classmethod
    def untested(cls, config: Config) -> "Tested":
        """Return the result without a controller."""
        count, limits = len(config.commands), make_box([c.limits for c in config.commands])
        return cls(
            limits, unbounded_box(count), False, np.full(count, math.nan), np.zeros(count, np.bool_)
        )


class CommandTest:
    """Bounds the controller over all that it can have read."""

    def __init__(self, config: Config, forecast: Forecast) -> None:
        self._config, self._forecast, self._controller = config, forecast, forecast.controller
        self._layout, self._count = config.plant.layout, len(config.outputs)
        self._command_noise = make_box([command.noise for command in config.commands])
        self.recall = Recall(config, self._controller)
        self._any_turning = bool(forecast.turning.any())
        # Whether the samples themselves, and not the state, say best what the controller read.
        shared = self._controller.shared_inputs and config.mode == "tight"
        self._by_sample = shared or not self._layout.states
        # A command fails only if it is impossible with the more generous view too. The paper has
        # no such view, so that its figures stay what they are.
        plain = config.mode == "paper" and not self._controller.remembers
        self._views = (False,) if plain else (False, True)

    def run(
        self,
        memory: Memory,
        estimate: Estimate,
        observation: Observation,
        missed: Missed,
        doubt: bool,
        deadline: float,
    ) -> tuple[Memory, Tested]:
        """Test the commands. `doubt` says that some sensor may be faulty."""
        layout, controller, commands = (
            self._layout,
            self._controller,
            observation.values[self._count :],
        )
        if observation.absences.missing and np.isnan(observation.values).all():
            deadline = 0.0  # the box only grows, and there is nothing to test
        # Without a command, the assumption of zero at first cannot be tested.
        doubt |= controller.remembers and memory.assumed and bool(np.isnan(commands).any())
        earliest, latest = window = self._window(observation)
        for generous in self._views[-1:] if doubt else self._views:
            variables = observation.variables.copy()
            variables[layout.y] = self._readings(estimate, observation, missed, window, generous)
            if generous or observation.offsets is not None or controller.latency:
                acting = observation.past.around(earliest - self._config.period * generous, latest)
                variables[layout.r] = acting.box[layout.given]
            if controller.remembers:
                controller.recall(variables, self.recall.box(memory, observation, generous))
            (bounds, raw), exact = controller.bound(variables, self._forecast.finder, deadline)
            bounds = add(bounds, self._command_noise)
            failed = outside(commands, bounds) & observation.active
            if not failed.any():
                break
        expected = self._expected(memory, observation)
        if controller.remembers:
            possible = Action(bounds, raw)
            memory = self.recall.after(memory, commands, possible, failed, expected.raw, generous)
            if self._config.mode == "tight":
                raw = hull(raw, memory.behind if memory.assumed else memory.box.raw)
        return memory, Tested(bounds, raw, exact, expected.commands, failed)

    def _expected(self, memory: Memory, observation: Observation) -> Action:
        point = observation.variables[:, 1].copy()
        point[self._layout.y] = observation.values[: self._count]
        if self._controller.remembers:
            self._controller.recall(point, memory.point)
        return self._controller.run(point)

    def _window(self, observation: Observation) -> Interval:
        """Return the stamps that the controller's samples can have, in seconds from the tick."""
        youngest, oldest = observation.timing.latency
        if observation.offsets is None:
            return -oldest, -youngest
        issued = observation.offsets[self._count :][~np.isnan(observation.values[self._count :])]
        issued = issued if len(issued) else np.zeros(1)
        return float(issued.min()) - oldest, float(issued.max()) - youngest

    def _readings(
        self,
        estimate: Estimate,
        observation: Observation,
        missed: Missed,
        window: Interval,
        generous: bool,
    ) -> Array:
        """Enclose what the controller read. `generous` allows for a faulty or an older sample."""
        forecast, invalid, turning = self._forecast, observation.invalid, self._forecast.turning
        if not (self._by_sample or generous or self._any_turning):
            return unless_invalid(
                forecast.readings(estimate, window, (missed, observation)), invalid
            )
        sampled, unsure = observation.past.readings(Span.closed(observation.tick, *window))
        if not self._controller.shared_inputs:  # its copies have noise of their own
            noise = self._config.sensors.noise
            sampled = readings_of(truths_of(sampled, noise), noise)
        if self._by_sample and not unsure.any():
            box = sampled.copy()
        else:
            box = forecast.readings(estimate, window, (missed, observation))
            box = hull(box, sampled) if generous else box
            box[turning] = -TURN, TURN
            box = unless_invalid(box, invalid)
            if self._by_sample:
                box[~unsure] = sampled[~unsure]
        if not self._controller.shared_inputs:
            box = unless_invalid(box, invalid)
            if self._any_turning:  # a copy is on the sample's turn, unless near a seam
                seam = np.floor(sampled[:, 0] / math.pi) != np.floor(sampled[:, 1] / math.pi)
                plain = ~(seam | unsure) & (window[0] == window[1])
                box[turning] = np.where(plain[:, None], sampled, (-TURN, TURN))[turning]
        return box
