"""The recent past, from which a new hypothesis starts."""

from typing import NamedTuple

from nnmon_ros.monitor.estimation.estimator import Evidence
from nnmon_ros.monitor.estimation.hypotheses import Hypothesis

_CHECKPOINTS = 16  # per window


class Stretch(NamedTuple):
    """What was known at some time, and the evidence that followed."""

    start: Hypothesis
    evidence: tuple[Evidence, ...] = ()
    seconds: float = 0.0


Trail = tuple[Stretch, ...]  # at least a window long, unless a test has failed since


def needs_checkpoint(trail: Trail, window: float) -> bool:
    """Say whether the next evidence should begin a stretch."""
    return not trail or trail[-1].seconds >= window / _CHECKPOINTS


def with_checkpoint(trail: Trail, start: Hypothesis, window: float) -> Trail:
    """Begin a stretch, and drop the oldest if the others cover a window."""
    while sum(stretch.seconds for stretch in trail[1:]) >= window:
        trail = trail[1:]
    return (*trail, Stretch(Hypothesis(*start[:2])))


def extended(trail: Trail, evidence: Evidence) -> Trail:
    """Append a cycle."""
    start, items, seconds = trail[-1]
    return (*trail[:-1], Stretch(start, (*items, evidence), seconds + evidence.duration))


def amended(trail: Trail, evidence: Evidence) -> Trail:
    """Replace the last cycle."""
    if not trail:
        return trail
    start, items, seconds = trail[-1]
    return (*trail[:-1], Stretch(start, (*items[:-1], evidence), seconds))


def evidence_of(trail: Trail) -> tuple[Evidence, ...]:
    """Return all cycles."""
    return tuple(item for stretch in trail for item in stretch.evidence)
