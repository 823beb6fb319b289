"""Fits a small dense network to samples of a control law, and exports it as ONNX."""

import itertools
from pathlib import Path

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper
from scipy.optimize import minimize

Array = NDArray[np.float64]
Layers = list[tuple[Array, Array]]  # weights (inputs × outputs) and bias


def _unpack(vector: Array, sizes: list[int]) -> Layers:
    layers, start = [], 0
    for inputs, outputs in itertools.pairwise(sizes):
        block = vector[start : start + (inputs + 1) * outputs].reshape(inputs + 1, outputs)
        layers.append((block[:-1], block[-1]))
        start += block.size
    return layers


def _loss(
    vector: Array, sizes: list[int], inputs: Array, targets: Array, activation: str
) -> tuple[float, Array]:
    """Return the mean squared error plus a little weight decay, and its gradient."""
    layers, values = _unpack(vector, sizes), [inputs]
    for weights, bias in layers[:-1]:
        before = values[-1] @ weights + bias
        values.append(np.tanh(before) if activation == "Tanh" else np.maximum(before, 0.0))
    error = values[-1] @ layers[-1][0] + layers[-1][1] - targets
    slope, gradients = 2 * error / len(inputs), []
    for (weights, _), value in zip(layers[::-1], values[::-1], strict=True):
        gradients.append(np.vstack([value.T @ slope, slope.sum(axis=0)]).ravel())
        slope = (slope @ weights.T) * (1 - value**2 if activation == "Tanh" else value > 0)
    decay = 1e-5
    loss = np.sum(error**2) / len(inputs) + decay * vector @ vector
    return float(loss), np.concatenate(gradients[::-1]) + 2 * decay * vector


def fit(inputs: Array, targets: Array, hidden: list[int], activation: str, seed: int) -> Layers:
    """Train on standardised inputs, then fold the standardisation into the first layer."""
    random, sizes = np.random.default_rng(seed), [inputs.shape[1], *hidden, targets.shape[1]]
    mean, spread = inputs.mean(axis=0), inputs.std(axis=0)
    start = np.concatenate(
        [random.normal(0, (2 / a) ** 0.5, (a + 1) * b) for a, b in itertools.pairwise(sizes)]
    )
    problem = (sizes, (inputs - mean) / spread, targets, activation)
    best = minimize(_loss, start, problem, "L-BFGS-B", jac=True, options={"maxiter": 2000})
    print(f"root of the loss: {best.fun**0.5:.4f}")
    (weights, bias), *rest = _unpack(best.x, sizes)
    return [(weights / spread[:, None], bias - (mean / spread) @ weights), *rest]


def export(layers: Layers, activation: str, path: Path) -> None:
    """Write the network in float32."""
    nodes, tensors, value = [], [], "observation"
    for index, (weights, bias) in enumerate(layers):
        tensors.append(numpy_helper.from_array(weights.astype(np.float32), f"weights{index}"))
        tensors.append(numpy_helper.from_array(bias.astype(np.float32), f"bias{index}"))
        result = "command" if index == len(layers) - 1 else f"dense{index}"
        nodes.append(helper.make_node("Gemm", [value, f"weights{index}", f"bias{index}"], [result]))
        if result != "command":
            nodes.append(helper.make_node(activation, [result], [value := f"hidden{index}"]))
    ends = [
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, size])
        for name, size in (("observation", len(layers[0][0])), ("command", len(layers[-1][1])))
    ]
    graph = helper.make_graph(nodes, path.stem, ends[:1], ends[1:], tensors)
    onnx.save(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=7), path
    )
