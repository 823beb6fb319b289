"""Samples, and the samples of one cycle. Stamps are whole nanoseconds."""

from dataclasses import dataclass
from typing import NamedTuple

from nnmon_ros.sets.interval import Array

SECOND = 10**9


def nanoseconds(seconds: float) -> int:
    """Convert a time, without losing the digits of a Unix time."""
    whole = int(seconds)
    return whole * SECOND + round((seconds - whole) * SECOND)


class Sample(NamedTuple):
    """One value of an output, a command or a reference. NaN is a missing value."""

    name: str
    stamp: int
    value: float


@dataclass(slots=True)
class Frame:
    """The inputs of one cycle. NaN is a missing value."""

    stamp: int
    outputs: Array
    commands: Array
    references: Array
