"""Turns a stream of samples into reports. The node and `replay` both go this way."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.frame import SECOND, Frame, Sample
from nnmon_ros.monitor.monitor import Monitor
from nnmon_ros.monitor.report import Report


class Session:
    """Groups samples into cycles that are one period apart, and runs each when it is ready."""

    def __init__(self, config: Config) -> None:
        self.monitor = Monitor(config)
        self.dropped: Counter[str] = Counter()
        self._layout = config.plant.layout
        self._needed = {*self._layout.outputs, *self._layout.commands}
        self._period = config.period * SECOND
        self._origin: int | None = None
        self._next = 0
        self._pending: dict[int, dict[str, float]] = {}
        self._first_arrival: dict[int, int] = {}

    def push(self, samples: Iterable[Sample], arrival: int) -> list[Report]:
        """Take the samples of one message, which came at `arrival` on the receiver's clock."""
        reports = self.poll(arrival)
        for name, stamp, value in samples:
            if self._origin is None:
                self._origin = stamp
            cycle = round((stamp - self._origin) / self._period)
            if cycle < self._next:
                self.dropped["late"] += 1
            else:
                self._pending.setdefault(cycle, {})[name] = value
                self._first_arrival.setdefault(cycle, arrival)
        return reports + self.poll(arrival)

    def poll(self, now: float) -> list[Report]:
        """Run the cycles that are complete, or have waited half a period."""
        reports = []
        while self._pending:
            waited = now - min(self._first_arrival.values()) >= self._period / 2
            if not (waited or self._needed <= self._pending.get(self._next, {}).keys()):
                break
            reports.append(self._run())
        return reports

    def finish(self) -> list[Report]:
        """Run what is left at the end of a recording."""
        return self.poll(math.inf)

    def _run(self) -> Report:
        values = self._pending.pop(self._next, {})
        self._first_arrival.pop(self._next, None)
        stamp = (self._origin or 0) + round(self._next * self._period)
        self._next += 1
        groups = self._layout.outputs, self._layout.commands, self._layout.references
        arrays = (np.array([values.get(name, math.nan) for name in names]) for names in groups)
        return self.monitor.run(Frame(stamp, *arrays))
