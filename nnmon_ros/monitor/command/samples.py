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
from nnmon_ros.sets.jit import kernel

Choice = tuple[int, ...]  # for each stream, which sample was read: 0 is the newest
_SIGNAL, _TOPIC, _HOLDS, _IS_REFERENCE = range(4)


@kernel
def _held(
    buffer: Buffer, table: Indices, defaults: Array, tick: int, start: int, end: int
) -> tuple[Array, Indices, Indices, bool]:
    """List the samples of each signal in `table` that were the latest at some time in a span.

    Returns their values, newest first, and their number; for each signal, the first one with the
    same topic and stamps; and whether a reference that comes regularly has skipped a beat. One
    that holds may be a period older. Before its first sample a signal has its default.
    """
    count, size, skipped = len(table), buffer.slots.shape[1], False
    values, slots = np.empty((count, size + 1)), np.empty((count, size + 1), np.int64)
    lengths, stream = np.zeros(count, np.int64), np.arange(count)
    for i in range(count):
        signal, holds = table[i, _SIGNAL], table[i, _HOLDS]
        first, meta, born = (
            start + ROUNDING - holds * buffer.period,
            buffer.meta[signal],
            False,
        )
        following = end
        for k in range(meta[COUNT] - 1, max(meta[COUNT] - size, 0) - 1, -1):
            slot, value = buffer.slots[signal, k % size], buffer.values[signal, k % size]
            if slot <= min(end - ROUNDING, tick + buffer.period // 2) and value == value:
                values[i, lengths[i]], slots[i, lengths[i]] = value, slot
                lengths[i] += 1
                if table[i, _IS_REFERENCE] and meta[GAPS_SEEN] >= 4:
                    beats = (following - slot) / meta[INTERVAL]
                    skipped |= beats > (1.5 if following < end else 1.0) and beats * holds < 4.0
                following, born = slot, slot <= first
                if born:
                    break
        if not born and defaults[i] == defaults[i]:
            values[i, lengths[i]], slots[i, lengths[i]] = defaults[i], 0
            lengths[i] += 1
        for j in range(i - 1, -1, -1):
            alike = table[j, _TOPIC] == table[i, _TOPIC] and lengths[j] == lengths[i]
            for k in range(lengths[i] * alike):
                alike &= slots[i, k] == slots[j, k]
            if alike:
                stream[i] = stream[j]
                break
    return values, lengths, stream, skipped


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
        # A reference is a sensor like any other if it has a timeout. Else it comes as it changes.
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
        self._command = np.array([(len(layout.outputs), 0, 0, 0)], np.int64), np.full(1, math.nan)
        _held(empty_buffer(config), *self._command, 0, 0, 0)  # so that no cycle compiles it

    def during(self, past: Past, span: Span) -> Samples:
        """Return what can have been read during a span."""
        values, lengths, labels, skipped = _held(
            past.buffer, self._table, self._defaults, past.tick, *span
        )
        point, streams = np.zeros(self._size), []
        point[self._variables] = np.where(lengths > 0, values[:, 0], math.nan)
        for first in dict.fromkeys(labels[lengths > 1].tolist()):
            members = np.flatnonzero(labels == first)
            samples = values[members, : lengths[first]].T
            changes = (samples[1:] != samples[:-1]).any(axis=1)
            if changes.any():
                samples = samples if changes.all() else samples[np.append(True, changes)]
                streams.append(Stream(self._variables[members], samples))
        unsure = skipped or bool(past.readings(span)[1][self._outputs].any())
        return Samples(point, tuple(streams), unsure)

    def lost(self, past: Past, earlier: int, later: int) -> int:
        """Count the steps that may lie between two commands' stamps; -1 if they are one."""
        if later - earlier < past.buffer.period // 100:
            return -1
        span = earlier + ROUNDING, later - ROUNDING
        between = int(_held(past.buffer, *self._command, past.tick, *span)[1][0]) - 1
        return max(between, round((later - earlier) / past.buffer.period) - 1, 0)


def stamp_of(observation: Observation, first: int) -> int | None:
    """Return the stamp of a cycle's commands, which begin at `first`; None unless all have come."""
    offsets = observation.offsets
    if np.isnan(observation.values[first:]).any():
        return None
    return observation.tick + (0 if offsets is None else nanoseconds(offsets[first]))
