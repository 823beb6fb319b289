"""Decides when a live monitor speaks: on data, when a cycle is due, and in silence."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from nnmon_ros.config import Config
from nnmon_ros.monitor import Report, Session
from nnmon_ros.monitor.alarm import stops
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.ros.inlets import Received

BACKLOG_PERIODS, BACKLOG_SECONDS = 3, 0.02  # a backlog beyond both is skipped
LONG_GAP = 50  # periods without data that are likewise crossed in haste

Word = tuple[bool | None, Report | None]  # a `~/stop`, a report, or both


class Watch:
    """A session, run against two clocks: the node's, which may pause, and the steady one."""

    def __init__(self, config: Config, now: int) -> None:
        self.session = Session(replace(config, deadline=config.deadline or config.period / 2))
        self._aligner, self._silence = self.session.aligner, self.session.aligner.silence
        waiting = self.session.idle_report(now)
        assert waiting is not None  # there has been no data
        self.last = waiting
        self._tick = min(max(config.period, 0.01), 0.1)
        self._backlog = max(BACKLOG_PERIODS * config.period, BACKLOG_SECONDS) * SECOND
        self._long_gap = LONG_GAP * config.period * SECOND
        self._references = {reference.name for reference in config.references}
        self._next_tick, self._last_cycle = 0.0, now
        self._silence.visit(now, time.monotonic(), self._tick)
        self._silence.answer(now, time.monotonic())

    def reset(self) -> None:
        """Lower a latched alarm, and forget the suspects."""
        self.session.reset()
        self.last = replace(self.last, alarm=False, causes=(), suspects=())

    def time_to_wait(self, now: int, wall_time: bool) -> float:
        """Return the seconds until there is something to do without a message."""
        seconds = self._next_tick - time.monotonic()
        due = self._aligner.due() if wall_time else None  # otherwise /clock wakes the node
        return seconds if due is None else min(seconds, (due - now) / SECOND)

    def words(self, received: Sequence[Received], now: int) -> Iterator[Word]:
        """Take what has come since the last call, and yield what is to be published."""
        steady = time.monotonic()
        waking = self._silence.visit(now, steady, self._tick)
        for arrival, _, samples in received:
            if waking:  # DDS may have slept too, and then a time of arrival says nothing
                samples = [s for s in samples if s.stamp != arrival or s.name in self._references]
            self._aligner.add(samples, arrival)
        hurry = now - self._last_cycle > self._long_gap or self._behind(received)
        reports, announced = [], 0
        for report in self.session.cycles(now, hurry):
            if report:
                reports.append(report)
            else:
                announced += 1
                yield True, None
        if reports and (waking or self._silence.was_held_up(steady, time.monotonic())):
            reports = [r for r in reports if r.stop]
            reports.append(self.session.stale_report(now, "the node was held up"))
        if reports:
            self._last_cycle = now
            self._silence.answer(now, steady)
        elif steady < self._next_tick:
            return
        elif idle := self.session.idle_report(now):
            self._silence.answer(now, steady)
            reports = [idle]
        elif detail := self._silence.of_clock(now, steady):
            reports = [self.session.stale_report(now, detail)]
        self._next_tick, self.last = steady + self._tick, reports[-1] if reports else self.last
        yield from zip(stops(reports, announced), reports, strict=True)

    def _behind(self, received: Sequence[Received]) -> bool:
        """Say whether the waiting messages of one topic span more than a short burst would."""
        first: dict[str, int] = {}
        return len(received) > 1 and any(
            samples[0].stamp - first.setdefault(topic, samples[0].stamp) > self._backlog
            for _, topic, samples in received
            if samples
        )
