"""What a healthy controller can read and command, by the model alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.controller import Action, Controller
from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.model.expressions.tape import spans
from nnmon_ros.model.sensors import readings_of
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.network.bounds import BUDGET, RangeFinder
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.sensing import Sensing
from nnmon_ros.sets.interval import INF, Array, Flags, Interval, covers, hull, unbounded_box

_WORK_PER_SECOND = 2e8  # of a search for bounds, so that a wide box costs about a period


class Outlook(NamedTuple):
    """Where a healthy controller goes on from after a cycle."""

    estimate: Estimate
    observation: Observation
    raw: Array  # the network's outputs in that cycle
    cache: dict[float, Array]  # of `Forecast.upcoming`, which most cycles never need


def unless_invalid(readings: Array, invalid: Flags | None) -> Array:
    """Let the readings that do not count be anything."""
    return readings if invalid is None else np.where(invalid[:, None], (-INF, INF), readings)


def may_drop_out(config: Config, variables: Array) -> Flags:
    """Say which readings may not count, whatever their value: a sensor can fail at any time."""
    if config.validity is None:
        return np.zeros(len(config.outputs), np.bool_)
    variables = variables.copy()
    variables[config.plant.layout.y] = -INF, INF
    return spans(config.validity.tape, variables)[:, 0] < 0.5


class Forecast:
    """Bounds a controller over the readings that a state allows."""

    def __init__(self, config: Config, controller: Controller, sensing: Sensing) -> None:
        self._config, self.controller, self.sensing = config, controller, sensing
        self._layout = layout = config.plant.layout
        budget = BUDGET if config.mode == "paper" else min(BUDGET, _WORK_PER_SECOND * config.period)
        self.budget = budget
        if controller.carried:
            self.finder = RangeFinder(controller.network, config.method, config.solver, budget)
            self.finder.warm_up()
        # The angles whose turn matters, and the quaternions whose sign does.
        periodic = controller.inputs.periodic[layout.y] & controller.carried
        self.turning = config.sensors.ambiguous & ~periodic
        self.glitching = np.array([bool(output.outliers) for output in config.outputs])

    def readings(
        self, estimate: Estimate, stamps: Interval, acting: Callable[[float, float], Array]
    ) -> Array:
        """Enclose the readings with these stamps, given the inputs up to any two times."""
        if not self._layout.states:
            return unbounded_box(len(self.turning))
        truths = estimate.outputs
        for (shortest, longest), rows in self._config.sensors.groups.items():
            first, last = stamps[0] - longest, stamps[1] - shortest
            if first or last:
                then = self.sensing.at(estimate, acting(first, last), first, last)[0]
                truths = np.where(rows[:, None], then, truths)
        return readings_of(truths, self._config.sensors.noise)

    def upcoming(self, outlook: Outlook, missed: Missed, span: float) -> Array:
        """Enclose the commands that are issued in the `span` seconds after a cycle."""
        estimate, observation, raw, cache = outlook
        if not (self._config.plant.continuous and self._layout.states and self.controller.carried):
            return self.controller.issued(raw)
        if span not in cache:
            reach = observation.timing.latency[1] + self._config.sensors.delays.max()
            # Commands that are issued later than the cycle's tick are covered by the guess.
            inputs = missed.filled(observation.past.around(-reach, span))
            found = self.possible(estimate, observation, inputs, raw, span)
            cache[span] = self.controller.issued(hull(raw, found))
        return cache[span]

    def possible(
        self, estimate: Estimate, observation: Observation, inputs: Array, raw: Array, span: float
    ) -> Array:
        """Bound the network's outputs for commands issued up to `span` seconds after an estimate.

        `inputs` has driven the plant so far, and the last outputs were in `raw`. The new commands
        move the plant too, so a guess at them counts only if all that it leads to lies inside it.
        """
        layout, count, guess = self._layout, len(raw), raw
        variables, oldest = observation.variables.copy(), observation.timing.latency[1]
        if oldest:
            earlier = observation.past.around(-oldest, 0.0).box[layout.given]
            variables[layout.r] = hull(variables[layout.r], earlier)
        free, acting = may_drop_out(self._config, variables) | self.glitching, inputs.copy()
        for attempt in range(4):
            issued = self.controller.issued(guess)
            if span:
                acting[:count] = hull(acting[:count], issued)
            readings = self.readings(estimate, (-oldest, span), lambda *_: acting)
            readings[self.turning] = -TURN, TURN
            variables[layout.y] = unless_invalid(readings, free)
            self.controller.recall(variables, Action(issued, guess))
            found = self.controller.bound(variables, self.finder, 0.0)[0].raw
            if not span or covers(guess, found):
                return found
            guess = hull(guess, found)
            room = INF if attempt == 2 else np.nan_to_num(np.diff(guess), posinf=0.0)
            guess = guess + room * np.array([-1.0, 1.0])
        return guess
