"""The frozen configuration. Vectors are spelled out: each element is a signal named `N[k]`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nnmon_ros.model.expressions.function import Function
from nnmon_ros.model.plant import Plant
from nnmon_ros.network import Network
from nnmon_ros.sets.interval import Array, Flags, Interval


@dataclass(frozen=True)
class Input:
    """One incoming number, and where it comes from."""

    name: str  # of its samples and its log column; `applied.N` for an applied command
    key: str  # its keys' prefix, such as `output.gap`
    topic: str
    field: str | None  # None: by name from a Signals message
    type: str | None
    stamp: str | None
    element: int | None  # of a vector
    joint: str | None  # of that element
    timeout: float


@dataclass(frozen=True)
class Output:
    """A sensor: reading(t) = (1 + relative_noise)·h(x(t − delay)) + noise."""

    name: str
    noise: Interval
    relative_noise: Interval
    delay: Interval
    wraps: bool


@dataclass(frozen=True)
class Command:
    """An input of the plant: clip(scale·network output + offset, limits) + noise."""

    name: str
    scale: float
    offset: float
    limits: Interval
    noise: Interval
    delay: Interval
    on_timeout: float | None  # None: the actuator holds
    applied: bool  # whether the signal `applied.N` drives the plant instead

    @property
    def unseen_error(self) -> Interval:
        """Added to a received command, covers it both as published and as computed."""
        return min(-self.noise[1], 0.0), max(-self.noise[0], 0.0)


@dataclass(frozen=True)
class Reference:
    """A known signal."""

    name: str
    value: float  # NaN until a sample gives one


@dataclass(frozen=True, eq=False)
class OfReadings:
    """A function of all variables of the layout, in which readings appear in two ways."""

    direct: Function  # the layout's y are the readings
    through_state: Function  # the layout's y are the readings' errors, added to h(x)
    periodic: Flags  # per variable: adding 2π to it changes nothing


@dataclass(frozen=True, eq=False)
class Controller:
    """The network, and what comes before and after it."""

    path: Path
    network: Network
    inputs: OfReadings
    commands: Function  # of the network's outputs alone, without the noise
    shared_inputs: bool
    latency: Interval | None
    active: Function | None  # of all variables: 1 while it drives


@dataclass(frozen=True, eq=False)
class Constraints:
    """Three rows per constraint: two slacks that must not be negative, and 1 where it applies."""

    names: tuple[str, ...]
    rows: OfReadings
    strict: Flags  # per row: zero is a violation


@dataclass(frozen=True)
class Alarm:
    """When the alarm is up."""

    causes: frozenset[str]
    min_safe_for: float
    trigger: int
    release: int
    latch: bool


@dataclass(frozen=True, eq=False)
class Config:
    """A checked configuration, from `load_config`. Its attributes are not a public interface."""

    parameters: Mapping[str, Any]  # as given, by dotted name
    folder: Path  # where relative paths start
    period: float
    plant: Plant
    initial: Array
    outputs: tuple[Output, ...]
    commands: tuple[Command, ...]
    references: tuple[Reference, ...]
    inputs: tuple[Input, ...]  # the outputs, commands, references and applied commands
    resets: Function | None  # of all variables: 1 for each state that restarts
    validity: Function | None  # of all variables: 1 for each output whose sample counts
    controller: Controller | None
    constraints: Constraints
    mode: str
    gain: Array | None
    method: str | None
    solver: str
    deadline: float | None
    horizon: float
    window: float
    alarm: Alarm
    autostart: bool
