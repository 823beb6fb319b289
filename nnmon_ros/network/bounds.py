"""Bounds on a network's outputs over a box, by any method."""

import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nnmon_ros.errors import InputError, suggest
from nnmon_ros.network.graph import Network
from nnmon_ros.network.relaxation import box_zonotope, interval_range, relax
from nnmon_ros.sets.interval import INF, Array

METHODS = ("interval", "linear", "milp")
SOLVERS = ("scip", "cp_sat")


@dataclass(frozen=True, eq=False)
class Bounds:
    """Ends that contain every output of the runtime; `exact` if real inputs come close to all."""

    lower: Array
    upper: Array
    exact: bool


class RangeFinder:
    """Bounds one network on box after box."""

    def __init__(self, network: Network, method: str | None = None, solver: str = "scip") -> None:
        self.network = network
        self.method = method or ("milp" if network.piecewise_linear else "linear")
        self._solver = solver
        if self.method not in METHODS:
            raise InputError(f"there is no method `{method}`; {suggest(self.method, METHODS)}")
        if solver not in SOLVERS:
            raise InputError(f"there is no solver `{solver}`; {suggest(solver, SOLVERS)}")

    def warm_up(self) -> None:
        """Import and compile now what the first real box would."""
        self.find(np.tile([-1.0, 1.0], (self.network.inputs, 1)), time.monotonic())

    def find(self, box: Array, stop: float = INF) -> tuple[Array, bool]:
        """Return the outputs' box and whether it is exact, by `stop` on the monotonic clock."""
        if self.method == "interval":
            return interval_range(self.network.packed, box), False
        if self.method == "linear":
            return relax(self.network.packed, box, box_zonotope(box))[0], False
        from nnmon_ros.network.milp import milp_range  # OR-Tools is slow to import

        return milp_range(self.network, box, self._solver, stop)


def output_range(
    network: Network,
    lower: ArrayLike,
    upper: ArrayLike,
    method: str | None = None,
    deadline: float | None = None,
    solver: str = "scip",
) -> Bounds:
    """Bound the network's outputs for all inputs between `lower` and `upper`.

    After `deadline` seconds the best bounds so far are returned, which are sound too.
    """
    if deadline is not None and not deadline >= 0:
        raise InputError(f"the deadline is {deadline}; give a number of seconds from 0 up")
    stop = INF if deadline is None else time.monotonic() + deadline
    box = np.empty((network.inputs, 2))
    for side, (name, ends) in enumerate((("lower", lower), ("upper", upper))):
        values = np.asarray(ends, dtype=np.float64).ravel()
        if len(values) != network.inputs:
            raise InputError(
                f"`{name}` has {len(values)} numbers; the network has {network.inputs} inputs"
            )
        box[:, side] = values
    for index in np.flatnonzero(~(box[:, 0] <= box[:, 1])):
        low, high = box[index]
        raise InputError(f"input {index}: lower ({low}) must not be above upper ({high}), or NaN")
    bounds, exact = RangeFinder(network, method, solver).find(box, stop)
    return Bounds(bounds[:, 0], bounds[:, 1], exact)
