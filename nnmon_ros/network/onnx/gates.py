"""Recognises Swish and GELU, which exporters spell out as products in many orders.

Each is c·x·(a + b·gate(q(x))), with a polynomial q and the gate Sigmoid, Erf or Tanh.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import onnx

from nnmon_ros.network.activations import GELU, GELU_CUBIC, GELU_LINEAR, GELU_TANH, SWISH
from nnmon_ros.network.onnx.operators.computing import stretched
from nnmon_ros.network.onnx.symbolic import Affine, Builder

Polynomial = dict[int, float]  # coefficients by degree

_GATES = ("Sigmoid", "Erf", "Tanh")
_DEPTH = 6  # the runtime's error in an activation allows for a few operations only
_MISMATCH = 2e-3  # constants written with four digits, or in half precision


class Gates:
    """Looks back from a Mul node through the nodes and tensors that have been read."""

    def __init__(self, makers: Mapping[str, onnx.NodeProto], tensors: Mapping[str, object]) -> None:
        self._makers, self._tensors = makers, tensors

    def match(self, builder: Builder, node: onnx.NodeProto) -> Affine | None:
        """Return the result of a Mul node if it completes one of these activations."""
        for one, other in (node.input, node.input[::-1]):
            gate = self._gate(other)
            outer = gate and self._polynomial(other, gate.output[0], _DEPTH)
            if not gate or not outer or set(outer) - {0} != {1}:
                continue
            for factor, name in self._unscaled(one):
                x, inner = self._tensors[name], self._polynomial(gate.input[0], name, _DEPTH)
                # A larger product could overflow before its result does.
                fits = abs(factor) <= 1 and sum(map(abs, outer.values())) <= 2
                if isinstance(x, Affine) and inner and fits:
                    return _build(builder, x, factor, gate.op_type, outer, inner)
        return None

    def _scalar(self, name: str) -> float | None:
        found = self._tensors.get(name)
        if isinstance(found, np.ndarray) and found.size == 1 and found.ndim <= 2:
            return float(found.item()) if 1e-6 <= abs(found.item()) <= 1e6 else None
        return None

    def _unscaled(self, name: str) -> Iterator[tuple[float, str]]:
        """Write a tensor as a number times itself, and times each earlier one that will do."""
        factor = 1.0
        for _ in range(_DEPTH):
            yield factor, name
            node = self._makers.get(name)
            if node is None or node.op_type not in ("Mul", "Div") or len(node.input) != 2:
                break
            left, right = map(self._scalar, node.input)
            if right is not None:
                factor, name = factor * right ** (1 if node.op_type == "Mul" else -1), node.input[0]
            elif left is not None and node.op_type == "Mul":
                factor, name = factor * left, node.input[1]
            else:
                break

    def _gate(self, name: str) -> onnx.NodeProto | None:
        """Find the gate from which a tensor follows by operations with numbers."""
        for _ in range(_DEPTH):
            node = self._makers.get(name)
            if node is None or (node.op_type in _GATES and node.input):
                return node
            others = [source for source in node.input if self._scalar(source) is None]
            if len(others) != 1:
                break
            name = others[0]
        return None

    def _polynomial(self, name: str, variable: str, depth: int) -> Polynomial | None:
        number, node = self._scalar(name), self._makers.get(name)
        if name == variable or number is not None:
            return {1: 1.0} if number is None else {0: number}
        if node is None or depth == 0 or len(node.input) not in (1, 2):
            return None
        parts = [self._polynomial(source, variable, depth - 1) for source in node.input]
        left, right = parts[0], parts[-1]
        return _combine(node.op_type, left, right) if left and right else None


def _combine(operator: str, left: Polynomial, right: Polynomial) -> Polynomial | None:
    """Apply an operator, unless terms would be added, whose rounding errors might not cancel."""
    if operator in ("Identity", "Neg"):
        return {k: -c if operator == "Neg" else c for k, c in left.items()}
    if operator in ("Add", "Sub") and not set(left) & set(right):
        return left | {k: -c if operator == "Sub" else c for k, c in right.items()}
    if operator == "Div" and set(right) == {0}:
        return {k: c / right[0] for k, c in left.items()}
    if operator == "Mul" and 1 in (len(left), len(right)):
        return {j + k: b * c for j, b in left.items() for k, c in right.items()}
    if operator == "Pow" and len(left) == 1 and right in ({0: 2.0}, {0: 3.0}):
        return {k * int(right[0]): c ** int(right[0]) for k, c in left.items()}
    return None


def _build(
    builder: Builder, x: Affine, factor: float, gate: str, outer: Polynomial, inner: Polynomial
) -> Affine | None:
    if gate == "Sigmoid":
        if set(outer) != {1} or set(inner) != {1}:
            return None
        result, factor = stretched(builder, x, SWISH, inner[1]), factor * outer[1]
    else:
        if abs(outer[1]) != abs(outer.get(0, 0.0)) or set(inner) != (
            {1} if gate == "Erf" else {1, 3}
        ):
            return None
        # Both gates are odd, so this is c·x·(1 + gate(±q(x))), with the GELU's q at rate·x.
        sign = outer[1] / outer[0]
        rate = sign * inner[1] / (math.sqrt(0.5) if gate == "Erf" else GELU_LINEAR)
        mismatch = 0.0
        if abs(rate - 1) < _MISMATCH:  # the runtime may fuse it, and use the true constants
            rate, mismatch = 1.0, abs(rate - 1)
        if gate == "Tanh":
            mismatch += abs(sign * inner[3] / (GELU_CUBIC * rate**3) - 1)
        if not mismatch < 2 * _MISMATCH:
            return None
        if gate == "Tanh":  # its cube has settled it
            builder.unsettle(x)
        argument = x if rate == 1.0 else builder.scale(x, rate)
        result = builder.activate(argument, GELU if gate == "Erf" else GELU_TANH, mismatch)
        factor *= 2 * outer[0] / rate
    return result if factor == 1.0 else builder.scale(result, factor, _DEPTH)
