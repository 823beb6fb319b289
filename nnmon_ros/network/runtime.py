"""Runs a controller with onnxruntime."""

from collections.abc import Callable

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from nnmon_ros.network.graph import RELU, Layer
from nnmon_ros.sets.interval import Array

Precision = np.dtype[np.floating]


def runner(model: onnx.ModelProto, output: str, precision: Precision) -> Callable[[Array], Array]:
    """Return the model as a function of one flat input."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(
        model.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )
    (source,) = session.get_inputs()
    name, shape = source.name, [size if isinstance(size, int) else 1 for size in source.shape]

    def run(point: Array) -> Array:
        with np.errstate(over="ignore"):
            feed = {name: point.astype(precision).reshape(shape)}
        return np.asarray(session.run([output], feed)[0], dtype=np.float64).ravel()

    return run


def rebuild(inputs: int, layers: tuple[Layer, ...], precision: Precision) -> onnx.ModelProto:
    """Write a chain of layers as a model with the output `y`, for files onnxruntime refuses."""
    nodes, weights, value = [], [], "x"
    for index, layer in enumerate(layers):
        weights.append(numpy_helper.from_array(layer.weights.astype(precision), f"w{index}"))
        weights.append(numpy_helper.from_array(layer.bias.astype(precision), f"b{index}"))
        nodes.append(
            helper.make_node("Gemm", [value, f"w{index}", f"b{index}"], [f"p{index}"], transB=1)
        )
        value = "y" if index == len(layers) - 1 else f"z{index}"
        activation = "Relu" if layer.activation == RELU else "Identity"
        nodes.append(helper.make_node(activation, [f"p{index}"], [value]))
    kind = helper.np_dtype_to_tensor_dtype(precision)
    graph = helper.make_graph(
        nodes,
        "controller",
        [helper.make_tensor_value_info("x", kind, [1, inputs])],
        [helper.make_tensor_value_info("y", kind, [1, len(layers[-1].bias)])],
        weights,
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=7)
