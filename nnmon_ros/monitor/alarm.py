"""The only place that decides `stop` and `warning`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

from nnmon_ros.config import Config
from nnmon_ros.monitor.inputs.observation import Absences
from nnmon_ros.monitor.inputs.silence import ALL_SILENT

if TYPE_CHECKING:
    from nnmon_ros.monitor.report import Report, Verdict

WAITING, RUNNING, DEGRADED, STALE, LOST = "waiting", "running", "degraded", "stale", "lost"
SAFE, UNKNOWN, UNSAFE = "safe", "unknown", "unsafe"
PASS, ADJUST, BACKUP, UNPROVED = "pass", "adjust", "backup", "unproved"
VALID = (RUNNING, DEGRADED)


def must_stop(status: str, alarm: bool) -> bool:
    """Say whether there are no grounds to go on."""
    return alarm or status not in VALID


def must_warn(status: str, *grounds: object) -> bool:
    """Say whether anything is amiss: the status, or any cause, outlier or act of the shield."""
    return status not in VALID or any(grounds)


def status_of(absences: Absences, lost: str, suspects: tuple[str, ...]) -> tuple[str, str]:
    """Return a cycle's status, and why it is not `running`."""
    if absences.awaited:
        return WAITING, f"no value yet for {', '.join(absences.awaited)}"
    if lost:
        return LOST, lost
    if absences.stale:
        return STALE, ALL_SILENT
    if not (suspects or absences.missing or absences.silent or absences.beyond):
        return RUNNING, ""
    missing = tuple(name for name in absences.missing if name not in absences.silent)
    parts = {"suspect": suspects, "silent": absences.silent, "missing": missing}
    parts["beyond range"] = absences.beyond
    return DEGRADED, "; ".join(f"{k}: {', '.join(names)}" for k, names in parts.items() if names)


def must_be_told(report: "Report") -> bool:
    """Say whether a cycle is reported even while the monitor catches up."""
    return report.fault or UNSAFE in report.holding or report.status == LOST


def stops(reports: Sequence["Report"], announced: int) -> Iterator[bool | None]:
    """Yield the `~/stop` of reports that leave together; None for those that went ahead.

    The first cycles of a silence run only once it has ended: too late to say "go on".
    """
    sent = [k for k, report in enumerate(reports) if report.fault][:announced]
    overtaken = max([0, *sent, *(k for k, r in enumerate(reports) if r.status == STALE)])
    for k, report in enumerate(reports):
        yield None if k in sent else report.stop or k < overtaken


class Raised(NamedTuple):
    """The alarm's part of the belief."""

    causes: tuple[str, ...] = ()  # empty while it is down
    streak: int = 0  # cycles in a row that speak for a change


class Alarm:
    """Finds the causes that hold, filters them, counts cycles, and latches."""

    def __init__(self, config: Config) -> None:
        self._rules, layout = config.alarm, config.plant.layout
        self._wanted = config.alarm.causes | {"safe_for"}
        self._min_safe_for = config.alarm.min_safe_for if layout.states else 0.0
        # Whether one failed test is sure to raise it.
        self.is_prompt = "fault" in self._wanted and config.alarm.trigger == 1
        # A constraint on a command, or on a reading with no model, has no next value to prove.
        of_commands = config.constraints.rows.direct.depends[:, layout.u]
        self._predictable = [
            bool(layout.states) and not of_commands[row : row + 3].any()
            for row in range(0, len(of_commands), 3)
        ]

    def causes(
        self,
        fault: bool,
        absences: Absences,
        status: str,
        safety: Mapping[str, "Verdict"],
        blind: bool,
        shield: str,
        too_close: bool = False,
    ) -> tuple[str, ...]:
        """Return the causes that hold in a cycle."""
        found = {"fault": fault, "silent": bool(absences.silent), LOST: status == LOST}
        for verdict, predictable in zip(safety.values(), self._predictable, strict=True):
            if UNSAFE in verdict[:2]:
                found[UNSAFE] = True
            elif verdict.now == UNKNOWN or (predictable and verdict.next == UNKNOWN):
                found[UNKNOWN] = True
            if verdict.safe_for < self._min_safe_for:
                found["safe_for"] = True
        if too_close:
            found[UNSAFE] = True
        found[UNPROVED], found["blind"] = shield == UNPROVED, blind
        return tuple(compress(found, found.values()))

    def after(self, raised: Raised, holding: Iterable[str]) -> Raised:
        """Count a cycle in which these causes hold."""
        rules, now = self._rules, tuple(filter(self._wanted.__contains__, holding))
        if raised.causes and rules.latch:
            return Raised(tuple(dict.fromkeys(raised.causes + now)), raised.streak)
        waits = raised.streak + 1 < (rules.trigger if now else rules.release) and LOST not in now
        if waits and bool(now) != bool(raised.causes):
            return Raised(raised.causes, raised.streak + 1)
        return Raised(now)

    def between_cycles(self, raised: Raised, status: str) -> Raised:
        """No cycle is counted, and silence raises the alarm at once."""
        now = ("silent",) if status == STALE and "silent" in self._wanted else ()
        return Raised(tuple(dict.fromkeys(raised.causes + now)), raised.streak)
