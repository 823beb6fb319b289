"""All that the monitor knows between two cycles."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nnmon_ros.monitor.alarm import Raised
from nnmon_ros.monitor.command.drive import Driven
from nnmon_ros.monitor.command.forecast import Outlook
from nnmon_ros.monitor.command.memory import Memory
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.estimation.estimator import Knowledge


@dataclass(slots=True)
class Belief:
    """A cycle works on a copy and returns that, so anything can be tried without committing.

    The parts are immutable.
    """

    known: Knowledge  # the estimator's state set and hypotheses
    missed: Missed  # the commands that may have been missed
    memory: Memory | None  # the controller's
    driven: Driven | None = None  # the last step
    outlook: Outlook | None = None  # None unless a healthy controller drives
    blamed: Mapping[str, int] = field(default_factory=dict)  # suspect commands, until these ticks
    alarm: Raised = field(default_factory=Raised)
