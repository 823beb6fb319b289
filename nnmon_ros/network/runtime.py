"""Runs a controller with onnxruntime."""

import itertools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import onnx
import onnxruntime
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from nnmon_ros.errors import InputError
from nnmon_ros.network import activations
from nnmon_ros.network.graph import Layer, Precision, roundoff
from nnmon_ros.sets.interval import Array

_PATIENCE = 10  # seconds for the first run, since a Loop may never end


class Feed(NamedTuple):
    """An input of the model. One that is not used, but for its shape, stays zero."""

    name: str
    shape: tuple[int, ...]
    dtype: "np.dtype[Any]"
    is_used: bool = True


def open_session(model: onnx.ModelProto) -> Any:
    """Return a quiet session that computes in the calling thread."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    if any(i.type.tensor_type.elem_type == onnx.TensorProto.DOUBLE for i in model.graph.input):
        # Older releases fuse nodes into ones that they have only in single precision.
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(
        model.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )


class Runner:
    """A model as a function from one flat vector to another. Its buffers are bound once."""

    def __init__(self, model: onnx.ModelProto, feeds: list[Feed], outputs: list[str]) -> None:
        self._session, self._lock = open_session(model), threading.Lock()
        self._binding = self._session.io_binding()
        used = [feed for feed in feeds if feed.is_used]
        self._given, self._sources = _buffers(used)
        self._given |= {feed.name: np.zeros(*feed[1:3]) for feed in feeds if not feed.is_used}
        for name, buffer in self._given.items():
            address = buffer.ctypes.data
            self._binding.bind_input(name, "cpu", 0, buffer.dtype.type, buffer.shape, address)
        first = self._first_results(list(dict.fromkeys(outputs)))
        for name, result in first.items():
            address = result.ctypes.data
            self._binding.bind_output(name, "cpu", 0, result.dtype.type, result.shape, address)
        self._results = [first[name].reshape(-1) for name in outputs]
        self.inputs = sum(len(buffer) for buffer, _ in self._sources)
        self.sizes = [len(result) for result in self._results]  # of the outputs
        floats = [x.dtype for x in (*self._given.values(), *self._results) if x.dtype.kind == "f"]
        self.precision: Precision = min([*floats, np.dtype(float)], key=lambda x: x.itemsize)
        self._session.run_with_iobinding(self._binding)

    def _first_results(self, names: list[str]) -> dict[str, NDArray[Any]]:
        options = onnxruntime.RunOptions()
        timer = threading.Timer(_PATIENCE, setattr, (options, "terminate", True))
        timer.start()
        try:
            results = self._session.run(names, self._given, options)
        except Exception:
            if options.terminate:
                raise InputError(
                    f"one run takes over {_PATIENCE} s; export a faster model"
                ) from None
            raise
        finally:
            timer.cancel()
        for name, result in zip(names, results, strict=True):
            if not isinstance(result, np.ndarray) or result.dtype.kind not in "fiub":
                raise InputError(f"the output `{name}` is no tensor of numbers; export it as one")
        return {name: result.copy() for name, result in zip(names, results, strict=True)}

    def __call__(self, point: Array) -> Array:
        """Return the outputs at one point. Where the runtime fails, all are NaN."""
        point = np.asarray(point).reshape(self.inputs)
        with self._lock, np.errstate(over="ignore", invalid="ignore"):
            for buffer, part in self._sources:
                buffer[:] = point[part] if buffer.dtype.kind == "f" else np.rint(point[part])
            try:
                self._session.run_with_iobinding(self._binding)
            except Exception:  # an index out of range, say; its errors share no base class
                return np.full(sum(self.sizes), np.nan)
            return np.concatenate(self._results, dtype=np.float64)


def _buffers(feeds: list[Feed]) -> tuple[dict[str, NDArray[Any]], list[tuple[NDArray[Any], slice]]]:
    """Return each input's tensor, and the pieces of the flat vector that are written at once."""
    tensors, pieces, end = {}, [], 0
    for dtype, group in itertools.groupby(feeds, lambda feed: feed.dtype):
        run = list(group)
        ends = np.cumsum([math.prod(feed.shape) for feed in run])
        buffer = np.zeros(ends[-1], dtype)
        for feed, part in zip(run, np.split(buffer, ends[:-1]), strict=True):
            tensors[feed.name] = part.reshape(feed.shape)
        pieces.append((buffer, slice(end, end := end + len(buffer))))
    return tensors, pieces


def rebuilt_runner(inputs: int, layers: tuple[Layer, ...], precision: Precision) -> Runner:
    """Run the layers as a model of their own, for files that onnxruntime refuses.

    Where a Gemm would round more than a layer allows for (a Clip's, say), all run in double.
    """
    for layer in layers:
        terms = np.count_nonzero(layer.dense, axis=1) + (layer.bias != 0)
        if layer.rounding and (layer.rounding.error < terms * roundoff(precision)).any():
            precision = np.dtype(np.float64)
    writer = _Writer(np.result_type(precision, np.float32))
    pieces = [("x", 0, inputs)]  # a tensor's name, and the values that it holds
    for layer in layers:
        source = writer.span(pieces, layer.start, layer.start + layer.weights.shape[1])
        result = writer.node("Gemm", source, layer.dense, layer.bias, transB=1)
        end, activation = pieces[-1][2], layer.activation
        if layer.gates is not None:
            gates = writer.node("Gather", writer.span(pieces, 0, end), layer.gates, axis=1)
            result, activation = writer.node("Mul", result, gates), activations.IDENTITY
        pieces.append((writer.activate(result, activation), end, end + len(layer.bias)))
    kind = helper.np_dtype_to_tensor_dtype(writer.dtype)
    graph = helper.make_graph(
        writer.nodes,
        "controller",
        [helper.make_tensor_value_info("x", kind, [1, inputs])],
        [helper.make_empty_tensor_value_info(pieces[-1][0])],
        writer.weights,
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 14)], ir_version=7)
    return Runner(model, [Feed("x", (1, inputs), writer.dtype)], [pieces[-1][0]])


class _Writer:
    """Writes nodes, of operators that onnxruntime has in double precision too."""

    def __init__(self, dtype: Precision) -> None:
        self.dtype = dtype
        self.nodes: list[onnx.NodeProto] = []
        self.weights: list[onnx.TensorProto] = []

    def node(self, operator: str, *inputs: Any, **settings: Any) -> str:
        names = [x if isinstance(x, str) else self._constant(x) for x in inputs]
        self.nodes.append(helper.make_node(operator, names, [f"t{len(self.nodes)}"], **settings))
        return str(self.nodes[-1].output[0])

    def _constant(self, numbers: Any) -> str:
        values = np.asarray(numbers)
        values = values.astype(self.dtype if values.dtype.kind == "f" else np.int64)
        self.weights.append(numpy_helper.from_array(values, f"w{len(self.weights)}"))
        return str(self.weights[-1].name)

    def span(self, pieces: list[tuple[str, int, int]], start: int, stop: int) -> str:
        parts = [piece for piece in pieces if piece[1] < stop and piece[2] > start]
        names, first, last = [piece[0] for piece in parts], parts[0][1], parts[-1][2]
        joined = names[0] if len(names) == 1 else self.node("Concat", *names, axis=1)
        if (first, last) == (start, stop):
            return joined
        return self.node("Slice", joined, [start - first], [stop - first], [1])

    def activate(self, x: str, activation: int) -> str:
        node = self.node
        simple = {
            activations.RELU: "Relu",
            activations.TANH: "Tanh",
            activations.SIGMOID: "Sigmoid",
            activations.SIN: "Sin",
            activations.EXP: "Exp",
            activations.SQRT: "Sqrt",
        }
        if activation == activations.IDENTITY or activation in simple:
            return node(simple[activation], x) if activation in simple else x
        if activation == activations.ELU:
            return node("Add", node("Relu", x), node("Sub", node("Exp", node("Min", x, 0.0)), 1.0))
        if activation == activations.SOFTPLUS:
            rest = node("Log", node("Add", node("Exp", node("Neg", node("Abs", x))), 1.0))
            return node("Add", node("Relu", x), rest)
        composed: dict[int, Callable[[], str]] = {
            activations.SWISH: lambda: node("Mul", x, node("Sigmoid", x)),
            activations.MISH: lambda: node(
                "Mul", x, node("Tanh", self.activate(x, activations.SOFTPLUS))
            ),
            activations.SOFTSIGN: lambda: node("Div", x, node("Add", node("Abs", x), 1.0)),
            activations.COS: lambda: node("Sin", node("Add", x, math.pi / 2)),
            activations.SQUARE: lambda: node("Mul", x, x),
            activations.RECIPROCAL: lambda: node("Div", 1.0, x),
        }
        if activation in composed:
            return composed[activation]()
        if activation == activations.GELU:
            single = node("Cast", node("Mul", x, math.sqrt(0.5)), to=onnx.TensorProto.FLOAT)
            gate = node("Cast", node("Erf", single), to=helper.np_dtype_to_tensor_dtype(self.dtype))
        else:
            square = node("Mul", node("Mul", x, x), activations.GELU_CUBIC)
            gate = node("Tanh", node("Mul", x, node("Add", square, activations.GELU_LINEAR)))
        return node("Mul", node("Mul", x, 0.5), node("Add", gate, 1.0))
