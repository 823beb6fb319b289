"""`observer.mode: tight`: names the culprit of a fault, and stays valid through it."""

from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.estimation import trail as trails
from nnmon_ros.monitor.estimation.culprits import Culprit
from nnmon_ros.monitor.estimation.estimator import (
    Charge,
    Estimator,
    Evidence,
    Examiner,
    Finding,
    pole_message,
)
from nnmon_ros.monitor.estimation.hypotheses import Follower, Hypothesis
from nnmon_ros.monitor.estimation.inquiry import Case, Inquiry, doubt_of
from nnmon_ros.monitor.estimation.offsets import Offsets, lasting, shifted
from nnmon_ros.observer.estimate import Estimate, Readings
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import Array

_LOST = "no single fault explains the readings; restarting from the ranges"


class Hypotheses(NamedTuple):
    """The bank's part of the belief."""

    start: Array | None  # where the state is, while the trail still begins there
    healthy: Hypothesis | None = None  # that all is well, but for the case's offsets
    trail: trails.Trail = ()
    lost: str = ""
    case: Case | None = None
    successor: Hypothesis | None = None  # it goes on after a recovery

    @property
    def suspects(self) -> tuple[str, ...]:
        """See `Knowledge`."""
        return self.case.suspects if self.case else ()

    @property
    def held(self) -> tuple[str, ...]:
        """See `Knowledge`."""
        return self.case.held if self.case else ()

    @property
    def doubt(self) -> Culprit | None:
        """See `Knowledge`."""
        return self.case and doubt_of(self.case)


class Bank(Estimator[Hypotheses]):
    """Runs the no-fault hypothesis, and from a failed test on one rival per culprit.

    During a case the published set is the hull of the rivals. The no-fault hypothesis then only
    finds new failures, and restarts from that hull after each.
    """

    def __init__(
        self, config: Config, zonotopes: ZonotopeFilter, examiner: Examiner | None
    ) -> None:
        self._config, self._filter = config, zonotopes
        self._follower, self._inquiry = (
            Follower(zonotopes, config.period),
            Inquiry(config, zonotopes, examiner),
        )
        self._race = self._inquiry.race
        self._has_initial = not np.array_equal(config.initial, config.plant.ranges)

    def start(self, box: Array, before: Hypotheses | None = None) -> Hypotheses:
        """See `Estimator`."""
        case = before and before.case
        return Hypotheses(box, case=case and self._inquiry.restarted(case))

    def correct(self, known: Hypotheses, evidence: Evidence) -> tuple[Hypotheses, Finding]:
        """See `Estimator`."""
        start, healthy, trail, _, case, successor = known
        if healthy is None:
            assert start is not None
            healthy = Hypothesis(self._filter.start(start, evidence.readings.inputs), True)
        if trails.needs_checkpoint(trail, self._config.window):
            now = healthy
            if case and not healthy.is_prior:
                now = Hypothesis(self._race.union(case.rivals, evidence.readings.inputs))
            trail, before = trails.with_checkpoint(trail, now, self._config.window), trail
            start = start if len(trail) > len(before) and trail[0].start.is_prior else None
        trail, taken = trails.extended(trail, evidence), evidence
        if case and case.offsets:
            taken = evidence._replace(readings=shifted(evidence.readings, case.offsets))
        healthy, prior, result = self._follower.follow(healthy, taken)
        finding = Finding(
            result.estimate, result.failed, not result.consistent, prior, result.dropped
        )
        if successor:
            successor, _, second = self._follower.follow(successor, evidence)
            finding = finding._replace(fault=finding.fault or not second.consistent)
        return Hypotheses(
            start, healthy, trail, pole_message(result.estimate), case, successor
        ), finding

    def isolate(
        self, known: Hypotheses, evidence: Evidence, finding: Finding, charge: Charge
    ) -> tuple[Hypotheses, Finding]:
        """See `Estimator`."""
        start, healthy, trail, _, old, successor = known
        if not (old or finding.fault or any(charge.commands.tolist())):
            return known, finding
        trail, inquiry = trails.amended(trail, evidence), self._inquiry  # now with its questions
        old = old or inquiry.opened(evidence, finding, charge)
        fresh = start is self._config.initial and self._has_initial
        case, found, lost = inquiry.advanced(old, trail, fresh, evidence, finding, charge)
        if case.calm == 0:
            start, trail, successor = None, (), None
        moved = _shifts(case.offsets) != _shifts(old.offsets)
        # A failed command is no reason to restart: a reading to come may show the offset behind it.
        if finding.fault or moved or lost:
            # A large offset is watched from where it began: the hull may be too wide to see it end.
            sources = [finding.prior] if _shifts(case.offsets) and finding.prior else []
            healthy = self._resumed(
                [*sources, _plain(found.estimate)], shifted(evidence.readings, case.offsets)
            )
        if case.calm >= self._config.recovery / 2 and not (successor or case.held):
            # The first may have absorbed the end of the fault, so a later one takes over from it.
            successor = self._resumed([_plain(found.estimate)], evidence.readings)
        if case.calm >= self._config.recovery or not case.suspects:
            if (left := inquiry.settled(case)) is None:
                successor = successor or Hypothesis(found.estimate)
                return Hypotheses(start, successor, trail), found._replace(
                    estimate=successor.estimate
                )
            case = left
        return Hypotheses(start, healthy, trail, _LOST * lost, case, successor), found

    def _resumed(self, priors: list[Estimate], readings: Readings) -> Hypothesis:
        """Go on from the first set that the readings fit, or from the last without them."""
        for prior in priors:
            result = self._filter.correct(prior, readings)
            if result.consistent:
                return Hypothesis(result.estimate)
        return Hypothesis(priors[-1])

    def revise(self, known: Hypotheses, evidence: Evidence) -> Hypotheses:
        """See `Estimator`."""
        start, healthy, trail, lost, case, successor = known
        if healthy is None:
            return known
        taken = evidence
        if case:
            case = case._replace(rivals=self._race.revise(case.rivals, evidence))
            taken = evidence._replace(readings=shifted(evidence.readings, case.offsets))
            successor = successor if successor and successor.before else None
        healthy = self._follower.revise(healthy, taken)
        successor = successor and self._follower.revise(successor, evidence)
        return Hypotheses(start, healthy, trails.amended(trail, evidence), lost, case, successor)

    def predict(
        self, known: Hypotheses, inputs: Array, worst_inputs: Array, bounds: Array | None
    ) -> tuple[Hypotheses, Estimate]:
        """See `Estimator`."""
        if known.case:
            rivals, ahead = self._race.predict(known.case.rivals, worst_inputs)
            return known._replace(case=known.case._replace(rivals=rivals)), ahead
        assert known.healthy is not None
        healthy, ahead = self._follower.predict(known.healthy, inputs)
        return Hypotheses(
            known.start, healthy, known.trail, known.lost or pole_message(ahead)
        ), ahead


def _shifts(offsets: Offsets) -> dict[int, float]:
    return {k: offset.shift for k, offset in lasting(offsets).items()}


def _plain(estimate: Estimate) -> Estimate:
    """Leave out what an estimate remembers of its readings, so that they can be taken again."""
    return Estimate(*estimate[:3], changes=estimate.changes, since_reset=estimate.since_reset)
