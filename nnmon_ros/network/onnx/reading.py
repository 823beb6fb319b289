"""Turns a feed-forward graph into layers, by running it on symbolic tensors."""

import contextlib
import math
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import onnx

from nnmon_ros.errors import InputError, located
from nnmon_ros.network.onnx import limits
from nnmon_ros.network.onnx.limits import OR_RUN
from nnmon_ros.network.onnx.node import Call, Tensor, describe, operator_name, unsupported
from nnmon_ros.network.onnx.operators import computing, constants, reductions, shapes
from nnmon_ros.network.onnx.part import Part
from nnmon_ros.network.onnx.spelled import Spelled
from nnmon_ros.network.onnx.symbolic import Affine, Builder, Shape, lift

_SAME_SHAPE = constants.ELEMENTWISE | {"Identity", "RandomNormalLike", "RandomUniformLike"}
_COMPUTING = ChainMap(computing.OPERATORS, reductions.OPERATORS)
SUPPORTED = constants.OPERATORS.union(shapes.OPERATORS, _COMPUTING, ["Shape", "Size"])
_MALFORMED = (ValueError, TypeError, LookupError, ArithmeticError, AttributeError)


@dataclass(frozen=True)
class _Unknown:
    """A tensor that cannot be bounded. That is no error if only its shape is used."""

    reason: str
    shape: Shape | None


class Reading:
    """One run through the nodes that the outputs need."""

    def __init__(self, part: Part) -> None:
        self.builder = Builder()
        self._part = part
        self._tensors: dict[str, Tensor | _Unknown] = {}
        self._computed: set[str] = set()  # constants whose last digits may depend on the runtime
        self._spelled = Spelled(part.graph.makers, self._tensors)
        self._work = 0

    def run(self) -> list[Affine]:
        """Return the outputs."""
        self._enter_sources()
        for node in self._part.nodes:
            with located(describe(node)):
                results = self._results(node)
                for name, result in zip(node.output, results, strict=False):
                    self._tensors[name] = result
                    self._work += _numbers(result)
                limits.require(self._work, limits.WORK, "numbers in intermediate tensors")
        outputs: list[Affine] = []
        for found in map(self._find, self._part.outputs):
            if isinstance(found, _Unknown):
                raise InputError(found.reason)
            if not isinstance(found, Affine) and not outputs:
                raise self._part.constant_action()
            outputs.append(found if isinstance(found, Affine) else lift(found, outputs[0].dtype))
        return outputs

    def _enter_sources(self) -> None:
        for name, tensor in self._part.graph.weights.items():
            if name in self._part.names:
                self._tensors[name] = self._part.tensors.read(tensor)
        for name, shape, dtype, is_used in self._part.feeds:
            if is_used and dtype.kind != "f":
                raise InputError(f"input `{name}` is of type {dtype}; export it as a float{OR_RUN}")
            unused = _Unknown(f"only the shape of `{name}` is known", shape)
            self._tensors[name] = self.builder.input(shape, dtype) if is_used else unused

    def _find(self, name: str) -> Tensor | _Unknown:
        if name not in self._tensors:
            self._tensors[name] = _Unknown(
                f"nothing defines `{name}`; export the model again", None
            )
        return self._tensors[name]

    def _results(self, node: onnx.NodeProto) -> Sequence[Tensor | _Unknown]:
        inputs = [self._find(name) if name else None for name in node.input]
        try:
            return self._evaluate(node, inputs)
        except limits.LimitError:
            raise
        except InputError as error:
            reason = f"{describe(node)}: {error}"
        except _MALFORMED as error:
            reason = f"{describe(node)} is malformed ({error}); export the model again"
        return _unknown(node, inputs, reason)

    def _evaluate(
        self, node: onnx.NodeProto, inputs: list[Tensor | _Unknown | None]
    ) -> Sequence[Tensor | _Unknown]:
        operator = operator_name(node)
        known = [None if isinstance(x, _Unknown) else x for x in inputs]
        call = Call(node, known, self._part.opsets[""], self.builder)
        if operator in ("Shape", "Size") and inputs[0] is not None and inputs[0].shape is not None:
            shape = inputs[0].shape[call.setting("start") : call.setting("end")]
            return [np.array(shape if operator == "Shape" else math.prod(shape), np.int64)]
        if whole := self._spelled.match(call):
            return [whole]
        for x in inputs:
            if isinstance(x, _Unknown):
                return _unknown(node, inputs, x.reason)
        is_computed = not self._computed.isdisjoint(node.input)
        operands = known[:1] if operator == "CastLike" else known
        is_constant = not any(isinstance(x, Affine) for x in operands)
        if operator in shapes.OPERATORS:
            results = shapes.rearrange(call)
        elif is_constant and operator in constants.OPERATORS:
            results = [constants.fold(call, self._part.tensors)]
            is_computed |= operator in constants.COMPUTED and results[0].dtype.kind == "f"
        elif not is_constant and operator in _COMPUTING:
            results = [_COMPUTING[operator](call)]
        else:
            raise InputError(unsupported(node))
        if is_computed and is_constant:
            self._computed.update(node.output)
        return [x.rounded(4) if is_computed and isinstance(x, Affine) else x for x in results]


def _numbers(tensor: Tensor | _Unknown) -> int:
    """Count what a tensor takes in memory, here or in the runtime."""
    elements = math.prod(tensor.shape or ())
    return 4 * elements + int(tensor.matrix.nnz) if isinstance(tensor, Affine) else elements


def _unknown(
    node: onnx.NodeProto, inputs: list[Tensor | _Unknown | None], reason: str
) -> list[_Unknown]:
    given, shape = [x.shape for x in inputs if x is not None], None
    if node.op_type in _SAME_SHAPE and None not in given:
        with contextlib.suppress(ValueError):
            shape = np.broadcast_shapes(*(each for each in given if each is not None))
    return [_Unknown(reason, shape)] * len(node.output)
