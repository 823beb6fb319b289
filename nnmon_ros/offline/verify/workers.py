"""Spreads the attempts over the cores, once there is enough work to pay for more processes."""

import itertools
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from multiprocessing.connection import Connection, wait

from nnmon_ros.config import build_config
from nnmon_ros.errors import InputError
from nnmon_ros.offline.team import ENDED, team
from nnmon_ros.offline.verify.pieces import Attempt, Piece, Prover
from nnmon_ros.offline.verify.question import Question, question_of

ALONE = 1.0  # seconds of attempts before the other processes start
_BATCH = 0.05  # seconds of work that go to one of them at a time
_MOST_PIECES = 32  # in a batch, so that sending it never waits for a busy process


def _serve(parent: Connection) -> None:
    parameters, folder, horizon = parent.recv()
    prover = Prover(question_of(build_config(parameters, folder), horizon))
    while True:
        pieces, deadline = parent.recv()
        parent.send([prover.attempt(piece, deadline) for piece in pieces])


class Workers:
    """This process, and `jobs` − 1 others."""

    def __init__(self, question: Question, jobs: int) -> None:
        self._question, self._unstarted, self._prover = question, jobs - 1, Prover(question)
        self._stack = ExitStack()
        self._loading: list[Connection] = []
        self._batches: dict[Connection, int] = {}  # that each of the others has yet to answer
        self._seconds, self._count = 0.0, 0  # of this process's attempts

    def attempts(self, pieces: Iterable[Piece], deadline: float) -> Iterator[Attempt]:
        """Yield an attempt for each piece, in any order."""
        waiting = iter(pieces)
        try:
            for piece in waiting:
                self._hand_out(waiting, deadline)
                yield self._own_attempt(piece, deadline)
                yield from self._answers(0.0)
            while any(self._batches.values()):
                yield from self._answers(None)
        except (EOFError, ConnectionError):
            raise InputError(ENDED) from None

    def _hand_out(self, waiting: Iterator[Piece], deadline: float) -> None:
        for other in [other for other in self._loading if other.poll()]:
            other.recv()
            self._loading.remove(other)
            self._batches[other] = 0
        for other in self._batches:
            size = min(int(_BATCH * self._count / self._seconds) + 1, _MOST_PIECES)
            while self._batches[other] < 2 and (batch := list(itertools.islice(waiting, size))):
                other.send((batch, deadline))
                self._batches[other] += 1

    def _answers(self, patience: float | None) -> Iterator[Attempt]:
        ready = wait(list(self._batches), patience) if self._batches else []
        for other in [other for other in self._batches if other in ready]:
            self._batches[other] -= 1
            yield from other.recv()

    def _own_attempt(self, piece: Piece, deadline: float) -> Attempt:
        began = time.monotonic()
        attempt = self._prover.attempt(piece, deadline)
        self._seconds, self._count = self._seconds + time.monotonic() - began, self._count + 1
        if self._unstarted and self._seconds > ALONE:
            config, count, self._unstarted = self._question.config, self._unstarted, 0
            self._loading = self._stack.enter_context(team(_serve, count))
            for other in self._loading:
                other.send((dict(config.parameters), config.folder, self._question.horizon))
                # A first attempt loads the kernels. Until it is back, no work waits for them.
                other.send(([piece], deadline))
        return attempt

    def close(self) -> None:
        """End the other processes."""
        self._stack.close()
