"""Samples, and spans of time. Stamps are whole nanoseconds."""

from typing import NamedTuple

SECOND = 10**9
SAME_INSTANT = 1000  # a stamp this close to a tick is on it: a float's Unix time is no finer
ROUNDING = 4  # how far a time that was converted from seconds can be off
DISTINCT = 4 * ROUNDING  # two times this far apart are never taken for one


def nanoseconds(seconds: float) -> int:
    """Convert a time, without losing the digits of a Unix time."""
    whole = int(seconds)
    return whole * SECOND + round((seconds - whole) * SECOND)


class Sample(NamedTuple):
    """One value of an output, a command or a reference. NaN is a missing value."""

    name: str
    stamp: int
    value: float


class Unstamped(Sample):
    """A sample whose stamp is only its time of arrival, which another may share by chance."""

    __slots__ = ()


class Span(NamedTuple):
    """The times from `start` up to, but without, `end`."""

    start: int
    end: int

    @classmethod
    def closed(cls, tick: int, earliest: float, latest: float) -> "Span":
        """Return the times between these seconds from a tick, both ends included."""
        return cls(tick + nanoseconds(earliest), tick + nanoseconds(latest) + 2 * ROUNDING)

    @classmethod
    def before(cls, tick: int, earliest: float, latest: float) -> "Span":
        """Return the times just before those: when the sample before one of that stamp held."""
        return cls(tick + nanoseconds(earliest) - DISTINCT, tick + nanoseconds(latest))
