"""Converts between our messages and samples or reports."""

from collections.abc import Iterable
from typing import Any

from builtin_interfaces.msg import Time
from std_msgs.msg import Bool, Header

from nnmon_ros.monitor import Report, Sample
from nnmon_ros.monitor.frame import SECOND
from nnmon_ros.monitor.report import SAFE, UNKNOWN, UNSAFE
from nnmon_ros.msg import CommandBounds, Faults, Prediction, Safety, Signals, State, Status

TOPICS = {
    "state": State,
    "prediction": Prediction,
    "command": CommandBounds,
    "safety": Safety,
    "faults": Faults,
    "status": Status,
    "stop": Bool,
}
VERDICT_CODES = {UNKNOWN: Safety.UNKNOWN, SAFE: Safety.SAFE, UNSAFE: Safety.UNSAFE}


def header_at(stamp: int) -> Header:
    """Return a header for a stamp in nanoseconds."""
    return Header(stamp=Time(sec=stamp // SECOND, nanosec=stamp % SECOND))


def stamp_of(message: Any) -> int:
    """Return a message's stamp in nanoseconds."""
    return int(message.header.stamp.sec * SECOND + message.header.stamp.nanosec)


def signals(stamp: int, names: Iterable[str], values: Iterable[float]) -> Signals:
    """Return a Signals message."""
    return Signals(header=header_at(stamp), names=list(names), values=[float(v) for v in values])


def samples_of(message: Signals) -> list[Sample]:
    """Return what a Signals message carries."""
    stamp = stamp_of(message)
    return [Sample(n, stamp, v) for n, v in zip(message.names, message.values, strict=False)]


def messages_of(report: Report) -> dict[str, Any]:
    """Return one message per topic."""
    header, verdicts = header_at(report.stamp), report.safety.values()
    return {
        "stop": Bool(data=report.stop),
        "faults": Faults(
            header=header,
            fault=report.fault,
            names=list(report.readings),
            failed=[name in report.failed for name in report.readings],
            values=list(report.readings.values()),
            alarm=report.alarm,
            causes=report.causes,
            suspects=report.suspects,
        ),
        "state": State(
            header=header,
            valid=report.valid,
            names=report.state.names,
            lower=report.state.lower.tolist(),
            upper=report.state.upper.tolist(),
        ),
        "prediction": Prediction(
            header=header,
            valid=report.valid,
            names=report.next_state.names,
            lower=report.next_state.lower.tolist(),
            upper=report.next_state.upper.tolist(),
            output_names=report.next_output.names,
            output_lower=report.next_output.lower.tolist(),
            output_upper=report.next_output.upper.tolist(),
        ),
        "command": CommandBounds(
            header=header,
            names=report.command.names,
            lower=report.command.lower.tolist(),
            upper=report.command.upper.tolist(),
            expected=list(report.expected.values()),
        ),
        "safety": Safety(
            header=header,
            names=list(report.safety),
            now=[VERDICT_CODES[verdict.now] for verdict in verdicts],
            next=[VERDICT_CODES[verdict.next] for verdict in verdicts],
            margin=[verdict.margin for verdict in verdicts],
            safe_for=[verdict.safe_for for verdict in verdicts],
        ),
        "status": Status(
            header=header,
            status=report.status,
            detail=report.detail,
            cycle_time=report.cycle_time,
            exact=report.exact,
        ),
    }
