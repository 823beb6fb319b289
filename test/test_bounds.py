"""Bounds on networks."""

import itertools
import json

import numpy as np
import pytest
from scipy.optimize import linprog
from support import nnmon, points_in, random_layers, write_network

from nnmon_ros import load_network, output_range
from public_data import public

METHODS = [
    ("interval", "scip"),
    ("linear", "scip"),
    ("milp", "scip"),
    ("milp", "cp_sat"),
    ("split", "scip"),
]


def enumerated_range(layers, lower, upper):
    """The range of a one-output network, and its regions: an LP per activation pattern."""
    ends, hidden = [], [len(bias) for _, bias in layers[:-1]]
    for pattern in itertools.product(*(itertools.product([0, 1], repeat=n) for n in hidden)):
        affine, sides = np.eye(len(lower), len(lower) + 1), []
        for (weights, bias), active in zip(layers, [*pattern, [1]], strict=True):
            affine = weights @ affine + np.outer(bias, np.eye(len(lower) + 1)[-1])
            sides.append(affine * (1 - 2 * np.array(active))[:, None])
            affine = affine * np.array(active)[:, None]
        rows, box = np.vstack(sides[:-1]), np.stack([lower, upper], axis=1)
        for sign in (1, -1):
            found = linprog(sign * affine[0, :-1], rows[:, :-1], -rows[:, -1], bounds=box)
            if not found.success:
                break
            ends.append(sign * found.fun + affine[0, -1])
    return min(ends), max(ends), len(ends) // 2


@pytest.mark.parametrize("seed", range(3))
def test_both_solvers_reach_the_exact_range(tmp_path, seed):
    layers = random_layers(np.random.default_rng(seed), [2, 4, 3, 1])
    network = load_network(write_network(tmp_path / "n.onnx", layers))
    lower, upper = [-2.0, -2.0], [2.0, 2.0]
    low, high, regions = enumerated_range(layers, lower, upper)
    assert regions >= 8
    for solver in ("scip", "cp_sat"):
        bounds = output_range(network, lower, upper, "milp", solver=solver)
        assert bounds.exact
        assert low - 1e-4 < bounds.lower[0] <= low and high <= bounds.upper[0] < high + 1e-4
    loose = output_range(network, lower, upper, "linear")
    assert loose.upper[0] - loose.lower[0] > 1.02 * (high - low)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(8))
def test_bounds_contain_what_the_runtime_computes(tmp_path, seed, dtype):
    random = np.random.default_rng(seed)
    layers = random_layers(random, [3, 6, 5, 2], scale=10 ** random.uniform(-0.5, 1))
    network = load_network(write_network(tmp_path / "n.onnx", layers, dtype=dtype))
    for width in (0.0, 1e-7, 0.01, 1.0):
        lower = random.normal(size=3) * 3
        upper = lower + width * random.random(3)
        values = np.array([network.run(point) for point in points_in(random, lower, upper, 60)])
        widths = []
        for method, solver in METHODS:
            bounds = output_range(network, lower, upper, method, solver=solver)
            assert (bounds.lower <= values).all() and (values <= bounds.upper).all()
            widths.append(bounds.upper - bounds.lower)
        assert (widths[1] <= widths[0]).all() and (np.array(widths[2:]) <= widths[1]).all()


@pytest.mark.parametrize(("method", "solver"), METHODS)
def test_overflow_gives_unbounded_ends(tmp_path, method, solver):
    layers = random_layers(np.random.default_rng(0), [2, 3, 1])
    network = load_network(write_network(tmp_path / "n.onnx", layers))
    for size in (1e39, np.inf):
        bounds = output_range(network, [-size, 0], [size, 1], method, solver=solver)
        assert (bounds.lower[0], bounds.upper[0], bounds.exact) == (-np.inf, np.inf, False)


def test_at_its_deadline_milp_falls_back_on_linear(tmp_path):
    layers = random_layers(np.random.default_rng(0), [3, 12, 12, 1])
    network = load_network(write_network(tmp_path / "n.onnx", layers))
    box = [-2, -2, -2], [2, 2, 2]
    late, linear = output_range(network, *box, "milp", 0.0), output_range(network, *box, "linear")
    assert (late.lower, late.upper, late.exact) == (linear.lower, linear.upper, False)


def test_known_values_of_a_file_that_onnxruntime_refuses(capsys):
    model = public("networks/acc_5_20.onnx")
    for point, value in (("30,1.4,30,90,2", -0.32266372), ("30,1.4,20,40,0", 0.03414575)):
        assert nnmon("bounds", model, f"--lower={point}", f"--upper={point}", "--json") == 0
        result = json.loads(capsys.readouterr().out)
        assert result["exact"] and result["seconds"] >= 0
        assert result["lower"][0] <= value <= result["upper"][0]
        assert result["upper"][0] - result["lower"][0] < 1e-3  # float32 rounding, on inputs to 90
        computed = load_network(model).run(np.array(point.split(","), float))
        assert computed == pytest.approx(value, abs=2e-6)
