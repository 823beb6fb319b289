"""A second opinion on a file that onnxruntime refuses, from ONNX's own evaluator."""

import math
from collections.abc import Callable

import numpy as np
import onnx
from onnx import helper

from nnmon_ros.errors import InputError
from nnmon_ros.network.runtime import Feed
from nnmon_ros.sets.interval import Array


def reference_runner(
    model: onnx.ModelProto, feeds: list[Feed], outputs: list[str]
) -> Callable[[Array], Array]:
    """Return the model as a function of one flat input, which raises where it cannot be run."""
    from onnx.reference import ReferenceEvaluator  # slow to import

    _flatten_images(model)

    def run(point: Array) -> Array:
        given, end = {}, 0
        for name, shape, dtype, is_used in feeds:
            size = math.prod(shape)
            values = point[end : (end := end + size)] if is_used else np.zeros(size)
            given[name] = values.astype(dtype).reshape(shape)
        try:
            results = ReferenceEvaluator(model).run(outputs, given)
            return np.concatenate([np.ravel(result) for result in results], dtype=np.float64)
        except Exception as error:  # the evaluator's errors share no base class
            raise InputError(
                "neither onnxruntime nor onnx.reference can run the model, so its reading cannot "
                f"be checked ({error}); export it with another opset"
            ) from None

    return run


def _flatten_images(model: onnx.ModelProto) -> None:
    """MATLAB passes images to Gemm, and means their rows. For a matrix this changes nothing."""
    nodes = []
    for node in model.graph.node:
        if node.op_type == "Gemm":
            rows = f"rows for {node.output[0]}"
            nodes.append(helper.make_node("Flatten", node.input[:1], [rows]))
            node.input[0] = rows
        nodes.append(node)
    graph = model.graph
    graph.CopyFrom(
        helper.make_graph(nodes, graph.name, graph.input, graph.output, graph.initializer)
    )
