"""What one cycle found."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from nnmon_ros.config import Config
from nnmon_ros.monitor.alarm import STALE, UNKNOWN, VALID, must_stop, must_warn
from nnmon_ros.sets.interval import INF, Array, Interval, unbounded_box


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
    holding: tuple[str, ...] = ()  # all causes that hold in this cycle, chosen or not
    reasons: tuple[str, ...] = ()  # a line for each, with its numbers
    warning: bool = False
    silent: tuple[str, ...] = ()  # the inputs that are past their timeout
    dropped: tuple[str, ...] = ()  # the outputs whose sample was an outlier
    shield: str = ""  # pass, adjust, backup or unproved; empty without a shield
    shielded: Mapping[str, float] = field(default_factory=dict)  # the commands to apply

    @property
    def time(self) -> float:
        """The cycle's stamp in seconds."""
        return self.stamp / 10**9

    @property
    def valid(self) -> bool:
        """Whether the intervals can be relied on."""
        return self.status in VALID

    @property
    def stop(self) -> bool:
        """Whether a vehicle that trusts this monitor should stop."""
        return must_stop(self.status, self.alarm)


def unproved(config: Config) -> dict[str, Verdict]:
    """Return the verdicts of a cycle whose intervals are not valid."""
    return dict.fromkeys(config.constraints.names, Verdict(UNKNOWN, UNKNOWN, -INF, 0.0))


def without_data(
    config: Config, stamp: int, status: str, detail: str, causes: tuple[str, ...]
) -> Report:
    """Return the report for a time at which no cycle can run."""
    layout, holding = config.plant.layout, ("silent",) * (status == STALE)
    states, outputs, commands = (
        Intervals(names, unbounded_box(len(names)))
        for names in (layout.states, layout.outputs, layout.commands)
    )
    return Report(
        *(stamp, 0.0, status, detail, states, states, outputs, commands),
        expected=dict.fromkeys(layout.commands, math.nan),
        exact=False,
        late=False,
        safety=unproved(config),
        readings=dict.fromkeys(layout.outputs + layout.commands, math.nan),
        fault=False,
        failed=(),
        suspects=(),
        alarm=bool(causes),
        causes=causes,
        holding=holding,
        reasons=tuple(f"{cause}: {detail}" for cause in holding),
        warning=must_warn(status, causes),
    )
