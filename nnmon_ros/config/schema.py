"""The frozen configuration."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nnmon_ros.model.compiler import Function
from nnmon_ros.model.plant import Plant
from nnmon_ros.network import Network
from nnmon_ros.sets.interval import Array, Interval


@dataclass(frozen=True)
class Output:
    """A sensor."""

    name: str
    noise: Interval
    timeout: float


@dataclass(frozen=True)
class Command:
    """An input of the plant."""

    name: str
    timeout: float


@dataclass(frozen=True)
class Reference:
    """A known signal."""

    name: str
    value: float


@dataclass(frozen=True, eq=False)
class Controller:
    """The network, and what it reads."""

    path: Path
    network: Network
    inputs: Function


@dataclass(frozen=True, eq=False)
class Constraints:
    """The constraints. Each is two slacks, which are not negative where it holds."""

    names: tuple[str, ...]
    slacks: Function
    strict: tuple[bool, ...]  # per slack: zero is a violation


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
    controller: Controller | None
    constraints: Constraints
    mode: str
    gain: Array | None
    method: str | None
    solver: str
    deadline: float | None
    alarm_causes: frozenset[str]
