"""Readings beyond a sensor's range. By REP 117, +inf is "nothing in range" and −inf "too close".

They are signs of life but no measurements, so the buffer has them as missing values.
"""

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.inputs.buffer import HEARD, TIMEOUT, USED, Buffer
from nnmon_ros.monitor.inputs.sample import ROUNDING
from nnmon_ros.sets.interval import HUGE, INF, Array


def with_extremes(box: Array, extremes: Array) -> Array:
    """Return a box of the outputs with a point as far out as can be for each infinite one."""
    return np.where(extremes[:, None] != 0, np.sign(extremes)[:, None] * HUGE, box)


class Extremes:
    """Keeps each output's infinite reading, until a later sample or its timeout ends it."""

    def __init__(self, config: Config, buffer: Buffer) -> None:
        self._outputs, self._buffer = len(config.outputs), buffer
        self._coming: list[tuple[int, int, float]] = []  # slot, signal and value
        self._holding: dict[int, tuple[int, float]] = {}  # by signal
        self._close: set[int] = set()  # those that have read −inf since the last cycle

    def add(self, signal: int, slot: int, value: float) -> None:
        """Take an infinite sample."""
        if signal < self._outputs:
            self._coming.append((slot, signal, value))

    def hear(self, tick: int) -> None:
        """Let those of a cycle end their sensors' silence. Call it before the buffer's `take`."""
        if self._coming:
            meta, end = self._buffer.meta, tick + self._buffer.period // 2
            for slot, signal, value in (entry for entry in self._coming if entry[0] <= end):
                meta[signal, HEARD] = max(meta[signal, HEARD], slot)
                self._holding[signal] = max(self._holding.get(signal, (slot, value)), (slot, value))
                if value < 0:
                    self._close.add(signal)
            self._coming = [entry for entry in self._coming if entry[0] > end]

    def at(self, tick: int, values: Array) -> Array | None:
        """Return ±inf for the outputs that are beyond their range, and 0 for the others.

        `values` are those that the cycle has taken. No −inf is passed over, even between them.
        """
        if not self._holding:
            return None
        meta, found = self._buffer.meta, np.zeros(self._outputs)
        for signal, (slot, value) in list(self._holding.items()):
            if meta[signal, USED] > slot or tick - slot > meta[signal, TIMEOUT] + ROUNDING:
                del self._holding[signal]
            elif value < 0 or np.isnan(values[signal]):
                found[signal] = value
        found[list(self._close)] = -INF
        self._close.clear()
        return found if found.any() else None
