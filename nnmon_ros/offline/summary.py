"""What a replay found, gathered in bounded memory."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from nnmon_ros.config import Config
from nnmon_ros.io.stretch import time_text
from nnmon_ros.monitor import Report, Session
from nnmon_ros.monitor.alarm import PASS, SAFE, UNSAFE
from nnmon_ros.offline.episodes import BLIND, Episodes, Moment, found_in
from nnmon_ros.offline.replay import Truth, misses

BOUNDLESS = 1e12  # a margin below minus this, or an interval that is wider, says nothing
_PRINTED = 10
_PRINTED_PER_CAUSE = 5
_BINS_PER_OCTAVE = 32  # of cycle times


def counted(count: int, noun: str) -> str:
    """Write `1 cycle` or `2 cycles`."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def share(count: int, total: int) -> str:
    """Write a percentage that is 0 or 100 only for none or all."""
    rounded = round(100 * count / max(total, 1), 1)
    return f"{min(max(rounded, 0.1), 99.9) if 0 < count < total else rounded:g}%"


def _listing(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())


@dataclass
class Record:
    """How one constraint has fared."""

    proved: int = 0  # cycles
    violated: int = 0
    unbounded: int = 0  # valid cycles in which the margin had no lower bound, as after a restart
    margin: float = math.inf  # the least of the others
    when: Moment | None = None  # of that margin


class Summary:
    """Counts over a replay, and its episodes."""

    def __init__(self, config: Config) -> None:
        self.period = config.period
        self.cycles = self.faults = self.unsafe = self.invalid = self.blind = self.restarts = 0
        self.warned = self.compared = self.missed = 0
        self.statuses: Counter[str] = Counter()
        self.shield: Counter[str] = Counter()  # cycles, by what it did
        self.outliers: Counter[str] = Counter()  # by output
        self.constraints = {name: Record() for name in config.constraints.names}
        self.episodes = Episodes(max(config.window, 1.5 * config.period))
        self.first_stamp = 0
        self.now = Moment(0, 0.0, 1)  # of the last cycle,
        self.found: dict[str, tuple[str, ...]] = {}  # what it showed,
        self.is_news = False  # and whether an episode began in it
        self.unheard: list[str] = []  # the signals without a sample so far
        self.heard = False  # whether any has had one
        self._times: Counter[int] = Counter()
        self._seconds = self._slowest = 0.0

    def add(self, report: Report, truth: Truth) -> None:
        """Count one cycle."""
        step = (report.stamp - self.now.stamp) / 1e9
        if not self.cycles:
            self.first_stamp, self.unheard, step = report.stamp, list(report.readings), 0.0
        elif not 0 < step < 1.5 * self.period:
            self.restarts, step = self.restarts + 1, self.period
        self.now = Moment(report.stamp, self.now.place + step, self.restarts + 1)
        self.found = found_in(report)
        self.is_news = self.episodes.add(report, self.found, self.now)
        self.unheard = [name for name in self.unheard if math.isnan(report.readings[name])]
        self.heard = len(self.unheard) < len(report.readings)
        self.cycles += 1
        self.faults += report.fault
        self.unsafe += UNSAFE in self.found
        self.blind += BLIND in self.found
        self.warned += report.warning
        self.invalid += not report.valid
        self.statuses[report.status] += 1
        if report.shield:
            self.shield[report.shield] += 1
        for name in report.dropped:
            self.outliers[name] += 1
        if report.valid:
            self._add_valid(report, truth)
        self._seconds += report.cycle_time
        self._slowest = max(self._slowest, report.cycle_time)
        self._times[round(_BINS_PER_OCTAVE * math.log2(report.cycle_time + 1e-9))] += 1

    def _add_valid(self, report: Report, truth: Truth) -> None:
        self.compared += bool(truth)
        self.missed += bool(misses(report, truth))
        for record, verdict in zip(self.constraints.values(), report.safety.values(), strict=True):
            record.proved += verdict.now == SAFE
            record.violated += UNSAFE in verdict[:2]
            if verdict.margin < -BOUNDLESS:
                record.unbounded += 1
            elif verdict.margin < record.margin:
                record.margin, record.when = verdict.margin, self.now

    @property
    def shield_acts(self) -> int:
        """The cycles in which the shield did not let the policy's command pass."""
        return self.shield.total() - self.shield[PASS]

    def _quantile(self, share: float) -> float:
        seen = 0
        for key, count in sorted(self._times.items()):
            seen += count
            if seen >= share * self.cycles:
                return min(float(2 ** (key / _BINS_PER_OCTAVE)), self._slowest)
        return 0.0

    def facts(self) -> list[str]:
        """Return the counts, a sentence each."""
        facts = [
            f"{counted(self.cycles, 'cycle')} ({_listing(self.statuses)}): {self.faults} with a "
            f"fault, {self.unsafe} unsafe, {self.warned} with a warning"
        ]
        if self.blind:
            facts.append(f"blind in {counted(self.blind, 'cycle')}: a fault could have passed")
        if self.outliers:
            names = ", ".join(f"{count} of {name}" for name, count in self.outliers.most_common())
            facts.append(f"{counted(self.outliers.total(), 'outlier')} dropped: {names}")
        if self.shield:
            acted = counted(self.shield_acts, "cycle")
            facts.append(f"the shield acted in {acted} ({_listing(self.shield)})")
        if self.restarts:
            facts.append(f"{counted(self.restarts, 'restart')} where the log's time jumps")
        if self.compared:
            facts.append(
                f"{self.missed} of {counted(self.compared, 'cycle')} miss a `true.*` value"
            )
        times = self._seconds / max(self.cycles, 1), self._quantile(0.99), self._slowest
        mean, p99, slowest = (f"{1000 * seconds:.2f} ms" for seconds in times)
        return [*facts, f"cycle time: mean {mean}, 99% within {p99}, slowest {slowest}"]

    def _constraint_lines(self) -> Iterator[str]:
        for name, record in self.constraints.items():
            line = f"{name}: proved in {share(record.proved, self.cycles)} of the cycles"
            if record.when:
                line += f"; least margin {record.margin:.4g} at {time_text(record.when.stamp)} s"
            if record.unbounded:
                line += f"; margin unknown in {counted(record.unbounded, 'cycle')}"
            yield line

    def _episode_lines(self, alarms: bool) -> Iterator[str]:
        count, printed = self.episodes.count(alarms), Counter[str]()
        if count or alarms:
            yield counted(count, "alarm episode" if alarms else "warning episode")
        for episode in self.episodes.listed(alarms):
            if printed[episode.cause] < _PRINTED_PER_CAUSE:
                printed[episode.cause] += 1
                yield f"  run {episode.first.run}, {episode}" if self.restarts else f"  {episode}"
                if episode.reason:
                    yield f"    {episode.reason}"
        if count > printed.total():
            yield f"  and {count - printed.total()} more; see --report"

    def __str__(self) -> str:
        episodes = [*self._episode_lines(True), *self._episode_lines(False)]
        return "\n".join([*self.facts(), *self._constraint_lines(), *episodes])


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
