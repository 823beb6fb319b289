"""`/diagnostics`: twice a second, and on each change."""

import math
import re
import time
from collections import Counter
from collections.abc import Iterable, Mapping

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from nnmon_ros.io.flight.recorder import Recorder
from nnmon_ros.io.stretch import time_text
from nnmon_ros.monitor import Report
from nnmon_ros.monitor.alarm import DEGRADED, RUNNING, WAITING
from nnmon_ros.ros.inlets import Inlets
from nnmon_ros.ros.journal import Journal, state_of, summary
from nnmon_ros.ros.messages import header_at
from nnmon_ros.ros.watch import Watch

INTERVAL = 0.5
SPACING = 0.01  # seconds between two messages at least, however fast the state flickers
OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
_LEVELS = {RUNNING: OK, DEGRADED: WARN, WAITING: WARN}


def _age(seconds: float) -> str:
    return f"{seconds:.3g}" if math.isfinite(seconds) else "never"


def _merged(warnings: Iterable[str]) -> list[str]:
    """Say once what holds for several signals, as it does for all those of one message."""
    groups: dict[str, list[str]] = {}
    for text in warnings:
        groups.setdefault(re.sub(r"`[^`]*`|\d", "", text), []).append(text)
    return [
        f"{first} (likewise {len(others)} more)" if others else first
        for first, *others in groups.values()
    ]


class Diagnostics:
    """Keeps count of the cycles, and tells the diagnostics and the log."""

    def __init__(self, node: Node, inlets: Inlets) -> None:
        self._node, self._inlets = node, inlets
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._name = node.get_fully_qualified_name().lstrip("/")
        self._journal = Journal(node.get_logger())
        self._state: object = None
        self._published, self._due = -math.inf, 0.0
        self._cycle_times: list[float] = []  # since the last message
        self._outliers: Counter[str] = Counter()
        self._dropping: set[str] = set()  # since the last message
        self._causes: tuple[str, ...] = ()
        self._last_alarm = "none"
        self._recorded = True, "no alarm yet"

    def follow(self, inlets: Inlets) -> None:
        """Tell of the subscriptions of a new configuration."""
        self._inlets = inlets

    def note(self, report: Report) -> None:
        """Take a report that was published."""
        if report.cycle_time > 0:
            self._cycle_times.append(report.cycle_time)
        for name in report.dropped:
            self._outliers[name] += 1
            self._dropping.add(name)
        if any(cause not in self._causes for cause in report.causes):
            self._last_alarm = f"at {time_text(report.stamp)} s: {summary(report)}"
        self._causes = report.causes
        if (state := state_of(report)) != self._state:
            self._state, self._due = state, self._published + SPACING
            self._journal.change(report)

    def note_recorder(self, news: Iterable[tuple[bool, str]]) -> None:
        """Take what the flight recorder has to say."""
        for good, text in news:
            self._recorded = good, text
            self._journal.event(good, text)

    def note_lifecycle(self, state: str) -> None:
        """Say that the node is not active."""
        if state != self._state:
            self._state, self._due = state, 0.0
            self._node.get_logger().info(f"{state}: not monitoring")
        if time.monotonic() >= self._due:
            self._publish([self._status("monitor", WARN, f"{state}: not monitoring", {})])

    def update(self, watch: Watch, recorder: Recorder | None, now: int) -> None:
        """Publish, if it is time."""
        if time.monotonic() < self._due:
            return
        report, health = watch.last, watch.session.health(now)
        counts, times, self._cycle_times = health.counts, self._cycle_times, []
        figures = {
            "status": report.status,
            "alarm": ", ".join(report.causes) if report.alarm else "none",
            "reasons": "; ".join(report.reasons) or "none",
            "last alarm": self._last_alarm,
            "shield": report.shield or "none",
            "suspects": ", ".join(report.suspects) or "none",
            "past suspects": ", ".join(health.past_suspects) or "none",
            "cycles": counts["cycles"],
            "mean cycle time (s)": f"{sum(times) / len(times):.3g}" if times else "none",
            "longest cycle time (s)": f"{max(times):.3g}" if times else "none",
            "missed deadlines": counts["missed_deadlines"],
            "skipped cycles": counts["skipped"],
            "restarts": counts["restarts"],
        }
        inputs = {
            **{f"age of {name} (s)": _age(age) for name, age in health.ages.items()},
            "duplicates": counts["duplicates"],
            "stragglers": counts["stragglers"],
            **{f"outliers of {name}": count for name, count in self._outliers.items()},
        }
        errors, warnings = (
            self._inlets.problems(),
            self._clock_problems(now) + self._inlets.warnings() + _merged(health.lasting_warnings),
        )
        if self._dropping:
            warnings.append(f"dropped outliers of {', '.join(sorted(self._dropping))}")
            self._dropping.clear()
        self._journal.flush()
        self._journal.problems(errors + warnings)
        level = ERROR if report.alarm else _LEVELS.get(report.status, ERROR)
        level = WARN if level == OK and report.warning else level
        inputs_level = ERROR if errors else WARN if warnings else OK
        statuses = [
            self._status("monitor", level, summary(report), figures),
            self._status("inputs", inputs_level, "; ".join(errors + warnings) or "ok", inputs),
        ]
        if recorder:
            self.note_recorder(recorder.news())
            good, text = self._recorded
            statuses.append(self._status("recorder", OK if good else WARN, text, {}))
        self._publish(statuses)

    def _clock_problems(self, now: int) -> list[str]:
        if now == 0 and self._inlets.settled:
            return ["`use_sim_time` is true, but there is no /clock yet"]
        return []

    def _status(
        self, part: str, level: bytes, message: str, values: Mapping[str, object]
    ) -> DiagnosticStatus:
        return DiagnosticStatus(
            level=level,
            name=f"{self._name}: {part}",
            message=message,
            hardware_id=self._name,
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )

    def _publish(self, statuses: list[DiagnosticStatus]) -> None:
        header = header_at(self._node.get_clock().now().nanoseconds)
        self._publisher.publish(DiagnosticArray(header=header, status=statuses))
        self._published = time.monotonic()
        self._due = self._published + INTERVAL
