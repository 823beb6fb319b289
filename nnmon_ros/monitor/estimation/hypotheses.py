"""Estimates that each allow for one culprit, or for none."""

from typing import NamedTuple

from nnmon_ros.monitor.estimation.culprits import Culprit
from nnmon_ros.monitor.estimation.estimator import Evidence
from nnmon_ros.observer.estimate import Correction, Estimate, Readings
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import INF, Array, covers


class Hypothesis(NamedTuple):
    """An estimate, with what saves or repeats a step."""

    estimate: Estimate
    is_prior: bool = False  # `estimate` is of the next evidence's instant already
    before: tuple[Estimate, bool] | None = None  # both, as before the last correction
    predicted: tuple[Array, Estimate] | None = None  # a period on, with these inputs


def as_seen(readings: Readings, culprit: Culprit) -> Readings:
    """Allow for a culprit's inputs between a reading's time and the tick."""
    if culprit.inputs is None or not readings.moments:
        return readings
    moments = (m._replace(inputs=culprit.allowing(m.inputs)) for m in readings.moments)
    return readings._replace(moments=tuple(moments))


class Follower:
    """Moves hypotheses on."""

    def __init__(self, zonotopes: ZonotopeFilter, period: float) -> None:
        self._filter, self._period = zonotopes, period

    def _after(self, hypothesis: Hypothesis, inputs: Array, duration: float) -> Estimate:
        if hypothesis.predicted and duration == self._period:
            known, ahead = hypothesis.predicted
            if covers(known, inputs) and covers(inputs, known):
                return ahead
        return self._filter.predict(hypothesis.estimate, inputs, duration)

    def predict(self, hypothesis: Hypothesis, inputs: Array) -> tuple[Hypothesis, Estimate]:
        """Enclose the state a period later, and keep that for the next cycle."""
        ahead = self._filter.predict(hypothesis.estimate, inputs, self._period)
        return Hypothesis(*hypothesis[:3], (inputs, ahead)), ahead

    def follow(
        self, hypothesis: Hypothesis, evidence: Evidence, culprit: Culprit | None = None
    ) -> tuple[Hypothesis, Estimate, Correction]:
        """Take in the readings that a culprit leaves to trust. Returns the prior too."""
        prior, readings, inputs = hypothesis.estimate, evidence.readings, evidence.inputs
        if culprit:
            inputs, truths = culprit.allowing(evidence.worst_inputs), readings.truths.copy()
            truths[culprit.outputs] = -INF, INF
            readings = as_seen(readings, culprit)._replace(truths=truths)
        if not hypothesis.is_prior:
            prior = self._after(hypothesis, inputs, evidence.duration)
            if evidence.resets is not None:
                prior = self._filter.forget(prior, evidence.resets, readings.inputs)
        result = self._filter.correct(prior, readings)
        return Hypothesis(result.estimate, False, hypothesis[:2]), prior, result

    def revise(
        self, hypothesis: Hypothesis, evidence: Evidence, culprit: Culprit | None = None
    ) -> Hypothesis:
        """Replace the last evidence, if there was any."""
        if hypothesis.before is None:
            return hypothesis
        return self.follow(Hypothesis(*hypothesis.before), evidence, culprit)[0]
