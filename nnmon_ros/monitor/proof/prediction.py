"""The state and the readings a period ahead."""

from typing import Any

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.model.sensors import readings_of
from nnmon_ros.monitor.command.drive import Drive
from nnmon_ros.monitor.command.forecast import Outlook
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.estimation.culprits import Culprit
from nnmon_ros.monitor.estimation.estimator import Estimator, Knowledge
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.sensing import Sensing
from nnmon_ros.sets.interval import INF, Array, bounded, hull, negated, published


class Predictor:
    """Finds what will drive the plant, and has the estimator follow it."""

    def __init__(
        self, config: Config, estimator: Estimator[Any], sensing: Sensing, drive: Drive
    ) -> None:
        self._config, self._estimator, self._sensing, self._drive = (
            config,
            estimator,
            sensing,
            drive,
        )
        self._has_states = bool(config.plant.layout.states)
        groups = config.sensors.groups.items() if self._has_states else ()
        self._delayed = {delay: rows for delay, rows in groups if delay[1]}
        self._wraps = np.flatnonzero(config.sensors.wraps).tolist()
        self._direct = not any(command.applied or command.delay[1] for command in config.commands)

    def state(
        self, known: Knowledge, outlook: Outlook, healthy: bool, missed: Missed
    ) -> tuple[Knowledge, Estimate]:
        """Enclose the next state. `healthy` says that the controller gives the next commands."""
        config, observation, coming = self._config, outlook.observation, outlook.observation.ahead
        if not self._has_states:
            return self._estimator.predict(known, coming.box, coming.box, None)
        inputs = self._drive.coming(missed, coming, outlook if healthy else None, config.period)
        bounds = None
        if config.mode == "paper" and config.controller and observation.active:
            bounds = config.controller.issued(outlook.raw)
            if not self._direct or (coming.any_unsure and observation.timing.has_commands):
                bounds = hull(bounds, inputs[: len(bounds)])
        return self._estimator.predict(known, inputs, missed.at_worst(coming, inputs), bounds)

    def readings(
        self, ahead: Estimate, observation: Observation, missed: Missed, doubt: Culprit | None
    ) -> Array:
        """Enclose the readings stamped a period from now."""
        truths, period = ahead.outputs, self._config.period
        for (shortest, longest), rows in self._delayed.items():
            inputs = missed.around(observation.past, period - longest, period)
            if doubt:  # the way back may lead through a faulty input
                inputs = doubt.allowing(inputs)
            then = self._sensing.at(ahead, inputs, -longest, -shortest)[0]
            truths = np.where(rows[:, None], then, truths)
        box = readings_of(truths, self._config.sensors.noise)
        for k in self._wraps:  # on the turn of the last reading
            middle = box[k, 0] / 2 + box[k, 1] / 2 if box[k, 1] < INF else INF
            turns = (middle - observation.values[k]) / TURN
            if 0.5 < abs(turns) < 1e9:
                box[k] += np.array([-1e-14, 1e-14]) * abs(box[k]).max() - TURN * round(turns)
        for four in self._config.sensors.quaternions:  # with the sign of the last reading
            if bounded(box[four]).sum(axis=1) @ np.nan_to_num(observation.values[four]) < 0:
                box[four] = negated(box[four])
        return published(box)
