"""ONNX operators that only move elements, of constants and of other tensors alike."""

import math
from collections.abc import Callable

import numpy as np

from nnmon_ros.errors import InputError
from nnmon_ros.network.onnx import limits
from nnmon_ros.network.onnx.file import Constant
from nnmon_ros.network.onnx.node import Call, Tensor
from nnmon_ros.network.onnx.symbolic import Affine, lift, stack


def require_size(shape: "list[int] | tuple[int, ...]") -> None:
    """Refuse to make a tensor past the limit."""
    limits.require(math.prod(shape), limits.WEIGHTS, "elements in one tensor")


def _reshape(call: Call, x: Constant) -> Constant:
    shape = call.integers("shape", 1)
    if not call.setting("allowzero"):
        shape = [size or x.shape[axis] for axis, size in enumerate(shape)]
    return x.reshape(shape)


def _flatten(call: Call, x: Constant) -> Constant:
    axis = call.setting("axis", 1)
    return x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:]))


def _slice(call: Call, x: Constant) -> Constant:
    starts, ends = call.integers("starts", 1), call.integers("ends", 2)
    axes = call.integers("axes", 3) or range(len(starts))
    steps = call.integers("steps", 4) or [1] * len(starts)
    cuts = [slice(None)] * x.ndim
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        cuts[axis] = slice(max(start, -x.shape[axis]), end, step)
    return x[tuple(cuts)]


def _gather(call: Call, x: Constant) -> Constant:
    index, axis = call.constant(1), call.setting("axis", 0)
    require_size([x.size // max(x.shape[axis], 1), index.size])
    return np.take(x, index, axis)


def _expand(call: Call, x: Constant) -> Constant:
    shape = np.broadcast_shapes(x.shape, tuple(call.integers("shape", 1)))
    require_size(shape)
    return np.broadcast_to(x, shape)


def _tile(call: Call, x: Constant) -> Constant:
    repeats = call.integers("repeats", 1)
    require_size([max(count, 1) for count in (x.size, *repeats)])
    return np.tile(x, repeats)


def _dropout(call: Call, x: Constant) -> Constant:
    if call.has(2) and call.constant(2).any():
        raise InputError("it is random in training mode; export the model in evaluation mode")
    return x


def _split(call: Call, x: Constant) -> list[Constant]:
    axis, count = call.setting("axis", 0), len(call.node.output)
    sizes = call.integers("split", 1) or [-(-x.shape[axis] // count)] * count
    return np.split(x, np.cumsum(sizes[: count - 1], dtype=np.int64), axis)


_MOVES: dict[str, Callable[[Call, Constant], Constant | list[Constant]]] = {
    "Identity": lambda call, x: x,
    "Dropout": _dropout,
    "Reshape": _reshape,
    "Flatten": _flatten,
    "Squeeze": lambda call, x: np.squeeze(x, tuple(call.integers("axes", 1)) or None),
    "Unsqueeze": lambda call, x: np.expand_dims(x, tuple(call.integers("axes", 1))),
    "Transpose": lambda call, x: np.transpose(x, call.integers("perm") or None),
    "Slice": _slice,
    "Gather": _gather,
    "Expand": _expand,
    "Tile": _tile,
    "Split": _split,
}
OPERATORS = (*_MOVES, "Concat")


def rearrange(call: Call) -> list[Tensor]:
    """Apply one of `OPERATORS`. A tensor that is not constant follows its elements' positions."""
    if call.node.op_type == "Concat":
        return [_concatenate(call)]
    x = call.tensor(0)
    moved = _MOVES[call.node.op_type](call, x.positions() if isinstance(x, Affine) else x)
    parts = [np.asarray(part) for part in (moved if isinstance(moved, list) else [moved])]
    return [x.take(part) if isinstance(x, Affine) else part for part in parts]


def _concatenate(call: Call) -> Tensor:
    tensors, axis = [call.tensor(i) for i in range(len(call.inputs))], call.setting("axis", 1)
    require_size([sum(math.prod(x.shape) for x in tensors)])
    dtype = next((x.dtype for x in tensors if isinstance(x, Affine)), None)
    if dtype is None:
        return np.concatenate([call.constant(i) for i in range(len(tensors))], axis)
    parts = [x if isinstance(x, Affine) else lift(x, dtype) for x in tensors]
    starts = np.cumsum([0, *(len(x.bias) for x in parts)])
    positions = [x.positions() + start for x, start in zip(parts, starts, strict=False)]
    return stack(parts).take(np.concatenate(positions, axis))
