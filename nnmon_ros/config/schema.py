"""The frozen configuration. Vectors are spelled out: each element is a signal named `N[k]`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nnmon_ros.model.controller import Controller, OfReadings
from nnmon_ros.model.expressions.function import Function
from nnmon_ros.model.plant import Plant
from nnmon_ros.model.sensors import Sensors
from nnmon_ros.sets.interval import Array, Flags, Interval, bounded, make_box

SHIELDED = "shielded."  # before a command's name: what the shield made of it
_STEP_TIME = 125e-6  # seconds, for a small plant


@dataclass(frozen=True)
class Input:
    """One incoming number, and where it comes from."""

    name: str  # of its samples and its log column; `applied.N` for an applied command
    key: str  # its keys' prefix, such as `output.gap`
    kind: str  # output, command or reference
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
    outliers: tuple[int, int] | None = None  # of any n samples in a row, k may be anything
    quaternion: bool = False  # whether it is an element of one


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
class Constraints:
    """Three rows per constraint: two slacks that must not be negative, and 1 where it applies."""

    names: tuple[str, ...]
    rows: OfReadings
    strict: Flags  # per row: zero is a violation
    update: OfReadings | None = None  # the next cycle's values of the layout's `past`


@dataclass(frozen=True, eq=False)
class ShieldRules:
    """The backup, and what it has to achieve."""

    backup: OfReadings  # the commands, within their limits
    checked: Constraints  # the constraints, and then `until`
    has_goal: bool  # whether there is an `until`
    horizon: float
    enforce: bool
    live: bool = False  # whether cycles wait for their samples while the plant moves


@dataclass(frozen=True)
class AlarmRules:
    """When the alarm is up."""

    causes: frozenset[str]
    min_safe_for: float
    trigger: int
    release: int
    latch: bool
    max_age: float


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
    inputs: tuple[Input, ...]  # the outputs, commands, references, and applied or shielded commands
    resets: Function | None  # of all variables: 1 for each state that restarts
    validity: Function | None  # of all variables: 1 for each output whose sample counts
    controller: Controller | None
    constraints: Constraints
    shield: ShieldRules | None
    mode: str
    gain: Array | None
    method: str | None
    solver: str
    deadline: float | None
    horizon: float
    window: float
    recovery: float
    parts: Mapping[str, tuple[str, ...]]  # the members of each, by element
    disturbance_limits: Array  # what each may be as the culprit
    alarm: AlarmRules
    recorder: tuple[str, float, float] | None  # its folder, and seconds before and after
    autostart: bool

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user should know about a file that is valid."""
        return self.controller.network.warnings if self.controller else ()

    @cached_property
    def places(self) -> dict[str, int]:
        """Where each input is in `inputs`, by name."""
        return {source.name: k for k, source in enumerate(self.inputs)}

    @cached_property
    def drivers(self) -> tuple[str, ...]:
        """The signal that drives the plant, for each command."""
        return self.shielded or tuple(
            f"applied.{c.name}" if c.applied else c.name for c in self.commands
        )

    @cached_property
    def shielded(self) -> tuple[str, ...]:
        """The last of the inputs, which are the shield's own commands while it drives."""
        return tuple(source.name for source in self.inputs if source.name.startswith(SHIELDED))

    @cached_property
    def timed(self) -> bool:
        """Whether the time between ticks means anything."""
        return self.plant.continuous or not self.plant.layout.states

    @cached_property
    def steps_per_period(self) -> int:
        """About how many steps of a filter fit in a period. It is counted, so replays agree."""
        return int(self.period / (_STEP_TIME * (1 + (len(self.initial) / 14) ** 2)))

    @cached_property
    def limits(self) -> Array:
        """All that the actuators can do, within ±HUGE."""
        return bounded(make_box([command.limits for command in self.commands]))

    @cached_property
    def sensors(self) -> Sensors:
        """The outputs, as arrays."""
        delays = [output.delay for output in self.outputs]
        wraps = np.array([output.wraps for output in self.outputs], np.bool_)
        signed = np.array([output.quaternion for output in self.outputs], np.bool_)
        return Sensors(
            np.array([(*output.noise, *output.relative_noise) for output in self.outputs]),
            np.array(delays),
            wraps,
            {delay: np.array([delay == own for own in delays]) for delay in dict.fromkeys(delays)},
            tuple(slice(k, k + 4) for k in np.flatnonzero(signed)[::4].tolist()),
            wraps | signed,
        )
