"""Samples. Stamps are whole nanoseconds."""

from typing import NamedTuple

SECOND = 10**9
SAME_INSTANT = 1000  # a stamp this close to a tick is on it: a float's Unix time is no finer


def nanoseconds(seconds: float) -> int:
    """Convert a time, without losing the digits of a Unix time."""
    whole = int(seconds)
    return whole * SECOND + round((seconds - whole) * SECOND)


class Sample(NamedTuple):
    """One value of an output, a command or a reference. NaN is a missing value."""

    name: str
    stamp: int
    value: float
