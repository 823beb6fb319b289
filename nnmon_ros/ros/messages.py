"""Converts between our messages and reports."""

from collections.abc import Callable, Iterable
from typing import Any

from builtin_interfaces.msg import Time
from rclpy.node import Node
from std_msgs.msg import Bool, Header, String

from nnmon_ros.monitor import Report
from nnmon_ros.monitor.alarm import SAFE, UNKNOWN, UNSAFE
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.msg import CommandBounds, Faults, Prediction, Safety, Signals, State, Status

TOPICS = {
    "state": State,
    "prediction": Prediction,
    "command": CommandBounds,
    "safety": Safety,
    "faults": Faults,
    "status": Status,
    "stop": Bool,
    "warning": Bool,
    "reasons": String,
}
DEPTH = 100
VERDICT_CODES = {UNKNOWN: Safety.UNKNOWN, SAFE: Safety.SAFE, UNSAFE: Safety.UNSAFE}


def header_at(stamp: int) -> Header:
    """Return a header for a stamp in nanoseconds."""
    seconds = min(max(stamp // SECOND, -(2**31)), 2**31 - 1)
    return Header(stamp=Time(sec=seconds, nanosec=stamp % SECOND))


def stamp_of(message: Any) -> int:
    """Return a message's stamp in nanoseconds."""
    return int(message.header.stamp.sec * SECOND + message.header.stamp.nanosec)


def signals(stamp: int, names: Iterable[str], values: Iterable[float]) -> Signals:
    """Return a Signals message."""
    return Signals(header=header_at(stamp), names=list(names), values=[float(v) for v in values])


def _faults(report: Report, header: Header) -> Faults:
    return Faults(
        header=header,
        fault=report.fault,
        names=list(report.readings),
        failed=[name in report.failed for name in report.readings],
        values=list(report.readings.values()),
        alarm=report.alarm,
        causes=report.causes,
        suspects=report.suspects,
    )


def _state(report: Report, header: Header) -> State:
    return State(
        header=header,
        valid=report.valid,
        names=report.state.names,
        lower=report.state.lower.tolist(),
        upper=report.state.upper.tolist(),
    )


def _prediction(report: Report, header: Header) -> Prediction:
    return Prediction(
        header=header,
        valid=report.valid,
        names=report.next_state.names,
        lower=report.next_state.lower.tolist(),
        upper=report.next_state.upper.tolist(),
        output_names=report.next_output.names,
        output_lower=report.next_output.lower.tolist(),
        output_upper=report.next_output.upper.tolist(),
    )


def _command(report: Report, header: Header) -> CommandBounds:
    return CommandBounds(
        header=header,
        names=report.command.names,
        lower=report.command.lower.tolist(),
        upper=report.command.upper.tolist(),
        expected=list(report.expected.values()),
    )


def _safety(report: Report, header: Header) -> Safety:
    verdicts = report.safety.values()
    return Safety(
        header=header,
        names=list(report.safety),
        now=[VERDICT_CODES[verdict.now] for verdict in verdicts],
        next=[VERDICT_CODES[verdict.next] for verdict in verdicts],
        margin=[verdict.margin for verdict in verdicts],
        safe_for=[verdict.safe_for for verdict in verdicts],
    )


def _status(report: Report, header: Header) -> Status:
    return Status(
        header=header,
        status=report.status,
        detail=report.detail,
        cycle_time=report.cycle_time,
        exact=report.exact,
    )


# The most urgent first.
_BUILDERS: dict[str, Callable[[Report, Header], Any]] = {
    "warning": lambda report, _: Bool(data=report.warning),
    "faults": _faults,
    "safety": _safety,
    "status": _status,
    "state": _state,
    "prediction": _prediction,
    "command": _command,
    "reasons": lambda report, _: String(data="\n".join(report.reasons)),
}


class Outlets:
    """The monitor's publishers."""

    def __init__(self, node: Node) -> None:
        publishers = {
            name: node.create_publisher(kind, f"~/{name}", DEPTH) for name, kind in TOPICS.items()
        }
        self._stop, self._stops = publishers["stop"], (Bool(data=False), Bool(data=True))
        self._others = [(publishers[name], build) for name, build in _BUILDERS.items()]

    def publish(self, stop: bool | None, report: Report | None = None) -> None:
        """Publish `~/stop`, then a report. A message that nobody would receive is not built."""
        if stop is not None:
            self._stop.publish(self._stops[stop])
        if report is not None:
            header = header_at(report.stamp)
            for publisher, build in self._others:
                if publisher.get_subscription_count():
                    publisher.publish(build(report, header))
