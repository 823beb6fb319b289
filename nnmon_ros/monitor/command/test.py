"""The command test: can a healthy controller have issued these commands?"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.controller import Action
from nnmon_ros.monitor.command.forecast import Forecast
from nnmon_ros.monitor.command.memory import Memory, Recall
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.command.view import View
from nnmon_ros.monitor.estimation.culprits import Culprit, nobody
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.sets.interval import INF, Array, Flags, add, hull, make_box, unbounded_box
from nnmon_ros.sets.jit import kernel


class Question(NamedTuple):
    """A cycle's commands, with all that their test needs but the state."""

    observation: Observation
    missed: Missed
    memory: Memory  # before these commands
    age: int = 0  # the cycles that have run since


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

    def run(
        self, question: Question, estimate: Estimate, doubt: Culprit | None, deadline: float
    ) -> Tested:
        """Test the commands. `doubt` is what may be faulty besides the controller."""
        (observation, missed, memory, _), controller = question, self._controller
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

    def remember(self, question: Question, tested: Tested) -> tuple[Memory, Tested]:
        """Move the memory on by a cycle, and add the commands that the samples should give."""
        (observation, _, memory, _), controller, raw = question, self._controller, tested.raw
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
        return memory, Tested(tested.bounds, raw, tested.exact, expected.commands, *tested[4:])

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
