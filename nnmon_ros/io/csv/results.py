"""The columns of a result file."""

from nnmon_ros.config import Config
from nnmon_ros.config.schema import SHIELDED
from nnmon_ros.io.log import shielded_names
from nnmon_ros.monitor import Report


def result_header(config: Config) -> list[str]:
    """Return the column names."""
    layout = config.plant.layout
    header = ["time", "cycle_time", "status"]
    for group, names in (
        ("state", layout.states),
        ("next_state", layout.states),
        ("next_output", layout.outputs),
    ):
        header += [f"{group}.{name}.{end}" for name in names for end in ("lower", "upper")]
    for name in layout.commands:
        header += [f"command.{name}.{part}" for part in ("lower", "upper", "expected")]
    for name in config.constraints.names:
        header += [f"safety.{name}", f"next_safety.{name}"]
        header += [f"safety.{name}.margin", f"safety.{name}.safe_for"]
    header += ["fault", *(f"fault.{name}" for name in layout.outputs + layout.commands)]
    header += ["alarm", "suspects", "stop", "warning", "causes"]
    header += [f"reading.{name}" for name in layout.outputs + layout.commands]
    if shielded := shielded_names(config):
        header += ["shield", *(SHIELDED + name for name in shielded)]
    return header


def result_row(report: Report) -> list[object]:
    """Return the cells of one cycle. The csv module writes floats that read back exactly."""
    row: list[object] = [report.time, report.cycle_time, report.status]
    for intervals in (report.state, report.next_state, report.next_output):
        for ends in intervals.ends():
            row += ends
    for ends, expected in zip(report.command.ends(), report.expected.values(), strict=True):
        row += [*ends, expected]
    for verdict in report.safety.values():
        row += verdict
    row += [int(report.fault), *(int(name in report.failed) for name in report.readings)]
    row += [int(report.alarm), " ".join(report.suspects), int(report.stop), int(report.warning)]
    row += [" ".join(report.causes), *report.readings.values()]
    if report.shield:
        row += [report.shield, *(report.shielded[name] for name in report.command)]
    return row
