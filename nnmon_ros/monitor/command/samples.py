"""The samples that a controller with `shared_inputs` can have read for one command."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.pipeline import Pipeline
from nnmon_ros.monitor.inputs.buffer import COUNT, GAPS_SEEN, INTERVAL, Buffer, empty_buffer
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.past import Past
from nnmon_ros.monitor.inputs.sample import ROUNDING, Span, nanoseconds
from nnmon_ros.sets.interval import Array, Indices
from nnmon_ros.sets.jit import inner_kernel, kernel

Choice = tuple[int, ...]  # for each stream, which sample was read: 0 is the newest
_SIGNAL, _TOPIC, _HOLDS, _IS_REFERENCE = range(4)


@inner_kernel
def _window(
    buffer: Buffer, row: Indices, tick: int, span: tuple[int, int], values: Array, slots: Indices
) -> tuple[int, bool, bool]:
    """List a signal's samples that were the latest at some time in a span, newest first.

    Returns their number, of which only those that fit are written; whether they reach back to the
    span's start; and whether a reference that comes regularly has skipped a beat.
    """
    (start, end), signal, holds, size = span, row[_SIGNAL], row[_HOLDS], buffer.slots.shape[1]
    meta, length, following, skipped = buffer.meta[signal], 0, end, False
    for k in range(meta[COUNT] - 1, max(meta[COUNT] - size, 0) - 1, -1):
        slot, value = buffer.slots[signal, k % size], buffer.values[signal, k % size]
        if slot <= min(end - ROUNDING, tick + buffer.period // 2) and value == value:
            if length < len(values):
                values[length], slots[length] = value, slot
            if row[_IS_REFERENCE] and meta[GAPS_SEEN] >= 4:
                beats = (following - slot) / meta[INTERVAL]
                skipped |= beats > (1.5 if length else 1.0) and beats * holds < 4.0
            length, following = length + 1, slot
            if slot <= start + ROUNDING - holds * buffer.period:
                return length, True, skipped
    return length, False, skipped


@inner_kernel
def _drop_repeats(values: Array, lengths: Indices, streams: Indices, first: int) -> None:
    """Keep one of each run of equal messages in the stream that begins with a signal."""
    kept = min(lengths[first], 1)
    for k in range(1, lengths[first]):
        differs = False
        for i in range(first, len(values)):
            if streams[i] == first:
                differs |= values[i, k] != values[i, kept - 1]
                values[i, kept] = values[i, k]
        kept += differs
    lengths[first] = kept


@kernel
def _held(
    buffer: Buffer, table: Indices, defaults: Array, tick: int, start: int, end: int
) -> tuple[Array, Indices, Indices, bool]:
    """List the samples of each signal in `table`; before its first, it has its default.

    Returns their values, NaN without any; their number; for each signal, the first one with the
    same topic and stamps, for which alone that number counts; and whether a beat was skipped.
    """
    count, width, skipped = len(table), 0, False
    values, slots = np.empty((1, 0)), np.empty((1, 0), np.int64)
    for i in range(count):
        width = max(width, _window(buffer, table[i], tick, (start, end), values[0], slots[0])[0])
    values, slots = np.full((count, width + 1), math.nan), np.zeros((count, width + 1), np.int64)
    lengths, streams = np.zeros(count, np.int64), np.arange(count)
    for i in range(count):
        lengths[i], born, gap = _window(buffer, table[i], tick, (start, end), values[i], slots[i])
        skipped |= gap
        if not born and defaults[i] == defaults[i]:
            values[i, lengths[i]] = defaults[i]
            lengths[i] += 1
        for j in range(i - 1, -1, -1):
            alike = table[j, _TOPIC] == table[i, _TOPIC] and lengths[j] == lengths[i]
            for k in range(lengths[i] * alike):
                alike &= slots[i, k] == slots[j, k]
            if alike:
                streams[i] = streams[j]
                break
    for i in range(count):
        if streams[i] == i:
            _drop_repeats(values, lengths, streams, i)
        else:
            lengths[i] = 0
    return values, lengths, streams, skipped


@kernel
def _count(buffer: Buffer, row: Indices, tick: int, start: int, end: int) -> int:
    return _window(buffer, row, tick, (start, end), np.empty(0), np.empty(0, np.int64))[0]


class Stream(NamedTuple):
    """Signals that come in the same messages."""

    variables: Indices
    samples: Array  # a row for each message, newest first


class Samples(NamedTuple):
    """The controller read one message of each stream."""

    point: Array  # a step's vector, with the newest of each; NaN where there is none
    streams: tuple[Stream, ...]  # those with several
    unsure: bool  # whether it may have read a message that is lacking here

    @property
    def choices(self) -> int:
        """The number of choices."""
        return math.prod(len(stream.samples) for stream in self.streams)

    def fitted(self, choice: Choice) -> Choice:
        """Return the choice here that is most like one of another cycle."""
        ranks = choice if len(choice) == len(self.streams) else (0,) * len(self.streams)
        return tuple(min(k, len(s.samples) - 1) for k, s in zip(ranks, self.streams, strict=True))

    def together(self) -> Iterator[Choice]:
        """Yield the choices in which all streams lag by the same number of messages."""
        for lag in range(max((len(stream.samples) for stream in self.streams), default=1)):
            yield self.fitted((lag,) * len(self.streams))

    def beside(self, choice: Choice) -> Iterator[Choice]:
        """Yield the choices that differ from one in a single stream."""
        for k, stream in enumerate(self.streams):
            for rank in range(len(stream.samples)):
                yield (*choice[:k], rank, *choice[k + 1 :])

    def at(self, choice: Choice) -> Array:
        """Return the step's vector for a choice."""
        point = self.point.copy()
        for (variables, samples), rank in zip(self.streams, choice, strict=True):
            point[variables] = samples[rank]
        return point

    def box(self, ranks: Sequence[Sequence[int] | slice] | None = None) -> Array:
        """Enclose the vectors of all choices, or of those among these ranks."""
        box = np.repeat(self.point[:, None], 2, axis=1)
        for k, (variables, samples) in enumerate(self.streams):
            chosen = samples if ranks is None else samples[ranks[k]]
            box[variables, 0], box[variables, 1] = chosen.min(axis=0), chosen.max(axis=0)
        return box


class Sampler:
    """Finds a controller's samples in the past."""

    def __init__(self, config: Config, pipeline: Pipeline) -> None:
        layout, self._size = config.plant.layout, pipeline.size
        self._outputs = np.flatnonzero(pipeline.uses[layout.y])
        references = np.flatnonzero(pipeline.uses[layout.r])
        self._variables = np.append(layout.y.start + self._outputs, layout.r.start + references)
        names = [layout.outputs[k] for k in self._outputs]
        names += [layout.references[k] for k in references]
        sources = [config.inputs[config.places[name]] for name in names]
        topics = [source.topic for source in sources]
        # Without a timeout a reference holds, and the controller may get it a period late.
        held = [source.timeout == math.inf for source in sources]
        rows = [
            (
                config.places[source.name],
                2 * topics.index(source.topic) + holds,
                holds,
                source.kind == "reference",
            )
            for source, holds in zip(sources, held, strict=True)
        ]
        self._table = np.array(rows, np.int64).reshape(-1, 4)
        defaults = [config.references[k].value for k in references]
        self._defaults = np.array([math.nan] * len(self._outputs) + defaults)
        self._command = np.array([len(layout.outputs), 0, 0, 0], np.int64)
        buffer = empty_buffer(config)  # so that no cycle has to compile these
        _count(buffer, self._command, 0, 0, 0)
        _held(buffer, self._table, self._defaults, 0, 0, 0)

    def during(self, past: Past, span: Span) -> Samples:
        """Return what can have been read during a span."""
        values, lengths, labels, skipped = _held(
            past.buffer, self._table, self._defaults, past.tick, *span
        )
        point, streams = np.zeros(self._size), []
        point[self._variables] = values[:, 0]
        for first in (lengths > 1).nonzero()[0].tolist():
            members = labels == first
            streams.append(Stream(self._variables[members], values[members, : lengths[first]].T))
        unsure = skipped or bool(past.readings(span)[1][self._outputs].any())
        return Samples(point, tuple(streams), unsure)

    def lost(self, past: Past, earlier: int, later: int) -> int:
        """Count the steps that may lie between two commands' stamps; -1 if they are one."""
        if later - earlier < past.buffer.period // 100:
            return -1
        span = earlier + ROUNDING, later - ROUNDING
        between = _count(past.buffer, self._command, past.tick, *span) - 1
        return max(between, round((later - earlier) / past.buffer.period) - 1, 0)


def stamp_of(observation: Observation, first: int) -> int | None:
    """Return the stamp of a cycle's commands, which begin at `first`; None unless all have come."""
    offsets = observation.offsets
    if np.isnan(observation.values[first:]).any():
        return None
    return observation.tick + (0 if offsets is None else nanoseconds(offsets[first]))
