"""Filters that each allow for one culprit, or for none."""

import math
from collections import deque
from dataclasses import dataclass

from nnmon_ros.config import Config
from nnmon_ros.monitor.tracker import Evidence
from nnmon_ros.observer.estimate import Correction, Estimate
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import INF, Array, bounded, covers, hull, make_box

DISTURBANCE_FACTOR = 10
_CHECKPOINTS = 16  # per window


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


class Hypothesis:
    """A filter that allows for one culprit, or for none."""

    def __init__(
        self, estimator: ZonotopeFilter, period: float, culprit: Culprit | None, start: Estimate
    ) -> None:
        self._filter, self._period, self.culprit = estimator, period, culprit
        self.estimate = start
        self.is_prior = True  # `estimate` is of the next evidence's instant already
        self.position = 0  # in the backlog
        self._before: tuple[Estimate, bool] | None = None  # both, as before the last correction
        self._predicted: tuple[Array, Estimate] | None = None

    def _allowed(self, inputs: Array) -> Array:
        if self.culprit is None or self.culprit.row is None or self.culprit.range is None:
            return inputs
        inputs, row = inputs.copy(), slice(self.culprit.row, self.culprit.row + 1)
        inputs[row] = hull(inputs[row], self.culprit.range)
        return inputs

    def predict(self, inputs: Array, duration: float) -> Estimate:
        """Enclose the state `duration` later."""
        if self._predicted and duration == self._period:
            known, ahead = self._predicted
            if covers(known, inputs) and covers(inputs, known):
                return ahead
        ahead = self._filter.predict(self.estimate, self._allowed(inputs), duration)
        self._predicted = (inputs, ahead) if duration == self._period else None
        return ahead

    def prior(self, evidence: Evidence) -> Estimate:
        """Enclose the state at the evidence's instant, before its readings."""
        if self.is_prior:
            return self.estimate
        inputs = evidence.worst_inputs if self.culprit else evidence.inputs
        prior = self.predict(inputs, evidence.duration)
        if evidence.resets is None:
            return prior
        return self._filter.forget(prior, evidence.resets, evidence.readings.inputs)

    def correct(self, prior: Estimate, evidence: Evidence, test_all: bool = False) -> Correction:
        """Take in the readings that this hypothesis trusts. `test_all` tests the other one too."""
        readings = trusted = evidence.readings
        if self.culprit and self.culprit.output is not None:
            trusted = readings._replace(truths=readings.truths.copy())
            trusted.truths[self.culprit.output] = -INF, INF
        elif self.culprit:
            moments = tuple(m._replace(inputs=self._allowed(m.inputs)) for m in readings.moments)
            readings = trusted = readings._replace(moments=moments)
        result = self._filter.correct(prior, trusted)
        self._before = self.estimate, self.is_prior
        self.estimate, self.is_prior, self._predicted = result.estimate, False, None
        if test_all and trusted is not readings:
            return result._replace(failed=self._filter.sensing.strips(prior, readings)[3])
        return result

    def revise(self, evidence: Evidence) -> Estimate | None:
        """Replace the last evidence, if there was any, and return the new prior."""
        if self._before is None:
            return None
        (self.estimate, self.is_prior), self._predicted = self._before, None
        self.correct(prior := self.prior(evidence), evidence)
        return prior


class NoFault(Hypothesis):
    """The hypothesis that all is well. It keeps a window of its past, where the others start."""

    def __init__(
        self, estimator: ZonotopeFilter, period: float, window: int, start: Estimate
    ) -> None:
        super().__init__(estimator, period, None, start)
        self._block = math.ceil(window / _CHECKPOINTS)
        # A prior, and the evidence from its instant on.
        self.past: deque[tuple[Estimate, list[Evidence]]] = deque(
            maxlen=math.ceil(window / self._block) + 2
        )

    def follow(self, evidence: Evidence) -> Correction:
        """Move on by a cycle."""
        prior = self.prior(evidence)
        if not self.past or len(self.past[-1][1]) == self._block:
            self.past.append((prior, []))
        self.past[-1][1].append(evidence)
        return self.correct(prior, evidence)

    def revise(self, evidence: Evidence) -> Estimate | None:
        """See `Hypothesis`."""
        if prior := super().revise(evidence):
            start, items = self.past.pop()
            self.past.append((prior if len(items) == 1 else start, [*items[:-1], evidence]))
        return prior
