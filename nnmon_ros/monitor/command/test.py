"""The command test: can a healthy controller have issued these commands?"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.controller import Action
from nnmon_ros.monitor.command.enclosure import Enclosure
from nnmon_ros.monitor.command.forecast import Forecast
from nnmon_ros.monitor.command.memory import Memory, Recall
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.command.tracker import GUESSING, Following, Match, Tracker
from nnmon_ros.monitor.command.view import View
from nnmon_ros.monitor.estimation.culprits import Culprit, nobody
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.sample import Span
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.sets.interval import INF, Array, Flags, add, hull, make_box, published, unbounded_box
from nnmon_ros.sets.jit import kernel


class Question(NamedTuple):
    """A cycle's commands, with all that their test needs but the state."""

    observation: Observation
    missed: Missed
    memory: Memory  # before these commands
    age: int = 0  # the cycles that have run since
    match: Match | None = None  # with `shared_inputs`: the test at the samples themselves
    following: Following | None = None  # without: a memory that `memory` cannot hold


class Failure(NamedTuple):
    """A command that is outside its bounds."""

    command: int
    value: float
    bounds: Array


class Tested(NamedTuple):
    """The result of the command test."""

    bounds: Array  # of the commands as published
    raw: Array  # of the network's outputs
    exact: bool
    expected: Array
    failures: tuple[Failure, ...] = ()
    generous: bool = False  # whether the bounds are those of the generous view
    blind: str = ""  # why the commands cannot be tested
    step: Array | None = None  # all of a step that `Enclosure` has bounded

    @classmethod
    def untested(cls, config: Config) -> "Tested":
        """Return the result without a controller."""
        count, limits = len(config.commands), make_box([c.limits for c in config.commands])
        return cls(limits, unbounded_box(count), False, np.full(count, math.nan))


@kernel
def _first_outside(values: Array, bounds: Array, start: int) -> int:
    for k in range(start, len(values)):
        if values[k] < bounds[k, 0] or values[k] > bounds[k, 1] or abs(values[k]) == INF:
            return k
    return -1


def failures_of(commands: Array, bounds: Array) -> tuple[Failure, ...]:
    """Return the commands that are outside their bounds, or infinite. A missing one is not."""
    found, k = [], -1
    while (k := _first_outside(commands, bounds, k + 1)) >= 0:
        found.append(Failure(k, float(commands[k]), bounds[k]))
    return tuple(found)


class FiniteTest:
    """Without a controller, only an infinite command fails. A question is a cycle's failures."""

    def __init__(self, config: Config) -> None:
        self._nobody = nobody(config)

    def passes(
        self,
        question: tuple[Failure, ...],
        now: Estimate,
        before: Estimate | None,
        culprit: Culprit,
    ) -> bool:
        """See `Examiner`."""
        return all(culprit.commands[failure.command] for failure in question)

    def unvouched(self, question: tuple[Failure, ...]) -> Flags:
        """See `Examiner`."""
        return self._nobody.outputs


class CommandTest:
    """Bounds the controller over all that it can have read."""

    def __init__(self, config: Config, forecast: Forecast) -> None:
        self._config, self._forecast, self._controller = config, forecast, forecast.controller
        self._layout, self._count = config.plant.layout, len(config.outputs)
        self._command_noise = make_box([command.noise for command in config.commands])
        self.recall, self._view = Recall(config, self._controller), View(config, forecast)
        self.nobody, self._anything = nobody(config), Tested.untested(config).raw
        # A command fails only if it is impossible with the generous view too. The paper has no
        # such view, so that its figures stay what they are.
        self._plain = config.mode == "paper" and not (
            self._controller.remembers or forecast.glitching.any()
        )
        controller, self._untested = self._controller, Tested.untested(config)
        self._limits = published(controller.limits)
        self._tracker = self._enclosure = None
        if controller.shared_inputs and (config.mode == "tight" or not controller.carried):
            self._tracker = Tracker(config, controller)
        elif not controller.carried:
            self._enclosure = Enclosure(config, controller, forecast.budget)

    def asked(
        self, question: Question, following: Following | None, deadline: float
    ) -> tuple[Following | None, Question]:
        """Follow the controller to a cycle's commands, which takes no knowledge of the state."""
        observation = question.observation
        if self._enclosure:
            following = self._enclosure.before(following or self._enclosure.start, observation)
            return following, question._replace(following=following)
        window = self._view.window(observation)
        is_point = window == (0.0, 0.0) and observation.offsets is None
        if not self._tracker or (is_point and self._controller.carried):
            return None, question
        span = Span.closed(observation.tick, *window)
        following, match = self._tracker.step(
            following or self._tracker.start, observation, span, deadline
        )
        return following, question._replace(match=match)

    def run(
        self, question: Question, estimate: Estimate, doubt: Culprit | None, deadline: float
    ) -> Tested:
        """Test the commands. `doubt` is what may be faulty besides the controller."""
        match, observation = question.match, question.observation
        commands, carried = observation.values[self._count :], self._controller.carried
        if carried and (self._layout.states or match is None or match.bounds is None):
            tested = self._over_box(question, estimate, doubt, deadline)
        else:
            tested = self._beyond_rollouts(question, estimate, doubt, deadline)
        if match is None or tested.failures:
            return tested
        if match.bounds is None:  # for a carried controller, the box may have teeth
            return (
                tested if carried and self._layout.states else tested._replace(blind=match.unarmed)
            )
        return tested._replace(bounds=match.bounds, failures=failures_of(commands, match.bounds))

    def _beyond_rollouts(
        self, question: Question, estimate: Estimate, doubt: Culprit | None, deadline: float
    ) -> Tested:
        """Test against the limits, and the bounds of a controller with sensors of its own."""
        observation, tested = question.observation, self._untested._replace(generous=True)
        if self._enclosure and question.following:
            culprit = doubt or self.nobody
            variables = self._view.variables(estimate, observation, question.missed, culprit)
            step = self._enclosure.step(question.following, variables, deadline)
            unknown = GUESSING * bool(np.isinf(question.following.known).any())
            tested = tested._replace(bounds=step[self._layout.u], step=step, blind=unknown)
        else:
            tested = tested._replace(bounds=self._limits)
        bounds = add(tested.bounds, self._controller.noise)
        allowed = bounds if observation.active else self._anything
        failures = failures_of(observation.values[self._count :], allowed)
        return tested._replace(bounds=bounds, failures=failures)

    def _over_box(
        self, question: Question, estimate: Estimate, doubt: Culprit | None, deadline: float
    ) -> Tested:
        observation, missed, memory = question[:3]
        controller = self._controller
        commands = observation.values[self._count :]
        if observation.absences.missing and np.isnan(observation.values).all():
            deadline = 0.0  # the box only grows, and there is nothing to test
        if controller.remembers and memory.assumed and np.isnan(commands).any():
            doubt = doubt or self.nobody  # the assumption of zero at first cannot be tested
        for culprit in (None,) if self._plain else (doubt,) if doubt else (None, self.nobody):
            variables = self._view.variables(estimate, observation, missed, culprit)
            if controller.remembers:
                controller.recall(variables, self.recall.box(memory, observation, bool(culprit)))
            (bounds, raw), exact = controller.bound(variables, self._forecast.finder, deadline)
            bounds = add(bounds, self._command_noise)
            failures = failures_of(commands, bounds if observation.active else self._anything)
            if not failures:
                break
        return Tested(bounds, raw, exact, commands, failures, bool(culprit))

    def followed(
        self, following: Following | None, observation: Observation, tested: Tested
    ) -> Following | None:
        """Move on a memory that is kept in a box."""
        if not self._enclosure:
            return following
        if tested.step is None or tested.failures:
            return None
        return self._enclosure.after(tested.step, observation)

    def remember(self, question: Question, tested: Tested) -> tuple[Memory, Tested]:
        """Move the memory on by a cycle, and add the commands that the samples should give."""
        observation, memory, match = question.observation, question.memory, question.match
        controller, raw = self._controller, tested.raw
        if not controller.carried:
            return memory, tested._replace(expected=match.expected) if match else tested
        point = observation.variables[:, 1].copy()
        point[self._layout.y] = observation.values[: self._count]
        if controller.remembers:
            controller.recall(point, memory.point)
        expected = controller.run(point)
        if controller.remembers:
            commands = observation.values[self._count :]
            commands = np.where(np.isinf(commands), math.nan, commands)
            failed = (
                np.isin(np.arange(len(commands)), [f.command for f in tested.failures])
                if tested.failures
                else self.nobody.commands
            )
            possible = Action(tested.bounds, raw)
            memory = self.recall.after(
                memory, commands, possible, failed, expected.raw, tested.generous
            )
            if self._config.mode == "tight":
                raw = hull(raw, memory.behind if memory.assumed else memory.box.raw)
        own = match.expected if match and match.bounds is not None else expected.commands
        return memory, Tested(tested.bounds, raw, tested.exact, own, *tested[4:])

    def late(
        self, now: Question, recent: Sequence[tuple[Observation, Estimate | None]]
    ) -> Iterator[tuple[Question, Estimate]]:
        """Yield the stragglers' questions, each with its own cycle's state. `recent` ends now."""
        memory = now.memory._replace(certain=True, assumed=False, first=False)  # ask the buffer
        for tick, offset, commands in now.observation.stragglers:
            for age, (then, estimate) in enumerate(reversed(recent)):
                if then.tick == tick and estimate:
                    values, offsets = then.values.copy(), np.zeros(len(then.values))
                    values[self._count :], offsets[self._count :] = commands, offset
                    past = now.observation.past._replace(tick=tick)
                    then = then._replace(
                        values=values, offsets=offsets, past=past, timing=now.observation.timing
                    )
                    yield Question(then, now.missed, memory, age), estimate

    def passes(
        self, question: Question, now: Estimate, before: Estimate | None, culprit: Culprit
    ) -> bool:
        """See `Examiner`."""
        estimate = (now, before, None)[min(question.age, 2)]
        if estimate is None or culprit.commands.all():
            return True
        return all(
            culprit.commands[f.command] for f in self.run(question, estimate, culprit, 0.0).failures
        )

    def unvouched(self, question: Question) -> Flags:
        """See `Examiner`."""
        read = np.isin(np.arange(self._count), self._controller.reads)
        if self._controller.shared_inputs:
            read &= self._view.samples(question.observation)[1]
        return read
