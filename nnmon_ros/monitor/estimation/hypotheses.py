"""Filters that each allow for one culprit, or for none."""

from dataclasses import dataclass
from typing import NamedTuple

from nnmon_ros.config import Config
from nnmon_ros.monitor.estimation.estimator import Evidence
from nnmon_ros.observer.estimate import Correction, Estimate
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import INF, Array, bounded, covers, hull, make_box

DISTURBANCE_FACTOR = 10


@dataclass(frozen=True, eq=False)
class Culprit:
    """An output that may read anything, or an input that may be anywhere in a wider range."""

    name: str
    output: int | None = None
    row: int | None = None  # in (u, w, r)
    range: Array | None = None


def culprits(config: Config) -> list[Culprit]:
    """List the single faults that isolation tells apart."""
    layout = config.plant.layout
    found = [Culprit(name, output=k) for k, name in enumerate(layout.outputs)]
    ranges = [command.limits for command in config.commands]
    for low, high in config.plant.disturbances[: len(layout.disturbances)]:
        more = (DISTURBANCE_FACTOR - 1) / 2 * (high - low)
        ranges.append(
            (min(low - more, DISTURBANCE_FACTOR * low), max(high + more, DISTURBANCE_FACTOR * high))
        )
    acts = config.plant.dynamics.whole.depends[:, layout.x.stop :]
    for row, name in enumerate(layout.commands + layout.disturbances):
        if acts[:, row].any():
            found.append(Culprit(name, row=row, range=bounded(make_box([ranges[row]]))))
    return found


class Hypothesis(NamedTuple):
    """An estimate that allows for one culprit, or for none."""

    culprit: Culprit | None
    estimate: Estimate
    is_prior: bool = True  # `estimate` is of the next evidence's instant already
    before: tuple[Estimate, bool] | None = None  # both, as before the last correction
    predicted: tuple[Array, Estimate] | None = None  # a period on, with these inputs
    position: int = 0  # in the backlog


class Follower:
    """Moves hypotheses on."""

    def __init__(self, estimator: ZonotopeFilter, period: float) -> None:
        self._filter, self._period = estimator, period

    @staticmethod
    def _allowed(culprit: Culprit | None, inputs: Array) -> Array:
        if culprit is None or culprit.row is None or culprit.range is None:
            return inputs
        inputs, row = inputs.copy(), slice(culprit.row, culprit.row + 1)
        inputs[row] = hull(inputs[row], culprit.range)
        return inputs

    def _after(self, hypothesis: Hypothesis, inputs: Array, duration: float) -> Estimate:
        if hypothesis.predicted and duration == self._period:
            known, ahead = hypothesis.predicted
            if covers(known, inputs) and covers(inputs, known):
                return ahead
        allowed = self._allowed(hypothesis.culprit, inputs)
        return self._filter.predict(hypothesis.estimate, allowed, duration)

    def predict(self, hypothesis: Hypothesis, inputs: Array) -> tuple[Hypothesis, Estimate]:
        """Enclose the state a period later, and keep that for the next cycle."""
        ahead = self._after(hypothesis, inputs, self._period)
        return Hypothesis(*hypothesis[:4], (inputs, ahead), hypothesis.position), ahead

    def prior(self, hypothesis: Hypothesis, evidence: Evidence) -> Estimate:
        """Enclose the state at the evidence's instant, before its readings."""
        if hypothesis.is_prior:
            return hypothesis.estimate
        inputs = evidence.worst_inputs if hypothesis.culprit else evidence.inputs
        prior = self._after(hypothesis, inputs, evidence.duration)
        if evidence.resets is None:
            return prior
        return self._filter.forget(prior, evidence.resets, evidence.readings.inputs)

    def follow(
        self, hypothesis: Hypothesis, evidence: Evidence, test_all: bool = False
    ) -> tuple[Hypothesis, Estimate, Correction]:
        """Take in the readings that it trusts; `test_all` tests the other too. Gives the prior."""
        prior, culprit = self.prior(hypothesis, evidence), hypothesis.culprit
        readings = trusted = evidence.readings
        if culprit and culprit.output is not None:
            trusted = readings._replace(truths=readings.truths.copy())
            trusted.truths[culprit.output] = -INF, INF
        elif culprit:
            moments = [
                m._replace(inputs=self._allowed(culprit, m.inputs)) for m in readings.moments
            ]
            readings = trusted = readings._replace(moments=tuple(moments))
        result = self._filter.correct(prior, trusted)
        if test_all and trusted is not readings:
            result = result._replace(failed=self._filter.sensing.strips(prior, readings)[3])
        after = Hypothesis(
            culprit, result.estimate, False, hypothesis[1:3], None, hypothesis.position
        )
        return after, prior, result

    def revise(
        self, hypothesis: Hypothesis, evidence: Evidence
    ) -> tuple[Hypothesis, Estimate | None]:
        """Replace the last evidence, if there was any, and return the new prior too."""
        if hypothesis.before is None:
            return hypothesis, None
        earlier = Hypothesis(hypothesis.culprit, *hypothesis.before, position=hypothesis.position)
        return self.follow(earlier, evidence)[:2]
