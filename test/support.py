"""Small networks, configurations and runs that the tests make for themselves."""

import csv
import itertools
from fractions import Fraction
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper

from nnmon_ros.cli import main
from nnmon_ros.monitor import Session
from nnmon_ros.offline.replay import replay, simulated_messages
from nnmon_ros.simulation.run import Scenario

ROOT = Path(__file__).parent.parent
ACC = ROOT / "config" / "acc.yaml"
LEAD = {"lead_command": "sin(0.3*t)"}


def random_layers(random, sizes, scale=1.0):
    return [
        (random.normal(0, scale / a**0.5, (b, a)), random.normal(0, 0.3 * scale, b))
        for a, b in itertools.pairwise(sizes)
    ]


def write_network(path, layers, activation="Relu", dtype=np.float32):
    """Write (weights, bias) pairs as a chain of Gemm nodes."""
    nodes, tensors, value = [], [], "x"
    for k, (weights, bias) in enumerate(layers):
        tensors.append(numpy_helper.from_array(np.asarray(weights, dtype), f"w{k}"))
        tensors.append(numpy_helper.from_array(np.asarray(bias, dtype), f"b{k}"))
        nodes.append(helper.make_node("Gemm", [value, f"w{k}", f"b{k}"], [f"p{k}"], transB=1))
        value = f"p{k}"
        if k < len(layers) - 1:
            nodes.append(helper.make_node(activation, [value], [value := f"z{k}"], f"act{k}"))
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    source = helper.make_tensor_value_info("x", kind, [1, len(layers[0][0][0])])
    result = helper.make_tensor_value_info(value, kind, [1, len(layers[-1][1])])
    graph = helper.make_graph(nodes, "test", [source], [result], tensors)
    opsets = [helper.make_opsetid("", 17)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=8), path)
    return path


def points_in(random, lower, upper, count):
    """Return random points of a box, half of them corners."""
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    inside = np.clip(random.uniform(lower, upper, (count // 2, len(lower))), lower, upper)
    return np.vstack([inside, np.where(random.random(inside.shape) < 0.5, lower, upper)])


def contains(ends, value):
    """Compare in exact arithmetic."""
    low, high = (float(end) for end in ends)
    value = value if isinstance(value, Fraction) else float(value)
    return low <= value <= high


def simulated_run(config, duration, **scenario):
    """Return (report, true state) for each cycle."""
    messages = simulated_messages(config, Scenario(**scenario), duration)
    return list(replay(Session(config), messages))


def nnmon(*arguments):
    return main([str(argument) for argument in arguments])


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
