"""What the controller remembers of its last command: `previous` and `previous_raw`."""

import math

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.config.schema import Controller
from nnmon_ros.monitor.history import History, Query, in_effect
from nnmon_ros.monitor.inputs.sample import nanoseconds
from nnmon_ros.monitor.intake import Cycle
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


class Recall:
    """Boxes for the bounds, and a point for the expected command."""

    def __init__(self, config: Config, controller: Controller, history: History) -> None:
        self._layout = layout = config.plant.layout
        commands, self._store = config.commands, history.store
        past = slice(layout.previous_u.start, layout.previous_raw.stop)
        self.used = bool(controller.inputs.direct.depends[:, past].any())
        self._table = np.array([(c.scale, c.offset, *c.limits) for c in commands])
        self._roundoff = float(np.finfo(controller.network.precision).eps)
        errors = make_box([command.unseen_error for command in commands])
        signals = np.array([history.index[command.name] for command in commands])
        self._anything = unbounded_box(len(commands))
        delays = np.zeros((len(commands), 2), np.int64)
        self._query = Query(signals, delays, self._anything, errors, len(commands))
        self.clear()

    def clear(self) -> None:
        """Assume zero, but allow that the controller has been running for long."""
        count = len(self._table)
        self._commands = self._raw = self._behind = np.zeros((count, 2))
        self._point = self._raw_point = self._expected_raw = np.zeros(count)
        self._certain, self._first = False, True
        self._assumed = True  # `_raw` rests on that zero, for as long as a limit hides an output

    def is_blind(self, commands: Array) -> bool:
        """Say whether the assumption of zero at first cannot be tested."""
        return self.used and self._assumed and bool(np.isnan(commands).any())

    def fill(self, variables: Array, cycle: Cycle, generous: bool) -> None:
        """Put the previous command into a box of all variables."""
        if not self.used:
            return
        commands, raw = self._commands, self._raw
        if generous and not self._certain:
            commands = raw = self._anything
        elif generous and self._assumed:
            raw = self._behind
        elif cycle.offsets is not None and not self._first:
            stamps = cycle.offsets[-len(raw) :]
            start, end = (cycle.tick + nanoseconds(time) for time in (stamps.min(), stamps.max()))
            commands, unsure, _ = in_effect(self._store, self._query, cycle.tick, start - 16, end)
            commands[unsure] = -INF, INF
            raw = _unscaled(commands, self._table, self._roundoff)
        variables[self._layout.previous_u] = bounded(commands)
        variables[self._layout.previous_raw] = bounded(raw)

    def fill_point(self, point: Array) -> None:
        """Put the likeliest previous command into a point of all variables."""
        if self.used:
            point[self._layout.previous_u] = self._point
            point[self._layout.previous_raw] = self._raw_point

    def expect(self, raw: Array) -> None:
        """Note the network's outputs on this cycle's samples."""
        self._expected_raw = raw

    def remember(
        self, commands: Array, bounds: Array, raw: Array, failed: Flags, generous: bool
    ) -> Array:
        """Move on by a cycle, and return all that the network's outputs may have been.

        A command that is missing or wrong may be anywhere in its bounds.
        """
        if not self.used:
            return raw
        known = self._table, self._query.errors, self._roundoff
        self._commands, self._raw, self._behind, self._point, self._raw_point, self._certain = (
            _remembered(*known, commands, bounds, raw, failed, self._expected_raw)
        )
        self._assumed = self._assumed and not generous and bool(np.isinf(self._behind).any())
        self._first = False
        return self._behind if self._assumed else self._raw
