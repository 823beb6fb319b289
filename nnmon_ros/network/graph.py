"""A feed-forward network as a graph over one vector of values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnmon_ros.sets.interval import EPS, Array, Indices

IDENTITY, RELU = range(2)


@dataclass(frozen=True, eq=False)
class Layer:
    """activation(weights·values[start : start + columns] + bias), appended to the values.

    The values begin with the network's inputs, so a layer can read any earlier result.
    """

    weights: Array
    bias: Array
    start: int
    activation: int = IDENTITY


class Packed(NamedTuple):
    """A network as arrays that kernels can run."""

    layers: Indices  # rows (start, columns, rows, offset into `weights`, activation)
    weights: Array
    bias: Array  # one per value, as is `error`
    error: Array  # the runtime's rounding of a value, relative to |weights|·|values| + |bias|
    smallest: float  # what the runtime may flush to zero
    largest: float  # beyond this it overflows


@dataclass(frozen=True, eq=False)
class Network:
    """A controller. Its outputs are the values of the last layer."""

    inputs: int
    layers: tuple[Layer, ...]
    precision: np.dtype[np.floating]
    run: Callable[[Array], Array]  # the outputs at one point, from onnxruntime

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return len(self.layers[-1].bias)

    @property
    def piecewise_linear(self) -> bool:
        """Whether `milp` can bound it."""
        return all(layer.activation in (IDENTITY, RELU) for layer in self.layers)

    @cached_property
    def packed(self) -> Packed:
        """The arrays for kernels.

        A sum of k products, in any order, is off by at most ku/(1 − ku) times the sum of their
        magnitudes, where u is the unit roundoff of the model's precision.
        """
        limits = np.finfo(self.precision)
        unit = float(limits.eps) / 2 + EPS
        table, errors, offset = [], [np.full(self.inputs, unit)], 0
        for layer in self.layers:
            rows, columns = layer.weights.shape
            table.append((layer.start, columns, rows, offset, layer.activation))
            offset += rows * columns
            roundings = unit * (np.count_nonzero(layer.weights, axis=1) + 1)
            errors.append(roundings / (1 - roundings))
        return Packed(
            np.array(table, dtype=np.int64),
            np.concatenate([layer.weights.ravel() for layer in self.layers]),
            np.concatenate([np.zeros(self.inputs), *(layer.bias for layer in self.layers)]),
            np.concatenate(errors),
            float(limits.tiny),
            float(limits.max),
        )


def forward(layers: tuple[Layer, ...], point: Array) -> Array:
    """Return the outputs at one point, in double precision."""
    values = point
    for layer in layers:
        source = values[layer.start : layer.start + layer.weights.shape[1]]
        result = layer.weights @ source + layer.bias
        values = np.append(values, np.maximum(result, 0.0) if layer.activation == RELU else result)
    return values[-len(layers[-1].bias) :]
