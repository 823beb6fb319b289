"""A record beside a model: how far a trajectory is from the readings and from the dynamics."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.offline.fit.smoothing.banded import Linearised, longest_piece
from nnmon_ros.offline.fit.smoothing.points import PointModel, slopes
from nnmon_ros.offline.fit.smoothing.record import Record
from nnmon_ros.sets.interval import Array, Flags, Indices


def wrapped(angles: Array, wraps: Flags) -> Array:
    """Bring the chosen columns to within half a turn of zero."""
    return np.where(wraps, (angles + math.pi) % math.tau - math.pi, angles)


@dataclass(frozen=True, eq=False)
class Problem:
    """A trajectory is the states and the disturbances, each with a row per cycle."""

    config: Config
    record: Record
    model: PointModel
    delays: Array  # of the outputs, then of the commands

    @cached_property
    def durations(self) -> Array:
        """The time from each cycle to the next."""
        period, ends = self.config.period, self.record.restarts[1:].all(axis=1)
        return np.append(np.where(ends, period, np.diff(self.record.times)), period)

    @cached_property
    def _commands(self) -> tuple[Array, Flags]:
        delays = self.delays[len(self.config.outputs) :]
        values = np.zeros((len(self.record), len(delays)))
        unknown = np.zeros(values.shape, np.bool_)
        for j, held in enumerate(self.record.commands):
            starts = self.record.times - delays[j]
            if not self.config.timed and len(held.times) > 1:  # they count as sent on the tick
                lags = held.times - self.record.times[self._nearest(held.times)]
                starts = starts + np.median(lags)
            values[:, j], unknown[:, j] = held.over(starts, starts + self.durations)
        return values, unknown

    def _nearest(self, times: Array) -> Indices:
        cycles = np.interp(times, self.record.times, np.arange(len(self.record)))
        return np.asarray(np.rint(cycles), np.int64)

    @cached_property
    def loose(self) -> Flags:
        """The states whose next value does not follow from a cycle."""
        plant, loose = self.config.plant, np.roll(self.record.restarts, -1, axis=0)
        size = longest_piece(loose.shape[1])
        loose[size - 1 :: size] = True
        driven = plant.dynamics.whole.depends[:, plant.layout.u]
        return np.asarray(loose | (self._commands[1] @ driven.T))

    @cached_property
    def _timing(self) -> tuple[Indices, Array, Flags]:
        """Each reading's nearest cycle, how many periods after it it is, and whether it counts."""
        record, layout = self.record, self.config.plant.layout
        times = record.times[:, None] + record.offsets - self.delays[: len(layout.outputs)]
        knots = self._nearest(times)
        after = (times - record.times[knots]) / self.config.period
        reads = self.config.plant.outputs.whole.depends[:, layout.x]
        runs, columns = np.cumsum(record.restarts @ reads.T, axis=0), np.arange(len(reads))
        around = np.pad(runs, ((1, 1), (0, 0)), constant_values=-1)
        unbroken = (around[:-2] == around[2:])[knots, columns]
        counts = (runs[knots, columns] == runs) & (unbroken | (np.abs(after) < 1e-3))
        return knots, np.where(unbroken, after, 0.0), counts & np.isfinite(record.readings)

    @property
    def used(self) -> Flags:
        """The readings that count."""
        return self._timing[2]

    @cached_property
    def counted(self) -> Flags:
        """The readings that count, beside the disturbances that act on a step that counts."""
        plant = self.config.plant
        acts = plant.dynamics.whole.depends[:, plant.layout.w][:, : len(plant.layout.disturbances)]
        return np.hstack([self.used, ~self.loose @ acts])

    def points(self, states: Array, pushes: Array) -> Array:
        """Return the plant's variables. A constant that is an interval is at its middle."""
        middles = self.config.plant.disturbances[pushes.shape[1] :].mean(axis=1)
        constants = np.tile(middles, (len(states), 1))
        return np.hstack([states, self._commands[0], pushes, constants, self.record.references])

    def errors(self, readings: Array, expected: Array) -> Array:
        """Return the least difference that whole turns and a quaternion's sign allow."""
        errors = wrapped(readings - expected, self.config.sensors.wraps)
        for group in self.quaternions:
            seen, wanted = readings[:, group], expected[:, group]
            opposite = np.nansum(seen * wanted, axis=1, keepdims=True) < 0
            errors[:, group] = np.where(opposite, -seen, seen) - wanted
        return errors

    @cached_property
    def quaternions(self) -> list[Indices]:
        """The outputs of each vector that is right up to its sign."""
        config = self.config
        keys = np.array([source.key for source in config.inputs[: len(config.outputs)]])
        chosen = [key for key in dict.fromkeys(keys) if config.parameters.get(f"{key}.quaternion")]
        return [np.flatnonzero(keys == key) for key in chosen]

    def expected(self, points: Array) -> Array:
        """Return each reading without noise, on a parabola through the nearest three cycles."""
        (knots, after, _), values = self._timing, self.model.outputs(points)
        back, ahead = (
            wrapped(np.roll(values, shift, axis=0) - values, self.config.sensors.wraps)
            for shift in (1, -1)
        )
        here, back, ahead = (np.take_along_axis(v, knots, 0) for v in (values, back, ahead))
        return np.asarray(here + after * (ahead - back) / 2 + after**2 * (ahead + back) / 2)

    def misfit(self, states: Array, pushes: Array) -> tuple[Array, Array]:
        """Return reading minus expected, and stepped minus next state, where they count."""
        points = self.points(states, pushes)
        errors = self.errors(self.record.readings, self.expected(points))
        gaps = self.model.step(points, self.durations) - np.roll(states, -1, axis=0)
        return np.where(self.used, errors, 0.0), np.where(self.loose, 0.0, gaps)

    def linearised(self, states: Array, pushes: Array) -> Linearised:
        """Differentiate along a trajectory."""
        points, layout = self.points(states, pushes), self.config.plant.layout
        count = states.shape[1]

        def step(points: Array) -> Array:
            return self.model.step(points, self.durations)

        columns = [*range(count), *range(layout.w.start, layout.w.start + pushes.shape[1])]
        a, g = np.split(slopes(step, points, step(points), columns), [count], axis=2)
        c = slopes(self.model.outputs, points, self.model.outputs(points), range(count))
        return Linearised(a, g, c, self._timing[0], self.loose)
