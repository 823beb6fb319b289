"""Reads dense ReLU networks from ONNX files."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import helper, numpy_helper

from nnmon_ros.errors import InputError, located, suggest
from nnmon_ros.network.graph import IDENTITY, RELU, Layer, Network
from nnmon_ros.network.relaxation import interval_range
from nnmon_ros.network.runtime import rebuild, runner
from nnmon_ros.sets.interval import Array, outside, point_box

OPERATORS = ("Gemm", "MatMul", "Add", "Sub", "Relu", "Flatten", "Identity")


def load_network(
    path: str | os.PathLike[str], output: str | None = None, sha256: str | None = None
) -> Network:
    """Read the part of an ONNX file that computes `output` (by default its only one)."""
    with located(path):
        try:
            content = Path(path).read_bytes()
            model = onnx.load_model_from_string(content)
        except OSError as error:
            raise InputError(f"cannot read the model: {error.strerror}") from None
        except DecodeError:
            raise InputError("not an ONNX model; export the controller as ONNX") from None
        digest = hashlib.sha256(content).hexdigest()
        if sha256 is not None and sha256.lower() != digest:
            raise InputError(f"the file's SHA-256 is {digest}, not the {sha256} that was asked for")
        return _read(model, output)


def _read(model: onnx.ModelProto, output: str | None) -> Network:
    for node in model.graph.node:
        if node.op_type not in OPERATORS:
            raise InputError(
                f"node `{node.name}` uses the unsupported operator {node.op_type}; "
                f"supported are {', '.join(OPERATORS)}"
            )
    weights = {
        tensor.name: numpy_helper.to_array(tensor).astype(np.float64)
        for tensor in model.graph.initializer
    }
    sources = [source for source in model.graph.input if source.name not in weights]
    names = [result.name for result in model.graph.output]
    if len(sources) != 1 or len(names) != 1:
        raise InputError("the model must have one input and one output")
    if output is not None and output not in names:
        raise InputError(f"the model has no output `{output}`; {suggest(output, names)}")
    if not all(np.isfinite(weight).all() for weight in weights.values()):
        raise InputError("a weight is NaN or infinite; export the controller again")
    tensor = sources[0].type.tensor_type
    inputs = int(np.prod([dimension.dim_value or 1 for dimension in tensor.shape.dim]))
    precision = helper.tensor_dtype_to_np_dtype(tensor.elem_type)
    layers = _chain(model.graph, sources[0].name, inputs, weights)
    try:
        run = runner(model, names[0], precision)
    except Exception:  # onnxruntime's errors share no base class
        run = runner(rebuild(inputs, layers, precision), "y", precision)
    network = Network(inputs, layers, precision, run)
    for point in np.random.default_rng(0).normal(size=(8, inputs)):
        if outside(run(point), interval_range(network.packed, point_box(point))).any():
            raise InputError("onnxruntime computes something else than the graph that was read")
    return network


def _chain(
    graph: onnx.GraphProto, value: str, size: int, weights: dict[str, Array]
) -> tuple[Layer, ...]:
    layers: list[Layer] = []
    start = 0
    for node in graph.node:
        constants = [weights[name] for name in node.input[1:] if name in weights]
        if node.input[0] != value or len(constants) != len(node.input) - 1:
            raise InputError(f"node `{node.name}` ({node.op_type}) is not part of one chain")
        value = node.output[0]
        if node.op_type in ("Flatten", "Identity"):
            continue
        is_open = bool(layers) and layers[-1].activation == IDENTITY
        layer = _layer(node, constants, size, start)
        if is_open and node.op_type == "Relu":
            layers[-1] = replace(layers[-1], activation=RELU)
        elif is_open and node.op_type == "Add" and not layers[-1].bias.any():
            layers[-1] = replace(layers[-1], bias=layer.bias)
        else:
            layers.append(layer)
            start, size = start + size, len(layer.bias)
    if not layers or value != graph.output[0].name:
        raise InputError("the model's output is not the end of a chain of dense layers")
    return tuple(layers)


def _layer(node: onnx.NodeProto, constants: list[Array], size: int, start: int) -> Layer:
    settings = {item.name: helper.get_attribute_value(item) for item in node.attribute}
    if node.op_type == "Relu":
        return Layer(np.eye(size), np.zeros(size), start, RELU)
    if node.op_type in ("Add", "Sub"):
        matrix, bias = np.eye(size), constants[0] * (1.0 if node.op_type == "Add" else -1.0)
    else:
        matrix = constants[0] if settings.get("transB") else constants[0].T
        bias = constants[1] if len(constants) > 1 else np.zeros(1)
    scaled = settings.get("alpha", 1.0) != 1.0 or settings.get("beta", 1.0) != 1.0
    if scaled or matrix.shape[1:] != (size,) or bias.size not in (1, len(matrix)):
        raise InputError(f"node `{node.name}` ({node.op_type}) is not a plain dense layer")
    return Layer(np.ascontiguousarray(matrix), np.resize(bias, len(matrix)), start)
