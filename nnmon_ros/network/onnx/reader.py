"""Reads a feed-forward policy from an ONNX file, by running its graph on symbolic tensors."""

import contextlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from onnx import helper

from nnmon_ros.errors import InputError, located
from nnmon_ros.network.graph import Network, forward
from nnmon_ros.network.onnx import constants, limits, operators, shapes
from nnmon_ros.network.onnx.file import TensorReader, element_type, read_model
from nnmon_ros.network.onnx.gates import Gates
from nnmon_ros.network.onnx.graph import Graph
from nnmon_ros.network.onnx.node import Call, Tensor, describe, operator_name, unsupported
from nnmon_ros.network.onnx.symbolic import Affine, Builder, Shape
from nnmon_ros.network.relax.relaxation import linear_range
from nnmon_ros.network.runtime import Feed, Runner, rebuilt_runner
from nnmon_ros.sets.interval import INF, point_box

_SAME_SHAPE = constants.ELEMENTWISE | {"Identity", "RandomNormalLike", "RandomUniformLike"}
SUPPORTED = constants.OPERATORS.union(shapes.OPERATORS, operators.OPERATORS, ["Shape", "Size"])
_MALFORMED = (ValueError, TypeError, LookupError, ArithmeticError, AttributeError)


@dataclass(frozen=True)
class _Unknown:
    """A tensor that cannot be bounded. That is no error if only its shape is used."""

    reason: str
    shape: Shape | None


def load_network(
    path: str | os.PathLike[str], output: str | None = None, sha256: str | None = None
) -> Network:
    """Read the part of an ONNX file that computes `output`.

    By default that is the only output which is a deterministic function of the input. The inputs
    that it depends on are flattened and joined, in the file's order.
    """
    with located(path), np.errstate(all="ignore"):
        model = read_model(Path(path), sha256)
        graph = Graph(model.graph)
        output = graph.choose(output)
        graph.check(output, SUPPORTED)
        opsets = [item.version for item in model.opset_import if item.domain in ("", "ai.onnx")]
        reading = _Reading(graph, output, max(opsets, default=1), TensorReader(Path(path)))
        result, builder = reading.run(), reading.builder
        layers, largest = builder.finish(result)
        try:
            run = Runner(reading.pruned(model), reading.feeds, result.dtype, len(result.bias))
        except Exception:  # onnxruntime's errors share no base class
            run = rebuilt_runner(builder.inputs, layers, builder.precision)
        network = Network(builder.inputs, layers, builder.precision, run, largest)
        _compare(network)
        return network


def _compare(network: Network) -> None:
    """Hold what was read against onnxruntime, on inputs of several sizes."""
    random = np.random.default_rng(0)
    for size in (0.0, 0.1, 0.1, 1.0, 1.0, 1.0, 10.0, 100.0):
        point = size * random.normal(size=network.inputs)
        values = network.run(point)
        if np.allclose(values, forward(network.layers, point), rtol=1e-4, atol=1e-5):
            continue  # which spares a program that needs no bounds their compiling
        low, high = linear_range(network.packed, point_box(point)).T
        if not (((low <= values) & (values <= high)) | (high == INF)).all():
            raise InputError(
                "onnxruntime computes something else than the graph that was read, so no bound "
                "would hold; export the model with another opset"
            )


class _Reading:
    """One run through the nodes that an output needs."""

    def __init__(self, graph: Graph, output: str, opset: int, reader: TensorReader) -> None:
        self.builder = Builder()
        self.feeds: list[Feed] = []
        self._graph, self._output, self._opset, self._reader = graph, output, opset, reader
        self._nodes, self._names = graph.needed(output, shapes=True)
        self._tensors: dict[str, Tensor | _Unknown] = {}
        self._computed: set[str] = set()  # constants whose last digits may depend on the runtime
        self._gates = Gates(graph.makers, self._tensors)
        self._work = 0

    def run(self) -> Affine:
        """Return the output."""
        self._enter_sources()
        for node in self._nodes:
            with located(describe(node)):
                results = self._results(node)
                for name, result in zip(node.output, results, strict=False):
                    self._tensors[name] = result
                    self._work += _numbers(result)
                limits.require(self._work, limits.WORK, "numbers in intermediate tensors")
        found = self._find(self._output)
        if isinstance(found, _Unknown):
            raise InputError(found.reason)
        if not isinstance(found, Affine) or not len(found.bias) or not self.builder.inputs:
            raise InputError(
                f"the output `{self._output}` does not depend on the input; "
                "choose the command with `controller.output`"
            )
        limits.require(len(found.bias), limits.OUTPUTS, "outputs")
        return found

    def pruned(self, model: onnx.ModelProto) -> onnx.ModelProto:
        """Return the model with only what the output needs, and all its weights inside."""
        graph = self._graph
        inputs = [graph.inputs[feed.name] for feed in self.feeds]
        weights = [tensor for name, tensor in graph.weights.items() if name in self._names]
        output = helper.make_empty_tensor_value_info(self._output)
        return helper.make_model(
            helper.make_graph(self._nodes, "controller", inputs, [output], weights),
            opset_imports=[helper.make_opsetid("", self._opset)],
            ir_version=7,
        )

    def _enter_sources(self) -> None:
        used = self._graph.needed(self._output, shapes=False)[1]
        for name, tensor in self._graph.weights.items():
            if name in self._names:
                self._tensors[name] = self._reader.read(tensor)
        for name, source in self._graph.inputs.items():
            if name in self._names:
                self._enter_input(name, source.type.tensor_type, name in used)

    def _enter_input(self, name: str, kind: onnx.TypeProto.Tensor, is_used: bool) -> None:
        with located(f"input `{name}`"):
            dtype = element_type(kind.elem_type)
            shape = tuple(max(dimension.dim_value, 1) for dimension in kind.shape.dim)
            limits.require(math.prod(shape), limits.INPUTS, "inputs")
        self.feeds.append(Feed(name, shape, dtype, is_used))
        if not kind.HasField("shape"):
            reason = f"input `{name}` has no shape; export the model with one"
            self._tensors[name] = _Unknown(reason, None)
        elif is_used and dtype.kind == "f":
            self._tensors[name] = self.builder.input(shape, dtype)
        else:
            reason = f"input `{name}` is of type {dtype}; export it as float16, 32 or 64"
            self._tensors[name] = _Unknown(reason, shape)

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
        call = Call(node, known, self._opset, self.builder)
        if operator in ("Shape", "Size") and inputs[0] is not None and inputs[0].shape is not None:
            shape = inputs[0].shape[call.setting("start") : call.setting("end")]
            return [np.array(shape if operator == "Shape" else math.prod(shape), np.int64)]
        if operator == "Mul" and (gated := self._gates.match(self.builder, node)):
            return [gated]
        for x in inputs:
            if isinstance(x, _Unknown):
                return _unknown(node, inputs, x.reason)
        is_computed = not self._computed.isdisjoint(node.input)
        operands = known[:1] if operator == "CastLike" else known
        is_constant = not any(isinstance(x, Affine) for x in operands)
        if operator in shapes.OPERATORS:
            results = shapes.rearrange(call)
        elif is_constant and operator in constants.OPERATORS:
            results = [constants.fold(call, self._reader)]
            is_computed |= operator in constants.COMPUTED and results[0].dtype.kind == "f"
        elif not is_constant and operator in operators.OPERATORS:
            results = [operators.OPERATORS[operator](call)]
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
