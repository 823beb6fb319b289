"""Logs as arrays, with a row for each of the monitor's cycles."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.io.log import Message
from nnmon_ros.monitor.inputs.aligner import Aligner
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.sets.interval import Array, Flags, Indices

_LOST = 1.5  # of a command's usual interval: a longer gap had a command that the log lacks


@dataclass(frozen=True, eq=False)
class Held:
    """A command, of which each value holds until the next. NaN where it is not known."""

    times: Array
    values: Array

    def over(self, starts: Array, ends: Array) -> tuple[Array, Flags]:
        """Return its mean between these times, and where a part of that is unknown."""
        known = np.isfinite(self.values)

        def mean(values: Array) -> Array:
            total = np.append(0.0, np.cumsum(values[:-1] * np.diff(self.times)))
            before, after = (np.interp(at, self.times, total) for at in (starts, ends))
            return np.asarray((after - before) / (ends - starts))

        share = mean(known.astype(np.float64))
        return mean(np.where(known, self.values, 0.0)) / np.maximum(share, 0.5), share < 0.99


@dataclass(frozen=True, eq=False)
class Record:
    """All the runs of all the logs, one after the other."""

    times: Array  # seconds, running on where a log's time jumps
    places: Indices  # rows [the log's number, the number of its message that led here, stamp]
    readings: Array  # NaN where the monitor uses none
    offsets: Array  # of the readings from the cycle's time
    references: Array
    restarts: Flags  # the states that do not follow from the cycle before
    commands: tuple[Held, ...]

    def __len__(self) -> int:
        return len(self.times)

    def until(self, count: int) -> "Record":
        """Return the first cycles."""
        parts = ("times", "places", "readings", "offsets", "references", "restarts")
        return replace(self, **{name: getattr(self, name)[:count] for name in parts})

    def without(self, cycles: Flags) -> "Record":
        """Return the record that says nothing of these cycles."""
        blank = cycles[:, None]
        readings = np.where(blank, math.nan, self.readings)
        return replace(self, readings=readings, restarts=self.restarts | blank)


def _held(samples: list[tuple[float, float]], limits: Array, end: float) -> Held:
    times, values = np.array([*sorted(samples), (end, math.nan)]).T
    gaps = np.diff(times)
    usual = np.median(gaps) if len(gaps) else 0.0
    lost = np.flatnonzero(gaps > _LOST * usual)
    times = np.maximum.accumulate(np.insert(times, lost + 1, times[lost] + usual))
    return Held(times, np.insert(np.clip(values, *limits), lost + 1, math.nan))


class _Reader:
    """Lays the observations of runs end to end."""

    def __init__(self, config: Config) -> None:
        self._config, self._layout = config, config.plant.layout
        self._commands: dict[str, list[tuple[float, float]]] = {name: [] for name in config.drivers}
        self._rows: list[Array] = []
        self._places: list[tuple[int, int, int]] = []
        self._origin = 0  # the stamp that the current run would have at time 0
        self._pause = config.window + max([0.0, *(c.delay[1] for c in config.commands)])

    def _observations(self, messages: Iterable[Message]) -> Iterator[tuple[int, Observation]]:
        aligner, waiting, run, began = Aligner(self._config), [], 0, False
        for count, (arrival, samples) in enumerate(itertools.chain(messages, [(math.inf, [])])):
            for adding in (samples, None):
                while aligner.is_ready(arrival):
                    observation = aligner.pop(arrival)
                    yield count, observation
                    run, began = run + observation.restart, True
                if adding:
                    aligner.add(adding, int(arrival))
            waiting += [sample for sample in samples if sample.name in self._commands]
            if began and run == aligner.counts["restarts"]:  # else their run has no time yet
                for name, stamp, value in waiting:
                    time = (stamp - self._origin) / SECOND
                    if math.isfinite(value) and abs(time - self._rows[-1][0]) < self._pause:
                        self._commands[name].append((time, value))
                waiting = []

    def read(self, number: int, messages: Iterable[Message]) -> None:
        layout, outputs = self._layout, len(self._layout.outputs)
        none, on_time = np.zeros(len(layout.states)), np.zeros(outputs)
        for count, seen in self._observations(messages):
            if not seen.duration:
                start = self._rows[-1][0] + 2 * self._pause if self._rows else 0.0
                self._origin = seen.tick - round(start * SECOND)
            afresh = not seen.duration or bool(seen.absences.awaited)
            used = np.isfinite(seen.truths[:, 0]) & (not seen.absences.awaited)
            parts = (
                [(seen.tick - self._origin) / SECOND],
                np.where(used, seen.values[:outputs], math.nan),
                on_time if seen.offsets is None else seen.offsets[:outputs],
                seen.variables[layout.r].sum(axis=1) / 2,
                none + afresh if afresh or seen.resets is None else seen.resets,
            )
            self._rows.append(np.concatenate(parts))
            self._places.append((number, count, seen.stamp))

    def record(self) -> Record:
        outputs, given = len(self._layout.outputs), len(self._layout.references)
        ends = np.cumsum([1, outputs, outputs, given])
        table = np.reshape(self._rows, (-1, ends[-1] + len(self._layout.states)))
        times, readings, offsets, references, restarts = np.split(table, ends, axis=1)
        end = times.max(initial=0.0) + 2 * self._pause
        drives = zip(self._commands.values(), self._config.limits, strict=True)
        return Record(
            *(times[:, 0], np.array(self._places), readings, np.nan_to_num(offsets), references),
            restarts=restarts > 0,
            commands=tuple(_held(samples, limits, end) for samples, limits in drives),
        )


def read_record(config: Config, logs: Sequence[Iterable[Message]]) -> Record:
    """Group the samples into cycles, as a replay does."""
    reader = _Reader(config)
    for number, messages in enumerate(logs):
        reader.read(number, messages)
    return reader.record()
