"""All of a controller's step, (memory, readings) → (commands, memory), on points and on boxes.

A step works on one vector: the layout's variables, and after them the memory and the networks'
outputs. The memory is zero at first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nnmon_ros.model.expressions.backward import narrow
from nnmon_ros.model.expressions.function import Function
from nnmon_ros.model.expressions.tape import evaluate, spans
from nnmon_ros.model.layout import Layout
from nnmon_ros.network import Network
from nnmon_ros.sets.interval import INF, Array, Flags, Indices, any_nan, narrowed


class Stage(NamedTuple):
    """One call of a network."""

    network: Network
    inputs: Function
    outputs: slice


@dataclass(frozen=True, eq=False)
class Pipeline:
    """The functions of a step's vector, in the order in which they run."""

    layout: Layout
    size: int
    stages: tuple[Stage, ...]
    action: slice  # the outputs of the main network, but for its memory
    commands: Function  # they go to the layout's u
    update: Function  # the next memory
    memory: Indices
    clock: int | None  # where `cycle` is in the memory

    @cached_property
    def uses(self) -> Flags:
        """The variables that it depends on."""
        functions = [*(stage.inputs for stage in self.stages), self.commands, self.update]
        used: Flags = np.any([function.depends.any(axis=0) for function in functions], axis=0)
        return used

    @cached_property
    def _lasting(self) -> tuple[int, Flags]:
        """Follow how an unknown memory is replaced by what the readings and commands tell."""
        feeds, unknown = sparse.csr_matrix(self.update.depends), np.ones(self.size, np.bool_)
        unknown[: self.layout.size] = unknown[self.action] = False
        if self.clock is not None:
            unknown[self.memory[self.clock]] = False
        steps = 0
        while ((still := feeds @ unknown) != unknown[self.memory]).any():
            unknown[self.memory], steps = still, steps + 1
        return steps, still

    @property
    def depth(self) -> int:
        """The length of its longest history."""
        return self._lasting[0]

    @cached_property
    def recurrent(self) -> bool:
        """Whether some of its memory, besides the clock, outlasts every history."""
        return bool(self._lasting[1].any())

    def run(self, point: Array) -> Array:
        """Fill in the networks' outputs and the commands, and return those.

        If a network reads a NaN there are no commands: all are NaN.
        """
        for network, inputs, outputs in self.stages:
            values = evaluate(inputs.tape, point)
            point[outputs] = np.nan if any_nan(values) else network.run(values)
        point[self.layout.u] = commands = evaluate(self.commands.tape, point)
        return commands

    def bound(self, box: Array, through: Callable[[Stage, Array], Array]) -> Array:
        """As `run`, on a box. `through` encloses a stage's outputs over the box."""
        for stage in self.stages:
            box[stage.outputs] = through(stage, box)
        box[self.layout.u] = commands = spans(self.commands.tape, box)
        return commands

    def action_behind(self, box: Array, commands: Array) -> Array:
        """Enclose every action that gives commands in this box, whatever the network says."""
        box = box.copy()
        box[self.action] = -INF, INF
        return narrow(self.commands.tape, box, commands)[self.action]

    def memory_behind(self, box: Array, commands: Array) -> Array:
        """Enclose the next memory, from a box of the step and one of its commands."""
        box = box.copy()
        box[self.action] = narrowed(self.action_behind(box, commands), box[self.action])
        box[self.layout.u] = commands
        return spans(self.update.tape, box)
