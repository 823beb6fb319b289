"""What one cycle found."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from nnmon_ros.sets.interval import Array, Interval

WAITING, RUNNING, DEGRADED, STALE, LOST = "waiting", "running", "degraded", "stale", "lost"
SAFE, UNKNOWN, UNSAFE = "safe", "unknown", "unsafe"


class Intervals(Mapping[str, Interval]):
    """(lower, upper) by name, and the same as arrays in the order of `names`."""

    __slots__ = ("_box", "names")

    def __init__(self, names: tuple[str, ...], box: Array) -> None:
        self.names, self._box = names, box

    @property
    def lower(self) -> Array:
        """The lower ends."""
        return self._box[:, 0].copy()

    @property
    def upper(self) -> Array:
        """The upper ends."""
        return self._box[:, 1].copy()

    def ends(self) -> list[list[float]]:
        """Return [lower, upper] for each name."""
        rows: list[list[float]] = self._box.tolist()
        return rows

    def __getitem__(self, name: str) -> Interval:
        if name not in self.names:
            raise KeyError(name)
        low, high = self._box[self.names.index(name)].tolist()
        return low, high

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Intervals({dict(self)})"


class Verdict(NamedTuple):
    """What is proved about one constraint."""

    now: str  # safe, unknown or unsafe
    next: str  # the same, one period later
    margin: float  # the worst-case slack now, in the constraint's units
    safe_for: float  # seconds ahead for which it is proved


@dataclass(frozen=True, slots=True)
class Report:
    """One cycle's result. docs/python.md explains each field."""

    stamp: int  # nanoseconds
    cycle_time: float
    status: str
    detail: str  # why the status is not `running`
    state: Intervals
    next_state: Intervals
    next_output: Intervals
    command: Intervals
    expected: Mapping[str, float]  # by command
    exact: bool  # whether the command bounds are
    late: bool  # whether the deadline cut work short
    safety: Mapping[str, Verdict]
    readings: Mapping[str, float]  # the outputs and commands that were used; NaN if missing
    fault: bool
    failed: tuple[str, ...]  # the outputs and commands whose own test failed
    suspects: tuple[str, ...]
    alarm: bool
    causes: tuple[str, ...]  # of the alarm

    @property
    def time(self) -> float:
        """The cycle's stamp in seconds."""
        return self.stamp / 10**9

    @property
    def valid(self) -> bool:
        """Whether the intervals can be relied on."""
        return self.status in (RUNNING, DEGRADED)

    @property
    def stop(self) -> bool:
        """Whether a vehicle that trusts this monitor should stop."""
        return self.alarm or not self.valid
