"""Decides when a live monitor speaks: on data, when a cycle is due, and in silence."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from nnmon_ros.config import Config
from nnmon_ros.monitor import Report, Session
from nnmon_ros.monitor.alarm import UNPROVED, stops
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.ros.inlets import Received

BACKLOG_PERIODS, BACKLOG_SECONDS = 3, 0.02  # a backlog beyond both is skipped
LONG_GAP = 50  # periods without data that are likewise crossed in haste

Word = tuple[bool | None, Report | None]  # a `~/stop`, a report, or both
Send = Callable[[int, str, Sequence[float]], None]  # takes a stamp, an action and the commands


class Watch:
    """A session, run against two clocks: the node's, which may pause, and the steady one."""

    def __init__(self, config: Config, now: int, send: Send | None = None) -> None:
        """`send` is for what a shield has decided. It is called before the report is yielded."""
        shield, deadline = config.shield, config.deadline or config.period / 2
        live = replace(config, deadline=deadline, shield=shield and replace(shield, live=True))
        self.session = Session(live, drives=True)
        self._send, self._drives = send if shield else None, bool(config.shielded)
        self.answers: dict[int, int] = {}  # of the last `words`: its commands' stamp, by cycle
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
        steady, self.answers = time.monotonic(), {}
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
        newest = reports[-1] if reports else None
        if reports and (waking or self._silence.was_held_up(steady, time.monotonic())):
            reports = [r for r in reports if r.stop]
            stale = self.session.stale_report(now, "the node was held up")
            reports.append(replace(stale, shield=stale.shield and UNPROVED))
        if reports:
            self._last_cycle = now
            self._silence.answer(now, steady)
        elif steady < self._next_tick:
            return
        elif not self._aligner.keeps_time and (idle := self.session.idle_report(now)):
            self._silence.answer(now, steady)
            reports = [idle]
        elif detail := self._silence.of_clock(now, steady):
            reports = [self.session.stale_report(now, detail)]
        self._next_tick, self.last = steady + self._tick, reports[-1] if reports else self.last
        for report in reports[-1:] if self._drives else reports:  # only the newest may drive
            self._shield(report, report is newest, now)
        yield from zip(stops(reports, announced), reports, strict=True)

    def _shield(self, report: Report, is_answer: bool, now: int) -> None:
        if self._send is None:
            return
        commands, stamp = list(report.shielded.values()), report.stamp
        if self._drives and is_answer:
            stamp = self.answers[report.stamp] = self._aligner.answer(commands)
        elif self._drives:
            stamp = self._aligner.interject(commands, now)
        self._send(stamp, report.shield, commands)

    def _behind(self, received: Sequence[Received]) -> bool:
        """Say whether the waiting messages of one topic span more than a short burst would."""
        first: dict[str, int] = {}
        return len(received) > 1 and any(
            samples[0].stamp - first.setdefault(topic, samples[0].stamp) > self._backlog
            for _, topic, samples in received
            if samples
        )
