"""Finds the inputs whose newest sample is old, although samples keep coming."""

import math

from nnmon_ros.config import Config
from nnmon_ros.monitor.inputs.sample import SECOND

_DRIFT = 1e-3  # by which two clocks may run apart


class Lag:
    """Compares each stamp's lag behind its arrival with the least so far, on any two clocks."""

    def __init__(self, config: Config) -> None:
        self._timeouts = [source.timeout * SECOND for source in config.inputs]
        self._max_age = config.alarm.max_age * SECOND
        self._newest: dict[int, tuple[int, int, float]] = {}  # stamp, arrival and least lag
        self._behind: set[int] = set()

    def note(self, signal: int, stamp: int, arrival: int) -> None:
        """Take a sample of an output or a command."""
        lag = arrival - stamp
        last_stamp, last_arrival, least = self._newest.get(signal, (-math.inf, arrival, math.inf))
        if stamp <= last_stamp:
            return
        if arrival < last_arrival - SECOND:  # the receiver's clock was set back
            least = math.inf
        # It takes two stamps in a row to lower the least.
        least += _DRIFT * max(arrival - last_arrival, 0)
        least = min(least, max(lag, last_arrival - last_stamp))
        self._newest[signal] = stamp, arrival, least
        if lag - least > self._timeouts[signal]:
            self._behind.add(signal)
        elif self._behind:
            self._behind.discard(signal)

    def old(self, now: float) -> set[int]:
        """Return the signals that count as silent at a time on the receiver's clock."""
        if self._max_age == math.inf or now == math.inf:
            return self._behind
        aged = (k for k, (stamp, _, _) in self._newest.items() if now - stamp > self._max_age)
        return self._behind.union(aged)
