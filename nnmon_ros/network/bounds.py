"""Bounds on a network's outputs over a box, by any method."""

import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nnmon_ros.errors import InputError, suggest
from nnmon_ros.network.exact.split.search import split_range
from nnmon_ros.network.graph import MOST_PACKED, Network
from nnmon_ros.network.relax.first import NO_TABLE, FirstPass
from nnmon_ros.sets.interval import INF, Array

METHODS = ("interval", "linear", "milp", "split")
SOLVERS = ("scip", "cp_sat")
BUDGET = 2e8  # of work per box, in the units of `meter`, so that no cycle searches for ever


@dataclass(frozen=True, eq=False)
class Bounds:
    """Ends that contain every output of the runtime; `exact` if real inputs come close to all."""

    lower: Array
    upper: Array
    exact: bool


class RangeFinder:
    """Bounds one network on box after box.

    A search ends when it is exact, at its deadline, or when it has used `budget`. Without a
    deadline the answer depends on the box alone.
    """

    def __init__(
        self,
        network: Network,
        method: str | None = None,
        solver: str = "scip",
        budget: float = BUDGET,
    ) -> None:
        self.network = network
        self.method = method or ("milp" if network.piecewise_linear else "split")
        self._first, self._budget = FirstPass(network), float(budget)
        if self.method not in METHODS:
            raise InputError(f"there is no method `{method}`; {suggest(self.method, METHODS)}")
        if solver not in SOLVERS:
            raise InputError(f"there is no solver `{solver}`; {suggest(solver, SOLVERS)}")
        if self.method == "milp" and not network.piecewise_linear:
            raise InputError(
                "`milp` needs a piecewise-linear network, and this one has smooth "
                "activations; use `split`"
            )
        self._milp = None
        if self.method == "milp" and network.size <= MOST_PACKED:
            from nnmon_ros.network.exact.milp.tighten import Milp  # OR-Tools is slow to import

            self._milp = Milp(network.packed, solver, self._budget)

    def warm_up(self) -> None:
        """Import and compile now all that any box could need."""
        box = np.zeros((self.network.inputs, 2))
        self.find(box, time.monotonic())
        if self._milp:
            self._milp.warm_up(box, *self._first.linear(box))

    def find(self, box: Array, deadline: float = INF) -> tuple[Array, bool]:
        """Return the outputs' box and whether it is exact, by a time on the monotonic clock."""
        box = np.ascontiguousarray(box, np.float64)  # another layout would compile anew
        if self.method == "interval":
            return self._first.intervals(box), False
        if self.method == "linear":
            return self._first.linear(box)[0], False
        if self.method == "split" and self._first.is_small:  # which spares a call
            ends, table = np.empty((self.network.outputs, 2)), NO_TABLE
        else:
            ends, table = self._first.best(box, deadline, self._budget)
        if self.network.size > MOST_PACKED:
            return ends, False
        if self._milp:
            return self._milp.find(box, ends, table, deadline)
        seconds = deadline - time.monotonic()
        return ends, split_range(self.network.packed, box, table, seconds, self._budget, ends)


def output_range(
    network: Network,
    lower: ArrayLike,
    upper: ArrayLike,
    method: str | None = None,
    deadline: float | None = None,
    solver: str = "scip",
) -> Bounds:
    """Bound the network's outputs for all inputs between `lower` and `upper`.

    After `deadline` seconds the best bounds so far are returned, which are sound too. Without
    one, `milp` and `split` run to the end, which on a large network may be out of reach.
    """
    if deadline is not None and not deadline >= 0:
        raise InputError(f"the deadline is {deadline}; give a number of seconds from 0 up")
    due = INF if deadline is None else time.monotonic() + deadline
    box = np.empty((network.inputs, 2))
    box[:, 0], box[:, 1] = _ends("lower", lower, len(box)), _ends("upper", upper, len(box))
    for index, (low, high) in enumerate(box.tolist()):
        if not low <= high:
            raise InputError(
                f"input {index}: lower ({low}) must not be above upper ({high}), or NaN"
            )
    bounds, exact = RangeFinder(network, method, solver, INF).find(box, due)
    return Bounds(bounds[:, 0], bounds[:, 1], exact)


def _ends(name: str, ends: ArrayLike, count: int) -> Array:
    try:
        values = np.asarray(ends, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be a list of {count} numbers") from None
    if values.size != count:
        raise InputError(f"`{name}` has {values.size} numbers; the network has {count} inputs")
    return values if values.ndim == 1 else values.ravel()
