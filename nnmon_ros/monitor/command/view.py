"""What the controller can have read for a cycle's commands."""

import math

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.model.expressions.tape import spans
from nnmon_ros.model.sensors import errors_of, readings_of, truths_of
from nnmon_ros.monitor.command.forecast import Forecast, unless_invalid
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.estimation.culprits import Culprit
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.sample import Span
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.sets.interval import INF, Array, Flags, Interval, add, hull, negated


class View:
    """Encloses the controller's readings and references."""

    def __init__(self, config: Config, forecast: Forecast) -> None:
        self._config, self._forecast, self._controller = config, forecast, forecast.controller
        self._layout, self._count = config.plant.layout, len(config.outputs)
        self._any_turning = bool(forecast.turning.any())
        self._periodic = np.flatnonzero(config.sensors.wraps & ~forecast.turning).tolist()
        # Whether the samples themselves, and not the state, say best what the controller read.
        shared = self._controller.shared_inputs and config.mode == "tight"
        self._by_sample = shared or not self._layout.states

    def window(self, observation: Observation) -> Interval:
        """Return the stamps that the controller's samples can have, in seconds from the tick."""
        youngest, oldest = observation.timing.latency
        if observation.offsets is None:
            return -oldest, -youngest
        issued = observation.offsets[self._count :][~np.isnan(observation.values[self._count :])]
        issued = issued if len(issued) else np.zeros(1)
        return float(issued.min()) - oldest, float(issued.max()) - youngest

    def samples(self, observation: Observation) -> tuple[Array, Flags]:
        """Enclose the samples with those stamps, and say where one may be lacking."""
        return observation.past.readings(Span.closed(observation.tick, *self.window(observation)))

    def variables(
        self, estimate: Estimate, observation: Observation, missed: Missed, culprit: Culprit | None
    ) -> Array:
        """Return a box of all variables, but for the controller's memory.

        With a `culprit`, even one that distrusts nothing, the view is generous: the controller may
        have read a faulty or an older sample, or missed a reference.
        """
        layout, variables, invalid = self._layout, observation.variables.copy(), observation.invalid
        earliest, latest = window = self.window(observation)
        if culprit or earliest or latest or observation.offsets is not None:
            acting = observation.past.around(earliest - self._config.period * bool(culprit), latest)
            variables[layout.r] = acting.box[layout.given]
            if self._config.validity is not None:  # as it was then
                sampled, unsure = self.samples(observation)
                variables[layout.y] = unless_invalid(sampled, unsure)
                invalid = spans(self._config.validity.tape, variables)[:, 0] < 0.5

        def modelled() -> Array:
            def acting(first: float, last: float) -> Array:
                inputs = missed.around(observation.past, first, last)
                return culprit.allowing(inputs) if culprit else inputs

            return self._forecast.readings(estimate, window, acting)

        if not (self._by_sample or culprit or self._any_turning):
            variables[layout.y] = unless_invalid(modelled(), invalid)
            return variables
        sampled, unsure = self.samples(observation)
        shared, turning = self._controller.shared_inputs, self._forecast.turning
        if not shared:
            sampled = self._copies(sampled, estimate, culprit)
        box = sampled.copy()
        if not self._by_sample or unsure.any():
            box = self._widened(modelled(), sampled, unsure, culprit) if culprit else modelled()
            box[turning] = -TURN, TURN
            box = unless_invalid(box, invalid)
            if self._by_sample:
                box[~unsure] = sampled[~unsure]
        if not shared:
            box = unless_invalid(box, invalid)
            if self._any_turning:  # a copy is on the sample's turn, unless near a seam
                seam = np.floor(sampled[:, 0] / math.pi) != np.floor(sampled[:, 1] / math.pi)
                plain = (
                    ~(seam | unsure)
                    & self._config.sensors.wraps
                    & (earliest == latest)
                    & ~(culprit.outputs if culprit else np.False_)
                )
                box[turning] = np.where(plain[:, None], sampled, (-TURN, TURN))[turning]
        variables[layout.y] = box
        return variables

    def _copies(self, sampled: Array, estimate: Estimate, culprit: Culprit | None) -> Array:
        """Enclose other readings of what gave these samples, which have noise of their own.

        Under an offset, a relative noise still goes with the truth and not with the sample.
        """
        noise = self._config.sensors.noise
        copies = readings_of(truths_of(sampled, noise), noise)
        if culprit and self._layout.states:
            errors = errors_of(estimate.outputs, noise)
            offset = add(sampled, add(errors, negated(errors)))
            copies = np.where(culprit.outputs[:, None], hull(copies, offset), copies)
        return copies

    def _widened(self, modelled: Array, sampled: Array, unsure: Flags, culprit: Culprit) -> Array:
        """Add the samples as they came. A wrong one that we lack may have been anything."""
        sampled = self._forecast.sensing.signed(sampled, modelled).copy()
        for k in self._periodic:  # on different turns, the hull would be the whole circle
            turns = (sum(modelled[k].tolist()) - sum(sampled[k].tolist())) / 2 / TURN
            if 0.5 < abs(turns) < 1e9:
                sampled[k] += TURN * round(turns) + np.array([-1e-14, 1e-14]) * abs(turns)
        box = hull(modelled, sampled)
        box[unsure & (culprit.outputs | self._forecast.glitching)] = -INF, INF
        return box
