"""The linear program of a reduced network, and bounds on it that need no trust in a solver.

Its quantities each have two limits. First come the variables v; then, as forms·v, the excess
y − p of each neuron y = max(p, 0); then its chord y − top·p. For any multipliers λ at all,
    c·v = (c − λ·forms)·v + λ·(forms·v),
and each term on the right is bounded by its limits. So a simplex only has to suggest λ:
degeneracy, tolerances and drift in it can cost width, but never soundness.
"""

from typing import NamedTuple

import numpy as np

from nnmon_ros.network.exact.reduced import Reduced, add_scaled
from nnmon_ros.sets.interval import EPS, INF, TINY, Array
from nnmon_ros.sets.jit import kernel


class Polytope(NamedTuple):
    """Every run is a solution, and has for each neuron either y or its excess at most `tight`."""

    forms: Array
    sizes: Array  # the sum of each form's magnitudes
    limits: Array  # a box
    tight: Array  # for the variables and the excesses


@kernel
def make_polytope(reduced: Reduced) -> Polytope:
    """Write the convex relaxation of each kept neuron, widened by the slack of its row."""
    free, neurons = len(reduced.free), len(reduced.top)
    width, height = free + neurons, 2 * neurons
    forms, sizes = np.zeros((height, width)), np.zeros(height)
    limits, tight = np.empty((width + height, 2)), np.zeros(width + neurons)
    for k in range(free):
        limits[k, 0], limits[k, 1] = -1.0, 1.0
    for j in range(neurons):
        top, offset = reduced.top[j], reduced.offset[j]
        slack = reduced.rounding[j] + reduced.bands[j]
        slack += 8 * EPS * (1.0 + slack)
        limits[free + j, 0], limits[free + j, 1], tight[width + j] = 0.0, top, offset + slack
        for row in (j, neurons + j):
            slope, forms[row, free + j], sizes[row] = 1.0 if row == j else top, 1.0, 1.0
            for k in range(free + j):
                forms[row, k] = -slope * reduced.matrix[j, k]
                sizes[row] += abs(forms[row, k])
            limits[width + row, 0] = slope * (offset - slack) - TINY
            limits[width + row, 1] = slope * (offset + slack + (1.0 - top)) + TINY
    return Polytope(forms, sizes, limits, tight)


@kernel
def proved_bound(polytope: Polytope, residual: Array, multipliers: Array) -> float:
    """Bound c·v from above, rounding included. `residual` holds c, and is left as c − λ·forms."""
    width, limits, total, size = len(residual), polytope.limits, 0.0, 0.0
    for k in range(width):
        size += abs(residual[k])
    for row in range(len(multipliers)):
        weight = multipliers[row]
        if weight != 0.0:
            add_scaled(residual, -weight, polytope.forms[row])
            term = weight * limits[width + row, 1 if weight > 0.0 else 0]
            total += term
            size += abs(term) + abs(weight) * polytope.sizes[row]
    for k in range(width):
        total += residual[k] * limits[k, 1 if residual[k] > 0.0 else 0]
    total += (2 * len(limits) + 8) * EPS * size + TINY
    return total if abs(total) < INF else INF
