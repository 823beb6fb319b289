"""What a replay found, gathered in bounded memory."""

import math
from collections import Counter
from dataclasses import dataclass, field

from nnmon_ros.io.stretch import time_text
from nnmon_ros.monitor import Report, Session
from nnmon_ros.monitor.alarm import UNSAFE
from nnmon_ros.offline.replay import Truth, misses

MAX_EPISODES = 2000  # that are kept; all are counted
_PRINTED = 10
_BINS_PER_OCTAVE = 32  # of cycle times


def counted(count: int, noun: str) -> str:
    """Write `1 cycle` or `2 cycles`."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


@dataclass
class Episode:
    """Cycles in a row with the alarm up or a test failing. The dicts are ordered sets."""

    start: int  # stamps
    end: int
    place: float  # of the start, on the timeline
    run: int  # 1, and one more after each jump of the log's time
    cycles: int = 0
    causes: dict[str, None] = field(default_factory=dict)
    failed: dict[str, None] = field(default_factory=dict)
    unsafe: dict[str, None] = field(default_factory=dict)
    suspects: tuple[str, ...] = ()  # the last that there were: data only narrows them down

    def __str__(self) -> str:
        parts = {"failed": self.failed, "suspects": self.suspects, "violated": self.unsafe}
        details = "".join(
            f"; {label}: {' '.join(names)}" for label, names in parts.items() if names
        )
        causes = ", ".join(self.causes) or "alarm"
        return f"{time_text(self.start)} to {time_text(self.end)} s: {causes}{details}"


class Summary:
    """Counts over a replay, and its alarm episodes."""

    def __init__(self, period: float) -> None:
        self.period = period
        self.cycles = self.faults = self.unsafe = self.invalid = self.restarts = 0
        self.compared = self.missed = self.episode_count = 0
        self.statuses: Counter[str] = Counter()
        self.episodes: list[Episode] = []
        self.place = 0.0  # seconds on a timeline that runs on where the log's time jumps
        self.first_stamp = self._last_stamp = 0
        self.unheard: list[str] = []  # the signals without a sample so far
        self.heard = False  # whether any has had one
        self._episode: Episode | None = None
        self._times: Counter[int] = Counter()
        self._seconds = self._slowest = 0.0

    def add(self, report: Report, truth: Truth) -> None:
        """Count one cycle."""
        step = (report.stamp - self._last_stamp) / 1e9
        if not self.cycles:
            self.first_stamp, self.unheard = report.stamp, list(report.readings)
        elif 0 < step < 1.5 * self.period:
            self.place += step
        else:
            self.place += self.period
            self.restarts += 1
            self._episode = None
        self._last_stamp = report.stamp
        self.unheard = [name for name in self.unheard if math.isnan(report.readings[name])]
        self.heard = len(self.unheard) < len(report.readings)
        unsafe = [name for name, verdict in report.safety.items() if UNSAFE in verdict[:2]]
        self.cycles += 1
        self.faults += report.fault
        self.unsafe += bool(unsafe)
        self.invalid += not report.valid
        self.statuses[report.status] += 1
        if truth and report.valid:
            self.compared += 1
            self.missed += bool(misses(report, truth))
        self._seconds += report.cycle_time
        self._slowest = max(self._slowest, report.cycle_time)
        self._times[round(_BINS_PER_OCTAVE * math.log2(report.cycle_time + 1e-9))] += 1
        if report.alarm or report.fault or unsafe:
            self._extend_episode(report, unsafe)
        else:
            self._episode = None

    def _extend_episode(self, report: Report, unsafe: list[str]) -> None:
        if self._episode is None:
            self._episode = Episode(report.stamp, report.stamp, self.place, self.restarts + 1)
            self.episode_count += 1
            if len(self.episodes) < MAX_EPISODES:
                self.episodes.append(self._episode)
        episode = self._episode
        episode.end, episode.suspects = report.stamp, report.suspects or episode.suspects
        episode.cycles += 1
        causes = ["fault"] * report.fault + ["unsafe"] * bool(unsafe) + list(report.causes)
        episode.causes |= dict.fromkeys(causes)
        episode.failed |= dict.fromkeys(report.failed)
        episode.unsafe |= dict.fromkeys(unsafe)

    def _quantile(self, share: float) -> float:
        seen = 0
        for key, count in sorted(self._times.items()):
            seen += count
            if seen >= share * self.cycles:
                return min(float(2 ** (key / _BINS_PER_OCTAVE)), self._slowest)
        return 0.0

    def facts(self) -> list[str]:
        """Return the counts, a sentence each."""
        statuses = ", ".join(f"{count} {status}" for status, count in self.statuses.most_common())
        facts = [
            f"{counted(self.cycles, 'cycle')} ({statuses}): {self.faults} with a fault, "
            f"{self.unsafe} unsafe"
        ]
        if self.restarts:
            facts.append(f"{counted(self.restarts, 'restart')} where the log's time jumps")
        if self.compared:
            facts.append(
                f"{self.missed} of {counted(self.compared, 'cycle')} miss a `true.*` value"
            )
        times = self._seconds / max(self.cycles, 1), self._quantile(0.99), self._slowest
        mean, p99, slowest = (f"{1000 * seconds:.2f} ms" for seconds in times)
        return [*facts, f"cycle time: mean {mean}, 99% within {p99}, slowest {slowest}"]

    def __str__(self) -> str:
        lines = [*self.facts(), counted(self.episode_count, "alarm episode")]
        for episode in self.episodes[:_PRINTED]:
            lines.append(f"  run {episode.run}, {episode}" if self.restarts else f"  {episode}")
        if self.episode_count > _PRINTED:
            lines.append(f"  and {self.episode_count - _PRINTED} more; see --report")
        return "\n".join(lines)


def session_warnings(session: Session, summary: Summary) -> list[str]:
    """Say which samples the monitor could not use."""
    health = session.health(0)
    counts = {
        "dropped: given twice": (health.counts["duplicates"], "sample"),
        "dropped: too late to use": (health.counts["stragglers"], "sample"),
        "after a late command": (health.counts["restarts"] - summary.restarts, "restart"),
    }
    warnings = [f"{counted(*count)} {what}" for what, count in counts.items() if count[0] > 0]
    warnings += health.warnings[:_PRINTED]
    if len(health.warnings) > _PRINTED:
        warnings.append(f"and {len(health.warnings) - _PRINTED} more about stamps")
    if summary.unheard:
        warnings.append(f"no sample was used of {', '.join(summary.unheard)}")
    return warnings
