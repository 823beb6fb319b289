"""The plant's step and readings in plain floating point, on many points at once."""

from collections.abc import Callable, Iterable

import numpy as np

from nnmon_ros.model.expressions.tape import Tape, evaluate
from nnmon_ros.model.plant import Plant
from nnmon_ros.sets.interval import Array
from nnmon_ros.sets.jit import kernel

_MOST_STEPS = 64
_NUDGE = 1e-7


@kernel
def _move(tape: Tape, points: Array, durations: Array, stops: Array, steps: int) -> Array:
    """Take Runge-Kutta steps from each point. With no steps, return the tape's own value."""
    count = tape.results
    result, total = np.empty((len(points), count)), np.empty(count)
    for k in range(len(points)):
        point, span = points[k].copy(), durations[k] / max(steps, 1)
        start = point if steps else evaluate(tape, point)
        for i in range(count):
            result[k, i] = min(max(start[i], stops[i, 0]), stops[i, 1])
        for stage in range(4 * steps):
            rate, part = evaluate(tape, point), stage % 4
            for i in range(count):
                total[i] = rate[i] + (total[i] + rate[i] * (part < 3) if part else 0.0)
                ahead = total[i] / 6 if part == 3 else rate[i] * (1.0 if part == 2 else 0.5)
                point[i] = min(max(result[k, i] + span * ahead, stops[i, 0]), stops[i, 1])
                if part == 3:
                    result[k, i] = point[i]
    return result


def slopes(
    function: Callable[[Array], Array], points: Array, values: Array, columns: Iterable[int]
) -> Array:
    """Differentiate by these columns of the points. The axes are point, result and column."""
    found, moved = [np.empty((*values.shape, 0))], points.copy()
    for j in columns:
        moved[:, j] += _NUDGE * (1 + 0.01 * np.abs(points[:, j]))
        found.append(((function(moved) - values) / (moved - points)[:, [j]])[:, :, None])
        moved[:, j] = points[:, j]
    return np.nan_to_num(np.concatenate(found, axis=2), posinf=0.0, neginf=0.0)


class PointModel:
    """A point is a row of the plant's variables: x, u, w and r."""

    def __init__(self, plant: Plant, steps: int = 1) -> None:
        self.plant, self.steps = plant, steps * plant.continuous
        self._stops = np.where(plant.saturates[:, None], plant.ranges, [-np.inf, np.inf])
        self._free = np.tile([-np.inf, np.inf], (len(plant.layout.outputs), 1))

    def step(self, points: Array, durations: Array) -> Array:
        """Return the states after these times, with all inputs held."""
        return _move(self.plant.dynamics.whole.tape, points, durations, self._stops, self.steps)

    def outputs(self, points: Array) -> Array:
        """Return the readings without noise."""
        return _move(self.plant.outputs.whole.tape, points, np.zeros(len(points)), self._free, 0)

    def refined(self, points: Array) -> "PointModel":
        """Return the model with as many steps per period as it needs around these points."""
        points = points[:: 1 + len(points) // 200].copy()
        model, periods = PointModel(self.plant), np.full(len(points), self.plant.period)
        while 0 < model.steps < _MOST_STEPS:
            finer = PointModel(self.plant, 2 * model.steps)
            rough, fine = model.step(points, periods), finer.step(points, periods)
            error, move = np.abs([rough - fine, fine - points[:, : fine.shape[1]]]).mean(axis=1)
            if not (error > 1e-3 * move + 1e-12).any():
                break
            model = finer
        return model
