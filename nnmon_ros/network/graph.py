"""A feed-forward network as a graph over one vector of values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from nnmon_ros.errors import InputError
from nnmon_ros.network.activations import IDENTITY, PRODUCT, RELU, value
from nnmon_ros.sets.bundle import Bundle
from nnmon_ros.sets.interval import EPS, INF, Array, Indices

Precision: TypeAlias = "np.dtype[np.floating]"  # quoted for NumPy 1.21
MOST_PACKED = 2**24  # weights, with each layer as a dense matrix
PADDING = 8  # zeros after the last weight, so that a vector load may start at any weight
START, COLUMNS, ROWS, OFFSET, ACTIVATION = range(5)  # of a packed layer; OFFSET is into `weights`


def roundoff(precision: Precision) -> float:
    """Return the relative error of one operation of the runtime, and of ours that mirrors it."""
    return float(np.finfo(precision).eps) / 2 + EPS


def underflow(precision: Precision) -> float:
    """Return the absolute error of one operation near zero. Half precision is never flushed."""
    return 2.0**-24 if precision == np.float16 else float(np.finfo(precision).tiny)


class Rounding(NamedTuple):
    """How far the runtime may be from a layer's equation; `Packed` says what the parts mean.

    `summed` is the part of `error` that is from adding up the terms. No partial sum is above that
    of all terms of one sign, so the bound on e may be lowered by summed·(|w|·|v| − |w·v|)/2.
    `sparable` is the part of `summed` in which a value that is zero makes an addition exact.
    """

    error: Array
    floor: Array
    unit: float
    summed: Array
    sparable: Array


@dataclass(frozen=True, eq=False)
class Layer:
    """activation(weights·values[start : start + columns] + bias), appended to the values.

    The values begin with the network's inputs, so a layer can read any earlier result.
    """

    weights: Any  # an array, or one of SciPy's sparse matrices where that is mostly zeros
    bias: Array
    start: int
    activation: int = IDENTITY
    rounding: Rounding | None = None  # by default, that of one Gemm in the network's precision
    gates: Indices | None = None  # for PRODUCT, the value by which each row is multiplied

    @property
    def dense(self) -> Array:
        """The weights as an array."""
        return np.asarray(self.weights.toarray() if sparse.issparse(self.weights) else self.weights)


@dataclass(frozen=True, eq=False)
class Packed(Bundle):
    """A network as arrays that kernels can run.

    From its own earlier values v, the runtime computes value t as φ(w·v + bias[t] + e) + d, with
        |e| ≤ error[t]·(|w|·|v| + |bias[t]|) + floor[t],
        |d| ≤ activations.runtime_error(φ, ..., unit[t]), which is 0 for IDENTITY and RELU.
    For PRODUCT, φ(p) is p·v[gates[t]], and d is 0. The last layer is never of that kind.
    It reads an input x as x + e, with |e| ≤ error[t]·|x| + floor[t].
    """

    layers: Indices  # a row for each
    weights: Array
    bias: Array  # one per value, as are the next four
    error: Array
    floor: Array
    unit: Array
    gates: Indices
    largest: float  # it may overflow unless every 2·|x| and 2·(|w|·|v| + |bias|) is below this


@dataclass(frozen=True, eq=False)
class Network:
    """A controller, as a function without state: (inputs, memory) → (action, next memory).

    `inputs` and `outputs` both count the `memory`, which is at the end of both vectors. The outputs
    are the values of the last layer. One that was loaded only to be run has no layers.
    """

    inputs: int
    layers: tuple[Layer, ...]
    precision: Precision  # the coarsest that it computes in
    run: Callable[[Array], Array]  # the outputs at one point, from onnxruntime; NaN if that fails
    largest: float = INF  # where steps that were folded into a layer overflow before it does
    memory: int = 0
    warnings: tuple[str, ...] = ()  # about the file, for the user

    @cached_property
    def outputs(self) -> int:
        """The number of outputs."""
        return len(self.layers[-1].bias if self.layers else self.run(np.zeros(self.inputs)))

    @property
    def boundable(self) -> bool:
        """Whether it has bounds."""
        return bool(self.layers)

    @property
    def piecewise_linear(self) -> bool:
        """Whether `milp` can bound it."""
        return all(layer.activation in (IDENTITY, RELU) for layer in self.layers)

    @cached_property
    def size(self) -> int:
        """The number of weights, with each layer as a dense matrix."""
        return sum(len(layer.bias) * int(layer.weights.shape[1]) for layer in self.layers)

    @cached_property
    def roundings(self) -> Array:
        """The parts of `Rounding` as rows, with a column per value."""
        unit, ones = roundoff(self.precision), np.ones(self.inputs)
        parts = [Rounding(unit * ones, underflow(self.precision) * ones, unit, 0 * ones, 0 * ones)]
        parts += [x.rounding or _gemm_rounding(x.dense, self.precision) for x in self.layers]
        return np.hstack([np.broadcast_arrays(*part) for part in parts])

    @cached_property
    def gates(self) -> Indices:
        """Each value's gate, or −1."""
        parts = [np.full(len(x.bias), -1) if x.gates is None else x.gates for x in self.layers]
        return np.concatenate([np.full(self.inputs, -1), *parts]).astype(np.int64)

    @cached_property
    def packed(self) -> Packed:
        """The arrays for searches and for `image`."""
        if not self.boundable:
            raise InputError("a network that is loaded only to be run has no bounds")
        if self.size > MOST_PACKED:
            raise InputError(
                f"too large for the look-ahead: {self.size:,} weights as dense matrices, where the "
                f"limit is {MOST_PACKED:,}; set `lookahead.horizon` to 0, or export a smaller model"
            )
        table, offset = [], 0
        for layer in self.layers:
            rows, columns = layer.weights.shape
            table.append((layer.start, columns, rows, offset, layer.activation))
            offset += rows * columns
        error, floor, unit = self.roundings[:3]
        return Packed(
            np.array(table, dtype=np.int64),
            np.concatenate([*(layer.dense.ravel() for layer in self.layers), np.zeros(PADDING)]),
            np.concatenate([np.zeros(self.inputs), *(layer.bias for layer in self.layers)]),
            error,
            floor,
            unit,
            self.gates,
            min(self.largest, float(np.finfo(self.precision).max)),
        )


def _gemm_rounding(weights: Array, precision: Precision) -> Rounding:
    """A sum of k products, in any order, is off by (1 + u)^k − 1 times their magnitudes' sum."""
    unit, terms = roundoff(precision), np.count_nonzero(weights, axis=1) + 1
    flushed = 2 * terms + np.abs(weights).sum(axis=1)
    summed = (unit - EPS) * np.maximum(terms - 2, 0)
    return Rounding(np.expm1(unit * terms), underflow(precision) * flushed, unit, summed, summed)


def forward(layers: tuple[Layer, ...], point: Array) -> Array:
    """Return the outputs at one point, in double precision."""
    values = point
    for layer in layers:
        source = values[layer.start : layer.start + layer.weights.shape[1]]
        result = layer.weights @ source + layer.bias
        if layer.activation == RELU:
            result = np.maximum(result, 0.0)
        elif layer.activation == PRODUCT:
            result = result * values[layer.gates]
        elif layer.activation != IDENTITY:
            result = np.array([value(layer.activation, x) for x in result])
        values = np.append(values, result)
    return values[-len(layers[-1].bias) :]
