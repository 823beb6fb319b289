"""Cuts a replay into episodes. Each cause has its own, so that none hides inside another."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from nnmon_ros.io.stretch import time_text
from nnmon_ros.monitor import Report
from nnmon_ros.monitor.alarm import SAFE, UNKNOWN, UNSAFE

FAULT, SILENT, BLIND, OUTLIER, SHIELD = "fault", "silent", "blind", "outlier", "shield"
MAX_EPISODES = 500  # of one cause that are kept; all are counted
_LABELS = {
    FAULT: "failed",
    UNSAFE: "violated",
    UNKNOWN: "not proved",
    SILENT: "no samples of",
    OUTLIER: "dropped",
    SHIELD: "action",
}


class Moment(NamedTuple):
    """A cycle's time."""

    stamp: int
    place: float  # seconds on a timeline that runs on where the log's time jumps
    run: int  # 1, and one more after each jump


def found_in(report: Report) -> dict[str, tuple[str, ...]]:
    """Return the causes that this very cycle shows, each with what it is about."""
    safety = report.safety.items()
    found = dict.fromkeys(report.holding, tuple[str, ...]())
    found.pop(FAULT, None)  # it also holds while there are only suspects
    if found.pop(UNKNOWN, None) is not None and UNKNOWN in report.causes:
        found[UNKNOWN] = tuple(n for n, v in safety if v[:2] != (SAFE, SAFE) and UNSAFE not in v)
    if report.fault:
        found = {FAULT: report.failed} | found
    named = {
        UNSAFE: tuple(name for name, verdict in safety if UNSAFE in verdict[:2]),
        SILENT: report.silent,
        OUTLIER: report.dropped,
        SHIELD: (report.shield,) if report.shield in ("adjust", "backup") else (),
    }
    return found | {cause: names for cause, names in named.items() if names}


def reason_of(report: Report, cause: str) -> str:
    """Return what a report says of one cause, but for the suspects, which later cycles narrow."""
    reasons = dict(line.split(": ", 1) for line in report.reasons if ": " in line)
    parts = reasons.get(cause, "").split("; ")
    return "; ".join(part for part in parts if not re.search("^suspect: | stays? suspect ", part))


@dataclass
class Episode:
    """A cause from its first cycle to its last, and then for as long as the alarm holds it."""

    cause: str
    first: Moment
    last: Moment
    held: Moment
    reason: str  # of the first cycle
    alarm: bool = False  # false for a mere warning
    cycles: int = 0  # that showed it
    names: dict[str, None] = field(default_factory=dict)  # an ordered set
    suspects: tuple[str, ...] = ()  # the last that there were: data only narrows them down
    ever_suspect: set[str] = field(default_factory=set)

    def __str__(self) -> str:
        parts = [f"{time_text(self.first.stamp)} to {time_text(self.last.stamp)} s: {self.cause}"]
        if self.names:
            parts.append(f"{_LABELS[self.cause]}: {' '.join(self.names)}")
        if self.suspects:
            parts.append(f"suspects: {' '.join(self.suspects)}")
        if self.held != self.last:
            parts.append(f"held until {time_text(self.held.stamp)} s")
        return "; ".join(parts)


class Episodes:
    """Follows the causes from cycle to cycle, in bounded memory."""

    def __init__(self, pause: float) -> None:
        """A cause that comes back more than `pause` seconds into its hold is a new episode."""
        self._pause = pause
        self._lulls = {OUTLIER: pause, SHIELD: 1.0}  # seconds; these causes come in showers
        self._open: list[Episode] = []
        self._kept: list[Episode] = []
        self._begun: Counter[str] = Counter()
        self._alarms = 0

    def add(self, report: Report, found: Mapping[str, tuple[str, ...]], now: Moment) -> bool:
        """Take a cycle and `found_in` it. Returns whether an episode begins."""
        before, going_on = self._begun.total(), []
        earlier = [episode for episode in self._open if episode.first.run == now.run]
        for cause, names in found.items():
            own = [e for e in earlier if e.cause == cause and self._may_go_on(e, report, now)]
            for episode, its_names in self._share_out(own, cause, names):
                episode = episode or self._begin(cause, report, now)
                episode.names |= dict.fromkeys(its_names)
                episode.last, episode.cycles = now, episode.cycles + 1
                going_on.append(episode)
        lasting = {*report.causes, *[FAULT] * bool(report.suspects)} - found.keys()
        self._open = going_on + [episode for episode in earlier if episode.cause in lasting]
        for episode in self._open:
            episode.held = now
            if not episode.alarm and episode.cause in (FAULT, UNSAFE, *report.causes):
                episode.alarm, self._alarms = True, self._alarms + 1
            if episode.cause == FAULT and report.suspects:
                episode.suspects = report.suspects
                episode.ever_suspect.update(report.suspects)
        self._open += [
            episode
            for episode in earlier
            if 0 < now.place - episode.last.place <= self._lulls.get(episode.cause, 0.0)
        ]
        return self._begun.total() > before

    def _may_go_on(self, episode: Episode, report: Report, now: Moment) -> bool:
        """A suspect that a fault has never had is another fault's."""
        known = episode.ever_suspect
        newcomer = known and not known.issuperset(report.suspects)
        return not newcomer and now.place - episode.last.place <= self._pause

    @staticmethod
    def _share_out(
        own: list[Episode], cause: str, names: tuple[str, ...]
    ) -> Iterator[tuple[Episode | None, tuple[str, ...]]]:
        """Yield each episode that goes on with its names, and None with those that are new."""
        if cause in (FAULT, SHIELD) or not names:  # one fault fails now this test, now that
            yield (own[0] if own else None), names
            return
        for episode in own:
            if its_names := tuple(name for name in names if name in episode.names):
                names = tuple(name for name in names if name not in its_names)
                yield episode, its_names
        if names:
            yield None, names

    def _begin(self, cause: str, report: Report, now: Moment) -> Episode:
        episode = Episode(cause, now, now, now, reason_of(report, cause))
        self._begun[cause] += 1
        if self._begun[cause] <= MAX_EPISODES:
            self._kept.append(episode)
        return episode

    def listed(self, alarms: bool) -> list[Episode]:
        """Return the alarm episodes that are kept, or else the warnings, by their start."""
        return [episode for episode in self._kept if episode.alarm == alarms]

    def count(self, alarms: bool) -> int:
        """Count the alarm episodes, or else the warnings."""
        return self._alarms if alarms else self._begun.total() - self._alarms
