"""What drove the plant over a stretch of time: its commands, disturbances and references."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.history import History, Query, in_effect
from nnmon_ros.monitor.inputs.sample import nanoseconds
from nnmon_ros.sets.interval import HUGE, INF, Array, Flags, bounded, hull, make_box

# Bounds the commands that a healthy controller can issue in the next so many seconds.
Possible = Callable[[float], Array]


class Known(NamedTuple):
    """What the samples say about (u, w, r) during [start, end)."""

    box: Array
    unsure: Flags  # where a command that we lack may act too
    any_unsure: bool
    start: int
    end: int


class Drive:
    """Follows each command from its stamp to the actuator, through delays and losses."""

    def __init__(self, config: Config, history: History) -> None:
        commands, self._store = config.commands, history.store
        self.count = count = len(commands)
        self.limits = bounded(make_box([command.limits for command in commands]))
        self._healthy = np.array([not command.applied for command in commands])[:, None]
        self._resting = make_box(
            [
                (INF, -INF) if c.on_timeout is None else (c.on_timeout, c.on_timeout)
                for c in commands
            ]
        )
        names = [f"applied.{c.name}" if c.applied else c.name for c in commands]
        signals = [history.index[name] for name in names] + [-1] * len(config.plant.disturbances)
        signals += [history.index[reference.name] for reference in config.references]
        values = [reference.value for reference in config.references]
        defaults = make_box([(-HUGE, HUGE) if math.isnan(v) else (v, v) for v in values])
        self.before = np.vstack((self.limits, config.plant.disturbances, defaults))
        delays, errors = np.zeros((len(signals), 2), np.int64), np.zeros((len(signals), 2))
        for k, command in enumerate(commands):
            delays[k] = [nanoseconds(delay) for delay in command.delay]
            errors[k] = command.unseen_error
        self.delayed = bool(delays.any())
        self._longest = int(delays.max(initial=0))
        self._acting = Query(np.array(signals, np.int64), delays, self.before, errors, count)
        self._issued = self._acting._replace(delays=np.zeros_like(delays))
        # (start, end, what the commands lost by then may have been)
        self._losses: deque[tuple[int, int, Array]] = deque(maxlen=history.store.slots.shape[1])

    def clear(self) -> None:
        """Forget the losses."""
        self._losses.clear()

    def known(self, tick: int, start: int, end: int, delayed: bool = True) -> Known:
        """Look up what acts on the plant; without `delayed`, what is on the topic."""
        query = self._acting if delayed else self._issued
        box, unsure, any_unsure = in_effect(self._store, query, tick, start, end)
        return Known(bounded(box), unsure, any_unsure, start, end)

    def note_losses(self, step: Known, seconds: float, possible: Possible | None) -> None:
        """Remember what the commands may have been that were lost from the topic during a step."""
        if step.any_unsure:
            lost = self._unseen(possible, seconds)
            if self._losses and self._losses[-1][1] >= step.start:
                lost = hull(lost, self._losses[-1][2])  # the actuator may hold any of them
            lost[~step.unsure[: self.count]] = INF, -INF
            self._losses.append((step.start, step.end, lost))

    def _unseen(self, possible: Possible | None, seconds: float) -> Array:
        if possible is None or not self._healthy.any():
            return self.limits.copy()
        return np.where(self._healthy, possible(seconds), self.limits)

    def filled(self, known: Known, seconds: float = 0.0, possible: Possible | None = None) -> Array:
        """Add the commands that we lack: those lost, and those of the next `seconds`."""
        if not known.any_unsure:
            return known.box
        lacking = self._resting
        for start, end, lost in reversed(self._losses):
            if end < known.start - self._longest:
                break
            if start < known.end:
                lacking = hull(lacking, lost)
        if seconds:
            lacking = hull(lacking, self._unseen(possible, seconds))
        return self._with(known, lacking)

    def at_worst(self, known: Known, filled: Array) -> Array:
        """As `filled`, but without trust in the controller or in what it read."""
        return hull(filled, self._with(known, self.limits)) if known.any_unsure else filled

    def _with(self, known: Known, lacking: Array) -> Array:
        box, commands = known.box.copy(), known.box[: self.count]
        unsure = known.unsure[: self.count, None]
        box[: self.count] = np.where(unsure, bounded(hull(commands, lacking)), commands)
        return box
