"""Tensors as affine functions of a network's values, from which its layers are built.

Sums and scalings are folded into the next layer, together with a bound on what the runtime loses
by doing them one by one, or fused in any order.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nnmon_ros.errors import InputError
from nnmon_ros.network.activations import GELU, IDENTITY, SINGLE
from nnmon_ros.network.graph import Layer, Precision, Rounding, roundoff, underflow
from nnmon_ros.network.onnx import limits
from nnmon_ros.sets.interval import EPS, Array, Indices

Shape = tuple[int, ...]
Sparse = Any

LARGE = 10.0  # an offset above this would dominate the rounding of a layer that it is folded into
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
        parts = (self.matrix, self.bias, self.rounding, self.size, self.floor)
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
    return Affine(np.shape(numbers), dtype, matrix, bias, zeros, np.abs(bias), zeros)


def stack(tensors: Sequence[Affine]) -> Affine:
    """Return all the tensors' elements as one vector."""
    limits.require(sum(len(x.bias) for x in tensors), limits.VALUES, "elements in one tensor")
    limits.require(sum(x.matrix.nnz for x in tensors), limits.WEIGHTS, "weights")
    parts = np.hstack([(x.bias, x.rounding, x.size, x.floor) for x in tensors])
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
        self._settled: dict[Affine, Affine] = {}
        self._has_folded = False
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
        limits.require(self._values + count, limits.VALUES, "neurons")
        matrix = sparse.eye(count, limits.VALUES, self._values, format="csr")
        self._values += count
        self._precisions.add(dtype)
        return Affine(shape, dtype, matrix, zeros, zeros, zeros, zeros)

    def activate(self, x: Affine, activation: int, mismatch: float = 0.0) -> Affine:
        """Add the layer φ(x). The model's constants in φ are off by `mismatch`, relatively."""
        limits.require(len(self._layers) + 1, limits.LAYERS, "layers")
        self._weights += x.matrix.nnz
        limits.require(self._weights, limits.WORK, "weights")
        # onnxruntime has erf in single precision only.
        unit = max(roundoff(x.dtype), SINGLE if activation >= GELU else 0.0)
        unit += mismatch / 8  # it moves GELU by a third of itself at most; a unit counts 8 times
        result = self._new_values(x.shape, x.dtype)
        self._layers.append((self._settled.get(x, x), activation, unit))
        return result

    def settle(self, x: Affine) -> Affine:
        """Give each element a value of its own, which is exactly what the runtime holds."""
        if x.is_selection and len(set(x.matrix.indices)) == len(x.bias):
            return x
        if x not in self._settled:
            self._settled[x] = self.activate(x, IDENTITY)
        return self._settled[x]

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

    def scale(self, x: Affine, factor: ArrayLike, steps: int = 1) -> Affine:
        """Multiply by a constant, element by element."""
        x = (self._foldable(x) if steps else self._settled.get(x, x)).broadcast(np.shape(factor))
        factors = np.broadcast_to(finite(factor), x.shape).ravel()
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
        return Affine(x.shape, x.dtype, *parts).rounded(steps)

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
        terms = int(np.diff(x.matrix.indptr)[weights.indices].sum())
        limits.require(terms, limits.WEIGHTS, "weights")
        rounding = np.full(weights.shape[0], x.rounding.max(initial=0.0))
        size, floor = abs(weights) @ x.size, abs(weights) @ (x.floor + underflow(x.dtype))
        result = Affine(shape, x.dtype, weights @ x.matrix, weights @ x.bias, rounding, size, floor)
        return result.rounded(np.diff(weights.indptr))

    def finish(self, outputs: Sequence[Affine]) -> tuple[tuple[Layer, ...], float]:
        """Return the layers that the outputs depend on, and the network's `largest`."""
        output = outputs[0] if len(outputs) == 1 else stack(outputs)
        chosen = output.matrix.indices
        last = self._values - sum(len(x.bias) for x, _, _ in self._layers[-1:])
        if not (output.is_selection and chosen[0] >= last and (np.diff(chosen) > 0).all()):
            chosen = self.activate(output, IDENTITY).matrix.indices
        needed = np.arange(self._values) < self.inputs
        needed[chosen] = True
        kept, end = [], self._values
        for x, activation, unit in reversed(self._layers):
            rows = np.flatnonzero(needed[end - len(x.bias) : end])
            end -= len(x.bias)
            if len(rows):
                kept.append((x.take(rows), activation, unit))
                needed[kept[-1][0].matrix.indices] = True
        places, layers, weights = np.cumsum(needed) - 1, [], 0
        for x, activation, unit in reversed(kept):
            entries = x.matrix.tocoo()
            columns = places[entries.col]
            start, stop = (int(columns.min()), int(columns.max()) + 1) if entries.nnz else (0, 1)
            weights += len(x.bias) * (stop - start)
            limits.require(weights, limits.WEIGHTS, "weights")
            dense = np.zeros((len(x.bias), stop - start))
            dense[entries.row, columns - start] = finite(entries.data)
            error = np.expm1(x.rounding)
            floor = error * np.maximum(x.size - np.abs(x.bias), 0.0) + (1 + error) * x.floor
            rounding = Rounding(error, floor, unit)
            layers.append(Layer(dense, finite(x.bias), start, activation, rounding))
        cancelled = max(float((x.size - np.abs(x.bias)).max()) for x, _, _ in kept)
        largest = float(np.finfo(self.precision).max)
        if self._has_folded:  # which happens in single precision or better
            wide = np.result_type(self.precision, np.float32)
            largest = min(largest, float(np.finfo(wide).max) / (2 * _GAIN))
        return tuple(layers), largest - 2 * cancelled
