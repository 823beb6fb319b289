"""Loads a policy from an ONNX file, to be run and bounded, or only to be run."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx

from nnmon_ros.errors import InputError, located
from nnmon_ros.network.graph import Network, forward
from nnmon_ros.network.onnx import limits
from nnmon_ros.network.onnx.file import TensorReader, read_model
from nnmon_ros.network.onnx.graph import Graph
from nnmon_ros.network.onnx.part import Part
from nnmon_ros.network.onnx.reading import SUPPORTED, Reading
from nnmon_ros.network.onnx.reference import reference_runner
from nnmon_ros.network.relax.first import FirstPass
from nnmon_ros.network.runtime import Runner, rebuilt_runner
from nnmon_ros.sets.interval import INF, Array, point_box

_SIZES = (0.0, 0.1, 0.1, 1.0, 1.0, 1.0, 10.0, 100.0)  # of the inputs that a model is tried on


def load_network(
    path: str | os.PathLike[str],
    output: str | None = None,
    sha256: str | None = None,
    *,
    weights_sha256: str | None = None,
    memory: Mapping[str, str] | None = None,
    run_only: bool = False,
) -> Network:
    """Read the part of an ONNX file that computes `output`, the action.

    By default that is the only output which is a deterministic function of the input, and is no
    memory. The inputs that it depends on are flattened and joined, in the file's order.

    `memory` maps an input of the graph to the output that is its value in the next step. These
    inputs follow the ordinary ones, in the file's order, and their outputs follow the action in
    that same order: the last `Network.memory` outputs are the next step's last inputs. The network
    itself keeps no state.

    With `run_only`, any deterministic graph that onnxruntime runs is taken, and the result has no
    bounds. Its inputs and outputs may then be integers too.
    """
    with located(path), np.errstate(all="ignore"):
        model, tensors = read_model(Path(path), sha256), TensorReader(Path(path))
        unpinned = tensors.pin(model, weights_sha256)
        part = Part(model, Graph(model.graph), output, memory or {}, tensors)
        network = _runnable(part) if run_only else _boundable(part)
    if sha256 is None or not unpinned:
        return network
    warning = (
        f"`controller.sha256` does not cover the weights in `{unpinned[0]}`; "
        "pin them with `controller.weights_sha256`"
    )
    return replace(network, warnings=(warning,))


def _boundable(part: Part) -> Network:
    part.graph.check(part.outputs, SUPPORTED)
    reading = Reading(part)
    results, builder = reading.run(), reading.builder
    memory = part.memory_size([len(result.bias) for result in results])
    layers, largest = builder.finish(results)
    model, witness = part.model(), None
    try:
        run = Runner(model, part.feeds, part.outputs)
    except Exception:  # onnxruntime's errors share no base class
        run = rebuilt_runner(builder.inputs, layers, builder.precision)
        witness = reference_runner(model, part.feeds, part.outputs)
    network = Network(builder.inputs, layers, builder.precision, run, largest, memory)
    _compare(network, run, "onnxruntime")
    if witness:
        _compare(network, witness, "onnx.reference")
    return network


def _runnable(part: Part) -> Network:
    model = part.model()
    _check_sizes(model)
    try:
        run = Runner(model, part.feeds, part.outputs)
    except InputError:
        raise
    except Exception as error:  # onnxruntime's errors share no base class
        try:
            return replace(_boundable(part), layers=())
        except InputError:
            raise InputError(f"onnxruntime cannot run the model: {error}") from None
    memory, random = part.memory_size(run.sizes), np.random.default_rng(0)
    for size in _SIZES:
        point = size * random.normal(size=run.inputs)
        if not np.array_equal(run(point), run(point), equal_nan=True):
            raise InputError("two runs on one input differ; export the deterministic policy")
    return Network(run.inputs, (), run.precision, run, memory=memory)


def _check_sizes(model: onnx.ModelProto) -> None:
    """Refuse tensors that are known to be vast before the runtime takes their memory."""
    try:
        graph = onnx.shape_inference.infer_shapes(model, data_prop=False).graph
    except Exception:  # onnxruntime will say what is wrong
        return
    shapes = [item.type.tensor_type.shape.dim for item in (*graph.value_info, *graph.output)]
    total = sum(
        np.prod([max(size.dim_value, 1.0) for size in shape], dtype=float) for shape in shapes
    )
    limits.require(int(min(total, 1e18)), limits.WORK, "numbers in intermediate tensors")


def _compare(network: Network, run: Callable[[Array], Array], name: str) -> None:
    """Hold what was read against a runtime, on inputs of several sizes."""
    random = np.random.default_rng(0)
    for size in _SIZES:
        point = size * random.normal(size=network.inputs)
        values = run(point)
        if values.size == network.outputs:
            if np.allclose(values, forward(network.layers, point), rtol=1e-4, atol=1e-5):
                continue  # which spares a program that needs no bounds their compiling
            low, high = FirstPass(network).linear(point_box(point))[0].T
            if (((low <= values) & (values <= high)) | (high == INF)).all():
                continue
        raise InputError(
            f"{name} computes something else than the graph that was read, so no bound "
            "would hold; export the model with another opset"
        )
