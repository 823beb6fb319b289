"""Turns a stream of samples into reports. The node and `replay` both go this way."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.history import NEVER, USED, is_complete, record
from nnmon_ros.monitor.inputs.sample import SAME_INSTANT, SECOND, Sample
from nnmon_ros.monitor.report import STALE, WAITING, Report
from nnmon_ros.monitor.timing import longest_gap, longest_setback, warmed_engine

COUNTS = ("cycles", "duplicates", "stragglers", "restarts", "skipped", "missed_deadlines")
_NUDGE = 16  # nanoseconds
_LATEST = 2**62 - 1  # nanoseconds, in the year 2116


@dataclass(frozen=True)
class Health:
    """How the inputs and the monitor itself are doing."""

    ages: Mapping[str, float]  # seconds since each input's last usable sample came; inf if never
    counts: Mapping[str, int]  # by the names in COUNTS
    warnings: tuple[str, ...]  # about stamps, since the start or the last reset
    past_suspects: tuple[str, ...]


class Session:
    """Groups samples into cycles that are one period apart in message time.

    `arrival` and `now` are nanoseconds on the receiver's clock. It only decides how long a cycle
    waits, so the same samples give the same numbers at any pace.
    `on_alarm` is called in the middle of a slow cycle whose report is sure to have the alarm up.
    """

    def __init__(self, config: Config, on_alarm: Callable[[], None] | None = None) -> None:
        self._config, self._engine = config, warmed_engine(config)
        self._engine.on_alarm = on_alarm
        self._index, self._store = (
            self._engine.intake.history.index,
            self._engine.intake.history.store,
        )
        self._kinds = [source.key.partition(".")[0] for source in config.inputs]
        self._optional = np.array([kind == "reference" for kind in self._kinds])
        for command in config.commands:  # behind a multiplexer, the policy may rest
            self._optional[self._index[command.name]] = command.applied
        timeouts = [source.timeout for source in config.inputs if not source.key.startswith("ref")]
        self._patience = min(timeouts) * SECOND
        self._period = config.period * SECOND
        self._setback, self._gap = longest_setback(config), longest_gap(config)
        self._counts = Counter(dict.fromkeys(COUNTS, 0))
        self._warnings: dict[tuple[str, str], str] = {}
        self._arrivals: list[int | None] = [None] * len(config.inputs)
        self._references: dict[int, Sample] = {}  # the last of each
        self._ready: list[Report] = []
        self._last_arrival: int | None = None
        self._last_cycle = 0  # when its last sample came
        self._clear()

    def _clear(self) -> None:
        self._origin: int | None = None
        self._next = 0  # the first cycle that has not run
        self._newest = 0  # stamp
        self._stamps: dict[int, int] = {}  # the last one of each signal
        self._jumpers: dict[int, tuple[Sample, int]] = {}  # a sample out of line, and its arrival
        self._latest: dict[int, tuple[int, int, float]] = {}  # a reference's slot, stamp and value
        self._deadlines: dict[int, float] = {}  # of the coming cycles that have a sample

    def _tick(self, cycle: int) -> int:
        return (self._origin or 0) + round(cycle * self._period)

    def push(self, samples: Iterable[Sample], arrival: int) -> list[Report]:
        """Take the samples of one message, and run the cycles that are ready."""
        reports = self.poll(arrival)
        self.add(samples, arrival)
        return reports + self.poll(arrival)

    def add(self, samples: Iterable[Sample], arrival: int) -> None:
        """Take the samples of one message. Names that are not inputs are ignored."""
        for sample in samples:
            signal = self._index.get(sample.name)
            if signal is None:
                continue
            if not abs(sample.stamp) < _LATEST:
                self._warn(sample.name, "range", "are beyond the year 2116; they are dropped")
            elif self._kinds[signal] == "reference":
                self._add_reference(signal, sample, arrival)
            elif self._is_current(signal, sample, arrival):
                self._add(signal, sample, arrival)

    def _warn(self, name: str, kind: str, text: str) -> None:
        self._warnings[name, kind] = f"the stamps of `{name}` {text}"

    def _is_current(self, signal: int, sample: Sample, arrival: int) -> bool:
        """Restart if the sample shows that time has jumped. False if it is of another clock."""
        name, stamp, _ = sample
        own = self._stamps.get(signal)
        if stamp == 0 and (own == 0 or arrival > self._gap):
            self._warn(name, "zero", "are zero; fill in the header, or name a `stamp` field")
        elif abs(stamp - arrival) > max(self._setback, self._patience):
            side = "ahead of" if stamp > arrival else "behind"
            offset = f"{abs(stamp - arrival) / SECOND:.3g} s {side} the receiver's clock"
            self._warn(name, "clock", f"are {offset}; check the clocks and `use_sim_time`")
        if self._origin is not None and not self._follows(signal, sample, arrival):
            return False
        if self._origin is None:
            self._origin = self._newest = stamp
            for reference, known in self._references.items():  # these hold since before the start
                record(self._store, reference, stamp - self._gap, stamp - self._gap, known.value)
        return True

    def _follows(self, signal: int, sample: Sample, arrival: int) -> bool:
        """One stamp out of line may be a straggler or a glitch. It is a jump if the next agrees."""
        stamp, own = sample.stamp, self._stamps.get(signal)
        if own is not None and signal in self._jumpers:
            first = self._jumpers[signal][0].stamp
            if 0 < stamp - first <= self._gap and (first > own or stamp < own):
                return self._restart(list(self._jumpers.items()))
            del self._jumpers[signal]
            self._counts["stragglers"] += 1
        if -self._setback <= stamp - self._newest <= self._gap:
            return True
        if arrival - (self._last_arrival or 0) > self._gap:
            return self._restart([])
        if own is not None and not -self._setback <= stamp - own <= self._gap:
            self._jumpers[signal] = sample, arrival
            return False
        if own is not None and stamp < self._newest:
            return True  # merely old: a straggler, or within its timeout
        self._warn(sample.name, "apart", "are far from the other inputs'; they are dropped")
        self._counts["stragglers"] += 1
        return False

    def _restart(self, first: list[tuple[int, tuple[Sample, int]]]) -> bool:
        self._ready = self.finish()
        self._engine.restart()
        self._counts["restarts"] += 1
        self._clear()
        for _, (sample, arrival) in first:
            self.add([sample], arrival)
        return True

    def _slot(self, stamp: int) -> tuple[int, int, int]:
        """Return a stamp's cycle, that cycle's tick, and the time that the stamp counts as."""
        cycle = math.ceil((stamp - (self._origin or 0)) / self._period - 0.5)
        tick = self._tick(cycle)
        return (
            cycle,
            tick,
            stamp if self._store.timed and abs(stamp - tick) > SAME_INSTANT else tick,
        )

    def _add(self, signal: int, sample: Sample, arrival: int) -> None:
        name, stamp, value = sample
        cycle, tick, slot = self._slot(stamp)
        is_repeat = stamp == self._stamps.get(signal)
        self._stamps[signal], self._newest = stamp, max(self._newest, stamp)
        if cycle < self._next and not self._is_usable(signal, slot):
            self._counts["duplicates" if is_repeat else "stragglers"] += 1
            return
        if not record(self._store, signal, slot, stamp, value):
            self._counts["duplicates"] += 1
            return
        if self._last_arrival is None:
            self._last_cycle = arrival
        self._last_arrival = arrival
        if math.isfinite(value):
            self._arrivals[signal] = arrival
        if self._kinds[signal] == "command" and slot < self._tick(self._next - 1):
            self._engine.intake.late = True
        if cycle >= self._next:
            deadline = arrival + max(tick - stamp, 0) + self._period / 2
            self._deadlines[cycle] = min(self._deadlines.get(cycle, deadline), deadline)
        if not self._store.timed and abs(stamp - tick) > self._period / 4:
            self._warn(name, "tick", "are far off the tick; use `time_model: continuous`")

    def _is_usable(self, signal: int, slot: int) -> bool:
        """Say whether a sample whose cycle has run can still help."""
        timed, last = self._store.timed, self._tick(self._next - 1)
        if self._kinds[signal] == "command":
            return slot >= last - timed * self._store.period
        timeout = self._config.inputs[signal].timeout * SECOND
        return timed and slot > max(self._store.meta[signal, USED], last - timeout)

    def _add_reference(self, signal: int, sample: Sample, arrival: int) -> None:
        """A reference may be latched, long ago or on another clock. Then it counts from now."""
        if not math.isfinite(sample.value):
            return
        self._arrivals[signal] = arrival
        if self._origin is None:
            self._references[signal] = sample
            return
        near = -self._setback <= sample.stamp - self._newest <= self._gap
        stamp = sample.stamp if near else self._newest
        slot = self._slot(stamp)[2]
        last_slot, last_stamp, last_value = self._latest.get(signal, (NEVER, NEVER, math.nan))
        if stamp >= last_stamp or not near:
            self._references[signal] = sample
            if slot <= last_slot:  # the newest value must hold, even if it shares a tick
                slot = last_slot + _NUDGE * (sample.value != last_value)
            self._latest[signal] = slot, stamp, sample.value
        record(self._store, signal, slot, stamp, sample.value)
        if self._next and slot < self._tick(self._next - 1) + self._period / 2:
            self._engine.intake.late = True

    def due(self) -> int | None:
        """Return when the next cycle stops waiting; None if it has no sample yet."""
        return math.ceil(min(self._deadlines.values())) if self._deadlines else None

    def _is_ready(self, now: float) -> bool:
        if not self._deadlines:
            return False
        if now >= min(self._deadlines.values()):
            return True
        return is_complete(self._store, self._tick(self._next), self._optional)

    def poll(self, now: float, hurry: bool = False) -> list[Report]:
        """Run the cycles that are complete, or have waited half a period.

        With `hurry`, all but the newest do the least work that keeps the estimate valid, and are
        reported only if a test fails.
        """
        reports, self._ready = self._ready, []
        while self._is_ready(now):
            tick = self._tick(self._next)
            self._deadlines.pop(self._next, None)
            self._next, self._last_cycle = self._next + 1, self._last_arrival or 0
            skip = hurry and self._is_ready(now)
            report = self._engine.run(tick, tick, 0.0 if skip else self._config.deadline)
            self._counts["skipped" if skip else "cycles"] += 1
            self._counts["missed_deadlines"] += report.late and not skip
            if report.fault or not skip:
                reports.append(report)
        return reports

    def finish(self) -> list[Report]:
        """Run what is left at the end of a recording."""
        return self.poll(math.inf)

    def idle_report(self, now: int) -> Report | None:
        """Return a `waiting` or `stale` report if no usable sample has come for a timeout."""
        if self._last_arrival is None:
            return self._engine.without_data(now, WAITING, "no input has come yet")
        if abs(now - self._last_arrival) > self._patience + self._period / 2:
            return self._engine.without_data(now, STALE, "all inputs are silent")
        if now - self._last_cycle > self._patience + 2 * self._period:
            return self._engine.without_data(now, STALE, "the stamps do not advance with the clock")
        return None

    def reset(self) -> None:
        """Lower a latched alarm, and forget suspects and warnings. If `lost`, restart."""
        self._engine.reset()
        self._warnings.clear()

    def health(self, now: int) -> Health:
        """Describe the inputs at a time."""
        ages = [math.inf if then is None else (now - then) / SECOND for then in self._arrivals]
        return Health(
            dict(zip(self._index, ages, strict=True)),
            dict(self._counts),
            tuple(self._warnings.values()),
            tuple(self._engine.past_suspects),
        )
