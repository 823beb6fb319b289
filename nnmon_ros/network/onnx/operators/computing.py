"""ONNX operators that compute, on tensors that depend on the model's input."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import sparse

from nnmon_ros.errors import InputError
from nnmon_ros.network import activations
from nnmon_ros.network.activations import ELU, GELU, GELU_TANH, IDENTITY, RELU, SWISH
from nnmon_ros.network.onnx import limits
from nnmon_ros.network.onnx.file import element_type
from nnmon_ros.network.onnx.limits import OR_RUN
from nnmon_ros.network.onnx.node import Call, Tensor
from nnmon_ros.network.onnx.operators.products import multiply, power
from nnmon_ros.network.onnx.symbolic import LARGE, Affine, Builder, finite, lift


def _operands(call: Call) -> tuple[Tensor, Tensor]:
    """Return both inputs. Before opset 7, `axis` says where the second one's shape begins."""
    x, y, axis = call.tensor(0), call.tensor(1), call.setting("axis")
    if axis is None:
        return x, y
    shape = y.shape + (1,) * (len(x.shape) - axis % len(x.shape) - len(y.shape))
    return x, y.take(y.positions().reshape(shape)) if isinstance(y, Affine) else y.reshape(shape)


def plus(builder: Builder, x: Tensor, y: Tensor) -> Affine:
    """Return x + y."""
    if isinstance(x, Affine):
        return builder.add(x, y) if isinstance(y, Affine) else builder.shift(x, y)
    assert isinstance(y, Affine)
    return builder.shift(y, x)


def _negated(builder: Builder, x: Tensor) -> Tensor:
    return builder.scale(x, -1.0, 0) if isinstance(x, Affine) else -x


def _subtract(call: Call) -> Affine:
    x, y = _operands(call)
    return plus(call.builder, x, _negated(call.builder, y))


def _divide(call: Call) -> Affine:
    x, divisor = _operands(call)
    if isinstance(divisor, Affine):
        return multiply(call.builder, x, call.builder.activate(divisor, activations.RECIPROCAL))
    return call.builder.scale(call.variable(), 1 / finite(divisor), 2)  # maybe by a reciprocal


def _sum(call: Call) -> Affine:
    dtype = next(x.dtype for x in call.inputs if isinstance(x, Affine))
    terms = [call.tensor(i) for i in range(len(call.inputs))]
    total = functools.reduce(
        call.builder.add, (x if isinstance(x, Affine) else lift(x, dtype) for x in terms)
    )
    return call.builder.scale(total, 1 / len(terms), 2) if call.node.op_type == "Mean" else total


def _transposed(x: Tensor) -> Tensor:
    """Swap the last two axes, if there are two."""
    if len(x.shape) < 2:
        return x
    return x.take(x.positions().swapaxes(-1, -2)) if isinstance(x, Affine) else x.swapaxes(-1, -2)


def _matrix_product(builder: Builder, x: Tensor, y: Tensor) -> Affine:
    if isinstance(y, Affine):
        if isinstance(x, Affine):
            raise InputError(
                f"it multiplies two matrices that depend on the input; export it without{OR_RUN}"
            )
        result = _matrix_product(builder, _transposed(y), _transposed(x))
        flipped = _transposed(result) if min(len(x.shape), len(y.shape)) > 1 else result
        assert isinstance(flipped, Affine)
        return flipped
    if not isinstance(x, Affine) or math.prod(y.shape[:-2]) != 1:
        raise InputError(f"it has several matrices of weights; export it with one{OR_RUN}")
    weights = y.reshape(y.shape[-2:] if y.ndim > 1 else (-1, 1))
    if x.shape[-1] != len(weights):
        raise InputError(f"the shapes {x.shape} and {y.shape} do not fit; export the model again")
    shape = x.shape[:-1] + y.shape[1:][-1:]
    shape = (1,) * (y.ndim - max(len(x.shape), 2)) + shape
    copies = math.prod(x.shape[:-1])
    limits.require(copies * weights.size, limits.WEIGHTS, "weights")
    limits.require(math.prod(shape), limits.VALUES, "elements in one tensor")
    matrix = sparse.block_diag([sparse.csr_matrix(finite(weights).T)] * copies, format="csr")
    return builder.transform(x, matrix, shape)


def _gemm(call: Call) -> Affine:
    def factor(position: int, flag: str) -> Tensor:
        x = call.tensor(position)
        if isinstance(x, Affine) and len(x.shape) != 2:  # MATLAB passes images
            x = x.take(x.positions().reshape(x.shape[0] if len(x.shape) > 2 else 1, -1))
        return _transposed(x) if call.setting(flag) else x

    builder, alpha, beta = call.builder, call.setting("alpha", 1.0), call.setting("beta", 1.0)
    result = _matrix_product(builder, factor(0, "transA"), factor(1, "transB"))
    if alpha != 1.0:
        result = builder.scale(result, alpha, 2)
    if not call.has(2) or beta == 0.0:
        return result
    offset = call.tensor(2)
    if beta != 1.0:
        term = offset if isinstance(offset, Affine) else lift(offset, result.dtype)
        offset = builder.scale(term, beta)
    return plus(builder, result, offset)


def _padding(call: Call, sizes: Any, spans: Any, strides: Any) -> list[tuple[int, int]]:
    mode = call.setting("auto_pad", "NOTSET")
    if not mode.startswith("SAME"):
        pads = call.integers("pads") or [0] * (2 * len(sizes))
        return list(zip(pads[: len(sizes)], pads[len(sizes) :], strict=True))
    totals = np.maximum((-(-sizes // strides) - 1) * strides + spans - sizes, 0).tolist()
    return [(n // 2, n - n // 2) if mode == "SAME_UPPER" else (n - n // 2, n // 2) for n in totals]


def _convolve(call: Call) -> Affine:
    """Write a convolution as a matrix: a row per result, with the kernel at its window's places."""
    x, kernels, groups = call.variable(), finite(call.constant(1)), call.setting("group", 1)
    rank = len(x.shape) - 2
    strides, gaps = (np.array(call.integers(key) or [1] * rank) for key in ("strides", "dilations"))
    spans = (np.array(kernels.shape[2:]) - 1) * gaps + 1
    pads = [(0, 0), (0, 0), *_padding(call, np.array(x.shape[2:]), spans, strides)]
    padded = math.prod(size + sum(pad) for size, pad in zip(x.shape, pads, strict=True))
    limits.require(padded, limits.WEIGHTS, "elements in one tensor")
    places = np.pad(x.positions(), pads, constant_values=-1)
    axes: Any = tuple(range(2, 2 + rank))
    windows: Any = sliding_window_view(places, tuple(spans), axes)
    windows = windows[(..., *(slice(None, None, step) for step in (*strides, *gaps)))]
    shape = (x.shape[0], len(kernels), *windows.shape[2 : 2 + rank])
    limits.require(math.prod(shape), limits.VALUES, "elements in one tensor")
    limits.require(math.prod(shape) * kernels[0].size, limits.WEIGHTS, "weights")
    # Axes: batch, group, kernel of that group, window, element of the kernel.
    grouped = windows.reshape(x.shape[0], groups, kernels.shape[1], math.prod(shape[2:]), -1)
    columns = grouped.swapaxes(2, 3).reshape(x.shape[0], groups, 1, -1, kernels[0].size)
    columns, weights = np.broadcast_arrays(columns, kernels.reshape(groups, -1, 1, kernels[0].size))
    rows, inside = np.arange(columns.size).reshape(columns.shape) // kernels[0].size, columns >= 0
    entries = (weights[inside], (rows[inside], columns[inside]))
    matrix = sparse.csr_matrix(entries, shape=(math.prod(shape), len(x.bias)))
    result = call.builder.transform(x, matrix, shape)
    if call.has(2):
        return call.builder.shift(result, call.constant(2).reshape(-1, *[1] * rank))
    return result


def _batch_norm(call: Call) -> Affine:
    if call.setting("training_mode") or any(call.node.output[1:]):
        raise InputError("it is in training mode; export the model in evaluation mode")
    x, builder = call.variable(), call.builder
    gain, offset, mean, variance = (
        finite(part).reshape(part.shape + (1,) * (len(x.shape) - 1 - part.ndim))
        for part in map(call.constant, range(1, 5))
    )
    factor = gain / np.sqrt(variance + call.setting("epsilon", float(np.float32(1e-5))))
    return builder.shift(builder.scale(builder.shift(x, -mean), factor, 8), offset)


def _cast(call: Call) -> Affine:
    like = call.node.op_type == "CastLike"
    dtype = call.tensor(1).dtype if like else element_type(call.setting("to"))
    if dtype.kind != "f":
        raise InputError(
            f"a cast to {dtype} is not supported; export the continuous action{OR_RUN}"
        )
    return call.builder.cast(call.variable(), dtype)


def maximum(builder: Builder, x: Affine, y: Tensor) -> Affine:
    """max(x, y) = y + relu(x − y). It rounds nothing, so its steps count as none."""
    if isinstance(y, Affine):
        x, y = builder.settle(x), builder.settle(y)
        excess = builder.activate(builder.add(x, builder.scale(y, -1.0, 0), 0), RELU)
        return builder.settle(builder.add(y, excess, 0))
    # No value gets beyond this without counting as an overflow.
    idle = y.astype(np.float64) <= -min(0.9 * float(np.finfo(x.dtype).max), 1e100)
    if idle.all():
        return x.broadcast(y.shape)
    limit = finite(np.where(idle, 0.0, y))
    is_large = np.abs(limit).max() > LARGE
    if idle.any() or np.abs(limit).max() > 1e6:  # x + relu(y − x) keeps the digits of a small x
        x = builder.settle(x)
        lack = builder.shift(builder.scale(x, np.where(idle, 0.0, -1.0), 0), limit, 0)
        return builder.settle(builder.add(x, builder.activate(lack, RELU), 0))
    excess = builder.activate(builder.shift(builder.settle(x) if is_large else x, -limit, 0), RELU)
    result = builder.shift(excess, limit, 0)
    return builder.settle(result) if is_large else result


def minimum(builder: Builder, x: Affine, y: Tensor) -> Affine:
    """Return min(x, y)."""
    if not isinstance(y, Affine) and np.abs(y).max() > LARGE:
        x = builder.settle(x)
    flipped = maximum(builder, builder.scale(x, -1.0, 0), _negated(builder, y))
    return builder.scale(flipped, -1.0, 0)


def _extreme(call: Call) -> Affine:
    tensors = [call.tensor(i) for i in range(len(call.inputs))]
    result, *others = sorted(tensors, key=lambda tensor: not isinstance(tensor, Affine))
    assert isinstance(result, Affine)
    for other in others:
        result = (maximum if call.node.op_type == "Max" else minimum)(call.builder, result, other)
    return result


def _clip(call: Call) -> Affine:
    x = call.variable()
    for position, name, limit in ((1, "min", maximum), (2, "max", minimum)):
        if call.has(position):
            x = limit(call.builder, x, call.tensor(position))
        elif call.setting(name) is not None:
            x = limit(call.builder, x, np.array(call.setting(name), x.dtype))
    return x


def _hard_sigmoid(call: Call) -> Affine:
    builder = call.builder
    line = builder.scale(call.variable(), call.setting("alpha", np.float32(0.2)), 2)
    line = builder.shift(line, call.setting("beta", 0.5), 2)
    return minimum(builder, builder.activate(line, RELU), np.ones(()))


def _blend(call: Call, activation: int, alpha: ArrayLike) -> Affine:
    """α·φ(x) + (1 − α)·relu(x), which is α·φ(x) below zero and x above."""
    builder, share = call.builder, finite(alpha)
    if (share == 1.0).all():
        return builder.activate(call.variable(), activation)
    x = builder.settle(call.variable())
    below = x if activation == IDENTITY else builder.activate(x, activation)
    above = builder.scale(builder.activate(x, RELU), 1 - share, 0)
    return builder.add(builder.scale(below, share, 0), above, 2)


def _selu(call: Call) -> Affine:
    inner = _blend(call, ELU, call.setting("alpha", 1.67326319217681884765625))
    return call.builder.scale(inner, call.setting("gamma", 1.05070102214813232421875), 2)


def stretched(builder: Builder, x: Affine, activation: int, rate: float) -> Affine:
    """Return φ(rate·x)/rate."""
    if rate == 1.0:
        return builder.activate(x, activation)
    inner = builder.activate(builder.scale(x, rate, 2), activation)
    return builder.scale(inner, 1 / np.float64(rate), 2)


def _plain(activation: int) -> Callable[[Call], Affine]:
    return lambda call: call.builder.activate(call.variable(), activation)


def _gelu(call: Call) -> Affine:
    return _plain(GELU_TANH if call.setting("approximate") == "tanh" else GELU)(call)


# Attributes are in single precision, and so are their defaults.
OPERATORS: dict[str, Callable[[Call], Affine]] = {
    "Add": lambda call: plus(call.builder, *_operands(call)),
    "Sub": _subtract,
    "Mul": lambda call: multiply(call.builder, *_operands(call)),
    "Pow": power,
    "Div": _divide,
    "Neg": lambda call: call.builder.scale(call.variable(), -1.0, 0),
    "Sum": _sum,
    "Mean": _sum,
    "MatMul": lambda call: _matrix_product(call.builder, call.tensor(0), call.tensor(1)),
    "Gemm": _gemm,
    "Conv": _convolve,
    "BatchNormalization": _batch_norm,
    "Cast": _cast,
    "CastLike": _cast,
    "Relu": _plain(RELU),
    "LeakyRelu": lambda call: _blend(call, IDENTITY, call.setting("alpha", np.float32(0.01))),
    "PRelu": lambda call: _blend(call, IDENTITY, call.constant(1)),
    "Abs": lambda call: _blend(call, IDENTITY, -1.0),
    "Clip": _clip,
    "Min": _extreme,
    "Max": _extreme,
    "HardSigmoid": _hard_sigmoid,
    "Tanh": _plain(activations.TANH),
    "Sigmoid": _plain(activations.SIGMOID),
    "Softplus": _plain(activations.SOFTPLUS),
    "Elu": lambda call: _blend(call, ELU, call.setting("alpha", 1.0)),
    "Selu": _selu,
    "Celu": lambda call: stretched(
        call.builder, call.variable(), ELU, 1 / call.setting("alpha", 1)
    ),
    "Swish": lambda call: stretched(call.builder, call.variable(), SWISH, call.setting("alpha", 1)),
    "Gelu": _gelu,
    "Mish": _plain(activations.MISH),
    "Softsign": _plain(activations.SOFTSIGN),
    "Sin": _plain(activations.SIN),
    "Cos": _plain(activations.COS),
    "Exp": _plain(activations.EXP),
    "Sqrt": _plain(activations.SQRT),
    "Reciprocal": _plain(activations.RECIPROCAL),
}
