"""`observer.mode: tight`: names the culprit of a fault, and stays valid through it."""

import functools
import math
from collections.abc import Callable

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.hypotheses import Hypothesis, NoFault, culprits
from nnmon_ros.monitor.tracker import Evidence, Finding, pole_message
from nnmon_ros.observer.estimate import Correction, Estimate
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import Array, hull
from nnmon_ros.sets.zonotope import from_box

_STEPS_PER_SECOND = 8000  # of catching up; counted and not timed, so that a replay agrees
_OFF_TICK_COST = 2  # readings of another instant need flows of their own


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

    def __init__(self, config: Config, before_isolating: Callable[[], None]) -> None:
        self._before_isolating = before_isolating
        self._filter, self._period = ZonotopeFilter(config), config.period
        self._ranges, self._culprits = config.plant.ranges, culprits(config)
        self._window = max(1, math.ceil(config.window / config.period - 1e-9))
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
        self._healthy: list[NoFault] = []  # during a recovery, a second one may follow
        self._rivals: list[Hypothesis] = []
        self._backlog: list[Evidence] = []
        self._survived = 0

    def _no_fault(self, start: Estimate, is_prior: bool) -> NoFault:
        hypothesis = NoFault(self._filter, self._period, self._window, start)
        hypothesis.is_prior = is_prior
        return hypothesis

    def _follow(self, evidence: Evidence) -> list[Correction]:
        if not self._healthy:
            start = self._filter.start(self._box, evidence.readings.inputs)
            self._healthy = [self._no_fault(start, is_prior=True)]
        return [hypothesis.follow(evidence) for hypothesis in self._healthy]

    def update(self, evidence: Evidence) -> Finding:
        """See `Tracker`."""
        followed = self._follow(evidence)
        estimate, failed, consistent = followed[-1]
        self.lost = pole_message(estimate)
        if consistent and not self._rivals:
            return Finding(estimate, failed, False)
        is_new = not self._rivals
        if is_new:
            self._before_isolating()
            past, common = self._healthy[0].past, (self._filter, self._period)
            self._rivals = [Hypothesis(*common, culprit, past[0][0]) for culprit in self._culprits]
            self._backlog = [item for _, items in past for item in items]
        else:
            self._backlog.append(evidence)
        tests = self._catch_up()
        if not self._rivals:
            return Finding(self._restart(evidence), failed, True)
        union = self._union([rival.estimate for rival in self._rivals], evidence.readings.inputs)
        if not (is_new or self._backlog):
            failed = np.logical_and.reduce([test.failed for test in tests])
        fault, self.lost = not (consistent and followed[0].consistent) or bool(failed.any()), ""
        self._survived = 0 if fault else self._survived + 1
        if fault:
            self._healthy = [self._no_fault(union, is_prior=False)]
        elif self._survived >= self._window:
            self._rivals, self._backlog, self._healthy = [], [], self._healthy[-1:]
            union = estimate
        elif self._survived == self._window // 2:
            # The first may have absorbed the end of the fault, so a later one takes over from it.
            self._healthy.append(self._no_fault(union, is_prior=False))
        return Finding(union, failed, fault)

    def revise(self, evidence: Evidence) -> None:
        """See `Tracker`."""
        if self._backlog:
            self._backlog[-1] = evidence
        current = (rival for rival in self._rivals if rival.position == len(self._backlog))
        for hypothesis in (*current, *self._healthy):
            hypothesis.revise(evidence)

    def _catch_up(self) -> list[Correction]:
        """Feed the backlog to the rivals, and drop those that it contradicts."""
        survivors, tests, end = [], [], len(self._backlog)
        cost = _OFF_TICK_COST if self._backlog[-1].readings.moments else 1
        share = max(4, self._budget // (cost * len(self._rivals)))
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
        (correction,), (healthy,) = self._follow(evidence), self._healthy
        if not correction.consistent:  # a reading is out of range; the next one will show which
            healthy.estimate = healthy.past[0][0]
        self.lost = "no single fault explains the readings; restarting from the ranges"
        return healthy.estimate

    def blame(self) -> None:
        """The received command drives the estimate, so that stays valid."""

    def predict(self, inputs: Array, worst_inputs: Array, bounds: Array | None) -> Estimate:
        """See `Tracker`."""
        if self._rivals:
            ready = [] if self._backlog else self._rivals
            return self._union(
                [rival.predict(worst_inputs, self._period) for rival in ready], inputs
            )
        ahead = self._healthy[0].predict(inputs, self._period)
        self.lost = self.lost or pole_message(ahead)
        return ahead
