"""Lets the proof and the search take turns, until one of them has the answer."""

import time
from collections.abc import Callable, Generator
from contextlib import closing

from nnmon_ros.offline.verify.pieces import Piece, Prover
from nnmon_ros.offline.verify.question import Question, question_of
from nnmon_ros.offline.verify.refinement import Refinement
from nnmon_ros.offline.verify.runs import Run
from nnmon_ros.offline.verify.search import Search
from nnmon_ros.offline.verify.workers import Workers
from nnmon_ros.sets.interval import INF

PROVED, VIOLATED, UNDECIDED = "proved", "violated", "undecided"
_SEARCH_SHARE = 0.15  # of this process's time, while there is a proof to try
_LAST_RUNS = 500  # once there is none
_CLEARER_RUNS = 100  # after a violation that a replay does not show


class Decision:
    """The state of the work. It is final once `steps` has ended."""

    def __init__(self, question: Question, jobs: int = 1) -> None:
        self.question, self._workers = question, Workers(question, jobs)
        self.proof, self.search = Refinement(question, self._workers), Search(question)
        self.violation: Run | None = None
        self.shown: int | None = None  # the row of its log that a replay calls `unsafe`
        self.seconds = 0.0

    @property
    def answer(self) -> str:
        """Say what is known so far."""
        return VIOLATED if self.violation else PROVED if self.proof.proved else UNDECIDED

    def steps(
        self, seconds: float, clock: Callable[[], float] = time.monotonic
    ) -> Generator[None, None, None]:
        """Work for at most about so long, and yield often. Loading the kernels does not count."""
        brief = question_of(self.question.config, self.question.config.period)
        Prover(brief).attempt(Piece(brief.config.initial), INF)
        Search(brief).step(None, INF)
        began, searched = clock(), 0.0
        # Another clock may run slower, so then nothing is cut short.
        deadline = time.monotonic() + seconds if clock is time.monotonic else INF
        proving, last = self.proof.steps(deadline), INF
        with closing(self._workers):
            while self.shown is None and self.search.count < last and self.seconds < seconds:
                if last < INF or searched <= _SEARCH_SHARE * self.seconds:
                    self._simulate(deadline)
                    searched += clock() - began - self.seconds
                elif next(proving, True):
                    last = self.search.count + (0 if self.proof.proved else _LAST_RUNS)
                if self.violation:
                    last = min(last, self.search.count + _CLEARER_RUNS)
                self.seconds = clock() - began
                yield

    def _simulate(self, deadline: float) -> None:
        worst = self.proof.worst
        run = self.search.step(worst.piece.box if worst else None, deadline)
        if run.broken and (self.violation is None or run.slack < self.violation.slack):
            self.shown = self.search.runner.first_unsafe(run)
            self.violation = run
