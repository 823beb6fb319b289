"""Decides when a live monitor speaks: on data, when a cycle is due, and in silence."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from nnmon_ros.config import Config
from nnmon_ros.monitor import Report, Session
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.monitor.report import STALE
from nnmon_ros.ros.inlets import Received

BACKLOG_PERIODS, BACKLOG_SECONDS = 3, 0.02  # a backlog beyond both is skipped
LONG_GAP = 50  # periods without data that are likewise crossed in haste
PAUSE = 0.25  # seconds for which a simulated clock, or the node, may stand still at least
WAKING = 0.1  # seconds after a longer stall, in which messages are of unknown age


class Watch:
    """A session, run against two clocks: the node's, which may pause, and the steady one."""

    def __init__(
        self, config: Config, now: int, on_alarm: Callable[[], None] | None = None
    ) -> None:
        timely = replace(config, deadline=config.deadline or config.period / 2)
        self.session = Session(timely, on_alarm)
        waiting = self.session.idle_report(now)
        assert waiting is not None  # there has been no data
        self._blank = self.last = waiting
        self._silent = ("silent",) if "silent" in config.alarm.causes else ()
        self._tick = min(max(config.period, 0.01), 0.1)
        self._backlog = max(BACKLOG_PERIODS * config.period, BACKLOG_SECONDS) * SECOND
        timeouts = [s.timeout for s in config.inputs if not s.key.startswith("reference.")]
        self._patience = 2 * config.period + min(timeouts)
        self._long_gap = LONG_GAP * config.period * SECOND
        self._references = {reference.name for reference in config.references}
        self._next_tick = self._waking_until = 0.0
        self._visited = time.monotonic()
        self._clock, self._clock_moved = now, time.monotonic()
        self._last_cycle = now
        self._answered = now, time.monotonic()  # when the session last had something to say

    def reset(self) -> None:
        """Lower a latched alarm, and forget the suspects."""
        self.session.reset()
        self.last = replace(self.last, alarm=False, causes=(), suspects=())

    def time_to_wait(self, now: int, wall_time: bool) -> float:
        """Return the seconds until there is something to do without a message."""
        seconds = self._next_tick - time.monotonic()
        due = self.session.due() if wall_time else None  # otherwise /clock wakes the node
        return seconds if due is None else min(seconds, (due - now) / SECOND)

    def reports(self, received: Sequence[Received], now: int) -> list[Report]:
        """Take what has come since the last call, and return what is to be published."""
        steady = time.monotonic()
        if steady - self._visited > max(self._patience + self._tick, PAUSE):
            self._waking_until = steady + WAKING
        self._visited, waking = steady, steady < self._waking_until
        for arrival, _, samples in received:
            if waking:  # DDS may have slept too, and then a time of arrival says nothing
                samples = [s for s in samples if s.stamp != arrival or s.name in self._references]
            self.session.add(samples, arrival)
        hurry = now - self._last_cycle > self._long_gap or self._behind(received)
        reports = self.session.poll(now, hurry)
        if reports and waking:
            reports = [r for r in reports if r.stop] + [self._stale(now, "the node was held up")]
        if now != self._clock:
            self._clock, self._clock_moved = now, steady
        if reports:
            self._last_cycle, self._answered = now, (now, steady)
        elif steady >= self._next_tick:
            if idle := self.session.idle_report(now):
                self._answered = now, steady
            idle = idle or self._overdue(now, steady)
            reports = [idle] if idle else []
        else:
            return reports
        self._next_tick = steady + self._tick
        self.last = reports[-1] if reports else self.last
        return reports

    def _behind(self, received: Sequence[Received]) -> bool:
        """Say whether the waiting messages of one topic span more than a short burst would."""
        first: dict[str, int] = {}
        return len(received) > 1 and any(
            samples[0].stamp - first.setdefault(topic, samples[0].stamp) > self._backlog
            for _, topic, samples in received
            if samples
        )

    def _clock_stands_still(self) -> bool:
        """Say whether the node's clock is paused, or has no source."""
        return time.monotonic() - self._clock_moved > max(self._patience, PAUSE)

    def _overdue(self, now: int, steady: float) -> Report | None:
        """Report `stale` where the session cannot see silence: its time does not pass."""
        if steady - self._answered[1] <= self._patience:
            return None
        if self._clock_stands_still():
            detail = "the clock stands still, and no new data come"
        elif abs(now - self._answered[0]) > self._patience * SECOND:
            detail = "no message brings data that can be used"
        else:
            return None
        return self._stale(now, detail)

    def _stale(self, now: int, detail: str) -> Report:
        causes = tuple(dict.fromkeys(self.last.causes + self._silent))
        return replace(
            self._blank,
            stamp=now,
            status=STALE,
            detail=detail,
            suspects=self.last.suspects,
            alarm=bool(causes),
            causes=causes,
        )
