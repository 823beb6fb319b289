"""The curves of a report, thinned to a bounded size as the cycles come in.

A row stands for one or more cycles and keeps each column's maximum over them. A minimum is kept
as the maximum of its negative. So thinning loses neither an extreme nor an alarm.
"""

import itertools
import math
from collections import Counter

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.io.log import shielded_names
from nnmon_ros.monitor import Report
from nnmon_ros.monitor.alarm import DEGRADED, PASS, UNSAFE
from nnmon_ros.offline.episodes import BLIND, FAULT, OUTLIER, SHIELD, SILENT
from nnmon_ros.offline.replay import Truth
from nnmon_ros.offline.summary import BOUNDLESS, Summary
from nnmon_ros.sets.interval import VAST, Array

MAX_VALUES = 800_000
MAX_ROWS = 20_000
AROUND_ALARM = 20  # cycles on each side of an episode's start that are never thinned
_BLOCK = 500
_FOUND = (FAULT, UNSAFE, SILENT, BLIND, OUTLIER)
_LEADING = ("-place", "place", "shift", "alarm", "invalid", DEGRADED, SHIELD, *_FOUND)


def _pair(name: str, values: Array) -> dict[str, Array]:
    return {f"-{name}": -values, name: values}


class Trace:
    """Columns by name: the cycle's own, and `PLOT.NAME` for each plot.

    The plots are numbered: states, outputs, commands, constraints. Each but the last has a band,
    which is an interval, and a value that belongs in it.
    """

    def __init__(self, config: Config, summary: Summary) -> None:
        self._summary, self._layout = summary, config.plant.layout
        self._signals = self._layout.outputs + self._layout.commands
        self._shielded, self._rules = shielded_names(config), config.constraints.names
        self._states = len(self._layout.states)
        self._bands = self._states + len(self._signals)
        self._angles = [self._states + k for k, output in enumerate(config.outputs) if output.wraps]
        self._block: list[list[float]] = []
        self._marks: list[tuple[int, int, str]] = []  # in the block: row, plot, and what happened
        self.names = list(self._columns())
        self._limit = max(400, min(MAX_ROWS, MAX_VALUES // len(self.names)))
        self._rows = np.zeros((0, len(self.names)))
        self._cycles = np.zeros(0, dtype=np.int64)  # each row's first
        self._count = 0
        self._starts: list[int] = []  # of the episodes whose cycles are kept
        self._kept: Counter[frozenset[str]] = Counter()
        self._predicted: list[list[float]] | None = None
        self._restarts = 0
        self.stride = 1  # cycles per row, away from alarms

    def add(self, report: Report, truth: Truth) -> None:
        """Take a cycle that the summary has just counted."""
        summary, nothing = self._summary, [[math.nan, math.nan]]
        if summary.is_news:
            self._keep_around(frozenset(summary.found))
        predicted = self._predicted if summary.restarts == self._restarts else None
        self._predicted = report.next_output.ends() if report.valid else None
        self._restarts, place = summary.restarts, summary.now.place
        ends = report.state.ends() if report.valid else nothing * len(report.state)
        ends += predicted or nothing * len(self._layout.outputs)
        ends += report.command.ends() if report.valid else nothing * len(report.command)
        row = [-place, place, (report.stamp - summary.first_stamp) / 1e9 - place, report.alarm]
        row += [not report.valid, report.status == DEGRADED, report.shield not in ("", PASS)]
        row += [cause in summary.found for cause in _FOUND]
        row += itertools.chain(*ends)
        row += [truth.get(name, math.nan) for name in self._layout.states]
        row += [report.readings.get(name, math.nan) for name in self._signals]
        row += [report.shielded.get(name, math.nan) for name in self._shielded]
        row += [verdict.margin for verdict in report.safety.values()]
        for cause, names in summary.found.items():
            first, own = (
                (self._bands, self._rules) if cause == UNSAFE else (self._states, self._signals)
            )
            plots = (first + own.index(name) for name in names if name in own)
            self._marks += [(len(self._block), plot, cause) for plot in plots if cause in _FOUND]
        self._block.append(row)
        if len(self._block) == _BLOCK:
            self._flush()

    def _keep_around(self, kind: frozenset[str]) -> None:
        """Episodes of one kind get only a part of the room, so that a later kind has some."""
        room = self._limit // (4 * AROUND_ALARM)
        if len(self._starts) < room and self._kept[kind] <= room // 4:
            self._kept[kind] += 1
            self._starts.append(self._count + len(self._block))

    def _columns(self) -> dict[str, Array]:
        """Return the block's columns."""
        bands, states, count = self._bands, self._states, len(self._block)
        sizes = len(_LEADING), 2 * bands, bands, len(self._shielded), len(self._rules)
        block = np.array(self._block, dtype=np.float64).reshape(count, sum(sizes))
        leading, ends, values, shielded, margins = np.split(block.T, np.cumsum(sizes[:-1]))
        ends = np.where(np.abs(ends) >= VAST, np.copysign(math.inf, ends), ends)
        low, high = ends[::2], ends[1::2]
        marks = {cause: np.zeros((bands + len(margins), count)) for cause in _FOUND}
        for row, plot, cause in self._marks:
            marks[cause][plot, row] = 1
        with np.errstate(all="ignore"):
            centre, radius = (low + high) / 2, (high - low) / 2
            # An angle's reading is drawn in the turn of its prediction.
            turns = np.round((centre - values)[self._angles] / math.tau)
            values[self._angles] += math.tau * np.where(np.isfinite(turns), turns, 0.0)
            marks[FAULT][:states] = ((values < low) | (values > high))[:states]
            plots = [
                {"-band": -low[k], "band": high[k], "radius": radius[k], FAULT: marks[FAULT][k]}
                | _pair("value", values[k])
                | _pair("value offset", values[k] - centre[k])
                | ({cause: marks[cause][k] for cause in (SILENT, OUTLIER)} if k >= states else {})
                for k in range(bands)
            ]
            for k, own in enumerate(shielded, bands - len(shielded)):
                plots[k] |= _pair("shielded", own) | _pair("shielded offset", own - centre[k])
        for k, own in enumerate(np.where(margins < -BOUNDLESS, -math.inf, margins), bands):
            plots.append(_pair("value", own) | {UNSAFE: marks[UNSAFE][k]})
        columns = dict(zip(_LEADING, leading, strict=True))
        return columns | {f"{k}.{n}": c for k, plot in enumerate(plots) for n, c in plot.items()}

    def _flush(self) -> None:
        count = len(self._block)
        self._rows = np.vstack([self._rows, np.column_stack(list(self._columns().values()))])
        self._cycles = np.concatenate([self._cycles, self._count + np.arange(count)])
        self._block, self._marks, self._count = [], [], self._count + count
        while len(self._rows) > self._limit:
            self._thin()
            if len(self._rows) > 0.8 * self._limit:
                self.stride *= 2

    def _thin(self) -> None:
        alone = self._cycles >= self._count - AROUND_ALARM  # an alarm may be about to come
        for start in self._starts:
            alone |= np.abs(self._cycles - start) <= AROUND_ALARM
        groups = np.where(alone, -1 - self._cycles, self._cycles // self.stride)
        starts = np.flatnonzero(np.concatenate([[True], np.diff(groups) != 0]))
        self._rows, self._cycles = np.fmax.reduceat(self._rows, starts), self._cycles[starts]

    def rows(self) -> Array:
        """Return all rows so far, with the columns in the order of `names`."""
        if self._block:
            self._flush()
        return self._rows
