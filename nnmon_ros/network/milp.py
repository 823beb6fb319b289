"""Tightens the linear relaxation with the paper's optimisation method."""

import time

import numpy as np

from nnmon_ros.network.graph import Network, forward
from nnmon_ros.network.reduced import Reduced, reduce_network
from nnmon_ros.network.relaxation import box_zonotope, relax
from nnmon_ros.network.solvers import SOLVERS, Answer, Solver
from nnmon_ros.sets.interval import EPS, Array

EXACT = 1e-4  # an exact end is this close, relative to max(1, |end|), to an attained value


def milp_range(network: Network, box: Array, solver: str, stop: float) -> tuple[Array, bool]:
    """Return the outputs' box, and whether it is exact. `stop` is a time on the monotonic clock."""
    zonotope = box_zonotope(box)
    bounds, _, before, errors = relax(network.packed, box, zonotope)
    if not np.isfinite(before).all() or time.monotonic() >= stop:
        return bounds, False
    with np.errstate(all="ignore"):
        reduced = reduce_network(network, zonotope, before, errors)
    if not np.abs(reduced.matrix[: reduced.neurons]).sum() - reduced.floor.sum() < 1e12:
        return bounds, False  # too badly scaled to trust a solver
    search = SOLVERS[solver](reduced) if reduced.neurons else None
    exact = True
    for index in range(network.outputs):
        row = reduced.neurons + index
        margin = reduced.slack[row] + (
            reduced.gains(reduced.matrix[row])[reduced.free :] @ reduced.slack[: reduced.neurons]
        )
        for side, sign in enumerate((-1.0, 1.0)):
            answer = _highest(reduced, search, row, sign, stop - time.monotonic())
            end = min(sign * bounds[index, side], answer.bound)
            if answer.inputs is None:
                exact = False
                continue
            point = np.clip(reduced.centre + reduced.spread @ answer.inputs, box[:, 0], box[:, 1])
            attained = sign * forward(network.layers, point)[index]
            if attained <= end:  # otherwise the solver has refuted itself
                bounds[index, side] = sign * end
            exact &= bool(0 <= end - attained <= EXACT * max(1.0, abs(end)) + margin)
    return bounds, exact


def _highest(
    reduced: Reduced, search: Solver | None, row: int, sign: float, seconds: float
) -> Answer:
    """Bound sign·(a row) from above."""
    objective = sign * reduced.matrix[row]
    size = float(np.abs(objective).sum())
    if search is None or size == 0.0:
        answer = Answer(1.0, np.sign(objective[: reduced.free]))
    elif seconds > 0:
        answer = search.maximise(objective / size, 0.1 * EXACT / size, seconds)
    else:
        return Answer()
    offset = sign * reduced.offset[row]
    rounding = (len(objective) + 4) * EPS * (size + abs(offset) + reduced.slack[row])
    return Answer(answer.bound * size + offset + reduced.slack[row] + rounding, answer.inputs)
