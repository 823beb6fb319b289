"""Runs a controller on the samples that it can have read, and compares with its commands."""

import itertools
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.controller import Controller
from nnmon_ros.model.expressions.tape import evaluate, spans
from nnmon_ros.model.pipeline import Stage
from nnmon_ros.monitor.command.samples import Choice, Samples
from nnmon_ros.network.relax.first import FirstPass
from nnmon_ros.sets.interval import INF, Array, Indices, add, hull, make_box, outside, point_box
from nnmon_ros.sets.jit import kernel

ROUNDING = 3e-5  # by which two runs of a network may differ, relative to 1 + the largest output
MAX_TRIALS = 20_000  # for one command
MAX_TRACKS = 16  # the memories that are kept while the commands cannot tell them apart
EXACT, NOISY, OFF = range(3)  # a command agrees up to rounding, up to its noise, or not


@kernel
def _around(point: Array, first: int, last: int, rounding: float) -> Array:
    box, reach = point_box(point), 0.0
    for k in range(first, last):
        reach = max(reach, rounding * (1 + abs(point[k])))
    for k in range(first, last):
        box[k, 0], box[k, 1] = box[k, 0] - reach, box[k, 1] + reach
    return box


@kernel
def _compared(commands: Array, own: Array, near: Array, noise: Array) -> tuple[int, float]:
    fit, error = EXACT, 0.0
    for k in range(len(commands)):
        error += (commands[k] - own[k]) ** 2
        if not near[k, 0] + noise[k, 0] <= commands[k] <= near[k, 1] + noise[k, 1]:
            fit = OFF
        elif not near[k, 0] <= commands[k] <= near[k, 1]:
            fit = max(fit, NOISY)
    return (fit, error) if error < INF else (OFF, INF)


@kernel
def _pulled(point: Array, first: int, box: Array) -> bool:
    """Move a part of a point into a box, and say whether some row of that is bounded."""
    bounded = False
    for k in range(len(box)):
        value = point[first + k] if point[first + k] == point[first + k] else 0.0
        point[first + k] = min(max(value, box[k, 0]), box[k, 1])
        bounded |= box[k, 1] - box[k, 0] < INF
    return bounded


class Trial(NamedTuple):
    """One run of the controller. The better of two sorts first."""

    fit: int
    error: float  # the sum of squares
    order: int  # in which it was tried
    track: int  # whose memory it had
    choice: Choice
    point: Array  # the step's vector
    near: Array  # encloses the commands of another run


class Bench:
    """Runs and bounds a controller's step."""

    def __init__(self, config: Config, controller: Controller) -> None:
        self.pipeline, self.noise = controller.pipeline, controller.noise
        self.errors = make_box([command.unseen_error for command in config.commands])
        self.boundable = controller.network.boundable
        precisions = (stage.network.precision for stage in self.pipeline.stages)
        self._rounding = max(ROUNDING, *(4 * float(np.finfo(p).eps) for p in precisions))
        self._commands: slice = controller.layout.u
        self.memory: Indices = self.pipeline.memory

    def near(self, point: Array) -> Array:
        """Enclose the commands of any other run of a step that has been run."""
        action = self.pipeline.action
        box = _around(point, action.start, action.stop, self._rounding)
        return spans(self.pipeline.commands.tape, box)

    def bounds(self, box: Array) -> Array:
        """Enclose the commands over a box, as they are published."""

        def through(stage: Stage, box: Array) -> Array:
            return FirstPass(stage.network).linear(spans(stage.inputs.tape, box))[0]

        return add(self.pipeline.bound(box, through), self.noise)

    def jumps(self, point: Array) -> bool:
        """Say whether rounding alone may change an input by much, as at the seam of a `mod`."""
        box = point_box(point)
        functions = [*(stage.inputs for stage in self.pipeline.stages), self.pipeline.commands]
        ends = np.vstack([spans(function.tape, box) for function in functions])
        return not (ends[:, 1] - ends[:, 0] <= 0.05 * (1 + np.abs(ends[:, 0]))).all()

    def corrected(self, trial: Trial, commands: Array) -> tuple[Array, bool]:
        """Return a trial's vector with the nearest action that gives these commands.

        Also says whether they tell anything about the action, which at a limit they do not.
        """
        point, sent = trial.point.copy(), point_box(commands)
        sent = sent if trial.fit == EXACT else add(sent, self.errors)
        action = self.pipeline.action_behind(point_box(point), sent)
        _pulled(point, self._commands.start, sent)
        return point, _pulled(point, self.pipeline.action.start, action)

    def memory_after(self, point: Array) -> Array:
        """Return the next memory. What cannot be computed starts from zero again."""
        memory = evaluate(self.pipeline.update.tape, point)
        memory[~np.isfinite(memory)] = 0.0
        return memory


class Trials:
    """The search for the memory and the samples behind one command."""

    def __init__(
        self, bench: Bench, samples: Samples, memories: Sequence[Array], commands: Array
    ) -> None:
        self._bench, self._samples, self._memories = bench, samples, memories
        self._commands = commands
        self.done: dict[tuple[int, Choice], Trial] = {}

    @property
    def best(self) -> Trial:
        """The best so far."""
        return min(self.done.values())

    @property
    def likeliest(self) -> Trial:
        """The one that blames the fewest commands."""

        def blamed(trial: Trial) -> int:
            return int(outside(self._commands, add(trial.near, self._bench.noise)).sum())

        return min(self.done.values(), key=lambda trial: (trial.error == INF, blamed(trial), trial))

    def run(self, track: int, choice: Choice) -> Trial:
        """Try one memory with one choice of samples."""
        if (track, choice) not in self.done:
            bench, point = self._bench, self._samples.at(choice)
            point[bench.memory] = self._memories[track]
            own, near = bench.pipeline.run(point), bench.near(point)
            fit, error = _compared(self._commands, own, near, bench.noise)
            self.done[track, choice] = Trial(fit, error, len(self.done), track, choice, point, near)
        return self.done[track, choice]

    def descend(self, track: int, start: Choice, every_match: bool, deadline: float) -> None:
        """Change one stream's sample at a time, while that helps or gives a further match."""
        samples, best = self._samples, self.run(track, start)
        for choice in samples.together():
            if best.fit != EXACT:
                best = min(best, self.run(track, choice))
        queue, matches = [best], 0
        while queue and matches <= 4 * MAX_TRACKS:
            for choice in samples.beside(queue.pop().choice):
                if (best.fit == EXACT and not every_match) or (
                    best.fit == OFF and time.monotonic() > deadline
                ):
                    return
                if (track, choice) not in self.done:
                    trial = self.run(track, choice)
                    if trial.fit != OFF:
                        queue, matches = [*queue, trial], matches + 1
                    elif trial < best:
                        queue = [trial]
                    best = min(best, trial)

    def exhaust(self, deadline: float) -> bool:
        """Try everything, and say whether that was done."""
        if self._samples.choices * len(self._memories) > MAX_TRIALS:
            return False
        ranks = [range(len(stream.samples)) for stream in self._samples.streams]
        for track, *choice in itertools.product(range(len(self._memories)), *ranks):
            if time.monotonic() > deadline:
                return False
            self.run(track, tuple(choice))
        return True

    def bounds(self, ranks: Iterable[Sequence[int]], memory: Array) -> Array:
        """Enclose the published commands for a box of memory, and samples among these ranks."""
        box = self._samples.box([list(among) for among in ranks])
        box[self._bench.memory] = memory
        return self._bench.bounds(box)

    def witness(self, memory: Array, deadline: float) -> Choice | bool:
        """Return a choice whose bounds contain the commands; else whether there is surely none.

        Choices are excluded many at a time, by the bounds over the box around them.
        """
        streams = self._samples.streams
        stack = [[range(len(stream.samples)) for stream in streams]]
        for _ in range(MAX_TRIALS):
            if not stack or time.monotonic() > deadline:
                break
            ranks = stack.pop()
            if outside(self._commands, self.bounds(ranks, memory)).any():
                continue
            if all(len(among) == 1 for among in ranks):
                return tuple(among[0] for among in ranks)
            widths = [
                np.ptp(s.samples[r], axis=0).sum() for s, r in zip(streams, ranks, strict=True)
            ]
            k = int(np.argmax(widths))
            stack += [[*ranks[:k], range(rank, rank + 1), *ranks[k + 1 :]] for rank in ranks[k]]
        return not stack

    def allowed(self, trial: Trial) -> Array:
        """Enclose what a trial's step may have published."""
        near = add(trial.near, self._bench.noise)
        if not self._bench.boundable:
            return near
        return hull(near, self._bench.bounds(point_box(trial.point)))
