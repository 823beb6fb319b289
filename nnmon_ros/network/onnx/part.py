"""The part of a model that a controller runs: its outputs, and all that they need."""

import math
from collections.abc import Mapping

import onnx
from onnx import helper

from nnmon_ros.errors import InputError, located, suggest
from nnmon_ros.network.onnx import limits
from nnmon_ros.network.onnx.file import TensorReader, element_type, opsets, stored_tensors
from nnmon_ros.network.onnx.graph import Graph
from nnmon_ros.network.runtime import Feed


class Part:
    """`feeds` and `outputs` are in the order of the flat vectors: the memory comes last."""

    def __init__(
        self,
        model: onnx.ModelProto,
        graph: Graph,
        output: str | None,
        memory: Mapping[str, str],
        tensors: TensorReader,
    ) -> None:
        for pair in memory.items():
            for name, side, known in zip(
                pair, ("input", "output"), (graph.inputs, graph.outputs), strict=True
            ):
                if name not in known:
                    raise InputError(
                        f"controller.memory.{pair[0]}: the model has no {side} `{name}`; "
                        f"{suggest(name, known)}"
                    )
        self._memory = {name: memory[name] for name in graph.inputs if name in memory}
        self.graph, self.tensors = graph, tensors
        self.outputs = [graph.choose(output, memory.values()), *self._memory.values()]
        graph.check_deterministic(self.outputs)
        self.nodes, self.names = graph.needed(self.outputs, shapes=True)
        self.opsets = opsets(model)
        used = graph.needed(self.outputs, shapes=False)[1].union(memory)
        ordinary = [name for name in graph.inputs if name in self.names and name not in memory]
        self.feeds = [self._feed(name, name in used) for name in (*ordinary, *self._memory)]
        inputs = sum(math.prod(feed.shape) for feed in self.feeds if feed.is_used)
        limits.require(inputs, limits.INPUTS, "inputs")

    def _feed(self, name: str, is_used: bool) -> Feed:
        kind = self.graph.inputs[name].type.tensor_type
        with located(f"input `{name}`"):
            shape = tuple(max(dimension.dim_value, 1) for dimension in kind.shape.dim)
            limits.require(math.prod(shape), limits.INPUTS, "inputs")
            dtype = element_type(kind.elem_type)
        if not kind.HasField("shape"):
            raise InputError(f"input `{name}` has no shape; export the model with one")
        return Feed(name, shape, dtype, is_used)

    def memory_size(self, sizes: list[int]) -> int:
        """Check the outputs' sizes, and return how many numbers are memory."""
        if not sizes[0] or not any(feed.is_used for feed in self.feeds):
            raise self.constant_action()
        limits.require(sum(sizes), limits.OUTPUTS, "outputs")
        shapes = {feed.name: feed.shape for feed in self.feeds}
        for (name, output), size in zip(self._memory.items(), sizes[1:], strict=True):
            if size != math.prod(shapes[name]):
                raise InputError(
                    f"controller.memory.{name}: the input has {math.prod(shapes[name])} numbers, "
                    f"and the output `{output}` has {size}"
                )
        return sum(sizes[1:])

    def constant_action(self) -> InputError:
        """Return the error for an action that is the same for all inputs."""
        return InputError(
            f"the output `{self.outputs[0]}` does not depend on the input; "
            "choose the command with `controller.output`"
        )

    def model(self) -> onnx.ModelProto:
        """Return it as a model of its own, with all its weights inside."""
        inputs = [self.graph.inputs[feed.name] for feed in self.feeds]
        weights = [tensor for name, tensor in self.graph.weights.items() if name in self.names]
        outputs = [helper.make_empty_tensor_value_info(n) for n in dict.fromkeys(self.outputs)]
        graph = helper.make_graph(self.nodes, "controller", inputs, outputs, weights)
        for tensor in stored_tensors(graph):
            self.tensors.read(tensor)
        domains = {"", *(node.domain for node in self.graph.within(self.nodes))}
        imports = [helper.make_opsetid(*item) for item in self.opsets.items() if item[0] in domains]
        return helper.make_model(graph, opset_imports=imports, ir_version=7)
