"""Cuts the initial box, and time, finer and finer until every piece is proved."""

import math
import time
from collections.abc import Iterator

import numpy as np

from nnmon_ros.offline.verify.pieces import Attempt, Piece
from nnmon_ros.offline.verify.question import Question, widths
from nnmon_ros.offline.verify.workers import Workers
from nnmon_ros.sets.interval import INF, Array

_MOST_SEGMENTS = 256
_MOST_PIECES = 200_000  # that are open at once
_FINEST = 2.0**-30  # of a state's `initial`


class Refinement:
    """In each round all open pieces are halved, in the way that helps the worst one most."""

    def __init__(self, question: Question, workers: Workers) -> None:
        self._config, self._workers = question.config, workers
        self.share, self.pieces, self.won = 0.0, 0, True  # of all that is proved
        self.tube: Array = np.empty((0, len(self._config.initial), 2))  # likewise
        self.worst: Attempt | None = None  # of the last full round
        self.proved = False

    @property
    def percent(self) -> str:
        """Write the share that is proved, rounded down."""
        return f"{math.floor(1000 * self.share) / 10:g}%"

    def steps(self, deadline: float) -> Iterator[None]:
        """Yield after each attempt. End with a proof, or when nothing is left to try."""
        pieces = [Piece(self._config.initial)]
        while True:
            failed = []
            for attempt in self._workers.attempts(pieces, deadline):
                if attempt.proved:
                    self._keep(attempt)
                else:
                    failed.append(attempt._replace(tube=self.tube[:0]))
                yield
            if not failed:
                self.proved, self.share = True, 1.0
                return
            if time.monotonic() > deadline:  # what was cut short says nothing
                return
            self.worst = min(failed, key=lambda attempt: attempt.merit)
            ways, probes = self._ways(self.worst.piece), []
            if not ways or 2 * len(failed) > _MOST_PIECES:
                return
            trials = [part for way in ways for part in self.worst.piece.refined(way)]
            for attempt in self._workers.attempts(trials, deadline):
                probes.append(attempt)
                yield
            merits = [min(a.merit for a in probes if a.piece.way == way) for way in ways]
            best = ways[merits.index(max(merits))]
            pieces = [part for attempt in failed for part in attempt.piece.refined(best)]

    def _ways(self, piece: Piece) -> list[int | None]:
        """List the states that can be halved and None for time; the least refined come first."""
        whole = widths(self._config)
        left: dict[int | None, float] = {
            k: np.ptp(piece.box[k]) / whole[k] for k in range(len(whole)) if 0 < whole[k] < INF
        }
        if self._config.plant.continuous and piece.segments < _MOST_SEGMENTS:
            left[None] = 1 / piece.segments
        return sorted((way for way in left if left[way] > _FINEST), key=lambda way: -left[way])

    def _keep(self, attempt: Attempt) -> None:
        self.share, self.pieces = self.share + attempt.piece.share, self.pieces + 1
        self.won &= attempt.won
        short, long = sorted((self.tube, attempt.tube), key=len)
        both = long[: len(short)]
        both[..., 0] = np.minimum(both[..., 0], short[..., 0])
        both[..., 1] = np.maximum(both[..., 1], short[..., 1])
        self.tube = long
