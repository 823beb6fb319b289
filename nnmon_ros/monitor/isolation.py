"""`observer.mode: tight`: names the culprit of a fault, and stays valid through it."""

import functools
import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.tracker import Evidence, Finding, pole_message
from nnmon_ros.observer.estimate import Correction, Estimate
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import INF, Array, bounded, covers, hull, make_box
from nnmon_ros.sets.zonotope import from_box

DISTURBANCE_FACTOR = 10
_CHECKPOINTS = 16  # per window
_STEPS_PER_SECOND = 8000  # of catching up; counted and not timed, so that a replay agrees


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


def _hull(estimates: list[Estimate]) -> Estimate:
    if len(estimates) == 1:
        return estimates[0]
    box = functools.reduce(hull, (estimate.box for estimate in estimates))
    outputs = functools.reduce(hull, (estimate.outputs for estimate in estimates))
    return Estimate(box, from_box(box), outputs, since_reset=estimates[0].since_reset)


class Isolator:
    """Runs the no-fault hypothesis, and after a failed test one more per culprit.

    Those start from the estimate of a window ago, which a single fault had not yet touched, and
    take in the evidence since. Until they have caught up, the state is only known to be in range.
    """

    def __init__(self, config: Config) -> None:
        self._filter, self._period = ZonotopeFilter(config), config.period
        self._ranges, self._culprits = config.plant.ranges, culprits(config)
        self._window = max(1, math.ceil(config.window / config.period - 1e-9))
        self._block = math.ceil(self._window / _CHECKPOINTS)
        cost = max(1.0, (len(self._ranges) / 8) ** 2)
        self._budget = int(_STEPS_PER_SECOND * config.period / cost)
        self.start(config.initial)

    @property
    def suspects(self) -> tuple[str, ...]:
        """See `Tracker`."""
        return tuple(dict.fromkeys(rival.culprit.name for rival in self._rivals if rival.culprit))

    def start(self, box: Array) -> None:
        """See `Tracker`."""
        self.lost = ""
        self._box = box
        self._healthy: Hypothesis | None = None
        self._rivals: list[Hypothesis] = []
        self._backlog: list[Evidence] = []
        self._survived = 0
        # The no-fault hypothesis's past: a prior, and the evidence from its instant on.
        self._past: deque[tuple[Estimate, list[Evidence]]] = deque(
            maxlen=math.ceil(self._window / self._block) + 2
        )

    def _hypothesis(self, culprit: Culprit | None, start: Estimate) -> Hypothesis:
        return Hypothesis(self._filter, self._period, culprit, start)

    def _follow(self, evidence: Evidence) -> tuple[Hypothesis, Correction]:
        """Advance the no-fault hypothesis."""
        if self._healthy is None:
            start = self._filter.start(self._box, evidence.readings.inputs)
            self._healthy = self._hypothesis(None, start)
        prior = self._healthy.prior(evidence)
        if not self._past or len(self._past[-1][1]) == self._block:
            self._past.append((prior, []))
        self._past[-1][1].append(evidence)
        return self._healthy, self._healthy.correct(prior, evidence)

    def update(self, evidence: Evidence) -> Finding:
        """See `Tracker`."""
        _, (estimate, failed, consistent) = self._follow(evidence)
        self.lost = pole_message(estimate)
        if consistent and not self._rivals:
            return Finding(estimate, failed, False)
        is_new = not self._rivals
        if is_new:
            self._rivals = [
                self._hypothesis(culprit, self._past[0][0]) for culprit in self._culprits
            ]
            self._backlog = [item for _, items in self._past for item in items]
        else:
            self._backlog.append(evidence)
        tests = self._catch_up()
        if not self._rivals:
            return Finding(self._restart(evidence), failed, True)
        union = self._union([rival.estimate for rival in self._rivals], evidence.readings.inputs)
        if not (is_new or self._backlog):
            failed = np.logical_and.reduce([test.failed for test in tests])
        fault, self.lost = not consistent or bool(failed.any()), ""
        self._survived = 0 if fault else self._survived + 1
        if fault:
            self._healthy = self._hypothesis(None, union)
            self._healthy.is_prior = False
            self._past.clear()
        elif self._survived >= self._window:
            self._rivals, self._backlog, union = [], [], estimate
        return Finding(union, failed, fault)

    def revise(self, evidence: Evidence) -> None:
        """See `Tracker`."""
        if self._backlog:
            self._backlog[-1] = evidence
        for rival in self._rivals:
            if rival.position == len(self._backlog):
                rival.revise(evidence)
        if self._healthy and (prior := self._healthy.revise(evidence)):
            start, items = self._past.pop()
            self._past.append((prior if len(items) == 1 else start, [*items[:-1], evidence]))

    def _catch_up(self) -> list[Correction]:
        """Feed the backlog to the rivals, and drop those that it contradicts."""
        survivors, tests, end = [], [], len(self._backlog)
        share = max(4, self._budget // len(self._rivals))
        for rival in self._rivals:
            for evidence in self._backlog[rival.position : rival.position + share]:
                rival.position += 1
                test = rival.correct(rival.prior(evidence), evidence, rival.position == end)
                if not test.consistent:
                    break
            else:
                survivors.append(rival)
                tests.append(test)
        self._rivals = survivors
        if all(rival.position == end for rival in survivors):
            self._backlog = []
            for rival in survivors:
                rival.position = 0
        return tests

    def _union(self, estimates: list[Estimate], inputs: Array) -> Estimate:
        return self._filter.start(self._ranges, inputs) if self._backlog else _hull(estimates)

    def _restart(self, evidence: Evidence) -> Estimate:
        self.start(self._ranges)
        healthy, correction = self._follow(evidence)
        if not correction.consistent:  # a reading is out of range; the next one will show which
            healthy.estimate = self._past[0][0]
        self.lost = "no single fault explains the readings; restarting from the ranges"
        return healthy.estimate

    def blame(self) -> None:
        """The received command drives the estimate, so that stays valid."""

    def predict(self, inputs: Array, worst_inputs: Array, bounds: Array | None) -> Estimate:
        """See `Tracker`."""
        assert self._healthy is not None
        if self._rivals:
            ready = [] if self._backlog else self._rivals
            return self._union(
                [rival.predict(worst_inputs, self._period) for rival in ready], inputs
            )
        ahead = self._healthy.predict(inputs, self._period)
        self.lost = self.lost or pole_message(ahead)
        return ahead
