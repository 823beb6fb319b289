"""The pass with which every method starts, and how much effort it gets."""

import time
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nnmon_ros.network.graph import Layer, Network
from nnmon_ros.network.relax.relaxation import interval_range, linear_pass
from nnmon_ros.network.relax.wide.blocks import Blocks, make_blocks
from nnmon_ros.network.relax.wide.forward import (
    FIGURES,
    LOOSENESS,
    NEGLECTED,
    SPENT,
    UNDECIDED,
    Effort,
    wide_pass,
)
from nnmon_ros.sets.interval import INF, Array
from nnmon_ros.sets.jit import kernel

NO_TABLE = np.empty((0, 0))

_FEW_WEIGHTS = 4000  # up to here, affine forms of all values cost less than choosing among them
_MANY_WEIGHTS = 50_000  # from here on, tuning slopes gains more than searching for as long
_POINT_WORK, _BOX_WORK, _LEAST_WORK, _MOST_WORK = 2.0, 64.0, 5e4, 1e9  # the first two per weight
_POINT_BAND, _BOX_BAND = 30.0, 0.05  # as `Effort.bearable`
_BLOCKS: "WeakKeyDictionary[Network, Blocks]" = WeakKeyDictionary()


class Pass(NamedTuple):
    """The outputs' box, each value's range, and what `wide_pass` reports."""

    ends: Array
    table: Array
    figures: Array
    seconds: float


@kernel
def _is_point(box: Array) -> bool:
    """Say whether a box is hardly wider than the rounding of a first layer."""
    width = size = 0.0
    for j in range(len(box)):
        width, size = max(width, box[j, 1] - box[j, 0]), max(size, abs(box[j, 0]))
    return width <= 1e-5 * (1.0 + size)


class FirstPass:
    """Bounds one network without search."""

    def __init__(self, network: Network) -> None:
        self.is_small = network.size <= _FEW_WEIGHTS
        if self.is_small:
            self._packed = network.packed
        else:
            if network not in _BLOCKS:
                _BLOCKS[network] = make_blocks(network)
            self._blocks = _BLOCKS[network]

    def intervals(self, box: Array) -> Array:
        """Bound the outputs by the paper's auxiliary network: z ∈ φ(W⁺[z] − W⁻[z] + b)."""
        if self.is_small:
            return interval_range(self._packed, box)
        return self._wide(box, Effort(-1.0, 1, 0.0, 0, 0), NO_TABLE).ends

    def linear(self, box: Array) -> tuple[Array, Array]:
        """Return the outputs' box, never wider than `intervals`, and each value's range."""
        return linear_pass(self._packed, box) if self.is_small else self._linear(box)[:2]

    def best(self, box: Array, deadline: float, budget: float) -> tuple[Array, Array]:
        """As `linear`, then again with more effort, if that helps and the time and budget allow."""
        if self.is_small:
            return linear_pass(self._packed, box)
        first = self._linear(box)
        tuned = len(self._blocks.weights) > _MANY_WEIGHTS and first.figures[UNDECIDED] > 0
        if first.figures[LOOSENESS] < 0.05 or not (tuned or first.figures[NEGLECTED]):
            return first[:2]
        spent = first.figures[SPENT] + _LEAST_WORK
        passes = INF if deadline == INF else 0.7 * (deadline - time.monotonic()) / first.seconds
        passes = min(passes, min(budget / 4, _MOST_WORK) / spent)  # as costly as the first
        if passes < 2:
            return first[:2]
        rounds = min(int(2 * (passes - 1)), 6) * int(tuned and not first.figures[NEGLECTED])
        work = 1.5 * passes * spent if rounds else (passes - 1) * spent
        effort = Effort(work, 2, _BOX_BAND, rounds, 8 * int(tuned))
        return self._wide(box, effort, first.table)[:2]

    def _linear(self, box: Array) -> Pass:
        """A point gets little work, unless its bounds then come out a hundred times too wide."""
        weights, known = len(self._blocks.weights), NO_TABLE
        if _is_point(box):
            found = self._wide(
                box, Effort(_POINT_WORK * weights + _LEAST_WORK, 1, _POINT_BAND, 0, 0), known
            )
            if found.figures[LOOSENESS] <= 0.99:
                return found
            known = found.table
        work = min(_BOX_WORK * weights + _LEAST_WORK, _MOST_WORK)
        return self._wide(box, Effort(work, 2, _BOX_BAND, 0, 0), known)

    def _wide(self, box: Array, effort: Effort, known: Array) -> Pass:
        table, ends = (
            np.empty((8, self._blocks.facts.shape[1])),
            np.empty((self._blocks.outputs, 2)),
        )
        figures, started = np.zeros(FIGURES), time.monotonic()
        wide_pass(self._blocks, box, effort, known, table, ends, figures)
        return Pass(ends, table, figures, max(time.monotonic() - started, 1e-6))


def compile_wide() -> None:
    """Reach the kernels that only a network with many weights needs."""
    layer = Layer(np.ones((_FEW_WEIGHTS + 1, 1)), np.zeros(_FEW_WEIGHTS + 1), 0)
    FirstPass(Network(1, (layer,), np.dtype(np.float32), np.negative)).linear(np.zeros((1, 2)))
