"""One cycle: `step(belief, observation) -> (belief, report)`."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.alarm import VALID, Alarm, Raised, status_of
from nnmon_ros.monitor.belief import Belief
from nnmon_ros.monitor.blindness import Blindness, lasting
from nnmon_ros.monitor.command.drive import Drive
from nnmon_ros.monitor.command.forecast import Forecast, Outlook
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.command.test import CommandTest, FiniteTest, Question, Tested, failures_of
from nnmon_ros.monitor.draft import Draft
from nnmon_ros.monitor.estimation.bank import Bank
from nnmon_ros.monitor.estimation.culprits import nobody, public_name
from nnmon_ros.monitor.estimation.estimator import Charge, Estimator
from nnmon_ros.monitor.estimation.no_model import NoModel
from nnmon_ros.monitor.estimation.paper import PaperObserver
from nnmon_ros.monitor.inputs.aligner import Aligner
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.sample import Sample, nanoseconds
from nnmon_ros.monitor.proof.beyond import Beyond
from nnmon_ros.monitor.proof.prediction import Predictor
from nnmon_ros.monitor.proof.prover import Prover
from nnmon_ros.monitor.proof.retrospect import Retrospect
from nnmon_ros.monitor.proof.shield import Shield
from nnmon_ros.monitor.reasons import reasons_of
from nnmon_ros.monitor.report import Report, unproved
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets import interval
from nnmon_ros.sets.interval import INF, Array

_MOST_RECENT = 64  # cycles whose commands can still be tested


class Cycle:
    """The stages of a cycle, built from a configuration. They keep no state."""

    def __init__(self, config: Config, generous: bool = False) -> None:
        """With `generous`, the command bounds are always the wider ones that decide the test."""
        self._config, self._layout, self._nobody = config, config.plant.layout, nobody(config)
        self._least_doubt = self._nobody if generous else None
        zonotopes, controller = ZonotopeFilter(config), config.controller
        self._filter = zonotopes
        self._commands = {public_name(config, name) for name in self._layout.commands}
        forecast = Forecast(config, controller, zonotopes.sensing) if controller else None
        self._test = CommandTest(config, forecast) if forecast else None
        examiner = self._test or FiniteTest(config)
        self._estimator: Estimator[Any] = NoModel(config, examiner)
        if self._layout.states and config.mode == "paper":
            self._estimator = PaperObserver(config, zonotopes)
        elif self._layout.states:
            self._estimator = Bank(config, zonotopes, examiner)
        self._drive, self._untested = Drive(config, forecast), Tested.untested(config)
        self._predictor = Predictor(config, self._estimator, zonotopes.sensing, self._drive)
        self._prover, self._beyond = Prover(config, zonotopes, self._drive), Beyond(config)
        self._retrospect = Retrospect(config)
        self.shield = Shield(config, config.shield, zonotopes) if config.shield else None
        self._blindness, self.alarm = Blindness(config), Alarm(config)
        timeout = max(
            (config.inputs[config.places[name]].timeout for name in self._layout.commands),
            default=0.0,
        )
        self._kept = min(math.ceil(timeout / config.period) + 1, _MOST_RECENT)
        self._warm_up()

    def step(
        self, belief: Belief, observation: Observation, seconds: float | None = None
    ) -> tuple[Belief, Report]:
        """Run a cycle, within `seconds` if they are given."""
        return self.conclude(self.correct(belief, observation), seconds)

    def correct(self, belief: Belief, observation: Observation) -> Draft:
        """Take in the readings and test them: quick, and enough to know of a sensor's fault."""
        started = time.monotonic()
        # What the estimate has taken from a signal that turns out to be contested may be wrong.
        afresh = observation.restart or (observation.dispute and observation.dispute.is_new)
        belief = self.start(self._config.plant.ranges, belief) if afresh else belief.copy()
        belief.missed, belief.driven, revised = self._drive.evidence(
            belief.missed, belief.driven, belief.outlook, observation
        )
        known = self._estimator.revise(belief.known, revised) if revised else belief.known
        belief.known, finding = self._estimator.correct(known, belief.driven.evidence)
        return Draft(observation, started, belief, belief.driven.evidence, finding, self._untested)

    def conclude(self, draft: Draft, seconds: float | None) -> tuple[Belief, Report]:
        """Run the rest of the cycle."""
        draft.deadline = INF if seconds is None else draft.started + seconds
        self._test_commands(draft)
        self._isolate(draft)
        self._bound_commands(draft)
        self._guard(draft)
        self._predict(draft)
        self._prove(draft)
        self._decide_alarm(draft)
        return draft.belief, draft.report(self._layout)

    def _test_commands(self, draft: Draft) -> None:
        """Test this cycle's commands and the stragglers, as if no sensor were wrong."""
        belief, observation, estimate, test = (
            draft.belief,
            draft.observation,
            draft.finding.estimate,
            self._test,
        )
        if not (test and belief.memory):
            commands = observation.values[len(self._layout.outputs) :]
            if failures := failures_of(commands, self._untested.raw):
                draft.failures, draft.evidence = (
                    failures,
                    draft.evidence._replace(questions=(failures,)),
                )
            return
        belief.following, draft.question = test.asked(
            Question(observation, belief.missed, belief.memory), belief.following, draft.deadline
        )
        questions, doubt, deadline = [draft.question], self._least_doubt, draft.deadline
        if belief.known.suspects or self.shield:  # most of the time is for them
            doubt = self._nobody if belief.known.suspects else doubt
            deadline = 0.7 * draft.started + 0.3 * deadline
        if not draft.finding.fault:
            draft.tested = test.run(draft.question, estimate, doubt, deadline)
            draft.failures = draft.tested.failures
            draft.late = not draft.tested.exact and time.monotonic() > deadline
        now = observation, None if draft.finding.fault else estimate
        belief.recent = (*belief.recent[-self._kept :], now)
        if observation.stragglers:
            for question, then in test.late(draft.question, belief.recent):
                questions.append(question)
                draft.failures += test.run(question, then, self._nobody, deadline).failures
        if draft.failures or draft.finding.fault or belief.known.suspects:
            draft.evidence = draft.evidence._replace(questions=tuple(questions))

    def _isolate(self, draft: Draft) -> None:
        deadline = (draft.started + draft.deadline) / 2 if self.shield else draft.deadline
        belief, failed = draft.belief, self._nobody.commands
        if draft.failures:
            failed = np.isin(
                np.arange(len(failed)), [failure.command for failure in draft.failures]
            )
        if draft.tested.blind and not self._commands.isdisjoint(belief.known.suspects):
            draft.evidence = draft.evidence._replace(heard=False)  # no test, so no recovery
        charge = Charge(failed, belief.next_output, deadline)
        belief.known, draft.finding = self._estimator.isolate(
            belief.known, draft.evidence, draft.finding, charge
        )
        draft.suspects = belief.known.suspects
        if dispute := draft.observation.dispute:
            contested = (name.removeprefix("applied.") for name in dispute.contested)
            draft.suspects = tuple(dict.fromkeys((*draft.suspects, *contested)))

    def _bound_commands(self, draft: Draft) -> None:
        """Widen the commands' bounds for the suspects, and follow the controller's memory."""
        belief, test, question, estimate = (
            draft.belief,
            self._test,
            draft.question,
            draft.finding.estimate,
        )
        if test and question:
            if (doubt := belief.known.doubt) or draft.finding.fault:
                draft.tested = test.run(question, estimate, doubt or self._nobody, 0.0)
                draft.failures = draft.failures or draft.tested.failures
            belief.following = test.followed(belief.following, draft.observation, draft.tested)
            belief.memory, draft.tested = test.remember(question, draft.tested)

    def _guard(self, draft: Draft) -> None:
        belief, observation = draft.belief, draft.observation
        if self.shield:
            last = belief.guard or self.shield.start
            belief.guard = guard = self.shield.decide(
                last, observation, draft.finding, belief.known, belief.missed, draft.deadline
            )
            draft.late |= guard.late
            if observation.awaits_answer or (observation.timing.drifts and self._config.shielded):
                draft.observation = observation._replace(
                    ahead=self.shield.acting_ahead(guard, observation)
                )

    def _predict(self, draft: Draft) -> None:
        belief, observation, predictor = draft.belief, draft.observation, self._predictor
        draft.outlook = Outlook(draft.finding.estimate, observation, draft.tested.raw, {})
        healthy = observation.active and not draft.suspects
        belief.outlook = draft.outlook if healthy else None
        belief.known, draft.ahead = predictor.state(
            belief.known, draft.outlook, healthy, belief.missed
        )
        belief.next_output = predictor.readings(
            draft.ahead, observation, belief.missed, belief.known.doubt
        )

    def _prove(self, draft: Draft) -> None:
        belief, absences = draft.belief, draft.observation.absences
        draft.status, draft.detail = status_of(absences, belief.known.lost, draft.suspects)
        past, belief.past = belief.past, None
        if draft.status in VALID and self._config.constraints.names:
            pasts = self._retrospect.around(past, draft.observation, draft.finding.estimate)
            belief.past = pasts.kept if pasts else None
            draft.safety, cut = self._prover.prove(
                draft.outlook,
                draft.ahead,
                belief.missed,
                bool(draft.suspects),
                draft.deadline,
                pasts,
            )
            draft.late |= cut
            if belief.guard and self._config.shielded:
                draft.safety = self._prover.under_shield(
                    draft.safety, belief.guard.proved_for, bool(draft.suspects)
                )
            if draft.observation.extremes is not None:
                draft.safety, draft.too_close = self._beyond.amend(
                    draft.safety, draft.observation, draft.finding.estimate
                )
        else:
            draft.safety = unproved(self._config)

    def _decide_alarm(self, draft: Draft) -> None:
        belief, fault = draft.belief, draft.fault or bool(draft.suspects)
        belief.blind = self._blindness.after(belief.blind, draft)
        draft.blind = lasting(belief.blind) if belief.blind else ()
        draft.holding = self.alarm.causes(
            fault,
            draft.observation.absences,
            draft.status,
            draft.safety,
            bool(draft.blind),
            belief.guard.action if belief.guard else "",
            bool(draft.too_close),
        )
        belief.alarm = self.alarm.after(belief.alarm, draft.holding)
        draft.reasons = reasons_of(self._config, draft) if draft.holding else ()

    def start(self, box: Array, before: Belief | None = None) -> Belief:
        """Return the belief that knows only a box for the state, and the faults from `before`."""
        known = self._estimator.start(box, before.known if before else None)
        memory = self._test.recall.start if self._test else None
        return Belief(
            known, Missed.none(self._config), memory, before.alarm if before else Raised()
        )

    def reset(self, belief: Belief) -> Belief:
        """Lower the alarm and forget the suspects. An estimate in doubt restarts."""
        if belief.known.lost or belief.known.suspects:
            afresh = self.start(self._config.plant.ranges)
            belief = replace(
                belief, known=afresh.known, memory=afresh.memory, next_output=None, guard=None
            )
        return replace(belief, alarm=Raised())

    def _warm_up(self) -> None:
        """Run through all that a cycle can meet, so that none has to compile or load a kernel.

        That is samples on and off the tick, missing ones, a fault and a restart.
        """
        config, period = self._config, nanoseconds(self._config.period)
        aligner, belief = Aligner(config), self.start(config.initial)
        (observation,) = aligner.at(0, np.zeros(len(config.inputs)))
        draft = self.correct(belief, observation)
        belief, _ = self.conclude(draft, 0.0)
        unsure = observation.ahead._replace(any_unsure=True)
        self._drive.coming(belief.missed, unsure, draft.outlook, config.period)
        self._prover.prove(draft.outlook, draft.ahead, belief.missed, True, 0.0)
        if self.shield:
            self.shield.warm_up(draft.outlook.estimate, observation, belief.missed)
        self._prover.warm_up(draft.outlook, belief.missed)
        for cycle, value in enumerate((np.nan, 0.0, 1e6, np.nan, -1e6, 0.0), start=1):
            stamp = cycle * period - period // 8 * (config.timed and cycle % 2)
            aligner.add([Sample(name, stamp, value) for name in config.places], stamp)
            aligner.is_ready(stamp)
            belief, _ = self.step(belief, aligner.pop(stamp), 0.0)
        if self._layout.states:  # a gap
            self._filter.predict(draft.ahead, observation.ahead.box, 2 * config.period)
        for operation in (interval.hull, interval.add, interval.intersect, interval.covers):
            operation(config.plant.ranges, config.plant.ranges)
