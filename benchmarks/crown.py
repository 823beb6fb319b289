"""Bounds from auto_LiRPA's CROWN, on one thread, for networks that are a chain of layers."""

import importlib.util
import time
import warnings
from typing import Any

import numpy as np

from nnmon_ros.network import Network, activations
from nnmon_ros.sets.interval import Array

# auto_LiRPA has no ELU.
MODULES = {
    activations.IDENTITY: "Identity",
    activations.RELU: "ReLU",
    activations.TANH: "Tanh",
    activations.SIGMOID: "Sigmoid",
    activations.SWISH: "SiLU",
}


def installed() -> bool:
    """Say whether `auto_LiRPA` and `torch` are there."""
    return all(importlib.util.find_spec(name) for name in ("torch", "auto_LiRPA"))


def reads(network: Network) -> bool:
    """Say whether each layer reads just the one before, through an activation that CROWN has."""
    start, width = 0, network.inputs
    for layer in network.layers:
        if (layer.start, layer.weights.shape[1]) != (start, width):
            return False
        start, width = start + width, len(layer.bias)
    return all(layer.activation in MODULES for layer in network.layers)


def crown_ranges(network: Network, boxes: list[Array]) -> tuple[list[Array], list[float]]:
    """Return each box's bounds and seconds. The graph is traced and run once beforehand."""
    torch: Any = importlib.import_module("torch")
    torch.set_num_threads(1)
    modules = []
    for layer in network.layers:
        linear = torch.nn.Linear(*layer.weights.shape[::-1])
        linear.weight.data, linear.bias.data = (
            torch.tensor(part, dtype=torch.float32) for part in (layer.dense, layer.bias)
        )
        modules += [linear, getattr(torch.nn, MODULES[layer.activation])()]
    answers, seconds = [], []
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        lirpa: Any = importlib.import_module("auto_LiRPA")
        model = lirpa.BoundedModule(torch.nn.Sequential(*modules), torch.zeros(1, network.inputs))
        for box in [boxes[0], *boxes]:
            lower, upper = torch.tensor(box.T[:, None], dtype=torch.float32)
            region = lirpa.PerturbationLpNorm(norm=np.inf, x_L=lower, x_U=upper)
            given = lirpa.BoundedTensor((lower + upper) / 2, region)
            started = time.thread_time()
            ends = model.compute_bounds(x=(given,), method="CROWN")
            seconds.append(time.thread_time() - started)
            answers.append(torch.cat(ends).numpy().T.astype(float))
    return answers[1:], seconds[1:]
