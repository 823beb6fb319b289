"""The usual way to watch sensors: an extended Kalman filter with a χ² gate on its innovation."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import chi2

from nnmon_ros.offline.fit.smoothing.problem import Problem
from nnmon_ros.offline.fit.smoothing.start import first_states
from nnmon_ros.sets.interval import Array

IN_A_ROW = 3  # gated cycles that raise the alarm; fewer are taken for outliers
RESTART = 10  # gated cycles after which the filter starts again from the readings
_NUDGE = 1e-6
_DOUBT = 10.0


def kalman_alarms(problem: Problem, sizes: Array, means: Array, scale: float) -> Iterator[bool]:
    """Say of each cycle whether the alarm is up. The gate is `scale` times the 99.9% quantile.

    `sizes` and `means` are those of the outputs' noise, and then of the disturbances.
    """
    layout, model, record = problem.config.plant.layout, problem.model, problem.record
    (noise, spreads), (bias, usual) = (np.split(a, [len(layout.outputs)]) for a in (sizes, means))
    count, pushes = len(layout.states), np.tile(usual, (len(record), 1))
    points = problem.points(first_states(problem, pushes, noise, spreads), pushes)
    columns = [*range(count), *range(layout.w.start, layout.w.start + len(spreads))]
    nudges = _NUDGE * np.vstack([np.zeros(layout.plant_size), np.eye(layout.plant_size)[columns]])
    gates = scale * chi2.ppf(0.999, np.arange(1, len(noise) + 1))
    vague = _DOUBT**2 * np.eye(count)
    state, covariance, gated = points[0, :count], vague, 0
    for k, point in enumerate(points):
        if (fresh := record.restarts[k] | (gated >= RESTART)).any():
            state, gated = np.where(fresh, point[:count], state), gated % RESTART
            covariance = np.where(fresh | fresh[:, None], vague, covariance)
        point[:count], used = state, np.isfinite(record.readings[k])
        if used.any():
            values = model.outputs(point + nudges[: count + 1])
            c = (values[1:] - values[0]).T[used] / _NUDGE
            error = problem.errors(record.readings[k : k + 1], values[:1] + bias)[0, used]
            inverse = np.linalg.inv(c @ covariance @ c.T + np.diag(noise[used] ** 2))
            gated = gated + 1 if error @ inverse @ error > gates[used.sum() - 1] else 0
            if not gated:
                gain = covariance @ c.T @ inverse
                point[:count] += gain @ error
                rest = np.eye(count) - gain @ c
                covariance = rest @ covariance @ rest.T + (gain * noise[used] ** 2) @ gain.T
        yield gated >= IN_A_ROW
        moved = model.step(point + nudges, np.full(len(nudges), problem.durations[k]))
        a, g = np.split((moved[1:] - moved[0]).T / _NUDGE, [count], axis=1)
        state, covariance = moved[0], a @ covariance @ a.T + (g * spreads**2) @ g.T
