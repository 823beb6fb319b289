"""One cycle of the monitor, built from a Config."""

from nnmon_ros.monitor.inputs.sample import Sample
from nnmon_ros.monitor.monitor import Monitor
from nnmon_ros.monitor.report import Report
from nnmon_ros.monitor.session import Session

__all__ = ["Monitor", "Report", "Sample", "Session"]
