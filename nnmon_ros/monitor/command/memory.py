"""What the controller remembers of its last command: `previous` and `previous_raw`."""

import math
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.controller import Action, Controller
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.sample import Span
from nnmon_ros.sets.interval import (
    INF,
    TINY,
    Array,
    Flags,
    add,
    bounded,
    hull,
    magnitude,
    make_box,
    narrowed,
    point_box,
    unbounded_box,
)
from nnmon_ros.sets.jit import kernel


@kernel
def _unscaled(commands: Array, table: Array, roundoff: float) -> Array:
    """Enclose the network outputs behind commands. `table` has rows [scale, offset, limits]."""
    result = np.empty((len(commands), 2))
    for i in range(len(commands)):
        scale, offset = table[i, 0], table[i, 1]
        error = 8 * roundoff * (magnitude(commands[i, 0], commands[i, 1]) + abs(offset)) + TINY
        low, high = commands[i, 0] - error, commands[i, 1] + error
        low, high = low if low > table[i, 2] else -INF, high if high < table[i, 3] else INF
        first, second = (low - offset) / scale, (high - offset) / scale
        result[i, 0] = min(first, second) if scale != 0.0 else -INF
        result[i, 1] = max(first, second) if scale != 0.0 else INF
    return result


@kernel
def _remembered(
    table: Array,
    errors: Array,
    roundoff: float,
    commands: Array,
    bounds: Array,
    raw: Array,
    failed: Flags,
    expected_raw: Array,
) -> tuple[Array, Array, Array, Array, Array, bool]:
    """Return boxes for the commands, and for the network's outputs with and without `raw`.

    Then come points for the commands and the outputs, and whether all commands came.
    """
    sent, healthy = add(point_box(commands), errors), add(bounds, errors)
    behind = _unscaled(sent, table, roundoff)
    if_wrong, raw_if_wrong, outputs = hull(sent, healthy), hull(behind, raw), narrowed(behind, raw)
    point, raw_point, complete = commands.copy(), expected_raw.copy(), True
    for i in range(len(commands)):
        # At a limit or lost, a command hides the network's output. Then our own run stands in.
        if behind[i, 1] - behind[i, 0] < INF:
            raw_point[i] = 0.5 * (behind[i, 0] + behind[i, 1])
        if math.isnan(commands[i]):
            point[i] = min(max(table[i, 0] * raw_point[i] + table[i, 1], table[i, 2]), table[i, 3])
            sent[i, 0], sent[i, 1], complete = healthy[i, 0], healthy[i, 1], False
        elif failed[i]:
            for end in range(2):
                sent[i, end], outputs[i, end] = if_wrong[i, end], raw_if_wrong[i, end]
    return sent, outputs, behind, point, raw_point, complete


class Memory(NamedTuple):
    """What the monitor knows of the controller's memory. At first it assumes zero."""

    box: Action
    behind: Array  # the network's outputs, by the commands alone
    point: Action  # the likeliest
    certain: bool = False  # whether all of the last commands came
    assumed: bool = True  # `box.raw` rests on that zero, for as long as a limit hides an output
    first: bool = True


class Recall:
    """Follows the memory from the commands that come."""

    def __init__(self, config: Config, controller: Controller) -> None:
        commands = config.commands
        self._table = np.array([(c.scale, c.offset, *c.limits) for c in commands])
        self._roundoff = float(np.finfo(controller.network.precision).eps)
        self._errors = make_box([command.unseen_error for command in commands])
        self._anything = unbounded_box(len(commands))
        zero = np.zeros((len(commands), 2))
        self.start = Memory(Action(zero, zero), zero, Action(*zero.T))

    def box(self, memory: Memory, observation: Observation, generous: bool) -> Action:
        """Enclose the memory behind a cycle's commands. `generous` makes no assumption."""
        commands, raw = memory.box
        if generous and not memory.certain:
            commands = raw = self._anything
        elif generous and memory.assumed:
            raw = memory.behind
        elif observation.offsets is not None and not memory.first:
            stamps = observation.offsets[-len(raw) :]
            span = Span.before(observation.tick, stamps.min(), stamps.max())
            commands, unsure = observation.past.commands(span)
            commands[unsure] = -INF, INF
            raw = _unscaled(commands, self._table, self._roundoff)
        return Action(bounded(commands), bounded(raw))

    def after(
        self,
        memory: Memory,
        commands: Array,
        possible: Action,
        failed: Flags,
        expected_raw: Array,
        generous: bool,
    ) -> Memory:
        """Move on by a cycle. A command that is missing or wrong may be anything `possible`."""
        sent, raw, behind, point, raw_point, certain = _remembered(
            self._table, self._errors, self._roundoff, commands, *possible, failed, expected_raw
        )
        assumed = memory.assumed and not generous and bool(np.isinf(behind).any())
        return Memory(Action(sent, raw), behind, Action(point, raw_point), certain, assumed, False)
