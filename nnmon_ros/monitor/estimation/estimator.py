"""What every estimator takes and gives. An estimator keeps no state: the belief holds it."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from nnmon_ros.observer.estimate import Estimate, Readings
from nnmon_ros.sets.interval import Array, Flags, unbounded_box


class Evidence(NamedTuple):
    """All that one cycle adds."""

    duration: float  # of the step that led here
    inputs: Array  # u, w and r during that step
    worst_inputs: Array  # the same, if lost commands may have been anything
    resets: Flags | None  # the states that restart
    readings: Readings


class Finding(NamedTuple):
    """The state now, and the results of the tests on the readings."""

    estimate: Estimate
    failed: Flags  # per output
    fault: bool


class Knowledge(Protocol):
    """An estimator's part of the belief."""

    @property
    def lost(self) -> str:
        """Why this cycle's intervals are invalid; empty if they are valid."""

    @property
    def suspects(self) -> tuple[str, ...]:
        """The outputs, commands and disturbances that can explain the failed tests."""


K = TypeVar("K", bound=Knowledge)


class Estimator(Protocol[K]):
    """Each cycle calls `correct`, `isolate` and `predict`."""

    def start(self, box: Array) -> K:
        """Know only that the state at the next cycle is in a box."""

    def correct(self, known: K, evidence: Evidence) -> tuple[K, Finding]:
        """Move on to the next cycle, and take in its readings as if all were well."""

    def isolate(self, known: K, evidence: Evidence, finding: Finding) -> tuple[K, Finding]:
        """Allow for whatever can explain the failed tests. This can take long."""
        return known, finding

    def revise(self, known: K, evidence: Evidence) -> K:
        """Take the last evidence again: a command that it did not know of may have acted."""
        return known

    def blame(self, known: K) -> K:
        """Note that a command test has failed."""
        return known

    def predict(
        self, known: K, inputs: Array, worst_inputs: Array, bounds: Array | None
    ) -> tuple[K, Estimate]:
        """Enclose the state a period later. `bounds` are the commands', if they alone drive it."""


def pole_message(estimate: Estimate) -> str:
    """Say why a model that is unbounded on the intervals is of no use; else nothing."""
    return f"`{estimate.pole}` is unbounded on the state's intervals" if estimate.pole else ""


class Nothing(NamedTuple):
    """What is carried from cycle to cycle without a model."""

    lost: str = ""
    suspects: tuple[str, ...] = ()


class NoModel(Estimator[Nothing]):
    """With no states, all that is known is each reading."""

    def __init__(self, outputs: int) -> None:
        self._blank = Estimate(np.empty((0, 2)), np.empty((0, 1)), unbounded_box(outputs))
        self._passed = np.zeros(outputs, np.bool_)

    def start(self, box: Array) -> Nothing:
        """There is nothing to know."""
        return Nothing()

    def correct(self, known: Nothing, evidence: Evidence) -> tuple[Nothing, Finding]:
        """Believe the readings."""
        estimate = self._blank._replace(outputs=evidence.readings.truths)
        return known, Finding(estimate, self._passed, False)

    def predict(
        self, known: Nothing, inputs: Array, worst_inputs: Array, bounds: Array | None
    ) -> tuple[Nothing, Estimate]:
        """Anything can come next."""
        return known, self._blank
