"""The baseline: the paper's MILP as printed, on SCIP or HiGHS with their default settings.

Every ReLU gets a binary and big-M values from interval arithmetic. The model is built once per
box and solved twice per output. Nothing is rounded outward.
"""

import time
from dataclasses import dataclass, field

import numpy as np
from ortools.linear_solver import pywraplp
from scipy import optimize, sparse

from nnmon_ros.network.activations import RELU
from nnmon_ros.network.graph import Network
from nnmon_ros.sets.interval import INF, Array, make_box


@dataclass
class Model:
    """Variables with ranges, some of them binary, and rows low ≤ Σ coefficient·variable ≤ high."""

    ranges: list[tuple[float, float]] = field(default_factory=list)
    binaries: list[int] = field(default_factory=list)
    rows: list[tuple[float, dict[int, float], float]] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)

    def variable(self, low: float, high: float) -> int:
        """Add a variable, and return its index."""
        self.ranges.append((low, high))
        return len(self.ranges) - 1

    def relu(self, before: int, low: float, high: float) -> int:
        """Add z with z ≥ ẑ, z ≥ 0, z ≤ σû, z ≤ ẑ − (1 − σ)l̂ and σ ∈ {0, 1}."""
        after, active = self.variable(0.0, INF), self.variable(0.0, 1.0)
        self.binaries.append(active)
        self.rows.append((0.0, {after: 1.0, before: -1.0}, INF))
        self.rows.append((-INF, {after: 1.0, active: -high}, 0.0))
        self.rows.append((-INF, {after: 1.0, before: -1.0, active: -low}, -low))
        return after


def formulate(network: Network, box: Array) -> Model:
    """Write the network on a box as the paper does."""
    model, ranges = Model(), box
    values = [model.variable(low, high) for low, high in box.tolist()]
    for layer in network.layers:
        columns = slice(layer.start, layer.start + layer.weights.shape[1])
        source, plus, minus = ranges[columns], layer.dense.clip(0), layer.dense.clip(None, 0)
        before = plus @ source + minus @ source[:, ::-1] + layer.bias[:, None]
        sources = values[columns]
        for weights, bias, (low, high) in zip(
            layer.dense.tolist(), layer.bias.tolist(), before.tolist(), strict=True
        ):
            value = model.variable(-INF, INF)
            terms = {index: -w for index, w in zip(sources, weights, strict=True) if w}
            model.rows.append((bias, {value: 1.0, **terms}, bias))
            values.append(model.relu(value, low, high) if layer.activation == RELU else value)
        ranges = np.vstack([ranges, before.clip(0) if layer.activation == RELU else before])
    model.outputs = values[-network.outputs :]
    return model


def _scip(model: Model, stop: float) -> list[float]:
    solver = pywraplp.Solver.CreateSolver("SCIP")
    variables = [solver.NumVar(low, high, "") for low, high in model.ranges]
    for index in model.binaries:
        variables[index].SetInteger(True)
    for low, terms, high in model.rows:
        row = solver.Constraint(low, high)
        for index, coefficient in terms.items():
            row.SetCoefficient(variables[index], coefficient)
    ends = []
    for output in model.outputs:
        for sign in (1.0, -1.0):
            left = stop - time.monotonic()
            solver.Minimize(sign * variables[output])
            solver.SetTimeLimit(max(1, round(1000 * min(left, 1e6))))
            solved = left > 0 and solver.Solve() == solver.OPTIMAL
            ends.append(sign * (solver.Objective().BestBound() if solved else -INF))
    return ends


def _highs(model: Model, stop: float) -> list[float]:
    size = len(model.ranges)
    entries = [(c, i, j) for i, row in enumerate(model.rows) for j, c in row[1].items()]
    coefficients, rows, columns = zip(*entries, strict=True)
    matrix = sparse.csr_matrix((coefficients, (rows, columns)), (len(model.rows), size))
    lows, _, highs = zip(*model.rows, strict=True)
    problem = {
        "constraints": optimize.LinearConstraint(matrix, lows, highs),
        "integrality": np.isin(np.arange(size), model.binaries),
        "bounds": optimize.Bounds(*make_box(model.ranges).T),
    }
    ends = []
    for output in model.outputs:
        for sign in (1.0, -1.0):
            end, left = -INF, stop - time.monotonic()
            if left > 0:
                objective = sign * (np.arange(size) == output)
                found = optimize.milp(objective, **problem, options={"time_limit": min(left, 1e6)})
                end = found.fun if found.status == 0 else -INF
            ends.append(sign * end)
    return ends


def literal_range(network: Network, box: Array, solver: str = "scip", limit: float = INF) -> Array:
    """Return the outputs' box. An end that was not solved within `limit` seconds is infinite."""
    stop = time.monotonic() + limit
    ends = {"scip": _scip, "highs": _highs}[solver](formulate(network, box), stop)
    return np.array(ends).reshape(-1, 2)
