"""Envelopes of the activations, and the passes that are built from them."""

import itertools

import numpy as np
import pytest
from scipy.special import expit, ndtr
from support import points_in

from nnmon_ros import load_network
from nnmon_ros.network import activations
from nnmon_ros.network.graph import Layer, Network, forward
from nnmon_ros.network.relax.envelopes import envelope, sides_of
from nnmon_ros.network.relax.first import FirstPass
from nnmon_ros.network.relax.passes import BANDS
from nnmon_ros.network.relax.relaxation import image
from nnmon_ros.network.runtime import rebuilt_runner
from nnmon_ros.sets.interval import outside, point_box
from nnmon_ros.sets.zonotope import from_box
from public_data import public

FUNCTIONS = {
    activations.IDENTITY: lambda x: x,
    activations.RELU: lambda x: np.maximum(x, 0),
    activations.TANH: np.tanh,
    activations.SIGMOID: expit,
    activations.ELU: lambda x: np.where(x > 0, x, np.expm1(np.minimum(x, 0))),
    activations.SOFTPLUS: lambda x: np.logaddexp(x, 0),
    activations.SWISH: lambda x: x * expit(x),
    activations.GELU: lambda x: x * ndtr(x),
    activations.GELU_TANH: lambda x: (
        x / 2 * (1 + np.tanh((2 / np.pi) ** 0.5 * (x + 0.044715 * x**3)))
    ),
    activations.MISH: lambda x: x * np.tanh(np.logaddexp(x, 0)),
    activations.SOFTSIGN: lambda x: x / (1 + abs(x)),
    activations.SIN: np.sin,
    activations.COS: np.cos,
    activations.EXP: np.exp,
    activations.SQUARE: np.square,
    activations.SQRT: np.sqrt,
    activations.RECIPROCAL: np.reciprocal,
}


def linear_range(network, box):
    return FirstPass(network).linear(box)[0]


def interval_range(network, box):
    return FirstPass(network).intervals(box)


def ranges(random):
    ends = [-1e30, -800, -40, -2.399357280515468, -(2**0.5), -1.2784645, -0.752, -1e-310, 0.0]
    yield from itertools.combinations_with_replacement(sorted(ends + [-x for x in ends]), 2)
    for _ in range(400):
        middle, radius = random.normal(0, 3), 10 ** random.uniform(-7, 2)
        yield middle - radius, middle + radius


@pytest.mark.parametrize("activation", FUNCTIONS)
def test_ranges_and_envelopes_hold_and_are_tight(activation):
    near_zero = np.linspace(-20, 20, 2001)
    for low, high in ranges(np.random.default_rng(activation)):
        if not activations.is_defined(activation, low, high, 1e38):
            continue
        x = np.clip(np.append(np.linspace(low, high, 1001), near_zero), low, high)
        y = FUNCTIONS[activation](x)
        digits = 1e-12 * (1 + abs(x).max() + abs(y).max())
        least, most = activations.value_range(activation, low, high)
        assert least <= y.min() and y.max() <= most
        assert most - least <= 1.001 * np.ptp(y) + digits
        x, y = x.astype(np.longdouble), y.astype(np.longdouble)
        for parallel in (True, False):
            a, b, c, d, band = sides_of(activation, low, high, parallel)
            assert (a * x + b <= y).all() and (y <= c * x + d).all() and (a == c or not parallel)
            assert max((y - a * x - b).max(), (c * x + d - y).max()) <= 2 * band + digits
        slope, middle, band = envelope(activation, low, high)
        rest = y - slope * x - middle
        assert abs(rest).max() <= band
        assert band <= 1.1 * np.ptp(rest) / 2 + 1e-8 * (1 + high - low) + digits


def random_network(random, sizes, kinds, dtype=np.float32):
    """A network whose layers also read some values from before the previous layer."""
    layers, end = [], 0
    for (before, rows), kind in zip(itertools.pairwise(sizes), kinds, strict=True):
        start = int(random.integers(end + 1)) if random.random() < 0.3 else end
        end += before
        weights = random.normal(0, 1.5 / (end - start) ** 0.5, (rows, end - start))
        weights, bias = (
            part.astype(dtype).astype(float) for part in (weights, random.normal(0, 0.3, rows))
        )
        layers.append(Layer(weights, bias, start, int(kind)))
    run = rebuilt_runner(sizes[0], tuple(layers), np.dtype(dtype))
    return Network(sizes[0], tuple(layers), np.dtype(dtype), run)


@pytest.mark.parametrize("seed", range(30))
def test_every_pass_contains_the_runtime(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(1, [12] + [(8, 30, 150)[seed % 3]] * 4).tolist()
    kinds = random.integers(13, size=4) if seed % 2 else [1, 1, 1, seed % 4 // 2]
    network = random_network(random, sizes, kinds)
    net, inputs = network.packed, network.inputs
    for width in (0.0, 1e-320, 1e-6, 1e-3, 0.03, 1.0, 30.0):
        given = random.integers(0, 20)
        zonotope = np.c_[random.normal(size=inputs), width * random.normal(size=(inputs, given))]
        signs = np.c_[np.ones(20), points_in(random, -np.ones(given), np.ones(given), 20)]
        points = signs @ zonotope.T
        box = np.c_[points.min(axis=0), points.max(axis=0)]
        values = np.array([network.run(point) for point in points])
        ends, rows, radii = image(net, box, zonotope)
        assert (abs(values - signs @ rows.T) <= radii).all()
        wide = interval_range(network, box)
        for bounds in (linear_range(network, box), ends):
            assert (bounds[:, 0] <= values).all() and (values <= bounds[:, 1]).all()
        for bounds in [linear_range(network, box)] + [ends] * FirstPass(network).is_small:
            assert (wide[:, 0] <= bounds[:, 0]).all() and (bounds[:, 1] <= wide[:, 1]).all()


def test_a_network_too_wide_for_a_symbol_per_neuron():
    random = np.random.default_rng(0)
    network = random_network(random, [3, 1500, 40, 2], [activations.TANH, activations.RELU, 0])
    box = np.array([[-0.1, 0.1]] * 3)
    zonotope, points = from_box(box), points_in(random, *box.T, 40)
    values = np.array([forward(network.layers, point) for point in points])
    _, rows, radii = image(network.packed, box, zonotope)
    assert (abs(values - np.c_[np.ones(40), points / 0.1] @ rows.T) <= radii).all()
    bounds = linear_range(network, box)
    assert not any(outside(value, bounds).any() for value in values)
    assert (np.diff(bounds) < np.diff(interval_range(network, box)) / 10).all()


def test_image_uses_the_zonotopes_correlations_and_the_box():
    layer = Layer(np.array([[1.0, -1.0]]), np.array([0.5]), 0, activations.RELU)
    net = Network(2, (layer,), np.dtype(np.float64), None).packed
    together = np.array([[0.0, 10.0, 0.1], [0.0, 10.0, 0.0]])
    box, rows, radii = image(net, np.array([[-np.inf, np.inf]] * 2), together)
    assert box[0] == pytest.approx([0.4, 0.6]) and rows[0] == pytest.approx([0.5, 0, 0.1])
    assert radii[0] < 1e-12
    box, _, radii = image(net, np.array([[0.0, 1.0], [0.0, 0.0]]), np.eye(2, 3, 1) * 50)
    assert box[0] == pytest.approx([0.5, 1.5]) and radii[0] < 1e-11


@pytest.mark.parametrize("size", [1e39, np.inf, np.nan])
@pytest.mark.parametrize("width", [4, 100])
def test_overflow_gives_infinite_boxes_and_radii(size, width):
    network = random_network(np.random.default_rng(0), [2, width, width, 1], [1, 2, 2])
    net = network.packed
    box, zonotope = np.array([[-size, size], [0, 1]]), np.array([[0, size], [0.5, 0.5]])
    ends, rows, radii = image(net, box, zonotope)
    assert ends.tolist() == linear_range(network, box).tolist() == [[-np.inf, np.inf]]
    assert radii[0] == np.inf and np.isfinite(rows).all()
    ends, rows, radii = image(net, np.array([[0.0, 1.0], [0.0, 1.0]]), zonotope)
    assert np.isfinite(ends).all() and np.isfinite(rows).all() and np.isfinite(radii).all()


def test_rounding_goes_through_the_relaxation_not_through_intervals():
    network = random_network(np.random.default_rng(0), [5] + [20] * 14 + [1], [1] * 14 + [0])
    box = point_box(np.full(5, 30.0))
    assert np.diff(linear_range(network, box)) < np.diff(interval_range(network, box)) / 20


def test_the_envelopes_part_of_the_width_is_reported():
    network = random_network(np.random.default_rng(0), [3, 80, 80, 1], [1, 1, 0])
    assert FirstPass(network).linear(point_box(np.ones(3)))[1][BANDS, -1] < 1e-5
    box = np.array([[-0.01, 0.01]] * 3)
    bounds, table = FirstPass(network).linear(box)
    spread = np.ptp([network.run(corner) for corner in itertools.product(*box)])
    assert np.diff(bounds) - spread - 1e-3 < 4 * table[BANDS, -1] < 4 * np.diff(bounds)


def test_point_bounds_of_a_legged_policy_tell_a_slightly_stale_observation():
    network = load_network(public("networks/tf2onnx_playground_go1.onnx"))
    random = np.random.default_rng(0)
    for _ in range(20):
        seen = 0.2 * random.normal(size=48) - np.eye(48)[8]  # gravity points down
        bounds = linear_range(network, point_box(seen))
        assert not outside(network.run(seen), bounds).any()
        assert outside(network.run(seen + 0.005 * random.normal(size=48)), bounds).any()
