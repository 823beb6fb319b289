"""What follows the state from cycle to cycle, in either mode."""

from typing import NamedTuple, Protocol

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


class Tracker(Protocol):
    """`update` and `predict` alternate."""

    @property
    def lost(self) -> str:
        """Why this cycle's intervals are invalid; empty if they are valid."""

    @property
    def suspects(self) -> tuple[str, ...]:
        """The outputs, commands and disturbances that can explain the failed tests."""

    def start(self, box: Array) -> None:
        """Know only that the state at the next update is in a box."""

    def update(self, evidence: Evidence) -> Finding:
        """Move on to the next cycle, and take in its readings."""

    def revise(self, evidence: Evidence) -> None:
        """Do the last update again: a command that it did not know of may have acted."""

    def blame(self) -> None:
        """Note that a command test has failed."""

    def predict(self, inputs: Array, worst_inputs: Array, bounds: Array | None) -> Estimate:
        """Enclose the state a period later. `bounds` are the commands', if they alone drive it."""


def pole_message(estimate: Estimate) -> str:
    """Say why a model that is unbounded on the intervals is of no use; else nothing."""
    return f"`{estimate.pole}` is unbounded on the state's intervals" if estimate.pole else ""


class NoModel:
    """With no states, all that is known is each reading."""

    lost = ""
    suspects: tuple[str, ...] = ()

    def __init__(self, outputs: int) -> None:
        self._blank = Estimate(np.empty((0, 2)), np.empty((0, 1)), unbounded_box(outputs))
        self._passed = np.zeros(outputs, np.bool_)

    def start(self, box: Array) -> None:
        """There is nothing to know."""

    def update(self, evidence: Evidence) -> Finding:
        """Believe the readings."""
        return Finding(self._blank._replace(outputs=evidence.readings.truths), self._passed, False)

    def revise(self, evidence: Evidence) -> None:
        """Nothing is carried over."""

    def blame(self) -> None:
        """No estimate depends on the commands."""

    def predict(self, inputs: Array, worst_inputs: Array, bounds: Array | None) -> Estimate:
        """Anything can come next."""
        return self._blank
