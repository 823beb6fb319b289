"""The node's log: changes of state and new problems, never a line per cycle."""

import re
import time
from collections.abc import Sequence
from typing import Any

from nnmon_ros.monitor import Report
from nnmon_ros.monitor.alarm import DEGRADED, LOST, PASS, RUNNING, STALE, UNKNOWN

BURST, SECONDS_PER_LINE = 12, 2.0  # a state that flickers gets a burst of lines, then a trickle
RESERVE = 8  # lines of the burst that are kept for alarms
REPEAT_AFTER = 10.0  # seconds for which a problem must be gone to be news again


def summary(report: Report) -> str:
    """Say in one line how things stand."""
    parts = [f"{report.status}: {report.detail}" if report.detail else report.status]
    if report.alarm:
        parts.insert(0, f"ALARM ({', '.join(report.causes)})")
    if report.failed:
        parts.append(f"failed: {', '.join(report.failed)}")
    if report.suspects and not all(name in report.detail for name in report.suspects):
        parts.append(f"suspects: {', '.join(report.suspects)}")
    if report.shield not in ("", PASS):
        parts.append(f"shield: {report.shield}")
    said = f"{'; '.join(parts)};"
    for cause, _, reason in (line.partition(": ") for line in report.reasons):
        if news := [part for part in reason.split("; ") if f" {part};" not in said]:
            parts.append(f"{cause}: {'; '.join(news)}")
    return "; ".join(parts)


def state_of(report: Report) -> tuple[object, ...]:
    """Return what makes a report news when it changes."""
    holding = tuple(cause for cause in report.holding if cause != UNKNOWN)  # that one is routine
    return report.status, report.causes, holding, report.suspects, report.silent, report.shield


class Journal:
    """Writes to a ROS logger."""

    def __init__(self, logger: Any) -> None:
        self._logger = logger
        self._lines, self._counted = float(BURST), time.monotonic()
        self._shown: Report | None = None
        self._held: Report | None = None
        self._unshown = 0
        self._problems: dict[str, float] = {}

    def change(self, report: Report) -> None:
        """Log a new state, or hold it back while there are too many."""
        self._unshown += self._held is not None
        self._held = report
        self.flush()

    def flush(self) -> None:
        """Log the state that was held back, if there is room by now."""
        if (report := self._held) is None:
            return
        now = time.monotonic()
        self._lines = min(BURST, self._lines + (now - self._counted) / SECONDS_PER_LINE)
        self._counted = now
        before = self._shown or report
        routine = all(r.status in (RUNNING, DEGRADED) and not r.alarm for r in (before, report))
        if self._lines < 1 + RESERVE * routine:
            return
        text = ("alarm cleared; " if before.alarm and not report.alarm else "") + summary(report)
        text += f" (after {self._unshown} more changes)" if self._unshown else ""
        if report.status == LOST or report.fault:
            self._logger.error(text)
        elif (
            report.alarm or report.status in (DEGRADED, STALE) or (report.valid and report.warning)
        ):
            self._logger.warning(text)
        else:
            self._logger.info(text)
        self._lines, self._shown, self._held, self._unshown = self._lines - 1, report, None, 0

    def event(self, good: bool, text: str) -> None:
        """Log something that has happened once."""
        if good:
            self._logger.info(text)
        else:
            self._logger.warning(text)

    def problems(self, texts: Sequence[str]) -> None:
        """Log those that are new. One that differs only in a measured figure is not."""
        now = time.monotonic()
        self._problems = {
            k: seen for k, seen in self._problems.items() if now - seen < REPEAT_AFTER
        }
        for text in texts:
            key = re.sub(r"(?<= )[-+]?\d[\d.e+-]*", "", text)
            if key not in self._problems:
                self._logger.warning(text)
            self._problems[key] = now
