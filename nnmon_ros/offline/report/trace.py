"""The curves of a report, thinned to a bounded size as the cycles come in.

A row stands for one or more cycles and keeps each column's maximum over them. A minimum is kept
as the maximum of its negative. So thinning loses neither an extreme nor an alarm.
"""

import itertools
import math

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor import Report
from nnmon_ros.monitor.alarm import DEGRADED
from nnmon_ros.offline.replay import Truth
from nnmon_ros.offline.summary import Summary
from nnmon_ros.sets.interval import Array

MAX_VALUES = 800_000
MAX_ROWS = 20_000
AROUND_ALARM = 20  # cycles on each side of an episode's start that are never thinned
_BLOCK = 500
# page.js has the same order: these, then BAND columns per band, then two per margin.
LEADING = ("-first", "last", "shift", "alarm", "fault", "invalid", "degraded")
BAND = (
    "-lower",
    "upper",
    "-least",
    "greatest",
    "radius",
    "-least offset",
    "greatest offset",
    "bad",
)


class Trace:
    """Bands (an interval and a value that belongs in it) and margins over time."""

    def __init__(self, config: Config, summary: Summary) -> None:
        self._summary, self._layout = summary, config.plant.layout
        self._signals = self._layout.outputs + self._layout.commands
        self._bands = len(self._layout.states) + len(self._signals)
        first = len(self._layout.states)
        self._angles = [first + k for k, output in enumerate(config.outputs) if output.wraps]
        width = len(LEADING) + len(BAND) * self._bands + 2 * len(config.constraints.names)
        self._limit = max(400, min(MAX_ROWS, MAX_VALUES // width))
        self._rows = np.zeros((0, width))
        self._cycles = np.zeros(0, dtype=np.int64)  # each row's first
        self._block: list[list[float]] = []
        self._count = 0
        self._alarms: list[int] = []
        self._predicted: list[list[float]] | None = None
        self._restarts = 0
        self.stride = 1  # cycles per row, away from alarms

    def add(self, report: Report, truth: Truth) -> None:
        """Take a cycle that the summary has just counted."""
        summary, nothing = self._summary, [[math.nan, math.nan]]
        if len(self._alarms) < min(summary.episode_count, self._limit // (8 * AROUND_ALARM)):
            self._alarms.append(self._count + len(self._block))
        predicted = self._predicted if summary.restarts == self._restarts else None
        self._predicted = report.next_output.ends() if report.valid else None
        self._restarts = summary.restarts
        ends = report.state.ends() if report.valid else nothing * len(report.state)
        ends += predicted or nothing * len(self._layout.outputs)
        ends += report.command.ends() if report.valid else nothing * len(report.command)
        shift = (report.stamp - summary.first_stamp) / 1e9 - summary.place
        row = [-summary.place, summary.place, shift, report.alarm or report.fault, report.fault]
        row += [not report.valid, report.status == DEGRADED, *itertools.chain(*ends)]
        row += [truth.get(name, math.nan) for name in self._layout.states]
        row += [report.readings.get(name, math.nan) for name in self._signals]
        row += [False] * len(self._layout.states) + [n in report.failed for n in self._signals]
        self._block.append(row + [verdict.margin for verdict in report.safety.values()])
        if len(self._block) == _BLOCK:
            self._flush()

    def _flush(self) -> None:
        block, count = np.array(self._block, dtype=np.float64), len(self._block)
        cuts = len(LEADING) + self._bands * np.array([0, 2, 3, 4])
        leading, ends, values, failed, margins = np.split(block, cuts, axis=1)
        low, high, states = ends[:, ::2], ends[:, 1::2], len(self._layout.states)
        with np.errstate(all="ignore"):
            # An angle's reading is drawn in the turn of its prediction.
            turns = np.round(((low + high) / 2 - values)[:, self._angles] / math.tau)
            values[:, self._angles] += math.tau * np.where(np.isfinite(turns), turns, 0.0)
            offsets, radius = values - (low + high) / 2, (high - low) / 2
        failed[:, :states] = ((values < low) | (values > high))[:, :states]
        bands = np.stack([-low, high, -values, values, radius, -offsets, offsets, failed], axis=2)
        margins = np.where(np.isfinite(margins), margins, math.nan)
        pairs = np.stack([-margins, margins], axis=2)
        rows = np.hstack([leading, bands.reshape(count, -1), pairs.reshape(count, -1)])
        self._rows = np.vstack([self._rows, rows])
        self._cycles = np.concatenate([self._cycles, self._count + np.arange(count)])
        self._block, self._count = [], self._count + count
        while len(self._rows) > self._limit:
            self._thin()
            if len(self._rows) > 0.8 * self._limit:
                self.stride *= 2

    def _thin(self) -> None:
        alone = self._cycles >= self._count - AROUND_ALARM  # an alarm may be about to come
        for alarm in self._alarms:
            alone |= np.abs(self._cycles - alarm) <= AROUND_ALARM
        groups = np.where(alone, -1 - self._cycles, self._cycles // self.stride)
        starts = np.flatnonzero(np.concatenate([[True], np.diff(groups) != 0]))
        self._rows, self._cycles = np.fmax.reduceat(self._rows, starts), self._cycles[starts]

    def rows(self) -> Array:
        """Return all rows so far."""
        if self._block:
            self._flush()
        return self._rows
