"""ONNX operators that work along axes: sums, extremes, LayerNorm and RMSNorm."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from nnmon_ros.network.activations import RECIPROCAL, RELU, SQRT
from nnmon_ros.network.graph import roundoff
from nnmon_ros.network.onnx.file import element_type
from nnmon_ros.network.onnx.node import Call
from nnmon_ros.network.onnx.operators.computing import maximum, minimum, plus
from nnmon_ros.network.onnx.operators.products import multiply, square
from nnmon_ros.network.onnx.symbolic import Affine, Builder

_FAINT = 2.0**-10  # of a value that stands for an error, against that error


def _groups(x: Affine, axes: list[int]) -> Affine:
    """Keep these axes with a size of 1, and move all their elements to a new last one."""
    kept = tuple(1 if axis in axes else size for axis, size in enumerate(x.shape))
    return x.take(np.moveaxis(x.positions(), axes, range(-len(axes), 0)).reshape(*kept, -1))


def _sum(builder: Builder, groups: Affine) -> Affine:
    rows = np.arange(len(groups.bias)) // groups.shape[-1]
    matrix = sparse.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))))
    return builder.transform(groups, matrix, groups.shape[:-1])


def _mean(builder: Builder, groups: Affine) -> Affine:
    """The further steps allow for a running mean, as in Welford's method."""
    count = groups.shape[-1]
    return builder.scale(_sum(builder, groups), 1 / count, count // 2 + 32)


def _variance(builder: Builder, squares: Affine, mean: Affine | None) -> Affine:
    """Return the mean of squares, which are of deviations from `mean` if that is given.

    A runtime may then compute the variance σ² otherwise: in Welford's way, or as the mean square
    less mean². Either is within 4n roundoffs of σ² + mean², and the latter may come out negative.
    """
    steps = 4 * squares.shape[-1] + 16
    error = math.expm1(min(steps * roundoff(squares.dtype), 100.0))
    result = _mean(builder, squares).rounded(
        0 if mean is None else steps - squares.shape[-1] * 3 // 2
    )
    result = builder.activate(result, RELU) if error < 0.5 else result  # which keeps its sign known
    if mean is None or len(mean.bias) != len(result.bias):
        return result
    faint = builder.scale(square(builder, mean.take(result.positions())), _FAINT * error, 0)
    lost = replace(faint, rounding=faint.rounding + math.log(2 + 1 / _FAINT))
    return builder.add(result, builder.settle(lost), 0)


def _extreme(builder: Builder, groups: Affine, pick: Callable[..., Affine]) -> Affine:
    groups = builder.settle(groups)
    while (count := groups.shape[-1]) > 1:
        places, half = groups.positions(), (count + 1) // 2
        groups = pick(builder, groups.take(places[..., :half]), groups.take(places[..., -half:]))
    return groups.take(groups.positions()[..., 0])


def _reduce(call: Call, combine: Callable[[Builder, Affine], Affine]) -> Affine:
    x, axes = call.variable(), call.integers("axes", 1)
    if not axes and call.setting("noop_with_empty_axes"):
        return x
    axes = sorted({range(len(x.shape))[axis] for axis in axes}) or list(range(len(x.shape)))
    result = call.builder.settle(combine(call.builder, _groups(call.builder.settle(x), axes)))
    if call.setting("keepdims", 1):
        return result
    return result.take(result.positions().squeeze(tuple(axes)))


def mean_square(call: Call, mean: Affine | None) -> Affine:
    """Read a ReduceMean of squares, which a runtime may fuse into a LayerNorm around `mean`."""
    return _reduce(call, lambda builder, squares: _variance(builder, squares, mean))


def _normalise(call: Call) -> Affine:
    builder, x, mean = call.builder, call.variable(), None
    axes = list(range(len(x.shape)))[range(len(x.shape))[call.setting("axis", -1)] :]
    inner = builder.settle(builder.cast(x, element_type(call.setting("stash_type", 1))))
    if call.node.op_type == "LayerNormalization":
        mean = builder.settle(_mean(builder, _groups(inner, axes)))
        inner = builder.add(inner, builder.scale(mean, -1.0, 0), 4)  # maybe each scaled first
    variance = _variance(builder, _groups(square(builder, inner), axes), mean)
    floored = builder.shift(variance, call.setting("epsilon", float(np.float32(1e-5))))
    inverse = builder.activate(builder.activate(floored, SQRT), RECIPROCAL)
    result = multiply(
        builder, builder.cast(multiply(builder, inner, inverse), x.dtype), call.tensor(1)
    )
    return plus(builder, result, call.tensor(2)) if call.has(2) else result


OPERATORS: dict[str, Callable[[Call], Affine]] = {
    "ReduceSum": lambda call: _reduce(call, _sum),
    "ReduceMean": lambda call: _reduce(call, _mean),
    "ReduceMax": lambda call: _reduce(call, lambda builder, x: _extreme(builder, x, maximum)),
    "ReduceMin": lambda call: _reduce(call, lambda builder, x: _extreme(builder, x, minimum)),
    "LayerNormalization": _normalise,
    "RMSNormalization": _normalise,
}
