"""Bounds on networks with many weights, with norms, and with products."""

import numpy as np
import onnx
import pytest
from onnx_models import NORMS, Writer
from support import points_in
from test_onnx_reader import runtimes
from test_relaxation import random_network

from nnmon_ros import InputError, load_network, output_range
from nnmon_ros.network import RangeFinder, activations
from nnmon_ros.network.graph import Layer, Network, forward
from nnmon_ros.network.relax.relaxation import image
from nnmon_ros.sets.zonotope import from_box


def extreme_corners(network, centre, radius):
    """The corners that the slopes at the centre favour: where a bound is nearest to being wrong."""
    steps = 1e-6 * np.eye(len(centre))
    slopes = [forward(network.layers, centre + step) for step in steps]
    signs = np.sign(slopes - forward(network.layers, centre)).T
    return centre + radius * np.vstack([signs, -signs])


def check(network, runs, radii, seed=0):
    """Return the widths of `linear` over the spread of the runs."""
    random, found = np.random.default_rng(seed), []
    for radius in radii:
        centre = random.normal(size=network.inputs)
        box = np.c_[centre - radius, centre + radius]
        points = np.r_[points_in(random, *box.T, 8), extreme_corners(network, centre, radius)]
        values = np.array([[run(point) for point in points] for run in runs])
        methods = ("interval", "linear", "split")
        ends = [RangeFinder(network, method, budget=5e7).find(box)[0] for method in methods]
        hull, rows, spill = image(network.packed, box, from_box(box))
        for bounds in (*ends, hull):
            assert (bounds[:, 0] <= values).all() and (values <= bounds[:, 1]).all()
        if radius:
            symbols = np.c_[np.ones(len(points)), (points - centre) / radius]
            assert (abs(values - symbols @ rows.T) <= spill + 1e-9).all()
        assert (np.diff(ends[2]) <= np.diff(ends[1])).all()
        found.append(
            np.diff(ends[1]).mean() / (np.ptp(values, axis=(0, 1)).mean() + 1e-12 if radius else 1)
        )
    return found


@pytest.mark.parametrize("width", [6, 72])
@pytest.mark.parametrize("name", NORMS)
def test_norms(tmp_path, name, width):
    if name == "rms_norm" and onnx.defs.onnx_opset_version() < 23:
        pytest.skip("this release of onnx has no RMSNormalization")
    g = Writer()
    x = g.Elu(NORMS[name](g, g.linear(g.input([1, 5]), 5, width), width))
    output = g.linear(NORMS[name](g, g.linear(x, width, width), width), width, 2)
    path = g.save(tmp_path, output)
    network, runs = load_network(path), runtimes(path, output)
    point, small, *_ = check(network, runs, (0.0, 1e-3, 0.03, 1.0))
    assert len(runs) == 2 and point < 5e-3 and small < 3


@pytest.mark.parametrize("name", ["layer_norm", "torch_layer_norm"])
@pytest.mark.parametrize("offset", [0.0, 3.0, 30.0, 1234.0])
def test_a_variance_from_the_mean_square_is_covered(tmp_path, name, offset):
    """Some releases of onnxruntime compute it so, and lose its digits or give NaN."""
    g, point = Writer(), (offset + np.random.default_rng(0).normal(size=128)).astype("f4")
    path = g.save(tmp_path, output := NORMS[name](g, g.input([1, 128]), 128))
    gain, shift = (np.frombuffer(tensor.raw_data, "f4") for tensor in g.weights[-2:])
    mean = np.cumsum(point)[-1] / np.float32(128)
    variance = np.cumsum(point * point)[-1] / np.float32(128) - mean * mean
    values = [(point - mean) / np.sqrt(variance + np.float32(1e-5)) * gain + shift]
    values += [run(point) for run in runtimes(path, output)]
    bounds = output_range(load_network(path), point, point)
    assert (bounds.lower <= values).all() and (values <= bounds.upper).all()
    assert np.isfinite(bounds.upper).all() == (offset < 1000)


@pytest.mark.parametrize("seed", range(12))
def test_two_lines_and_tuned_slopes_contain_the_extremes(seed):
    random = np.random.default_rng(seed)
    kinds = [1, 1, 1, 0] if seed % 2 else [*random.integers(1, 13, size=3), seed % 3]
    sizes = [6, 260, 200, 30, 3] if seed < 6 else [4, 90, 60, 17, 9]
    network = random_network(random, sizes, kinds, (np.float32, np.float64)[seed % 4 == 1])
    _, small, *_ = check(network, [network.run], (0.0, 3e-3, 0.05, 1.0), seed)
    assert small < 1.5


def test_split_spends_its_time_on_the_slopes_of_a_wide_network():
    network = random_network(np.random.default_rng(0), [30, 300, 200, 100, 4], [1, 1, 1, 0])
    box = np.array([[0.15, 0.25]] * 30)
    linear, split = (RangeFinder(network, m).find(box)[0] for m in ("linear", "split"))
    assert np.diff(split).mean() < 0.99 * np.diff(linear).mean()


@pytest.mark.parametrize("dead", [0, 4000])
def test_the_worst_order_of_a_sum_is_covered_and_nearly_attained(tmp_path, dead):
    """After 1, every small term is rounded away, and only then does −1 come."""
    terms = np.r_[1.0, np.full(4200 - dead, 2.0**-24), np.full(dead, -1.0), 1.0].astype("f4")
    signs = np.r_[np.ones(len(terms) - 1), -1.0].astype("f4")
    g = Writer()
    network = load_network(
        g.save(tmp_path, g.MatMul(g.Relu(g.input([len(terms)])), signs[:, None]))
    )
    bounds, worst = output_range(network, terms, terms), np.cumsum(signs * np.maximum(terms, 0))[-1]
    assert bounds.lower[0] <= worst == 0.0 < bounds.lower[0] + 0.1 * (4200 - dead) * 2.0**-24


def test_a_product_is_searched_to_its_exact_range(tmp_path):
    g = Writer()
    x, y = g.Split(g.input([2]), outputs=2)
    network = load_network(g.save(tmp_path, g.Mul(g.Sub(1.0, x), g.Mul(x, g.Cos(y)))))
    bounds = output_range(network, [0, -1], [1.5, 0.5], deadline=20)
    assert bounds.exact and [*bounds.lower, *bounds.upper] == pytest.approx([-0.75, 0.25], abs=2e-4)


@pytest.mark.parametrize("width", [1, 5000])
@pytest.mark.parametrize(
    ("operator", "low", "high"), [("Exp", 0, 89), ("Sqrt", -1, 1), ("Reciprocal", -1, 1)]
)
def test_where_the_runtime_may_give_nan_nothing_is_known(tmp_path, operator, low, high, width):
    g = Writer()
    x = g.MatMul(g.input([1]), np.ones((1, width)))
    network = load_network(g.save(tmp_path, g.Tanh(g.Mul(getattr(g, operator)(x), 0.0))))
    for method in ("interval", "linear", "split"):
        assert (output_range(network, [low], [high], method).upper == np.inf).all()
        assert (output_range(network, [1], [2], method, 0.0).upper < 1e-3).all()


def test_the_most_inputs_with_a_normaliser_a_clip_and_a_long_memory(tmp_path):
    g = Writer()
    x = g.Concat(g.input([1, 4096]), past := g.input([1, 4096], "past"), axis=1)
    after = g.Slice(x, [48], [4144], [1])
    x = g.Clip(g.Div(g.Sub(x, 20 + g.normal(8192)), 20 * g.positive(8192)), -100.0, 100.0)
    path = g.save(tmp_path, g.linear(g.Relu(g.linear(x, 8192, 16)), 16, 2), after)
    network = load_network(path, memory={past: after})
    point = np.random.default_rng(0).normal(size=8192)
    bounds, values = output_range(network, point, point), network.run(point)
    assert (bounds.lower <= values).all() and (values <= bounds.upper).all() and len(values) == 4098
    assert (bounds.upper - bounds.lower).max() < 0.2
    with pytest.raises(InputError, match="too large for the look-ahead"):
        _ = network.packed


def test_weights_past_single_precision_cost_only_width():
    weights = [1e45 * np.eye(70) + 1, np.full((70, 70), 1e-50), np.ones((1, 70))]
    kinds = activations.RELU, activations.TANH, activations.IDENTITY
    layers = tuple(Layer(w, np.zeros(len(w)), 70 * k, kinds[k]) for k, w in enumerate(weights))
    network = Network(70, layers, np.dtype(float), lambda point: forward(layers, point))
    assert np.isfinite(check(network, [network.run], (1e-3, 1.0))).all()
