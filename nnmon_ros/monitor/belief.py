"""All that the monitor knows between two cycles."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nnmon_ros.monitor.alarm import Raised
from nnmon_ros.monitor.command.drive import Driven
from nnmon_ros.monitor.command.forecast import Outlook
from nnmon_ros.monitor.command.memory import Memory
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.command.tracker import Following
from nnmon_ros.monitor.estimation.estimator import Knowledge
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.proof.shield import Guard
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.sets.interval import Array


@dataclass
class Belief:
    """A cycle works on a copy and returns that, so anything can be tried without committing.

    The parts are immutable.
    """

    known: Knowledge  # the estimator's state set and hypotheses
    missed: Missed  # the commands that may have been missed
    memory: Memory | None  # the controller's
    alarm: Raised
    driven: Driven | None = None  # the last step
    outlook: Outlook | None = None  # None unless a healthy controller drives
    next_output: Array | None = None  # the predicted readings
    recent: tuple[tuple[Observation, Estimate | None], ...] = ()  # to test late commands
    following: Following | None = None  # the controller's samples, and its further memory
    past: Array | None = None  # what the constraints remember
    blind: Mapping[str, float] = field(default_factory=dict)  # see `Blindness`
    guard: Guard | None = None  # the shield's last decision

    def copy(self) -> "Belief":
        """Return a belief with the same parts."""
        return Belief(**self.__dict__)
