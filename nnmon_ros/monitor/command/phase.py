"""Finds a controller's `cycle` after a late join, by replaying the last steps under each guess."""

import time
from typing import NamedTuple

import numpy as np

from nnmon_ros.monitor.command.trials import Bench
from nnmon_ros.sets.interval import INF, Array

MAX_CYCLE = 2**17  # of the first command that was seen
_SCORED = 4  # the steps whose commands judge a guess
_SETTLING = 24  # the steps in which a recurrent state forgets a wrong clock
_NEARBY = (-1, 1, -2, 2, -3, 3)  # a lost command may have been miscounted
_EAGER = 100  # searches with the full budget
_BUDGETS = 1000, 100  # steps to replay in those, and in later ones


class Search(NamedTuple):
    """How far the search has got. It sweeps 64 values, then 128, and so on."""

    log: tuple[Array, ...] = ()  # the last steps' vectors, with the commands that came
    sweep: int = 64
    place: int = 0
    tries: int = 0


class Phase:
    """The search, for a controller that has a clock."""

    def __init__(self, bench: Bench, clock: int) -> None:
        self._bench, self._clock, pipeline = bench, clock, bench.pipeline
        self._length = pipeline.depth + _SCORED + _SETTLING * pipeline.recurrent
        inner = np.zeros(pipeline.size, np.bool_)
        for stage in pipeline.stages:
            inner[stage.outputs] = True
        inner[pipeline.action] = False
        self._must_run = bool(pipeline.update.depends[:, inner].any())

    def noted(self, search: Search, point: Array) -> Search:
        """Add a step to the log."""
        return search._replace(log=(*search.log[1 - self._length :], point))

    def improve(self, search: Search, seen: int, deadline: float) -> tuple[Search, Array | None]:
        """Try further guesses, and return the next memory under one that is clearly better.

        The last step in the log came after `seen` others.
        """
        log, sweep, place, tries = search
        if len(log) < self._length:
            return search, None
        present, found = log[-1][self._bench.memory[self._clock]], None
        least = self._replay(log, present, INF)[0] / 2
        for _ in range(max(_BUDGETS[tries >= _EAGER] // (len(log) - _SCORED + 1), 1)):
            if time.monotonic() > deadline:
                break
            cycle = (
                present + _NEARBY[place] if place < len(_NEARBY) else seen + place - len(_NEARBY)
            )
            error, memory = self._replay(log, cycle, least)
            if error < least:
                least, found = 0.99 * error, memory
            place += 1
            if place == sweep + len(_NEARBY):
                sweep, place = 2 * sweep if sweep < MAX_CYCLE else Search().sweep, 0
        return Search(log, sweep, place, tries + 1), found

    def _replay(self, log: tuple[Array, ...], cycle: float, limit: float) -> tuple[float, Array]:
        """Return the squared error of the last commands, and the memory after them."""
        bench, pipeline, error = self._bench, self._bench.pipeline, 0.0
        memory, commands = log[0][bench.memory], pipeline.layout.u
        memory[self._clock] = cycle - len(log) + 1
        for k, logged in enumerate(log, start=-len(log)):
            point = logged.copy()
            point[bench.memory] = memory
            if self._must_run or k >= -_SCORED:
                offsets = pipeline.run(point) - logged[commands]
                error += float(offsets @ offsets) if k >= -_SCORED else 0.0
                if not error < limit:
                    return INF, memory
                point[commands], point[pipeline.action] = logged[commands], logged[pipeline.action]
            memory = bench.memory_after(point)
        return error, memory
