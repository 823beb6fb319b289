"""Tries to prove the constraints from a piece of the initial box."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.estimation.culprits import nobody
from nnmon_ros.monitor.inputs.timing import Timing
from nnmon_ros.monitor.proof.rollout import Rollout, Start, rules_of
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.offline.verify.question import Question
from nnmon_ros.sets.interval import Array, bounded, make_box, point_box

_GENERATORS = 400  # at least; boxing them early makes a weakly damped loop seem unstable
Merit = tuple[bool, int, float, float]


class Piece(NamedTuple):
    """A part of `initial`, and how finely time is cut for it."""

    box: Array
    segments: int = 1  # of a period
    share: float = 1.0  # of the volume of `initial`
    way: int | None = None  # how it was last refined

    def refined(self, state: int | None) -> list["Piece"]:
        """Halve a state's interval, or else the segments. Both double the work."""
        if state is None:
            return [self._replace(segments=2 * self.segments, way=None)]
        lower, upper = self.box.copy(), self.box.copy()
        lower[state, 1] = upper[state, 0] = self.box[state].mean()
        return [Piece(box, self.segments, self.share / 2, state) for box in (lower, upper)]


class Attempt(NamedTuple):
    """What a rollout from a piece has shown."""

    piece: Piece
    proved: bool
    periods: int  # for which all constraints are proved
    slack: float
    weakest: int  # the constraint that failed first
    won: bool  # whether the shield's `until` ended it
    tube: Array  # of the states, in each period that is proved
    bulk: float  # of that tube; it still says something when the slack has overflowed

    @property
    def merit(self) -> Merit:
        """Grows as a proof comes nearer."""
        return self.proved, 0 if self.proved else self.periods, self.slack, -self.bulk


class Prover:
    """Rolls pieces out, from a start with no past: zero memory, and idle actuators."""

    def __init__(self, question: Question) -> None:
        self._question, config = question, question.config
        self._zonotopes = ZonotopeFilter(config)
        order = self._zonotopes.order
        self._zonotopes.order = replace(order, limit=max(_GENERATORS, order.limit))
        self._rollouts: dict[int, Rollout] = {}
        controller = None if config.shield else config.controller
        self._timing = Timing((controller and controller.latency) or (0.0, 0.0))
        glitching = np.array([bool(output.outliers) for output in config.outputs])
        self._doubt = replace(nobody(config), outputs=glitching)
        idle = [command.on_timeout or 0.0 for command in config.commands]
        self._idle = point_box(np.clip(idle, *config.limits.T))

    def _rollout(self, segments: int) -> Rollout:
        if segments not in self._rollouts:
            config, law, noise = self._question.config, self._question.law, None
            if config.shield:
                widest = [max(-c.noise[0], c.noise[1], 0.0) for c in config.commands]
                noise = make_box([(-size, size) for size in widest])
            rules = rules_of(config, self._question.rules)
            self._rollouts[segments] = Rollout(
                config, self._zonotopes, rules, law, True, segments, noise
            )
        return self._rollouts[segments]

    def attempt(self, piece: Piece, deadline: float) -> Attempt:
        """Roll out to the horizon, or to the first constraint that is not proved."""
        question, config = self._question, self._question.config
        start = Start(
            self._zonotopes.start(bounded(piece.box), question.observation.now.box),
            question.observation,
            Missed.none(config),
            self._timing,
            None,
            np.zeros_like(self._idle),
            self._doubt,
            self._idle,
        )
        known = np.zeros(len(question.rules.names), np.int64)
        outcome = self._rollout(piece.segments).run(start, known, question.periods, deadline)
        counts, goal = np.split(outcome.proved, [len(config.constraints.names)])
        periods, won = int(counts.min()), bool(goal.any() and goal[0] <= question.periods)
        proved = won or periods == math.ceil(question.periods)
        tube = outcome.tube[: max(periods, 0)]
        bulk = float(np.log1p(np.ptp(tube, axis=2)).sum())
        return Attempt(piece, proved, periods, outcome.slack, int(counts.argmin()), won, tube, bulk)
