"""Which output of an ONNX graph is meant, and which nodes and inputs it needs."""

from collections.abc import Collection, Container, Iterable, Iterator
from graphlib import CycleError, TopologicalSorter

import onnx

from nnmon_ros.errors import InputError, suggest
from nnmon_ros.network.onnx.file import subgraphs
from nnmon_ros.network.onnx.limits import OR_RUN
from nnmon_ros.network.onnx.node import describe, operator_name, unsupported

RANDOM = frozenset(
    (
        "Bernoulli",
        "Multinomial",
        "RandomNormal",
        "RandomNormalLike",
        "RandomUniform",
        "RandomUniformLike",
    )
)


def _sources(node: onnx.NodeProto) -> list[str]:
    """The node's inputs, and what its bodies read from outside."""
    names = [name for name in node.input if name]
    for body in subgraphs(node):
        own = {item.name for item in (*body.input, *body.initializer)}
        own.update(name for inner in body.node for name in inner.output)
        read = [name for inner in body.node for name in _sources(inner)]
        names += [name for name in (*read, *(item.name for item in body.output)) if name not in own]
    return names


def _value_sources(node: onnx.NodeProto) -> list[str]:
    """The inputs whose elements matter, not just their shape or type."""
    return _sources(node)[: {"Shape": 0, "Size": 0, "CastLike": 1}.get(node.op_type)]


class Graph:
    """The nodes of a model in an order in which they can run."""

    def __init__(self, graph: onnx.GraphProto) -> None:
        self.weights = {tensor.name: tensor for tensor in graph.initializer}
        self.inputs = {item.name: item for item in graph.input if item.name not in self.weights}
        self.outputs: list[str] = list(dict.fromkeys(item.name for item in graph.output))
        self.makers: dict[str, onnx.NodeProto] = {}
        numbers: dict[str, int] = {}
        for number, node in enumerate(graph.node):
            for name in filter(None, node.output):
                if name in numbers or name in self.weights or name in self.inputs:
                    raise InputError(f"`{name}` is defined twice; export the model again")
                self.makers[name], numbers[name] = node, number
        before = {
            number: [numbers[name] for name in _sources(node) if name in numbers]
            for number, node in enumerate(graph.node)
        }
        self._nodes = list(graph.node)
        if any(max(earlier, default=-1) >= number for number, earlier in before.items()):
            try:
                self._nodes = [self._nodes[k] for k in TopologicalSorter(before).static_order()]
            except CycleError:
                raise InputError("the graph has a cycle; export a feed-forward model") from None

    @classmethod
    def within(cls, nodes: Iterable[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
        """Yield the nodes, and those of their bodies."""
        for node in nodes:
            yield node
            for body in subgraphs(node):
                yield from cls.within(body.node)

    def needed(self, outputs: list[str], shapes: bool) -> tuple[list[onnx.NodeProto], set[str]]:
        """Return the nodes and tensors behind outputs; with `shapes`, for their shape too."""
        names, nodes = set(outputs), []
        for node in reversed(self._nodes):
            if names.intersection(node.output):
                nodes.append(node)
                names.update(_sources(node) if shapes else _value_sources(node))
        return nodes[::-1], names

    def choose(self, output: str | None, memory: Collection[str]) -> str:
        """Return the output asked for, or the only deterministic function of the input.

        An output that is `memory` counts only where there is no other.
        """
        if output is not None:
            if output not in self.outputs:
                raise InputError(
                    f"the model has no output `{output}`; {suggest(output, self.outputs)}"
                )
            return output
        varying, copies = set(self.inputs), set(self.inputs)
        random: set[str] = set()
        for node in self._nodes:
            sources = _value_sources(node)
            if varying.intersection(sources) or subgraphs(node):
                varying.update(node.output)
            if node.op_type in RANDOM or random.intersection(sources):
                random.update(node.output)
            if node.op_type == "Identity" and copies.intersection(sources):
                copies.update(node.output)
        names = [name for name in self.outputs if name in varying - random - copies]
        names = [name for name in names if name not in memory] or names
        drawn = [name for name in self.outputs if name in random]
        if len(names) > 1 or (names and drawn and _is_critic(names[0])):
            listed = ", ".join(f"`{name}`" for name in names[:20])
            others = f" (`{drawn[0]}` is random)" if drawn else ""
            fed_back = "; name those that are fed back in `controller.memory`"
            raise InputError(
                f"the model has several outputs{others}; set `controller.output` (or --output) "
                f"to the one that is the command: {listed}{fed_back * (len(self.inputs) > 1)}"
            )
        copied = [name for name in self.outputs if name in copies]
        return (names or drawn or copied or self.outputs)[0]

    def check_deterministic(self, outputs: list[str]) -> None:
        """Refuse an output that depends on a random operator."""
        for output in outputs:
            for node in self.within(self.needed([output], shapes=False)[0]):
                if node.op_type in RANDOM:
                    raise InputError(
                        f"{describe(node)} makes `{output}` random; export the deterministic "
                        "policy, or choose its output with `controller.output`"
                    )

    def check(self, outputs: list[str], supported: Container[str]) -> None:
        """Refuse outputs that depend on an operator without bounds."""
        nodes = self.needed(outputs, shapes=False)[0]
        for node in nodes:
            if node.op_type in ("LSTM", "GRU", "RNN", "Loop", "Scan"):
                raise InputError(
                    f"{describe(node)} is recurrent; export a feed-forward policy{OR_RUN}"
                )
        for node in nodes:
            if operator_name(node) not in supported:
                raise InputError(f"{describe(node)}: {unsupported(node)}")


def _is_critic(name: str) -> bool:
    """Beside a sampled action, the one deterministic output may be the critic's value."""
    return any(word in name.lower() for word in ("value", "critic"))
