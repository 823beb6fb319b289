"""A network on one box, reduced to the neurons that the linear relaxation leaves undecided."""

from dataclasses import dataclass

import numpy as np

from nnmon_ros.network.graph import RELU, Network
from nnmon_ros.sets.interval import EPS, TINY, Array


@dataclass(frozen=True)
class Reduced:
    """Affine rows over v = (free inputs in [−1, 1], undecided neurons' outputs in [0, 1]).

    Row j < `neurons` is a pre-activation p_j over its upper bound, so v[free + j] = max(p_j, 0)
    and p_j ≥ floor[j]. The other rows are the network's outputs. A row's true value is within
    slack[j] of matrix[j]·v + offset[j]; the slack is all rounding, the runtime's and ours.
    """

    matrix: Array
    offset: Array
    slack: Array
    floor: Array
    centre: Array  # the network's input is centre + spread·v[:free]
    spread: Array

    @property
    def free(self) -> int:
        """The number of inputs that vary."""
        return int(self.spread.shape[1])

    @property
    def neurons(self) -> int:
        """The number of undecided neurons."""
        return len(self.floor)

    def gains(self, objective: Array) -> Array:
        """Bound how much a change in each variable can move objective·v, by every path."""
        gains: Array = np.abs(objective)
        for j in reversed(range(self.neurons)):
            gains = gains + gains[self.free + j] * np.abs(self.matrix[j])
        return gains


def reduce_network(network: Network, zonotope: Array, before: Array, errors: Array) -> Reduced:
    """Substitute the neurons whose sign `before` decides, as found by `relax` on the zonotope."""
    centre, spread = zonotope[:, 0], zonotope[:, 1:]
    spread = spread[:, spread.any(axis=0)]
    is_relu = np.concatenate(
        [np.zeros(network.inputs, bool)]
        + [np.full(len(layer.bias), layer.activation == RELU) for layer in network.layers]
    )
    undecided = np.flatnonzero(is_relu & (before[:, 0] < 0) & (before[:, 1] > 0))
    free, total = spread.shape[1], len(before)
    width = 1 + free + len(undecided)

    # Columns: 1, v, and one rounding error per value.
    rows = np.hstack([np.zeros((total, width)), np.diag(errors)])
    rows[: network.inputs, 0], rows[: network.inputs, 1 : 1 + free] = centre, spread
    kept, end = [], network.inputs
    for layer in network.layers:
        count, columns = layer.weights.shape
        own, source = np.arange(end, end + count), rows[layer.start : layer.start + columns]
        size = np.abs(layer.weights) @ np.abs(source).sum(axis=1) + np.abs(layer.bias)
        rows[own] += layer.weights @ source
        rows[own, 0] += layer.bias
        rows[own, width + own] += (columns + 4) * EPS * size + TINY
        rows[own[is_relu[own] & (before[own, 1] <= 0)]] = 0.0
        for index in np.intersect1d(own, undecided):
            kept.append(rows[index] / before[index, 1])
            rows[index] = 0.0
            rows[index, free + len(kept)] = before[index, 1]
        end += count
    table = np.vstack([*kept, rows[-network.outputs :]])
    slack = np.abs(table[:, width:]).sum(axis=1) + (total + 4) * EPS * np.abs(table).sum(axis=1)
    floor = before[undecided, 0] / before[undecided, 1] * (1 + 2 * EPS)
    return Reduced(table[:, 1:width], table[:, 0], slack, floor, centre, spread)
