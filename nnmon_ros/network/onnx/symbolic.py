"""Tensors as affine functions of a network's values, from which its layers are built.

Sums and scalings are folded into the next layer, together with a bound on what the runtime loses
by doing them one by one, or fused in any order.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from nnmon_ros.errors import InputError
from nnmon_ros.network.activations import EXP, GELU, GELU_TANH, IDENTITY, PRODUCT, SINGLE
from nnmon_ros.network.graph import Layer, Precision, Rounding, roundoff, underflow
from nnmon_ros.network.onnx import limits
from nnmon_ros.network.onnx.limits import OR_RUN
from nnmon_ros.sets.interval import EPS, Array, Indices

Shape = tuple[int, ...]
Sparse = Any

LARGE = 10.0  # an offset above this would dominate the rounding of a layer that it is folded into
_SMALL = 2**16  # a matrix up to this size is kept dense
_GAIN = 1e6  # the most by which a folded step may exceed the values that it reads


@dataclass(frozen=True, eq=False)
class Affine:
    """A tensor whose flat elements are matrix·values + bias.

    The runtime's are within (e^rounding − 1)·(|matrix|·|values| + size) + floor of that. No entry
    of the matrix is a sum, which could cancel and hide the magnitudes that were rounded.
    """

    shape: Shape
    dtype: Precision
    matrix: Sparse
    bias: Array
    rounding: Array  # the sum of the unit roundoffs on the way
    size: Array  # the sum of the magnitudes of the constants in `bias`
    floor: Array
    summed: Array  # these two as in `Rounding`
    sparable: Array

    @property
    def is_selection(self) -> bool:
        """Whether each element is just one of the values."""
        single = (np.diff(self.matrix.indptr) == 1).all() and (self.matrix.data == 1.0).all()
        return bool(single and not self.rounding.any() and not self.bias.any())

    def take(self, index: Indices) -> "Affine":
        """Return the tensor of the elements at these flat positions."""
        limits.require(index.size, limits.VALUES, "elements in one tensor")
        rows = index.ravel()
        limits.require(int(np.diff(self.matrix.indptr)[rows].sum()), limits.WEIGHTS, "weights")
        parts = (
            self.matrix,
            self.bias,
            self.rounding,
            self.size,
            self.floor,
            self.summed,
            self.sparable,
        )
        return Affine(index.shape, self.dtype, *(part[rows] for part in parts))

    def positions(self) -> Indices:
        """Return each element's flat position, in the tensor's shape."""
        return np.arange(len(self.bias)).reshape(self.shape)

    def broadcast(self, shape: Shape) -> "Affine":
        """Repeat the elements as NumPy would to combine them with that shape."""
        shape = np.broadcast_shapes(self.shape, shape)
        return self if shape == self.shape else self.take(np.broadcast_to(self.positions(), shape))

    def rounded(self, steps: ArrayLike) -> "Affine":
        """Account for so many operations of the runtime. With 0, only for one of ours."""
        count = np.asarray(steps)
        return replace(
            self,
            rounding=self.rounding + count * roundoff(self.dtype) + 2 * EPS,
            floor=self.floor + 2 * count * underflow(self.dtype),
        )


def finite(numbers: ArrayLike) -> Array:
    """Return weights in double precision."""
    result = np.asarray(numbers, dtype=np.float64)
    if not np.isfinite(result).all():
        raise InputError("a weight is NaN or infinite, or a divisor is 0; export the model again")
    return result


def lift(numbers: ArrayLike, dtype: Precision) -> Affine:
    """Return a constant as a tensor."""
    limits.require(np.size(numbers), limits.VALUES, "elements in one tensor")
    bias = finite(numbers).ravel()
    matrix, zeros = sparse.csr_matrix((len(bias), limits.VALUES)), np.zeros(len(bias))
    return Affine(np.shape(numbers), dtype, matrix, bias, zeros, np.abs(bias), *[zeros] * 3)


def stack(tensors: Sequence[Affine]) -> Affine:
    """Return all the tensors' elements as one vector."""
    limits.require(sum(len(x.bias) for x in tensors), limits.VALUES, "elements in one tensor")
    limits.require(sum(x.matrix.nnz for x in tensors), limits.WEIGHTS, "weights")
    parts = np.hstack(
        [(x.bias, x.rounding, x.size, x.floor, x.summed, x.sparable) for x in tensors]
    )
    matrix = sparse.vstack([x.matrix for x in tensors], format="csr")
    return Affine((parts.shape[1],), tensors[0].dtype, matrix, *parts)


def _row_sums(matrix: Sparse) -> Array:
    return np.asarray(abs(matrix).sum(axis=1)).ravel()


class Builder:
    """Collects layers while tensors are combined. `steps` counts the runtime's operations."""

    def __init__(self) -> None:
        self.inputs = 0
        self._values = self._weights = 0
        self._layers: list[tuple[Affine, int, float]] = []  # pre-activation, φ, its unit roundoff
        self._gates: dict[int, Indices] = {}  # by the number of the layer
        self._settled: dict[Affine, Affine] = {}
        self._has_folded = False
        self._zeroed: list[Indices] = []  # values that matter only if they are NaN or infinite
        self._precisions: set[Precision] = set()

    @property
    def precision(self) -> Precision:
        """The coarsest type of any value."""
        return min(self._precisions, key=lambda dtype: dtype.itemsize)

    def input(self, shape: Shape, dtype: Precision) -> Affine:
        """Add inputs. All of them must come before the first layer."""
        self.inputs += math.prod(shape)
        limits.require(self.inputs, limits.INPUTS, "inputs")
        return self._new_values(shape, dtype)

    def _new_values(self, shape: Shape, dtype: Precision) -> Affine:
        count, zeros = math.prod(shape), np.zeros(math.prod(shape))
        limits.require(self._values + count, limits.VALUES, "neurons", OR_RUN)
        matrix = sparse.eye(count, limits.VALUES, self._values, format="csr")
        self._values += count
        self._precisions.add(dtype)
        return Affine(shape, dtype, matrix, *[zeros] * 6)

    def activate(self, x: Affine, activation: int, mismatch: float = 0.0) -> Affine:
        """Add the layer φ(x). The model's constants in φ are off by `mismatch`, relatively."""
        limits.require(len(self._layers) + 1, limits.LAYERS, "layers", OR_RUN)
        self._weights += x.matrix.nnz
        limits.require(self._weights, limits.WORK, "weights")
        # onnxruntime has erf in single precision only.
        unit = max(roundoff(x.dtype), SINGLE if activation in (GELU, GELU_TANH) else 0.0)
        unit += mismatch / 8  # it moves GELU by a third of itself at most; a unit counts 8 times
        result = self._new_values(x.shape, x.dtype)
        self._layers.append((self._settled.get(x, x), activation, unit))
        return result

    def gate(self, x: Affine, y: Affine) -> Affine:
        """Add the layer x·y, element by element."""
        y = (y if y.is_selection else self.settle(y)).broadcast(x.shape)
        x = self._settled.get(x, x).broadcast(y.shape)
        self._gates[len(self._layers)] = y.matrix.indices
        return self.activate(x, PRODUCT).rounded(2)

    def settle(self, x: Affine) -> Affine:
        """Give each element a value of its own, which is exactly what the runtime holds."""
        if x.is_selection and len(set(x.matrix.indices)) == len(x.bias):
            return x
        if x not in self._settled:
            self._settled[x] = self.activate(x, IDENTITY)
        return self._settled[x]

    def unsettle(self, x: Affine) -> None:
        """Forget that a tensor was settled by steps that turned out to be part of one function."""
        self._settled.pop(x, None)

    def cast(self, x: Affine, dtype: Precision) -> Affine:
        """Convert to another floating-point type."""
        self._precisions.add(dtype)
        if dtype.itemsize >= x.dtype.itemsize:
            return replace(self.settle(x) if x.dtype == np.float16 else x, dtype=dtype)
        return replace(x, dtype=dtype).rounded(1)

    def _foldable(self, x: Affine) -> Affine:
        """Settle a tensor that could overflow unnoticed once a small factor is folded in."""
        x = self._settled.get(x, x)
        if x.is_selection:
            return x
        if x.dtype == np.float16 or not (_row_sums(x.matrix) + x.size <= _GAIN).all():
            return self.settle(x)
        self._has_folded = True
        return x

    def _note_zeros(self, x: Affine, is_zeroed: NDArray[np.bool_]) -> None:
        """Keep elements that a factor of 0 would hide, where they may be undefined."""
        if is_zeroed.any() and any(activation >= EXP for _, activation, _ in self._layers):
            self._zeroed.append(x.matrix[np.flatnonzero(is_zeroed)].indices)

    def scale(self, x: Affine, factor: ArrayLike, steps: int = 1) -> Affine:
        """Multiply by a constant, element by element."""
        x = (self._foldable(x) if steps else self._settled.get(x, x)).broadcast(np.shape(factor))
        factors = np.broadcast_to(finite(factor), x.shape).ravel()
        self._note_zeros(x, factors == 0.0)
        matrix = sparse.diags(factors, format="csr") @ x.matrix
        size, floor = np.abs(factors) * x.size, np.abs(factors) * x.floor
        return replace(x, matrix=matrix, bias=factors * x.bias, size=size, floor=floor).rounded(
            steps
        )

    def add(self, x: Affine, y: Affine, steps: int = 1) -> Affine:
        """Add two tensors, element by element."""
        x, y = self._settled.get(x, x), self._settled.get(y, y)
        x, y = x.broadcast(y.shape), y.broadcast(x.shape)
        # Fused into a product, either one is rounded as often as the other.
        rounding = x.rounding + y.rounding
        if x.matrix.multiply(y.matrix).nnz:
            x, y = self.settle(x), self.settle(y)
        if x.matrix.multiply(y.matrix).nnz:
            y = self.activate(y, IDENTITY)
        parts = (x.matrix + y.matrix, x.bias + y.bias, rounding, x.size + y.size, x.floor + y.floor)
        sums = x.summed + y.summed, x.sparable + y.sparable
        return Affine(x.shape, x.dtype, *parts, *sums).rounded(steps)

    def shift(self, x: Affine, offset: ArrayLike, steps: int = 1) -> Affine:
        """Add a constant, element by element."""
        if not np.any(offset):
            return x.broadcast(np.shape(offset))
        return self.add(x, lift(offset, x.dtype), steps)

    def transform(self, x: Affine, weights: Sparse, shape: Shape) -> Affine:
        """Return weights·(the flat elements), in that shape."""
        x = self._foldable(x)
        if len(np.unique(x.matrix.indices)) < x.matrix.nnz or (x.size > LARGE).any():
            x = self.settle(x)
        finite(weights.data)
        weights.eliminate_zeros()
        self._note_zeros(x, np.bincount(weights.indices, minlength=len(x.bias)) < weights.shape[0])
        terms = int(np.diff(x.matrix.indptr)[weights.indices].sum())
        limits.require(terms, limits.WEIGHTS, "weights")
        rounding = np.full(weights.shape[0], x.rounding.max(initial=0.0))
        size, floor = abs(weights) @ x.size, abs(weights) @ (x.floor + underflow(x.dtype))
        counts = np.diff(weights.indptr)
        summed = (roundoff(x.dtype) - EPS) * np.maximum(counts - 1, 0)
        parts = (weights @ x.matrix, weights @ x.bias, rounding, size, floor, summed)
        return Affine(shape, x.dtype, *parts, summed * (not x.size.any())).rounded(counts)

    def finish(self, outputs: Sequence[Affine]) -> tuple[tuple[Layer, ...], float]:
        """Return the layers that the outputs depend on, and the network's `largest`."""
        output = outputs[0] if len(outputs) == 1 else stack(outputs)
        chosen = output.matrix.indices
        last = self._values - sum(len(x.bias) for x, _, _ in self._layers[-1:])
        if not (output.is_selection and chosen[0] >= last and (np.diff(chosen) > 0).all()):
            chosen = self.activate(output, IDENTITY).matrix.indices
        needed = np.arange(self._values) < self.inputs
        needed[np.concatenate([chosen, *self._zeroed])] = True
        kept, end = [], self._values
        for number, (x, activation, unit) in reversed(list(enumerate(self._layers))):
            rows = np.flatnonzero(needed[end - len(x.bias) : end])
            end -= len(x.bias)
            if len(rows):
                gates = self._gates[number][rows] if activation == PRODUCT else rows[:0]
                kept.append((x.take(rows), activation, unit, gates))
                needed[gates] = True
                needed[kept[-1][0].matrix.indices] = True
        places, layers, weights = np.cumsum(needed) - 1, [], 0
        for x, activation, unit, gates in reversed(kept):
            entries = x.matrix.tocoo()
            columns = places[entries.col]
            start, stop = (int(columns.min()), int(columns.max()) + 1) if entries.nnz else (0, 1)
            weights += entries.nnz
            limits.require(weights, limits.WEIGHTS, "weights", OR_RUN)
            shape = (len(x.bias), stop - start)
            matrix = sparse.csr_matrix(
                (finite(entries.data), (entries.row, columns - start)), shape
            )
            is_dense = math.prod(shape) <= max(2 * entries.nnz, _SMALL)
            error = np.expm1(x.rounding)
            floor = error * np.maximum(x.size - np.abs(x.bias), 0.0) + (1 + error) * x.floor
            rounding = Rounding(error, floor, unit, x.summed, x.sparable)
            stored, gating = (
                matrix.toarray() if is_dense else matrix,
                places[gates] if len(gates) else None,
            )
            layers.append(Layer(stored, finite(x.bias), start, activation, rounding, gating))
        cancelled = max(float((x.size - np.abs(x.bias)).max()) for x, *_ in kept)
        largest = float(np.finfo(self.precision).max)
        if self._has_folded:  # which happens in single precision or better
            wide = np.result_type(self.precision, np.float32)
            largest = min(largest, float(np.finfo(wide).max) / (2 * _GAIN))
        return tuple(layers), largest - 2 * cancelled
