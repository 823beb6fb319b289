"""Finds samples of one signal and one stamp that cannot both be right, as two publishers give."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.sensors import truths_of
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.sets.interval import EPS

_KEPT = 256  # stamps per signal at least, and twice as many at most
_OTHERS = 3  # further values of one stamp that are kept


class Conflict(NamedTuple):
    """Two values of one signal at one stamp."""

    name: str
    stamp: int
    first: float
    second: float


class Dispute(NamedTuple):
    """What a cycle is told."""

    conflicts: tuple[Conflict, ...]  # found since the last cycle, one per signal
    contested: tuple[str, ...]  # the signals that have had one of late, and so say nothing
    is_new: bool  # whether one of them was trusted until now


class Conflicts:
    """Remembers the recent finite samples that have a stamp of their own."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._found: dict[int, Conflict] = {}
        self._doubt: dict[int, float] = {}  # seconds that a signal has yet to go without one
        self.restart()

    def restart(self) -> None:
        """Forget the stamps, which a new run may use again."""
        self._values: list[dict[int, float]] = [{} for _ in self._config.inputs]
        self._older = [dict(values) for values in self._values]
        self._others: dict[int, tuple[int, list[float]]] = {}  # of a signal's last repeated stamp
        self._counts = [0] * len(self._values)
        self._outliers: dict[int, deque[int]] = {}  # the counts at a signal's last conflicts

    def reset(self) -> None:
        """Trust every signal again."""
        self._doubt.clear()

    def add(self, signal: int, stamp: int, value: float) -> bool:
        """Take a sample, and say whether it conflicts with one that came before."""
        values = self._values[signal]
        first = values.get(stamp, self._older[signal].get(stamp))
        if first is None:
            if len(values) == _KEPT:
                self._older[signal], self._values[signal] = values, {}
            self._values[signal][stamp] = value
            self._counts[signal] += 1
            return False
        if first == value:
            return False
        if self._others.get(signal, (None,))[0] != stamp:
            self._others[signal] = stamp, []
        others = self._others[signal][1]
        rival = next((old for old in (first, *others) if self._differ(signal, old, value)), None)
        others[:] = [*others[1 - _OTHERS :], value]
        if rival is None or self._is_outlier(signal):
            return False
        self._found[signal] = Conflict(self._config.inputs[signal].name, stamp, rival, value)
        return True

    def _differ(self, signal: int, first: float, second: float) -> bool:
        """Say whether no truth lies within the noise of both."""
        config, slack = self._config, 8 * EPS * (abs(first) + abs(second))
        if signal >= len(config.outputs):
            name = config.inputs[signal].name.removeprefix("applied.")
            low, high = next(command.noise for command in config.commands if command.name == name)
            return abs(first - second) > (high - low) * (1 + 8 * EPS) + slack
        output = config.outputs[signal]
        if output.wraps:
            second = first + math.remainder(second - first, math.tau)
        readings = np.array([(v - slack, v + slack) for v in (first, second, -second)])
        own, *others = truths_of(readings, config.sensors.noise[[signal] * 3]).tolist()
        return all(a > own[1] or b < own[0] for a, b in others[: 1 + output.quaternion])

    def _is_outlier(self, signal: int) -> bool:
        """Say whether the sensor's `outliers` still allow one of the two to be anything."""
        outputs = self._config.outputs
        if signal >= len(outputs) or not (budget := outputs[signal].outliers):
            return False
        recent = self._outliers.setdefault(signal, deque(maxlen=budget[0] + 1))
        recent.append(self._counts[signal])
        return len(recent) <= budget[0] or recent[-1] - recent[0] + len(recent) >= budget[1]

    def dispute(self, period: int) -> Dispute | None:
        """Count a cycle of so many nanoseconds. None if every signal can be trusted."""
        if not (self._found or self._doubt):
            return None
        found, self._found, step = self._found, {}, period / SECOND * (1 + 1e-9)
        is_new = bool(found.keys() - self._doubt.keys())
        self._doubt = {k: left - step for k, left in self._doubt.items() if left > step}
        self._doubt |= dict.fromkeys(found, self._config.recovery)
        contested = tuple(self._config.inputs[k].name for k in sorted(self._doubt))
        return Dispute(tuple(found.values()), contested, is_new) if contested else None
