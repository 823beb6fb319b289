"""Searches for a violation: over the start, the disturbances, and the seed of all else."""

import itertools
from typing import NamedTuple

import numpy as np

from nnmon_ros.offline.verify.question import Question
from nnmon_ros.offline.verify.runs import Run, Runner
from nnmon_ros.sets.interval import INF, VAST, Array
from nnmon_ros.simulation.scenario import INSIDE, Scenario

_LOOKS = 1, 1, 3, 1, 2, 7  # per period, in turn: a violation may lie between the ticks
_REACH = 10.0  # how far the search goes where `initial` has no end


class _Trial(NamedTuple):
    """Shares of the ranges: each state's, then each disturbance's two levels and switching time."""

    shares: Array
    seed: int
    gusty: bool = False  # whether the disturbances are random instead
    looks: int = 1


class Search:
    """Takes turns: a corner, a change to the closest run so far, and where the proof fails."""

    def __init__(self, question: Question) -> None:
        self._question, self._config = question, question.config
        self.runner, self._random = Runner(question), np.random.default_rng(0)
        low, high = self._config.initial.T
        middle = np.clip(0.0, low, high)
        self._low = np.where(low > -VAST, low, middle - _REACH)
        self._width = np.where(high < VAST, high, middle + _REACH) - self._low
        self._size = len(low) + 3 * len(self._config.plant.layout.disturbances)
        self._best, self._looks = _Trial(np.full(self._size, 0.5), 0), itertools.cycle(_LOOKS)
        self.closest: Run | None = None
        self.count = 0

    def step(self, suspect: Array | None, deadline: float) -> Run:
        """Simulate once more. `suspect` is a part of `initial` that has no proof."""
        trial = self._next(suspect) if self.count else self._best
        run = self.runner.run(self._scenario(trial), trial.looks, deadline)
        self.count += 1
        if self.closest is None or run.slack < self.closest.slack:
            self._best, self.closest = trial, run
        return run

    def _next(self, suspect: Array | None) -> _Trial:
        random, count = self._random, len(self._low)
        looks = next(self._looks) if self._config.plant.continuous else 1
        shares = random.random(self._size)
        if self.count % 4 == 1 or random.random() < 0.5:
            shares = shares.round()
        if self.count % 4 == 3 and suspect is not None:
            ends = (suspect - self._low[:, None]) / np.where(self._width, self._width, INF)[:, None]
            low, high = np.clip(ends, 0.0, 1.0).T
            shares[:count] = low + shares[:count] * (high - low)
            shares[count:] = self._best.shares[count:]
        elif self.count % 2 == 0:
            step = random.normal(0.0, 10 ** random.uniform(-1.5, 0.5), self._size)
            shares = np.clip(self._best.shares + step * (random.random(self._size) < 0.5), 0.0, 1.0)
            seed = self._best.seed if random.random() < 0.5 else self.count
            return _Trial(shares, seed, self._best.gusty, max(looks, self._best.looks))
        return _Trial(shares, self.count, random.random() < 0.2, looks)

    def _scenario(self, trial: _Trial) -> Scenario:
        config, layout, count = self._config, self._config.plant.layout, len(self._low)
        inside = INSIDE + (1 - 2 * INSIDE) * trial.shares
        start = (self._low + self._width * inside[:count]).tolist()
        disturbances = {}
        for k, name in enumerate(() if trial.gusty else layout.disturbances):
            (low, high), own = config.plant.disturbances[k], inside[count + 3 * k :]
            first, second = (low + (high - low) * own[:2]).tolist()
            switch = float(own[2] * self._question.horizon)
            disturbances[name] = f"where(t < {switch!r}, {first!r}, {second!r})"
        commands = {}
        if not (config.shield or (config.controller and self._question.observation.active)):
            ends = np.clip(config.limits, -1e3, 1e3)
            sides = np.random.default_rng(trial.seed).integers(0, 2, len(ends))
            commands = {n: repr(float(ends[k, sides[k]])) for k, n in enumerate(layout.commands)}
        return Scenario(
            seed=trial.seed,
            states=dict(zip(layout.states, map(repr, start), strict=True)),
            disturbances=disturbances,
            commands=commands,
            corners=trial.seed % 5 != 0,
        )
