"""Turns a stream of samples into reports. The node and `replay` both go this way."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from nnmon_ros.config import Config
from nnmon_ros.monitor.alarm import STALE, WAITING, must_be_told
from nnmon_ros.monitor.cycle import Cycle
from nnmon_ros.monitor.inputs.aligner import Aligner
from nnmon_ros.monitor.inputs.sample import SECOND, Sample
from nnmon_ros.monitor.report import Report, without_data

COUNTS = ("cycles", "duplicates", "stragglers", "restarts", "skipped", "missed_deadlines")


@dataclass(frozen=True)
class Health:
    """How the inputs and the monitor itself are doing."""

    ages: Mapping[str, float]  # seconds since each input's last usable sample came; inf if never
    counts: Mapping[str, int]  # by the names in COUNTS
    warnings: tuple[str, ...]  # about stamps, since the start or the last reset
    lasting_warnings: tuple[str, ...]  # those whose cause has not ended
    past_suspects: tuple[str, ...]  # those that were left when each fault ended


class Session:
    """Runs a cycle on each observation that the aligner has ready, and keeps the belief."""

    def __init__(self, config: Config, drives: bool = False) -> None:
        """With `drives`, the caller applies the shield's commands, and tells the aligner."""
        self._config, self.aligner, self._cycle = config, Aligner(config, drives), Cycle(config)
        self._belief = self._cycle.start(config.initial)
        self._counts: Counter[str] = Counter()
        self._past_suspects: dict[str, None] = {}
        self._suspects: tuple[str, ...] = ()

    def push(self, samples: Iterable[Sample], arrival: int) -> list[Report]:
        """Take the samples of one message, and run the cycles that are ready."""
        reports = self.poll(arrival)
        self.aligner.add(samples, arrival)
        return reports + self.poll(arrival)

    def poll(self, now: float, hurry: bool = False) -> list[Report]:
        """Return the reports of `cycles`."""
        return [report for report in self.cycles(now, hurry) if report]

    def cycles(self, now: float, hurry: bool = False) -> Iterator[Report | None]:
        """Run the cycles that are ready. Yields None before a slow one whose alarm is certain.

        With `hurry`, all but the newest do the least work that keeps the estimate valid, and are
        reported only if a test or a constraint fails.
        """
        cycle, aligner = self._cycle, self.aligner
        while aligner.is_ready(now):
            draft = cycle.correct(self._belief, aligner.pop(now, hurry))
            if draft.finding.fault and cycle.alarm.is_prompt and not self._belief.known.suspects:
                yield None
            skip = hurry and aligner.is_ready(now)
            self._belief, report = cycle.conclude(draft, 0.0 if skip else self._config.deadline)
            self._counts["skipped" if skip else "cycles"] += 1
            self._counts["missed_deadlines"] += report.late and not skip
            if self._suspects and not report.suspects:
                self._past_suspects.update(dict.fromkeys(self._suspects))
            self._suspects = report.suspects
            if not skip or must_be_told(report):
                yield report

    def finish(self) -> list[Report]:
        """Run what is left at the end of a recording."""
        return self.poll(math.inf)

    def idle_report(self, now: int) -> Report | None:
        """Return a `waiting` or `stale` report if no usable sample has come for a timeout."""
        status, detail = STALE, self.aligner.silence.of_data(now)
        if self.aligner.silence.arrival is None:
            status, detail = WAITING, "no input has come yet"
        if not detail:
            return None
        alarm = self._cycle.alarm.between_cycles(self._belief.alarm, status)
        self._belief = replace(self._belief, alarm=alarm)
        return self._without_data(now, status, detail, alarm.causes)

    def stale_report(self, now: int, detail: str) -> Report:
        """Return a report for a stall of the receiver. That leaves no trace in the alarm."""
        causes = self._cycle.alarm.between_cycles(self._belief.alarm, STALE).causes
        return self._without_data(now, STALE, detail, causes)

    def _without_data(self, now: int, status: str, detail: str, causes: tuple[str, ...]) -> Report:
        report = without_data(self._config, now, status, detail, causes)
        report, shield = replace(report, suspects=self._belief.known.suspects), self._cycle.shield
        if shield is None:
            return report
        action, commands = shield.between_cycles(self._belief.guard)
        return replace(
            report,
            shield=action,
            shielded=dict(zip(report.command, commands.tolist(), strict=True)),
        )

    def reset(self) -> None:
        """Lower a latched alarm, and forget suspects and warnings. If `lost`, restart."""
        self._belief = self._cycle.reset(self._belief)
        self._past_suspects, self._suspects = {}, ()
        self.aligner.warnings.clear()
        self.aligner.conflicts.reset()

    def health(self, now: int) -> Health:
        """Describe the inputs at a time."""
        aligner, counts = self.aligner, self._counts + self.aligner.counts
        ages = [math.inf if then is None else (now - then) / SECOND for then in aligner.arrivals]
        pairs = zip(self._config.places, ages, strict=True)
        return Health(
            {name: age for name, age in pairs if name not in self._config.shielded},
            {name: counts[name] for name in COUNTS},
            tuple(text for text, _ in aligner.warnings.values()),
            tuple(aligner.lasting_warnings(now)),
            tuple(self._past_suspects),
        )
