"""The backup law on a cycle's samples."""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.config.schema import ShieldRules
from nnmon_ros.model.expressions.tape import evaluate
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.sets.interval import Array


class Answer(NamedTuple):
    """What the backup commands."""

    commands: Array
    age: float = 0.0  # of its oldest reading, in seconds, when they are issued
    lacks: str = ""  # what it needs and does not have; the commands are then `on_timeout`


class Backup:
    """Between a sensor's samples it holds the last one."""

    def __init__(self, config: Config, rules: ShieldRules) -> None:
        self._layout, self._tape = config.plant.layout, rules.backup.direct.tape
        self.reads = np.any(rules.backup.direct.depends[:, self._layout.y], axis=0)
        rest = [command.on_timeout or 0.0 for command in config.commands]
        self._resting = np.clip(rest, *config.limits.T)
        self._references = np.array([reference.value for reference in config.references])

    def unread(self, references: Array | None = None) -> Array:
        """Return the backup where it needs no reading, and else `on_timeout`."""
        point = np.full(self._layout.size, math.nan)
        point[self._layout.r] = self._references if references is None else references
        values = evaluate(self._tape, point)
        return np.where(np.isfinite(values), values, self._resting)

    def answer(self, observation: Observation, previous: Array) -> Answer:
        """Evaluate it. A reading that does not count may be anything, as it is in the proof."""
        layout, absences = self._layout, observation.absences
        if absences.awaited:
            return Answer(self.unread(), lacks=", ".join(absences.awaited))
        point, age = observation.variables[:, 1].copy(), 0.0
        point[layout.previous_u] = previous
        if self.reads.any():
            readings, offsets = observation.past.latest(0, len(self.reads))
            needed = (
                self.reads if observation.invalid is None else self.reads & ~observation.invalid
            )
            absent = np.isnan(readings)
            if absences.silent or observation.dispute:
                contested = observation.dispute.contested if observation.dispute else ()
                absent |= np.isin(layout.outputs, [*absences.silent, *contested])
            if observation.extremes is not None:
                absent |= observation.extremes != 0
            if (needed & absent).any():
                names = ", ".join(compress(layout.outputs, needed & absent))
                return Answer(self.unread(point[layout.r]), lacks=names)
            point[layout.y] = np.nan_to_num(readings)
            age = round(float((observation.answer - offsets[needed]).max(initial=0.0)), 9)
        commands = evaluate(self._tape, point)
        if not np.isfinite(commands).all():
            return Answer(self.unread(point[layout.r]), lacks="a value")
        return Answer(commands, age)
