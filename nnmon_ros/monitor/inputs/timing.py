"""What the whole history of the stamps says about when things happen."""

import math
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.inputs.buffer import (
    COUNT,
    EARLIEST,
    GAPS_SEEN,
    INTERVAL,
    LATEST,
    LONGEST,
    NEWEST,
    SHORTEST,
    SLOWEST,
    TIMEOUT,
    Buffer,
)
from nnmon_ros.monitor.inputs.sample import SAME_INSTANT, SECOND
from nnmon_ros.sets.interval import Array, Indices, Interval
from nnmon_ros.sets.jit import kernel


class Timing(NamedTuple):
    """The future is taken to be no worse than the worst of the past. Times are in seconds."""

    latency: Interval = (0.0, 0.0)  # how old the controller's samples may be
    has_commands: bool = True  # whether any has come
    phase: Interval = (0.0, 0.0)  # of a cycle's command from its tick
    steady: bool = True  # whether there is at most one command a cycle, in that phase
    hold: float = 0.0  # how much later than the next cycle's the next command may come
    lossy: bool = False  # whether a command has failed to come
    drifts: bool = False  # whether the ticks are not a period apart
    relayed: bool = True  # whether the applied commands have been the controller's
    learned: bool = True  # False while a stream that may be slow has sent only one sample


@kernel
def _extremes(meta: Indices, signals: Indices, tick: int) -> tuple[int, int, int, int, int, int]:
    """Return these signals' earliest and latest phase, shortest and longest gap, and interval.

    Last comes whether any has a sample. A gap that is still open counts too.
    """
    earliest, latest, shortest, longest, interval, any_sample = 2**60, -(2**60), 2**60, 0, 0, 0
    for k in signals:
        if meta[k, COUNT]:
            earliest, latest = min(earliest, meta[k, EARLIEST]), max(latest, meta[k, LATEST])
            shortest, longest = min(shortest, meta[k, SHORTEST]), max(longest, meta[k, LONGEST])
            age = tick + meta[k, LATEST] - meta[k, NEWEST]
            if meta[k, INTERVAL] + meta[k, LATEST] - meta[k, EARLIEST] <= age + SAME_INSTANT:
                longest = max(longest, min(age + meta[k, INTERVAL], meta[k, TIMEOUT]))
            learned = meta[k, SLOWEST] if meta[k, GAPS_SEEN] >= 4 else meta[k, INTERVAL]
            interval, any_sample = max(interval, learned), 1
    return earliest, latest, shortest, longest, interval, any_sample


def _any_lone(meta: Indices, signals: Indices) -> bool:
    return bool((meta[signals, COUNT] == 1).any())


class History:
    """Keeps what has ever been seen of the timing. It outlives a jump of the clock."""

    def __init__(self, config: Config) -> None:
        self._config, controller, place = config, config.controller, config.places
        self._reads = np.array(controller.reads if controller else [], np.int64)
        self._slow = self._reads[
            [config.inputs[k].timeout > 4 * config.period for k in self._reads]
        ]
        self._issued = np.array([place[command.name] for command in config.commands], np.int64)
        drivers = [place[name] for name in config.drivers]
        self._drivers = np.array(drivers, np.int64)
        self._relays = [
            pair
            for pair in zip(self._issued, drivers, strict=True)
            if pair[0] != pair[1] and not config.shielded
        ]
        # Only their first gap tells how often these come.
        slow = [k for k in drivers if config.inputs[k].timeout > 4 * config.period]
        self._may_be_slow = np.array([*self._slow, *slow], np.int64)
        self._given = controller.latency if controller else (0.0, 0.0)
        self._apart: bool | None = None  # whether a command's stamp has differed from its readings'
        self._relay_lag, self._relayed, self._jitter = 0.0, True, 0.0
        self.drifts = False
        self._facts: object = None
        self._timing = Timing()

    def restart(self) -> None:
        """The next run's first stamp will look punctual, however much the stamps jitter."""
        self._jitter = max(self._jitter, self._timing.phase[1] - self._timing.phase[0])

    @property
    def jitters(self) -> bool:
        """Whether something other than a run's own stamps says that they are off the tick."""
        return self.drifts or self._jitter > 0

    def after(
        self, buffer: Buffer, tick: int, values: Array, offsets: Array | None, active: bool
    ) -> Timing:
        """Take in a cycle's samples of all inputs; `offsets` is None if they are on the tick."""
        if active and self._relays:
            self._compare_relays(values, offsets)
        commands = _extremes(buffer.meta, self._drivers, tick)
        latency = self._given or self._latency(buffer, tick, values, offsets)
        learned = not (len(self._may_be_slow) and _any_lone(buffer.meta, self._may_be_slow))
        relay = self._relay_lag, self._relayed
        facts = commands, latency, learned, relay, self.drifts, self._jitter
        if facts != self._facts:
            self._facts, self._timing = facts, self._summary(commands, latency, learned)
        return self._timing

    def _compare_relays(self, values: Array, offsets: Array | None) -> None:
        for issued, applied in self._relays:
            if not math.isnan(values[issued] - values[applied]):
                self._relayed &= bool(values[issued] == values[applied])
                lag = 0.0 if offsets is None else float(offsets[applied] - offsets[issued])
                self._relay_lag = max(self._relay_lag, lag)

    def _latency(self, buffer: Buffer, tick: int, values: Array, offsets: Array | None) -> Interval:
        """Return the default: none while each command has had its readings' stamp."""
        period, apart = self._config.period, self._apart
        if not apart and (offsets is not None or apart is None):
            read, issued = (k[~np.isnan(values[k])] for k in (self._reads, self._issued))
            if len(read) and len(issued):
                apart = self._apart = offsets is not None and bool(
                    np.ptp(offsets[[*read, *issued]])
                )
            elif len(issued) and len(self._reads):
                apart = apart is None
        oldest = 0.0
        if apart:
            longest = _extremes(buffer.meta, self._reads, tick)[3] / SECOND
            oldest = longest if period < longest < 1.5 * period else max(period, self._oldest())
        if len(self._slow):  # between a slow sensor's samples, the controller holds the last
            _, _, _, longest, interval, _ = _extremes(buffer.meta, self._slow, tick)
            if interval > 1.4 * buffer.period:
                oldest = max(interval, min(longest, 1.25 * interval)) / SECOND
        return 0.0, oldest

    def _oldest(self) -> float:
        return min(self._timing.latency[1], 1.5 * self._config.period)

    def _summary(self, commands: tuple[int, ...], latency: Interval, learned: bool) -> Timing:
        period, (*times, any_sample) = self._config.period, commands
        earliest, latest, shortest, longest, interval = (value / SECOND for value in times)
        if not (any_sample and self._config.timed):
            earliest = latest = 0.0
            shortest, longest = period, period * round(longest / period)
        earliest, latest = (
            min(earliest, latest - self._jitter),
            max(latest, earliest + self._jitter),
        )
        spread, tolerance = latest - earliest, 2 * SAME_INSTANT / SECOND
        steady = not self.drifts and spread < period / 2 and shortest > period / 2
        if steady:
            hold = period * max(math.ceil((longest - spread - tolerance) / period) - 1, 0)
        else:
            earliest, latest, hold = 0.0, period, max(longest, 1.25 * interval) - period
        return Timing(
            latency=(latency[0], latency[1] + self._relay_lag),
            has_commands=bool(any_sample),
            phase=(earliest, latest),
            steady=steady,
            hold=hold,
            lossy=longest > 1.5 * interval,
            drifts=self.drifts,
            relayed=self._relayed,
            learned=learned,
        )
