"""A controller: (memory, readings) → (commands, memory), on points and on sets.

`Pipeline` is the step of any controller. The simplest ones also have a form in the layout's own
variables, which a rollout can carry.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnmon_ros.model.expressions.function import Function
from nnmon_ros.model.expressions.overt import envelope_range
from nnmon_ros.model.expressions.tape import evaluate, spans
from nnmon_ros.model.layout import Layout
from nnmon_ros.model.pipeline import Pipeline
from nnmon_ros.network import Network, RangeFinder
from nnmon_ros.sets.interval import Array, Flags, Interval, add, any_nan, bounded, unbounded_box


@dataclass(frozen=True, eq=False)
class OfReadings:
    """A function of all variables of the layout, in which readings appear in two ways."""

    direct: Function  # the layout's y are the readings
    through_state: Function  # the layout's y are the readings' errors, added to h(x)
    periodic: Flags  # per variable: adding 2π to it, or negating its quaternion, changes nothing


class Action(NamedTuple):
    """The result of a step, as points or as boxes. It is also the next step's memory."""

    commands: Array  # without their noise
    raw: Array  # the network's outputs


@dataclass(frozen=True, eq=False)
class Controller:
    """The network, and what comes before and after it. It keeps no state of its own.

    It is `carried` if it is one network with bounds that remembers at most its last commands and
    action, and whose commands follow from the action alone. Otherwise `network` may have no bounds,
    `inputs` may be anything, and `commands` are anything within their limits.
    """

    path: Path
    network: Network
    layout: Layout
    pipeline: Pipeline
    carried: bool  # whether a rollout can carry it
    inputs: OfReadings
    commands: Function  # of the network's outputs alone
    noise: Array  # a box that covers the commands both as computed and as published
    shared_inputs: bool
    latency: Interval | None
    active: Function | None  # of all variables: 1 while it drives

    @cached_property
    def reads(self) -> list[int]:
        """The outputs that it depends on."""
        return np.flatnonzero(self.pipeline.uses[self.layout.y]).tolist()

    @cached_property
    def limits(self) -> Array:
        """Encloses the commands for any action."""
        return spans(self.commands.tape, unbounded_box(len(self.noise)))

    @cached_property
    def remembers(self) -> bool:
        """Whether `inputs` depend on the last commands or action."""
        layout = self.layout
        memory = slice(layout.previous_u.start, layout.previous_raw.stop)
        return bool(self.inputs.direct.depends[:, memory].any())

    def recall(self, variables: Array, memory: Action) -> None:
        """Write the memory into a point or a box of all variables."""
        variables[self.layout.previous_u], variables[self.layout.previous_raw] = memory

    def run(self, point: Array) -> Action:
        """Take a step on a point. If it reads a NaN there are no commands: all are NaN."""
        inputs = evaluate(self.inputs.direct.tape, point)
        if any_nan(inputs):
            return Action(*np.full((2, len(self.noise)), np.nan))
        raw = self.network.run(inputs)
        return Action(evaluate(self.commands.tape, raw), raw)

    def bound(self, box: Array, finder: RangeFinder, deadline: float) -> tuple[Action, bool]:
        """Enclose a step on a box, and say whether the bounds are exact."""
        inputs = self.inputs.direct
        raw, exact = finder.find(envelope_range(inputs.tape, box, inputs.repeated), deadline)
        return Action(spans(self.commands.tape, raw), raw), exact

    def issued(self, raw: Array) -> Array:
        """Enclose what the actuator gets for a box of the network's outputs."""
        return bounded(add(spans(self.commands.tape, raw), self.noise))
