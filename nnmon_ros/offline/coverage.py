"""Tells a replay that found no fault from one that hardly looked."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from nnmon_ros.config import Config
from nnmon_ros.io.log import Message
from nnmon_ros.monitor import Report
from nnmon_ros.monitor.alarm import STALE, WAITING
from nnmon_ros.monitor.inputs.sample import nanoseconds

_LITTLE = 3  # less than one in this many is little
_FEW = 5  # cycles, samples or breaks, from which nothing follows
_CROWDED, _OVERRUN = 20, 1000  # samples per cycle that show a wrong unit: in a few cycles; in any


class Coverage:
    """Compares what a log has of each output and command with what the cycles have used."""

    def __init__(self, config: Config) -> None:
        layout = config.plant.layout
        self._period, self._commands = nanoseconds(config.period), layout.commands
        self._last: dict[str, int | None] = dict.fromkeys(layout.outputs + layout.commands)
        self._samples: Counter[str] = Counter()
        self._offered: Counter[str] = Counter()  # the periods that have a sample
        self._used: Counter[str] = Counter()
        self._cycles = self._silences = 0
        self._report: Report | None = None
        self._waiting = ""

    def counting(self, messages: Iterable[Message]) -> Iterator[Message]:
        """Pass a log's messages on."""
        last = self._last
        for message in messages:
            for name, stamp, value in message[1]:
                if name in last and value == value:
                    self._samples[name] += 1
                    if last[name] != (slot := stamp // self._period):
                        last[name] = slot
                        self._offered[name] += 1
            yield message

    def add(self, report: Report) -> None:
        """Count one cycle."""
        self._cycles += 1
        before, self._report = self._report, report
        self._silences += report.status == STALE and before is not None and before.status != STALE
        if report.status == WAITING:
            self._waiting = f" (waiting: {report.detail})"
        else:
            self._used.update(k for k, value in report.readings.items() if not math.isnan(value))

    def shortfall(self, counts: Mapping[str, int]) -> str:
        """Say why little of the log was used, if so. `counts` are the session's."""
        most, cycles = max(self._samples.values(), default=0), max(self._cycles, 1)
        if most >= cycles * (_CROWDED if cycles < _FEW else _OVERRUN):
            return (
                f"{most} samples of one signal fall into {cycles} cycle(s); check the time's unit"
            )
        for name, offered in self._offered.items():
            # A late command is not among its cycle's readings, but it is used unless it is dropped.
            dropped = name not in self._commands or 2 * counts["stragglers"] > offered
            if dropped and _LITTLE * self._used[name] < offered:
                return (
                    f"`{name}` has samples for {offered} cycles, and {self._used[name]} used one"
                    + self._waiting
                )
        breaks, used = counts["restarts"] + self._silences, max(self._used.values(), default=0)
        if breaks >= _FEW and _LITTLE * breaks > used:
            return (
                f"its time jumps or falls silent {breaks} times in {used} cycles with samples; "
                "check the time's unit and order, `period` and the timeouts"
            )
        return ""
