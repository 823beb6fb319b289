"""Ranges from Marabou, which answers only whether an output can pass a level.

Each end starts from the best of some sampled points. The first question is whether that is the end
already; after a counterexample the step grows, and after a proof the level is bisected.
"""

import importlib.util
import multiprocessing
import os
import time
import warnings
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from nnmon_ros.network.activations import RELU
from nnmon_ros.network.exact.reduced import EXACT
from nnmon_ros.network.graph import Layer
from nnmon_ros.sets.interval import INF, Array, unbounded_box

Layers = tuple[Layer, ...]


def installed() -> bool:
    """Say whether `maraboupy` is there."""
    return importlib.util.find_spec("maraboupy") is not None


def _query(core: Any, layers: Layers, box: Array) -> tuple[Any, list[int]]:
    """Return the network on a box, and the variables of its outputs."""
    query, values, count = core.InputQuery(), list(range(len(box))), len(box)
    sizes = [len(layer.bias) * (1 + (layer.activation == RELU)) for layer in layers]
    query.setNumberOfVariables(count + sum(sizes))
    for index, (low, high) in enumerate(box.tolist()):
        query.markInputVariable(index, index)
        query.setLowerBound(index, low)
        query.setUpperBound(index, high)
    for layer in layers:
        sources = values[layer.start : layer.start + layer.weights.shape[1]]
        for weights, bias in zip(layer.dense.tolist(), layer.bias.tolist(), strict=True):
            equation = core.Equation()
            for source, weight in zip(sources, weights, strict=True):
                if weight:
                    equation.addAddend(weight, source)
            equation.addAddend(-1.0, count)
            equation.setScalar(-bias)
            query.addEquation(equation)
            if layer.activation == RELU:
                core.addReluConstraint(query, count, count + 1)
                count += 1
                query.setLowerBound(count, 0.0)
            values.append(count)
            count += 1
    outputs = values[-len(layers[-1].bias) :]
    for index, variable in enumerate(outputs):
        query.markOutputVariable(variable, index)
    return query, outputs


def _samples(layers: Layers, box: Array) -> Array:
    """Return the outputs at some corners and inner points, a column each."""
    shares = np.random.default_rng(0).uniform(-1, 2, (len(box), 256)).clip(0, 1)
    values: Array = box[:, :1] + shares * (box[:, 1:] - box[:, :1])
    for layer in layers:
        result = layer.dense @ values[layer.start :][: layer.weights.shape[1]]
        result += layer.bias[:, None]
        values = np.vstack([values, result.clip(0) if layer.activation == RELU else result])
    return values[-len(layers[-1].bias) :]


def _highest(
    marabou: Any, layers: Layers, box: Array, output: int, sign: int, best: float
) -> float:
    bound, growth = INF, 1.0
    while bound - best > 1.001 * (gap := EXACT * max(1.0, abs(best))):
        level = best + max(gap, min(gap * growth, (bound - best) / 2))
        query, outputs = _query(marabou.MarabouCore, layers, box)
        (query.setLowerBound if sign > 0 else query.setUpperBound)(outputs[output], sign * level)
        options = marabou.createOptions(verbosity=0)
        verdict, values, _ = marabou.MarabouCore.solve(query, options, "")
        if verdict == "sat":
            best, growth = max(level, sign * values[outputs[output]]), growth * 4
        elif verdict == "unsat":
            bound = level
        else:
            return INF
    return bound


def _serve(connection: Connection) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    warnings.simplefilter("ignore")  # about readers for other formats
    marabou = importlib.import_module("maraboupy.Marabou")
    connection.send(None)
    while True:
        layers, box = connection.recv()
        started, samples = time.perf_counter(), _samples(layers, box)
        ends = [
            [sign * _highest(marabou, layers, box, i, sign, max(sign * row)) for sign in (-1, 1)]
            for i, row in enumerate(samples)
        ]
        connection.send((np.array(ends), time.perf_counter() - started))


def marabou_ranges(
    layers: Layers, boxes: list[Array], limit: float
) -> tuple[list[Array], list[float]]:
    """Return each box's range and seconds. A box that is late or crashes it is left unbounded."""
    context, worker = multiprocessing.get_context("spawn"), None
    results, seconds = [], []
    for box in boxes:
        if worker is None:
            ours, theirs = context.Pipe()
            worker = context.Process(target=_serve, args=(theirs,), daemon=True)
            worker.start()
            theirs.close()
            ours.recv()
        ours.send((layers, box))
        try:
            answer = ours.recv() if ours.poll(limit) else None
        except EOFError:
            answer = None
        if answer is None or box is boxes[-1]:
            worker.kill()
            worker.join()
            worker = None
        results.append(answer[0] if answer else unbounded_box(len(layers[-1].bias)))
        seconds.append(answer[1] if answer else limit)
    return results, seconds
