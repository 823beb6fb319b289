"""Smooths a record with a robust loss, and learns the sizes of its noise and disturbances.

A *source* is an output's noise or a disturbance; arrays have the outputs first. The residuals
are a witness: with them the model gives exactly the logged readings, so ranges that hold them fit.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError
from nnmon_ros.offline.fit.smoothing.banded import Linearised
from nnmon_ros.offline.fit.smoothing.points import PointModel
from nnmon_ros.offline.fit.smoothing.problem import Problem
from nnmon_ros.offline.fit.smoothing.record import Record
from nnmon_ros.offline.fit.smoothing.start import first_noise, first_states
from nnmon_ros.offline.fit.smoothing.tails import robust_weights, spread
from nnmon_ros.offline.fit.smoothing.unknowns import Unknowns, signal_delays
from nnmon_ros.sets.interval import Array, Flags

ROUNDS = 25  # at most, until the sizes and the unknowns stand still
_STILL = 0.05  # of a size
_SCANNED = 50  # periods of dead time
_PROBES = 2
_LEAST_NOISE = 0.1  # of its variance that a noise leaves in the residuals; else glitches hide
_LEAST_PUSH = 0.002  # the same for a disturbance


class Estimate:
    """The smoother's state. Its generators yield after each solve, for a progress bar."""

    def __init__(self, config: Config, record: Record, unknowns: Unknowns, kept: Array) -> None:
        """`kept` is a box that the sources are known to stay in."""
        self.unknowns, self.values = unknowns, unknowns.guess
        self.errors = np.zeros(len(self.values))  # the standard errors of the values
        self.problem = Problem(config, record, PointModel(config.plant), signal_delays(config))
        self._outputs, count = len(config.outputs), len(config.plant.layout.disturbances)
        low, high = config.plant.disturbances[:count].T
        middles = np.where((low <= 0) & (high >= 0), 0.0, (low + high) / 2)
        guesses = np.maximum(high - middles, middles - low)
        self.sizes = np.append(first_noise(self.problem), np.where(guesses > 0, guesses, 1.0))
        self.least = 1e-3 * self.sizes * (np.arange(len(self.sizes)) < self._outputs)
        self._middles = np.clip(np.append(np.zeros(self._outputs), middles), *kept.T)
        self.means = self._middles
        self._shares = np.ones(len(self.sizes))  # of each variance, that the residuals keep
        self._kept, self._most = kept, np.maximum(np.ptp(kept, axis=1) / 4, 1e-6 * self.sizes)
        self.sizes, self.settled = np.minimum(self.sizes, self._most), False
        self.is_free = np.isinf(self._most)
        self.start_on(record)

    def start_on(self, record: Record) -> None:
        """Start on a record, with the sizes and unknowns as they stand."""
        problem = replace(self.problem, record=record)
        noise, spreads = np.split(self.sizes, [self._outputs])
        self.pushes: Array = np.tile(self.means[self._outputs :], (len(record), 1))
        self.states = first_states(problem, self.pushes, 2 * noise, 2 * spreads)
        model = problem.model.refined(problem.points(self.states, self.pushes))
        if model.steps > problem.model.steps:
            problem = replace(problem, model=model)
            self.states = first_states(problem, self.pushes, 2 * noise, 2 * spreads)
        self.problem = problem
        self.weights: Array = np.zeros(record.readings.shape)
        moves = np.abs(
            np.diff(self.problem.expected(problem.points(self.states, self.pushes)), axis=0)
        )
        self._weigh(np.median(moves, axis=0))  # the first states lag where a signal turns

    def residuals(self) -> Array:
        """Return each source's value in each cycle; NaN where it has none."""
        values = np.hstack([self.problem.misfit(self.states, self.pushes)[0], self.pushes])
        return np.where(self.problem.counted, values, np.nan)

    def _weigh(self, least: Array) -> None:
        """Judge each reading by its distance from what the others say. `least` is a floor on σ."""
        errors, gaps = self.problem.misfit(self.states, self.pushes)
        self._refuse_undefined(np.hstack([errors, gaps]))
        shares, errors = self._shares[: self._outputs], errors - self.means[: self._outputs]
        errors *= 1 + self.weights * (1 - shares) / shares
        self.weights = np.zeros(errors.shape)
        for k, used in enumerate(self.problem.used.T):
            if used.any():
                self.weights[used, k] = robust_weights(errors[used, k], least[k])

    def _refuse_undefined(self, misfits: Array) -> None:
        if not (finite := np.abs(misfits) < 1e100).all():
            layout = self.problem.config.plant.layout
            cycle, column = np.argwhere(~finite)[0]
            raise InputError(
                f"the equation of `{(layout.outputs + layout.states)[column]}` has no finite value "
                f"along the logs, first in cycle {cycle}; check the model, the constants' guesses, "
                "`initial` and the log's units"
            )

    def solve(self, linear: Linearised, sizes: Array, e: Array, d: Array) -> tuple[Array, Array]:
        """See `Linearised.solve`."""
        noise, spreads = np.split(sizes, [self._outputs])
        return linear.solve(self.weights / noise**2, spreads, e, d)

    def sides(self, linear: Linearised) -> tuple[Array, Array]:
        """Return e and d for the sources' distances from their means."""
        e, d = self.problem.misfit(self.states, self.pushes)
        bias, usual = np.split(self.means, [self._outputs])
        return (e - bias)[..., None], d[..., None] - linear.g @ (self.pushes - usual)[..., None]

    def _probes(self, linear: Linearised, chosen: Flags) -> tuple[Array, Array]:
        """Return e and d of made-up logs, in which the chosen sources have their sizes."""
        shape = len(self.states), *chosen.shape
        draws = np.random.default_rng(0).choice([-1.0, 1.0], shape) * self.sizes[:, None] * chosen
        return draws[:, : self._outputs], linear.g @ draws[:, self._outputs :]

    def _scales(self) -> Array:
        """Return what turns residuals into multiples of their source's size."""
        pushes = self.problem.counted[:, self._outputs :]
        return np.asarray(np.hstack([np.sqrt(self.weights), pushes]) / self.sizes)

    def _effects(self, free: Flags) -> list[tuple[Array, Array]]:
        """Differentiate e and d by the free unknowns.

        The disturbances are at their means, or a constant would grow to make them look small.
        """
        calm, found = np.broadcast_to(self.means[self._outputs :], self.pushes.shape), []
        for nudge in np.diag(self.unknowns.nudges(self.values))[free]:
            sides = [
                self.unknowns.applied(self.problem, self.values + sign * nudge, self.values)
                for sign in (1, -1)
            ]
            (e, d), (e0, d0) = (side.misfit(self.states, calm) for side in sides)
            e = (e - e0) * (sides[0].used & sides[1].used)
            d = (d - d0) * ~(sides[0].loose | sides[1].loose)
            found.append((e[..., None] / (2 * nudge.sum()), d[..., None] / (2 * nudge.sum())))
        return found

    def _round(self, sizes: bool, pace: float = 0.0) -> float:
        """Take a Gauss-Newton step, the unknowns this share of it. Returns how much has changed."""
        linear = self.problem.linearised(self.states, self.pushes)
        free = self.unknowns.free(self.values) & (pace > 0)
        probes = self._probes(linear, np.ones((len(self.sizes), _PROBES), np.bool_))
        sides = zip(self.sides(linear), *self._effects(free), probes, strict=True)
        e, d = (np.nan_to_num(np.concatenate(side, axis=2)) for side in sides)
        changes, residuals = self.solve(linear, self.sizes, e, d)
        scaled, mix, moved = residuals * self._scales()[..., None], np.ones(1), np.zeros(1)
        if free.any():
            step = self._move(free, scaled[..., :-_PROBES].reshape(-1, 1 + free.sum()), pace)
            unsure = (self.errors + 0.005 * self.unknowns.sizes(self.values))[free]
            mix, moved = np.append(1.0, step), _STILL * np.abs(step) / unsure
        residual = residuals[..., :-_PROBES] @ mix
        self.states = self.states + changes[..., :-_PROBES] @ mix
        self.pushes = residual[:, self._outputs :] + self.means[self._outputs :]
        if not (
            sizes and len(self.values)
        ):  # else a mean would take what a constant should explain
            weights = self._scales() ** 2
            shift = (weights * residual).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
            self.means = np.clip(self.means + shift, *self._kept.T)
        factors = self._compare(scaled[..., :-_PROBES] @ mix, scaled[..., -_PROBES:])
        if sizes:
            former, self.sizes = self.sizes, np.clip(self.sizes * factors, self.least, self._most)
            moved = np.append(moved, np.abs(np.log(self.sizes / former)))
        self._weigh(self.sizes[: self._outputs] / 2)
        return float(np.max(moved))

    def _move(self, free: Flags, columns: Array, pace: float) -> Array:
        """Change the unknowns to shrink the first column, given its slopes in the others."""
        large = self.unknowns.sizes(self.values)[free]
        slopes = columns[:, 1:] * large
        information = slopes.T @ slopes + np.eye(len(large))
        root = np.linalg.cholesky(information)
        target = -np.linalg.solve(root, slopes.T @ columns[:, 0])
        lowest = np.maximum(-0.5, (self.unknowns.lowest - self.values)[free] / large)
        step: Array = lsq_linear(root.T, target, (lowest, 0.5), "bvls").x * large * pace
        values = self.values.copy()
        values[free] += step
        self.errors[free] = np.sqrt(np.linalg.inv(information).diagonal()) * large
        self._adopt(self.unknowns.allowed(values))
        return step

    def _scan(self) -> None:
        """Try each whole dead time on the states as they are. Small steps would not get far."""
        calm = np.broadcast_to(self.means[self._outputs :], self.pushes.shape)

        def scatter(values: Array) -> float:
            problem = self.unknowns.applied(self.problem, values, self.values)
            if not (steps := ~problem.loose.any(axis=1)).any():
                return np.inf
            gaps, points = problem.misfit(self.states, calm)[1], problem.points(self.states, calm)
            gaps, points = (a[steps] - a[steps].mean(axis=0) for a in (gaps, points))
            gaps -= points @ np.linalg.lstsq(points, gaps, rcond=None)[0]  # as constants could
            return float(np.log(gaps.var(axis=0) + 1e-300).sum())

        for k in self.unknowns.dead_times:
            others = np.tile(self.values, (min(_SCANNED, len(self.states) // 10), 1))
            others[:, k] = np.arange(len(others))
            best = min(others, key=scatter, default=self.values)
            if scatter(best) < scatter(self.values) - 0.1:
                self._adopt(best)

    def _adopt(self, values: Array) -> None:
        self.problem = self.unknowns.applied(self.problem, values, self.values)
        self.values = values

    def _compare(self, real: Array, probed: Array) -> Array:
        """Return the factors on the sizes that make the made-up residuals as large as the real."""
        factors = np.ones(len(self.sizes))
        for k, counted in enumerate(self.problem.counted.T):
            is_noise = k < self._outputs
            share = np.mean(probed[counted, k] ** 2) if counted.any() else 0.0
            if share > 0:
                size = (
                    spread(real[counted, k]) if is_noise else np.mean(real[counted, k] ** 2) ** 0.5
                )
                least = _LEAST_NOISE if is_noise else max(_LEAST_PUSH, 2 / counted.sum())
                factors[k] = max(size / share**0.5, (least / share) ** 0.5)
                self._shares[k] = np.clip(share, _LEAST_NOISE, 1.0)
        return np.asarray(np.clip(factors, 0.1, 10.0))

    def learn(self) -> Iterator[None]:
        """Find the likeliest sizes and unknowns."""
        fitted = bool(len(self.values))
        if fitted:
            self.means = self._middles
        for count in range(ROUNDS):
            yield
            if count == 1:
                self._scan()
            pace = 1.0 if count < ROUNDS / 2 else 0.4  # a delay can circle a whole period
            self.settled = self._round(sizes=True, pace=pace * (fitted and count > 0)) < _STILL
            if self.settled and count > 1:
                break
        self._adopt(self.unknowns.rounded(self.values))
        yield from self.polish()

    def polish(self) -> Iterator[None]:
        """Let the trajectory and the weights catch up with the sizes."""
        for _ in range(2):
            yield
            self._round(sizes=False)

    def alike(self) -> list[tuple[int, int]]:
        """Return the pairs of sources that leave the same traces in the residuals."""
        linear, count = self.problem.linearised(self.states, self.pushes), len(self.sizes)
        traces = np.empty((count, count))  # half of it is Fisher's information on the variances
        for chosen in np.array_split(np.arange(count), 1 + count // 16):
            probes = self._probes(linear, np.eye(count, dtype=np.bool_)[:, chosen])
            residuals = self.solve(linear, self.sizes, *probes)[1] * self._scales()[..., None]
            traces[:, chosen] = (residuals**2).sum(axis=0)
        pairs = itertools.combinations(range(count), 2)
        own = traces.diagonal()
        return [(i, j) for i, j in pairs if traces[i, j] * traces[j, i] > 0.7 * own[i] * own[j]]
