"""One hypothesis per culprit, brought up to date within a bounded amount of work."""

import functools
import time
from collections.abc import Iterable
from typing import NamedTuple

from nnmon_ros.config import Config
from nnmon_ros.monitor.estimation.culprits import Culprit
from nnmon_ros.monitor.estimation.estimator import Evidence, Examiner
from nnmon_ros.monitor.estimation.hypotheses import Follower, Hypothesis
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import Array, hull
from nnmon_ros.sets.zonotope import from_box

_GLANCE = 4  # cycles
_PERIODS_PER_STEP = 4  # of a gap
_LEAST_STEPS = 2  # per cycle, whatever the deadline


class Track(NamedTuple):
    """A hypothesis, and how many cycles of the backlog it has still to take in."""

    hypothesis: Hypothesis | None  # None: it starts from the ranges
    behind: int


class Rival(NamedTuple):
    """A culprit that nothing has contradicted yet.

    A glance at the last few cycles, from the ranges, refutes most culprits and encloses the state
    under the others. The thorough track starts a window ago, and takes over once it has caught up.
    """

    culprit: Culprit
    front: Track
    thorough: Track | None = None


class Rivals(NamedTuple):
    """The rivals, and the evidence that some of them lack."""

    alive: tuple[Rival, ...] = ()
    backlog: tuple[Evidence, ...] = ()

    @property
    def current(self) -> bool:
        """Whether each has an estimate of the present."""
        return not any(rival.front.behind for rival in self.alive)

    def distrust(self, output: int) -> bool:
        """Say whether any of them lets an output read anything."""
        return any(rival.culprit.outputs[output] for rival in self.alive)

    def after(self, evidence: Evidence) -> "Rivals":
        """Queue a cycle."""
        alive = (Rival(c, _later(front), deep and _later(deep)) for c, front, deep in self.alive)
        return Rivals(tuple(alive), (*self.backlog, evidence))

    def joined_by(
        self, starts: Iterable[tuple[Culprit, Hypothesis | None]], past: tuple[Evidence, ...]
    ) -> "Rivals":
        """Add culprits, with what they knew before `past`, which ends with the newest cycle."""
        tracks = [(culprit, Track(start, len(past))) for culprit, start in starts]
        if len(past) > 2 * _GLANCE:
            new = [Rival(culprit, Track(None, _GLANCE), track) for culprit, track in tracks]
        else:
            new = [Rival(*track) for track in tracks]
        return Rivals((*self.alive, *new), max(self.backlog, past, key=len))


def _later(track: Track) -> Track:
    return Track(track.hypothesis, track.behind + 1)


def hull_of(estimates: list[Estimate]) -> Estimate:
    """Enclose several estimates."""
    if len(estimates) == 1:
        return estimates[0]
    box = functools.reduce(hull, (estimate.box for estimate in estimates))
    outputs = functools.reduce(hull, (estimate.outputs for estimate in estimates))
    return Estimate(box, from_box(box), outputs, since_reset=estimates[0].since_reset)


class _Allowance:
    """A cycle's work, counted in plain steps of the filter so that replays agree."""

    def __init__(self, steps: int, period: float, deadline: float) -> None:
        self._steps, self._period, self._deadline, self._spent = steps, period, deadline, 0

    def is_left(self) -> bool:
        if self._spent < _LEAST_STEPS:
            return True
        return self._spent < self._steps and time.monotonic() <= self._deadline

    def spend(self, hypothesis: Hypothesis | None, evidence: Evidence) -> None:
        self._spent += 1 + len(evidence.readings.moments) + len(evidence.questions)
        self._spent += int(evidence.duration / self._period / _PERIODS_PER_STEP)
        if hypothesis is None:  # a wide set takes several passes
            self._spent += _GLANCE
        elif hypothesis.estimate.sectors:
            self._spent += len(hypothesis.estimate.sectors.parts)


class Race:
    """Feeds the backlog to the rivals, and drops those that it contradicts."""

    def __init__(
        self, config: Config, zonotopes: ZonotopeFilter, examiner: Examiner | None
    ) -> None:
        self._filter, self._examiner, self._ranges = zonotopes, examiner, config.plant.ranges
        self._follower = Follower(zonotopes, config.period)
        # Half a period's worth. A step of a continuous model costs about two plain ones.
        self._steps = config.steps_per_period // (4 if config.plant.continuous else 2)
        self._period = config.period
        self._longest = 3 * round(config.window / config.period) + 4 * _GLANCE  # backlog

    def run(self, rivals: Rivals, deadline: float) -> Rivals:
        """Work until the deadline, or for as many steps as take about half a period."""
        allowance, backlog = _Allowance(self._steps, self._period, deadline), rivals.backlog
        fronts, alive = [], []
        for culprit, front, thorough in map(self._within_reach, rivals.alive):
            if track := self._caught_up(culprit, front, backlog, allowance):
                fronts.append(Rival(culprit, track, thorough))
        for rival in fronts:
            if rival.thorough is None:
                alive.append(rival)
            elif track := self._caught_up(rival.culprit, rival.thorough, backlog, allowance):
                alive.append(
                    rival._replace(thorough=track) if track.behind else Rival(rival.culprit, track)
                )
        behind = max((track.behind for rival in alive for track in rival[1:] if track), default=0)
        return Rivals(tuple(alive), backlog[len(backlog) - behind :])

    def _caught_up(
        self, culprit: Culprit, track: Track, backlog: tuple[Evidence, ...], allowance: _Allowance
    ) -> Track | None:
        """Move a track on as far as is allowed. None if the evidence contradicts it."""
        while track.behind and allowance.is_left():
            evidence = backlog[-track.behind]
            allowance.spend(track.hypothesis, evidence)
            if (moved := self._step(culprit, track, evidence)) is None:
                return None
            track = moved
        return track

    def _within_reach(self, rival: Rival) -> Rival:
        """Give up a past that cannot be caught up with, so that memory stays bounded."""
        if rival.front.behind > self._longest:
            return Rival(rival.culprit, Track(None, _GLANCE))
        return (
            Rival(*rival[:2]) if rival.thorough and rival.thorough.behind > self._longest else rival
        )

    def _step(self, culprit: Culprit, track: Track, evidence: Evidence) -> Track | None:
        start = track.hypothesis or Hypothesis(
            self._filter.start(self._ranges, evidence.readings.inputs), True
        )
        after, _, result = self._follower.follow(start, evidence, culprit)
        before = None if start.is_prior else start.estimate
        if result.consistent and all(
            self._examiner is None
            or self._examiner.passes(question, after.estimate, before, culprit)
            for question in evidence.questions
        ):
            return Track(after, track.behind - 1)
        return None

    def anew(self, culprit: Culprit, evidence: Evidence) -> Rivals:
        """Return one rival that starts from the ranges, with the readings if they are in range."""
        track = self._step(culprit, Track(None, 1), evidence)
        blank = Hypothesis(self._filter.start(self._ranges, evidence.readings.inputs))
        return Rivals((Rival(culprit, track or Track(blank, 0)),))

    def union(self, rivals: Rivals, inputs: Array) -> Estimate:
        """Enclose the present state under every rival."""
        if not rivals.current:
            return self._filter.start(self._ranges, inputs)
        return hull_of([r.front.hypothesis.estimate for r in rivals.alive if r.front.hypothesis])

    def predict(self, rivals: Rivals, inputs: Array) -> tuple[Rivals, Estimate]:
        """As `union`, a period later."""
        if not rivals.current:
            return rivals, self.union(rivals, inputs)
        alive, estimates = [], []
        for culprit, (hypothesis, _), thorough in rivals.alive:
            assert hypothesis is not None
            hypothesis, ahead = self._follower.predict(hypothesis, culprit.allowing(inputs))
            alive.append(Rival(culprit, Track(hypothesis, 0), thorough))
            estimates.append(ahead)
        return Rivals(tuple(alive), rivals.backlog), hull_of(estimates)

    def revise(self, rivals: Rivals, evidence: Evidence) -> Rivals:
        """Replace the newest cycle."""
        alive = []
        for culprit, (hypothesis, behind), thorough in rivals.alive:
            if hypothesis and not behind:
                hypothesis = self._follower.revise(hypothesis, evidence, culprit)
            alive.append(Rival(culprit, Track(hypothesis, behind), thorough))
        return Rivals(tuple(alive), rivals.backlog and (*rivals.backlog[:-1], evidence))
