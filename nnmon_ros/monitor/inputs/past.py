"""A read-only view of the recent samples."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.inputs.buffer import Buffer, Query, all_taken_since, in_effect, last_taken
from nnmon_ros.monitor.inputs.sample import Span, nanoseconds
from nnmon_ros.sets.interval import HUGE, Array, Flags, make_box, unbounded_box


class Known(NamedTuple):
    """What the samples say about the plant's inputs (u, w, r) during a span."""

    box: Array
    unsure: Flags  # where a command that we lack may act too
    any_unsure: bool
    span: Span


class Queries(NamedTuple):
    """What can be asked of the buffer."""

    acting: Query  # the plant's inputs, after their delays
    issued: Query  # the same, on their topics
    readings: Query
    commands: Query  # the controller's, whoever drives


def queries_of(config: Config) -> Queries:
    """Find the signals in the buffer."""
    commands, place = config.commands, config.places
    signals = [place[name] for name in config.drivers] + [-1] * len(config.plant.disturbances)
    signals += [place[reference.name] for reference in config.references]
    values = [reference.value for reference in config.references]
    defaults = make_box([(-HUGE, HUGE) if math.isnan(v) else (v, v) for v in values])
    before = np.vstack((config.limits, config.plant.disturbances, defaults))
    delays, errors = np.zeros((len(signals), 2), np.int64), np.zeros((len(signals), 2))
    for k, command in enumerate(commands):
        delays[k] = [nanoseconds(delay) for delay in command.delay]
        errors[k] = command.unseen_error
    found, shielded = np.array(signals, np.int64), bool(config.shielded)
    acting = Query(found, delays, before, errors, len(commands), HUGE, shielded)

    def plain(first: int, errors: Array) -> Query:
        count, delays = len(errors), np.zeros(errors.shape, np.int64)
        return Query(first + np.arange(count), delays, unbounded_box(count), errors, count)

    return Queries(
        acting,
        replace(acting, delays=np.zeros_like(delays)) if delays.any() else acting,
        plain(0, np.zeros((len(config.outputs), 2))),
        plain(len(config.outputs), errors[: len(commands)]),
    )


class Past(NamedTuple):
    """The samples that the cycle at `tick` knows of."""

    buffer: Buffer
    queries: Queries
    tick: int

    @property
    def depth(self) -> int:
        """How many samples of each signal are kept."""
        return int(self.buffer.slots.shape[1])

    def inputs(self, span: Span, delayed: bool = True) -> Known:
        """Look up what acts on the plant; without `delayed`, what is on the topics."""
        query = self.queries.acting if delayed else self.queries.issued
        return Known(*in_effect(self.buffer, query, self.tick, *span), span)

    def has_commands_since(self, time: int) -> bool:
        """Say whether this cycle has taken a sample of each actuator's command from then on."""
        return all_taken_since(self.buffer, self.queries.issued, time)

    def latest(self, first: int, count: int) -> tuple[Array, Array]:
        """Return some signals' last samples, or NaN, and their seconds from the tick."""
        return last_taken(self.buffer, first, count, self.tick)

    def around(self, earliest: float, latest: float, tick: int | None = None) -> Known:
        """Look up what acts from a tick, by default this one, to these seconds from it."""
        tick = self.tick if tick is None else tick
        return self.inputs(Span.closed(tick, min(earliest, 0.0), max(latest, 0.0)))

    def readings(self, span: Span) -> tuple[Array, Flags]:
        """Enclose each output's latest sample during a span, and say where one may be lacking."""
        return in_effect(self.buffer, self.queries.readings, self.tick, *span)[:2]

    def commands(self, span: Span) -> tuple[Array, Flags]:
        """As `readings`, for the controller's commands."""
        return in_effect(self.buffer, self.queries.commands, self.tick, *span)[:2]
