"""Recognises functions that exporters spell out. Read as one, they have far narrower bounds."""

from collections.abc import Mapping

import numpy as np
import onnx

from nnmon_ros.network.activations import MISH, SIGMOID, SOFTSIGN
from nnmon_ros.network.onnx.gates import Gates
from nnmon_ros.network.onnx.node import Call, operator_name
from nnmon_ros.network.onnx.operators.products import multiply
from nnmon_ros.network.onnx.operators.reductions import mean_square
from nnmon_ros.network.onnx.symbolic import Affine

_IN_NORMS = ("Sub", "ReduceMean", "Pow")  # between which a fused LayerNorm may have casts


class Spelled:
    """Looks back from a node through the nodes and tensors that have been read."""

    def __init__(self, makers: Mapping[str, onnx.NodeProto], tensors: Mapping[str, object]) -> None:
        self._makers, self._tensors, self._gates = makers, tensors, Gates(makers, tensors)

    def match(self, call: Call) -> Affine | None:
        """Return the node's result if it completes such a function."""
        operator, names = operator_name(call.node), list(call.node.input)
        if operator == "Mul" and len(names) == 2:
            return self._gates.match(call.builder, call.node) or self._mish(call, names)
        if operator in ("Div", "Reciprocal") and names and not call.node.attribute:
            return self._softsign(call, names) or self._logistic(call, names)
        if operator == "ReduceMean" and names and (base := self._squared(names[0])):
            left, right = self._sources(base, "Sub", 2) or ("", "")
            is_centred = self._sources(right, "ReduceMean", 1) == [self._uncast(left)]
            if self._variable(names[0]) and all(call.has(k) for k, x in enumerate(names) if x):
                return mean_square(call, self._variable(right) if is_centred else None)
        return None

    def _variable(self, name: str) -> Affine | None:
        found = self._tensors.get(name)
        return found if name and isinstance(found, Affine) else None

    def _is(self, name: str, number: float) -> bool:
        found = self._tensors.get(name)
        return (
            isinstance(found, np.ndarray) and found.shape in ((), (1,)) and found.item() == number
        )

    def _uncast(self, name: str) -> str:
        while (node := self._makers.get(name)) and node.op_type == "Cast" and node.input:
            name = node.input[0]
        return name

    def _sources(self, name: str, operator: str, count: int) -> list[str]:
        """Return the first inputs of the node that makes a tensor, if it has this operator."""
        node = self._makers.get(self._uncast(name) if operator in _IN_NORMS else name)
        if node is None or operator_name(node) != operator or len(node.input) < count:
            return []
        return [self._uncast(x) if operator == "ReduceMean" else x for x in node.input[:count]]

    def _squared(self, name: str) -> str:
        """Return the tensor of which this is the square, if any."""
        base, other = self._sources(name, "Pow", 2) or ("", "")
        if self._is(other, 2):
            return base
        base, other = self._sources(name, "Mul", 2) or ("", "")
        return base if base == other else ""

    def _one_plus(self, name: str, operator: str) -> str:
        """For 1 + operator(x), return x."""
        terms = self._sources(name, "Add", 2)
        for one, other in (terms, terms[::-1]) if terms else ():
            if self._is(one, 1) and (inner := self._sources(other, operator, 1)):
                return inner[0]
        return ""

    def _mish(self, call: Call, names: list[str]) -> Affine | None:
        for one, other in (names, names[::-1]):
            inner, x = self._sources(other, "Tanh", 1), self._variable(one)
            if x and inner and self._sources(inner[0], "Softplus", 1) == [one]:
                return call.builder.activate(x, MISH)
        return None

    def _softsign(self, call: Call, names: list[str]) -> Affine | None:
        x = self._variable(names[0])
        if x and len(names) == 2 and self._one_plus(names[1], "Abs") == names[0]:
            call.builder.unsettle(x)
            return call.builder.activate(x, SOFTSIGN)
        return None

    def _logistic(self, call: Call, names: list[str]) -> Affine | None:
        """y/(1 + Exp(x)) is y·sigmoid(−x), also where Exp overflows."""
        x, builder = self._variable(self._one_plus(names[-1], "Exp")), call.builder
        if x is None or call.inputs[0] is None:
            return None
        gate = builder.activate(builder.scale(x, -1.0, 0), SIGMOID)
        return gate if len(names) == 1 else multiply(builder, call.tensor(0), gate)
