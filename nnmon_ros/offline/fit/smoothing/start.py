"""A first trajectory, near enough to the truth for the smoother to converge from."""

import numpy as np
from scipy.ndimage import median_filter

from nnmon_ros.offline.fit.smoothing.problem import Problem, wrapped
from nnmon_ros.offline.fit.smoothing.tails import BURST, spread
from nnmon_ros.sets.interval import HUGE, Array

_GATE = 4.0  # standard deviations, beyond which a reading pulls no harder


def first_noise(problem: Problem) -> Array:
    """Estimate each output's σ from its second differences."""
    found = []
    for values, wraps in zip(problem.record.readings.T, problem.config.sensors.wraps, strict=True):
        values = values[np.isfinite(values)]
        bends = np.diff(wrapped(np.diff(values), wraps))
        rough = spread(bends) or np.abs(bends).mean() if len(bends) else 0.0
        found.append(rough / 6**0.5 or 1e-6 * (1 + np.abs(values).max(initial=0.0)))
    return np.array(found)


def _without_glitches(values: Array, wraps: bool) -> Array:
    if wraps:  # a glitch of half a turn must not count as a whole one
        sines, cosines = (_without_glitches(f(values), False) for f in (np.sin, np.cos))
        return np.unwrap(np.arctan2(sines, cosines))
    return np.asarray(median_filter(values, 2 * BURST + 1, mode="nearest"))


def first_states(problem: Problem, pushes: Array, noise: Array, spreads: Array) -> Array:
    """Take the states that are read from the readings. Filter, if others matter to the slopes."""
    config, record = problem.config, problem.record
    plant, outputs = config.plant, config.plant.outputs
    bounded = np.abs(config.initial).max(axis=1) < HUGE
    usual = np.where(bounded, config.initial.mean(axis=1), np.clip(0.0, *config.initial.T))
    states, read = np.tile(usual, (len(record), 1)), np.zeros(len(usual), np.bool_)
    for k in np.argsort(noise):
        (terms,), used = np.nonzero(outputs.whole.depends[k]), problem.used[:, k]
        j = terms[0] if len(terms) == 1 else len(read)
        plain = j < len(read) and outputs.linear[k, j] == 1 and not outputs.nonlinear[k].any()
        if plain and used.any() and not read[j] and not any(k in q for q in problem.quaternions):
            values = _without_glitches(record.readings[used, k], config.outputs[k].wraps)
            states[:, j], read[j] = np.interp(record.times, record.times[used], values), True
    if read.all() or not (plant.dynamics.whole.texts or outputs.whole.texts or problem.quaternions):
        return states
    doubt = np.minimum(np.ptp(config.initial, axis=1) / 2, 1.0 + np.abs(usual))
    points = problem.points(states, pushes)
    return _filtered(problem, points, np.where(read, 10 * noise.max(), doubt), noise, spreads)


def _filtered(problem: Problem, points: Array, doubt: Array, noise: Array, spreads: Array) -> Array:
    """Run an extended Kalman filter, which restarts from the `points`, give or take `doubt`."""
    layout, model, record = problem.config.plant.layout, problem.model, problem.record
    count, pushes = len(doubt), len(spreads)
    for group in problem.quaternions:  # zero is no rotation, and has no slopes
        first = record.readings[problem.used[:, group].all(axis=1)][:1, group]
        normals = problem.config.plant.outputs.linear[group, :count]
        if len(first) and not (normals @ points[0, :count]).any():
            points[:, :count] += first @ normals
    columns = [*range(count), *range(layout.w.start, layout.w.start + pushes)]
    nudges = 1e-6 * np.vstack([np.zeros(layout.plant_size), np.eye(layout.plant_size)[columns]])
    state, covariance, misses = points[0, :count], np.diag(doubt**2), 0
    for k, point in enumerate(points):
        if (fresh := record.restarts[k] | ~np.isfinite(state)).any():
            state = np.where(fresh, point[:count], state)
            covariance = np.where(fresh | fresh[:, None], np.diag(doubt**2), covariance)
        point[:count], used = state, problem.used[k]
        if used.any():
            values = model.outputs(point + nudges[: count + 1])
            c = 1e6 * (values[1:] - values[0]).T[used]
            error = problem.errors(record.readings[k : k + 1], values[:1])[0, used]
            total = c @ covariance @ c.T + np.diag(noise[used] ** 2)
            gain = np.linalg.solve(total, c @ covariance).T
            limit = _GATE * np.sqrt(np.abs(total.diagonal()))
            point[:count] += gain @ np.clip(error, -limit, limit)
            covariance = covariance - gain @ total @ gain.T
            misses = misses + 1 if (np.abs(error) > limit).any() else 0
            if misses > BURST:  # it has settled on a wrong state
                covariance, misses = np.diag(doubt**2), 0
        moved = model.step(point + nudges, np.full(len(nudges), problem.durations[k]))
        a, g = np.split(1e6 * (moved[1:] - moved[0]).T, [count], axis=1)
        state, covariance = moved[0], a @ covariance @ a.T + (g * spreads**2) @ g.T
        covariance = (covariance + covariance.T) / 2 + np.diag(doubt**2 * problem.loose[k])
    return points[:, :count]
