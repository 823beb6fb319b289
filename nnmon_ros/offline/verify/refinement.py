"""Cuts the initial box, and time, finer and finer until every piece is proved."""

import math
import time
from collections.abc import Generator, Iterator

import numpy as np

from nnmon_ros.offline.verify.pieces import Attempt, Merit, Piece
from nnmon_ros.offline.verify.question import Question, widths
from nnmon_ros.offline.verify.workers import Workers
from nnmon_ros.sets.interval import INF, Array

_MOST_SEGMENTS = 256
_MOST_PIECES = 200_000  # that are open at once
_PER_VOTER, _MOST_VOTERS = 64, 8  # open pieces for each further one that tries all ways
_FINEST = 2.0**-30  # of a state's `initial`


class Refinement:
    """In each round all open pieces are halved, in the way that helps a few of them most."""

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
            failed.sort(key=lambda attempt: attempt.merit)
            self.worst = failed[0]
            ways = self._ways(self.worst.piece)
            if not ways or 2 * len(failed) > _MOST_PIECES:
                return
            votes, voters = [0] * len(ways), min(1 + len(failed) // _PER_VOTER, _MOST_VOTERS)
            for voter in failed[:: -(-len(failed) // voters)]:
                merits = yield from self._merits(voter.piece, ways, deadline)
                for k, merit in enumerate(merits):
                    votes[k] += sum(merit > other for other in merits)
            best = ways[votes.index(max(votes))]
            pieces = [part for attempt in failed for part in attempt.piece.refined(best)]

    def _merits(
        self, piece: Piece, ways: list[int | None], deadline: float
    ) -> Generator[None, None, list[Merit]]:
        """Try each way on a piece, and return the merit of its worse half."""
        probes, halves = [], [half for way in ways for half in piece.refined(way)]
        for attempt in self._workers.attempts(halves, deadline):
            probes.append(attempt)
            yield
        return [min(a.merit for a in probes if a.piece.way == way) for way in ways]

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
