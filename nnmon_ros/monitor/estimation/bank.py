"""`observer.mode: tight`: names the culprit of a fault, and stays valid through it."""

import functools
import math
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.estimation.estimator import Estimator, Evidence, Finding, pole_message
from nnmon_ros.monitor.estimation.hypotheses import Follower, Hypothesis, culprits
from nnmon_ros.observer.estimate import Correction, Estimate
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import Array, hull
from nnmon_ros.sets.zonotope import from_box

_STEPS_PER_SECOND = 8000  # of catching up; counted and not timed, so that a replay agrees
_OFF_TICK_COST = 2  # readings of another instant need flows of their own
_CHECKPOINTS = 16  # per window


class NoFault(NamedTuple):
    """The hypothesis that all is well, with a window of its past, where the others start."""

    hypothesis: Hypothesis
    past: tuple[tuple[Estimate, tuple[Evidence, ...]], ...] = ()  # a prior, and the evidence since


class Hypotheses(NamedTuple):
    """The bank's part of the belief."""

    start: Array
    healthy: tuple[NoFault, ...] = ()  # during a recovery, a second one may follow
    lost: str = ""
    rivals: tuple[Hypothesis, ...] = ()
    backlog: tuple[Evidence, ...] = ()
    survived: int = 0

    @property
    def suspects(self) -> tuple[str, ...]:
        """See `Knowledge`."""
        return tuple(dict.fromkeys(rival.culprit.name for rival in self.rivals if rival.culprit))


class Bank(Estimator[Hypotheses]):
    """Runs the no-fault hypothesis, and after a failed test one more per culprit.

    Those start from the estimate of a window ago, which a single fault had not yet touched, and
    take in the evidence since. Until they have caught up, the state is only known to be in range.
    """

    def __init__(self, config: Config, estimator: ZonotopeFilter) -> None:
        self._filter, self._follower = estimator, Follower(estimator, config.period)
        self._ranges, self._culprits = config.plant.ranges, culprits(config)
        self._window = max(1, math.ceil(config.window / config.period - 1e-9))
        self._block = math.ceil(self._window / _CHECKPOINTS)
        self._blocks = math.ceil(self._window / self._block) + 2
        cost = max(1.0, (len(self._ranges) / 8) ** 2)
        self._budget = int(_STEPS_PER_SECOND * config.period / cost)

    def start(self, box: Array) -> Hypotheses:
        """See `Estimator`."""
        return Hypotheses(box)

    def _follow(self, healthy: NoFault, evidence: Evidence) -> tuple[NoFault, Correction]:
        hypothesis, prior, result = self._follower.follow(healthy.hypothesis, evidence)
        past = healthy.past
        if not past or len(past[-1][1]) == self._block:
            past = (*past[1 - self._blocks :], (prior, ()))
        return NoFault(hypothesis, (*past[:-1], (past[-1][0], (*past[-1][1], evidence)))), result

    def correct(self, known: Hypotheses, evidence: Evidence) -> tuple[Hypotheses, Finding]:
        """See `Estimator`."""
        healthy = known.healthy or (
            NoFault(Hypothesis(None, self._filter.start(known.start, evidence.readings.inputs))),
        )
        healthy, results = zip(*[self._follow(one, evidence) for one in healthy], strict=True)
        estimate, failed, consistent = results[-1][:3]
        finding = Finding(estimate, failed, not (consistent and results[0].consistent))
        return Hypotheses(known.start, healthy, pole_message(estimate), *known[3:]), finding

    def isolate(
        self, known: Hypotheses, evidence: Evidence, finding: Finding
    ) -> tuple[Hypotheses, Finding]:
        """See `Estimator`."""
        if not (finding.fault or known.rivals):
            return known, finding
        rivals, backlog, healthy = known.rivals, (*known.backlog, evidence), known.healthy
        if not rivals:
            past = healthy[0].past
            rivals = tuple(Hypothesis(culprit, past[0][0]) for culprit in self._culprits)
            backlog = tuple(item for _, items in past for item in items)
        rivals, backlog, tests = self._catch_up(rivals, backlog)
        if not rivals:
            return self._restart(evidence, finding)
        union = self._union([r.estimate for r in rivals], backlog, evidence.readings.inputs)
        failed = finding.failed
        if known.rivals and not backlog:
            failed = np.logical_and.reduce([test.failed for test in tests])
        fault = finding.fault or bool(failed.any())
        survived, afresh = (
            0 if fault else known.survived + 1,
            NoFault(Hypothesis(None, union, False)),
        )
        if fault:
            healthy = (afresh,)
        elif survived >= self._window:
            rivals, backlog, healthy, union = (), (), healthy[-1:], finding.estimate
        elif survived == self._window // 2:
            # The first may have absorbed the end of the fault, so a later one takes over from it.
            healthy = (*healthy, afresh)
        known = Hypotheses(known.start, healthy, "", rivals, backlog, survived)
        return known, Finding(union, failed, fault)

    def revise(self, known: Hypotheses, evidence: Evidence) -> Hypotheses:
        """See `Estimator`."""
        revise, end, healthy = self._follower.revise, len(known.backlog), []
        for hypothesis, past in known.healthy:
            hypothesis, prior = revise(hypothesis, evidence)
            if prior:
                start, items = past[-1]
                past = (*past[:-1], (prior if len(items) == 1 else start, (*items[:-1], evidence)))
            healthy.append(NoFault(hypothesis, past))
        return known._replace(
            healthy=tuple(healthy),
            rivals=tuple(revise(r, evidence)[0] if r.position == end else r for r in known.rivals),
            backlog=known.backlog and (*known.backlog[:-1], evidence),
        )

    def _catch_up(
        self, rivals: tuple[Hypothesis, ...], backlog: tuple[Evidence, ...]
    ) -> tuple[tuple[Hypothesis, ...], tuple[Evidence, ...], list[Correction]]:
        """Feed the backlog to the rivals, and drop those that it contradicts."""
        survivors, tests, end = [], [], len(backlog)
        cost = _OFF_TICK_COST if backlog[-1].readings.moments else 1
        share = max(4, self._budget // (cost * len(rivals)))
        for rival in rivals:
            for evidence in backlog[rival.position : rival.position + share]:
                rival = rival._replace(position=rival.position + 1)
                rival, _, test = self._follower.follow(rival, evidence, rival.position == end)
                if not test.consistent:
                    break
            else:
                survivors.append(rival)
                tests.append(test)
        if all(rival.position == end for rival in survivors):
            return tuple(rival._replace(position=0) for rival in survivors), (), tests
        return tuple(survivors), backlog, tests

    def _union(
        self, estimates: list[Estimate], backlog: tuple[Evidence, ...], inputs: Array
    ) -> Estimate:
        if backlog:
            return self._filter.start(self._ranges, inputs)
        if len(estimates) == 1:
            return estimates[0]
        box = functools.reduce(hull, (estimate.box for estimate in estimates))
        outputs = functools.reduce(hull, (estimate.outputs for estimate in estimates))
        return Estimate(box, from_box(box), outputs, since_reset=estimates[0].since_reset)

    def _restart(self, evidence: Evidence, finding: Finding) -> tuple[Hypotheses, Finding]:
        known, afresh = self.correct(self.start(self._ranges), evidence)
        hypothesis, past = known.healthy[0]
        if afresh.fault:  # a reading is out of range; the next one will show which
            hypothesis = hypothesis._replace(estimate=past[0][0])
        lost = "no single fault explains the readings; restarting from the ranges"
        known = Hypotheses(self._ranges, (NoFault(hypothesis, past),), lost)
        return known, Finding(hypothesis.estimate, finding.failed, True)

    def predict(
        self, known: Hypotheses, inputs: Array, worst_inputs: Array, bounds: Array | None
    ) -> tuple[Hypotheses, Estimate]:
        """See `Estimator`."""
        if known.backlog:
            return known, self._union([], known.backlog, inputs)
        if known.rivals:
            moved = [self._follower.predict(rival, worst_inputs) for rival in known.rivals]
            rivals, estimates = zip(*moved, strict=True)
            return known._replace(rivals=rivals), self._union(list(estimates), (), inputs)
        hypothesis, ahead = self._follower.predict(known.healthy[0].hypothesis, inputs)
        healthy = (NoFault(hypothesis, known.healthy[0].past),)
        return Hypotheses(known.start, healthy, known.lost or pole_message(ahead)), ahead
