"""What every estimator takes and gives. An estimator keeps no state: the belief holds it."""

from typing import Any, NamedTuple, Protocol, TypeVar

from nnmon_ros.monitor.estimation.culprits import Culprit
from nnmon_ros.observer.estimate import Estimate, Readings
from nnmon_ros.sets.interval import Array, Flags


class Evidence(NamedTuple):
    """All that one cycle adds."""

    duration: float  # of the step that led here
    inputs: Array  # u, w and r during that step
    worst_inputs: Array  # the same, if lost commands may have been anything
    resets: Flags | None  # the states that restart
    readings: Readings
    heard: bool = True  # False while all inputs are silent
    questions: tuple[Any, ...] = ()  # the command tests that a hypothesis has to pass


class Examiner(Protocol):
    """The command test, as a hypothesis takes it."""

    def passes(
        self, question: Any, now: Estimate, before: Estimate | None, culprit: Culprit
    ) -> bool:
        """Say whether a culprit explains a cycle's commands, given its last two estimates."""

    def unvouched(self, question: Any) -> Flags:
        """Return the outputs of which the controller may have seen something else than we did."""


class Finding(NamedTuple):
    """The state now, and the results of the tests on the readings."""

    estimate: Estimate
    failed: Flags  # per output
    fault: bool
    prior: Estimate | None = None  # what the readings were tested against
    dropped: Flags | None = None  # the outliers
    predicted: Array | None = None  # what h(x) can have been, where a test has failed


class Charge(NamedTuple):
    """What the rest of the cycle has for the search for a culprit."""

    commands: Flags  # those whose test has failed
    expected: Array | None  # the readings that the last cycle predicted
    deadline: float


class Knowledge(Protocol):
    """An estimator's part of the belief."""

    @property
    def lost(self) -> str:
        """Why this cycle's intervals are invalid; empty if they are valid."""

    @property
    def suspects(self) -> tuple[str, ...]:
        """The culprits that can explain the failed tests."""

    @property
    def doubt(self) -> Culprit | None:
        """All that any hypothesis distrusts; None while all is well."""

    @property
    def held(self) -> tuple[str, ...]:
        """The suspects that no waiting clears: their fault has not been seen to end."""


K = TypeVar("K", bound=Knowledge)


class Estimator(Protocol[K]):
    """Each cycle calls `correct`, `isolate` and `predict`."""

    def start(self, box: Array, before: K | None = None) -> K:
        """Know only that the state at the next cycle is in a box, and the faults from `before`."""

    def correct(self, known: K, evidence: Evidence) -> tuple[K, Finding]:
        """Move on to the next cycle, and take in its readings as if all were well."""

    def isolate(
        self, known: K, evidence: Evidence, finding: Finding, charge: Charge
    ) -> tuple[K, Finding]:
        """Allow for whatever can explain the failed tests."""

    def revise(self, known: K, evidence: Evidence) -> K:
        """Take the last evidence again: a command that it did not know of may have acted."""
        return known

    def predict(
        self, known: K, inputs: Array, worst_inputs: Array, bounds: Array | None
    ) -> tuple[K, Estimate]:
        """Enclose the state a period later. `bounds` are the commands', if they alone drive it."""


def pole_message(estimate: Estimate) -> str:
    """Say why a model that is unbounded on the intervals is of no use; else nothing."""
    return f"`{estimate.pole}` is unbounded on the state's intervals" if estimate.pole else ""


def agreement(evidence: Evidence, period: float) -> float:
    """Return the seconds towards a recovery of a cycle that passes. Silence gives none."""
    return min(evidence.duration, 1.5 * period) * (1 + 1e-9) * evidence.heard
