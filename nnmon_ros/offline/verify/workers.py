"""Spreads the attempts over the cores, once there is enough work to pay for more processes."""

import itertools
import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from nnmon_ros.config import build_config
from nnmon_ros.errors import InputError
from nnmon_ros.offline.verify.pieces import Attempt, Piece, Prover
from nnmon_ros.offline.verify.question import Question, question_of

ALONE = 1.0  # seconds of attempts before the other processes start
_BATCH = 0.05  # seconds of work that go to one of them at a time
_prover: Prover  # in such a process


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)


def _begin(parameters: Mapping[str, Any], folder: Path, horizon: float) -> None:
    global _prover
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _prover = Prover(question_of(build_config(parameters, folder), horizon))


def _attempts(pieces: list[Piece], deadline: float) -> list[Attempt]:
    return [_prover.attempt(piece, deadline) for piece in pieces]


class Workers:
    """This process, and `jobs` − 1 others."""

    def __init__(self, question: Question, jobs: int) -> None:
        self._question, self._others, self._prover = question, jobs - 1, Prover(question)
        self._pool: ProcessPoolExecutor | None = None
        self._started: list[Future[list[Attempt]]] = []
        self._processes: set[multiprocessing.process.BaseProcess] = set()
        self._seconds, self._count = 0.0, 0  # of this process's attempts

    def attempts(self, pieces: Iterable[Piece], deadline: float) -> Iterator[Attempt]:
        """Yield an attempt for each piece, in any order."""
        waiting, sent = iter(pieces), deque[Future[list[Attempt]]]()
        try:
            for piece in waiting:
                while self._pool and len(sent) < 2 * sum(f.done() for f in self._started):
                    size = int(_BATCH * self._count / self._seconds) + 1
                    if not (batch := list(itertools.islice(waiting, size))):
                        break
                    sent.append(self._pool.submit(_attempts, batch, deadline))
                yield self._own_attempt(piece, deadline)
                while sent and sent[0].done():
                    yield from sent.popleft().result()
            for future in sent:
                yield from future.result()
        except BrokenProcessPool:
            raise InputError("a process was ended; if memory is short, use `--jobs 1`") from None

    def _own_attempt(self, piece: Piece, deadline: float) -> Attempt:
        began = time.monotonic()
        attempt = self._prover.attempt(piece, deadline)
        self._seconds, self._count = self._seconds + time.monotonic() - began, self._count + 1
        if self._others and not self._pool and self._seconds > ALONE:
            config, before = self._question.config, set(multiprocessing.active_children())
            self._pool = ProcessPoolExecutor(
                self._others,
                multiprocessing.get_context("spawn"),
                _begin,
                (dict(config.parameters), config.folder, self._question.horizon),
            )
            # A first attempt loads the kernels. Until it is back, no work waits for that process.
            self._started = [
                self._pool.submit(_attempts, [piece], deadline) for _ in range(self._others)
            ]
            self._processes = set(multiprocessing.active_children()) - before
        return attempt

    def close(self) -> None:
        """End the other processes."""
        for process in self._processes:
            process.kill()
        if self._pool:
            self._pool.shutdown()
