"""One cycle: `step(belief, observation) -> (belief, report)`."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.alarm import VALID, Alarm, Raised, status_of
from nnmon_ros.monitor.belief import Belief
from nnmon_ros.monitor.command.drive import Drive
from nnmon_ros.monitor.command.forecast import Forecast, Outlook
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.command.test import CommandTest, Tested
from nnmon_ros.monitor.draft import Draft
from nnmon_ros.monitor.estimation.bank import Bank
from nnmon_ros.monitor.estimation.estimator import Estimator, NoModel
from nnmon_ros.monitor.estimation.paper import PaperObserver
from nnmon_ros.monitor.inputs.aligner import Aligner
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.sample import Sample, nanoseconds
from nnmon_ros.monitor.proof.prediction import Predictor
from nnmon_ros.monitor.proof.prover import Prover
from nnmon_ros.monitor.report import Report, unproved
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets import interval
from nnmon_ros.sets.interval import INF, Array


class Cycle:
    """The stages of a cycle, built from a configuration. They keep no state."""

    def __init__(self, config: Config, generous: bool = False) -> None:
        """With `generous`, the command bounds are always the wider ones that decide the test."""
        self._config, self._layout, self._generous = config, config.plant.layout, generous
        zonotopes, controller = ZonotopeFilter(config), config.controller
        self._estimator: Estimator[Any] = NoModel(len(config.outputs))
        if self._layout.states:
            self._estimator = (PaperObserver if config.mode == "paper" else Bank)(config, zonotopes)
        forecast = Forecast(config, controller, zonotopes.sensing) if controller else None
        self._test = CommandTest(config, forecast) if forecast else None
        self._drive, self._untested = Drive(config, forecast), Tested.untested(config)
        self._predictor = Predictor(config, self._estimator, zonotopes.sensing, self._drive)
        self._prover = Prover(config, zonotopes, forecast)
        self.alarm = Alarm(config)
        self._warm_up()

    def step(
        self, belief: Belief, observation: Observation, seconds: float | None = None
    ) -> tuple[Belief, Report]:
        """Run a cycle, within `seconds` if they are given."""
        return self.conclude(self.correct(belief, observation), seconds)

    def correct(self, belief: Belief, observation: Observation) -> Draft:
        """Take in the readings and test them: quick, and enough to know of a sensor's fault."""
        started = time.monotonic()
        if observation.restart:
            belief = replace(self.start(self._config.plant.ranges), alarm=belief.alarm)
        missed, driven, revised = self._drive.evidence(
            belief.missed, belief.driven, belief.outlook, observation
        )
        known = self._estimator.revise(belief.known, revised) if revised else belief.known
        known, finding = self._estimator.correct(known, driven.evidence)
        belief = Belief(known, missed, belief.memory, driven, None, belief.blamed, belief.alarm)
        return Draft(observation, started, belief, driven.evidence, finding, self._untested)

    def conclude(self, draft: Draft, seconds: float | None) -> tuple[Belief, Report]:
        """Run the rest of the cycle."""
        draft.deadline = INF if seconds is None else draft.started + seconds
        self._isolate(draft)
        self._test_command(draft)
        self._name_suspects(draft)
        self._predict(draft)
        self._prove(draft)
        self._decide_alarm(draft)
        return draft.belief, draft.report(self._layout)

    def _isolate(self, draft: Draft) -> None:
        belief = draft.belief
        belief.known, draft.finding = self._estimator.isolate(
            belief.known, draft.evidence, draft.finding
        )
        draft.fault = draft.finding.fault

    def _test_command(self, draft: Draft) -> None:
        belief, estimate = draft.belief, draft.finding.estimate
        if self._test and belief.memory:
            doubt = draft.fault or bool(belief.known.suspects) or self._generous
            belief.memory, draft.tested = self._test.run(
                belief.memory, estimate, draft.observation, belief.missed, doubt, draft.deadline
            )
            draft.late = not draft.tested.exact and time.monotonic() > draft.deadline

    def _name_suspects(self, draft: Draft) -> None:
        """A command that the network cannot have produced is a suspect for a window."""
        belief, tick = draft.belief, draft.observation.tick
        if draft.tested.failed.any():
            draft.fault, belief.known = True, self._estimator.blame(belief.known)
            if self._config.mode == "tight":
                names = (self._layout.commands[k] for k in np.flatnonzero(draft.tested.failed))
                until = tick + nanoseconds(self._config.window)
                belief.blamed = {**belief.blamed, **dict.fromkeys(names, until)}
        if belief.blamed:
            belief.blamed = {name: until for name, until in belief.blamed.items() if tick < until}
        draft.suspects = tuple(dict.fromkeys((*belief.known.suspects, *belief.blamed)))

    def _predict(self, draft: Draft) -> None:
        belief, observation, predictor = draft.belief, draft.observation, self._predictor
        draft.outlook = Outlook(draft.finding.estimate, observation, draft.tested.raw, {})
        healthy, doubt = observation.active and not draft.suspects, bool(belief.known.suspects)
        belief.outlook = draft.outlook if healthy else None
        belief.known, draft.ahead = predictor.state(
            belief.known, draft.outlook, healthy, belief.missed
        )
        draft.next_output = predictor.readings(draft.ahead, observation, belief.missed, doubt)

    def _prove(self, draft: Draft) -> None:
        belief, absences = draft.belief, draft.observation.absences
        draft.status, draft.detail = status_of(absences, belief.known.lost, draft.suspects)
        if draft.status in VALID and self._config.constraints.names:
            draft.safety, cut = self._prover.prove(
                draft.outlook, draft.ahead, belief.missed, bool(draft.suspects), draft.deadline
            )
            draft.late |= cut
        else:
            draft.safety = unproved(self._config)

    def _decide_alarm(self, draft: Draft) -> None:
        fault, absences = draft.fault or bool(draft.suspects), draft.observation.absences
        causes = self.alarm.causes(fault, absences, draft.status, draft.safety)
        draft.belief.alarm = self.alarm.after(draft.belief.alarm, causes)

    def start(self, box: Array) -> Belief:
        """Return the belief that knows only that the state is in a box."""
        memory = self._test.recall.start if self._test else None
        return Belief(self._estimator.start(box), Missed.none(self._config), memory)

    def reset(self, belief: Belief) -> Belief:
        """Lower the alarm and forget the suspects. An estimate in doubt restarts."""
        if belief.known.lost or belief.known.suspects:
            afresh = self.start(self._config.plant.ranges)
            belief = replace(belief, known=afresh.known, memory=afresh.memory)
        return replace(belief, blamed={}, alarm=Raised())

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
        if self._prover.rollout:
            self._prover.rollout.warm_up(draft.outlook, draft.ahead, belief.missed)
        for cycle, value in enumerate((np.nan, 0.0, 1e6, np.nan, -1e6, 0.0), start=1):
            stamp = cycle * period - period // 8 * (config.timed and cycle % 2)
            aligner.add([Sample(name, stamp, value) for name in config.places], stamp)
            aligner.is_ready(stamp)
            belief, _ = self.step(belief, aligner.pop(), 0.0)
        for operation in (interval.hull, interval.add, interval.intersect, interval.covers):
            operation(config.plant.ranges, config.plant.ranges)
