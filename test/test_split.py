"""`split`, SCIP and CP-SAT against each other, against exact arithmetic and against the runtime."""

import itertools
import signal
import subprocess
import sys
import time
from fractions import Fraction

import numpy as np
import pytest
from support import ROOT, points_in, random_layers, write_network

from nnmon_ros import InputError, load_network, output_range
from nnmon_ros.network import RangeFinder
from nnmon_ros.network.exact.linear_program import make_polytope, proved_bound
from nnmon_ros.network.exact.milp import solvers
from nnmon_ros.network.exact.reduced import Reduced
from nnmon_ros.network.exact.split.inputs import trim

SEARCHES = [("split", "scip"), ("milp", "scip"), ("milp", "cp_sat")]


def make(tmp_path, layers, **options):
    return load_network(write_network(tmp_path / "n.onnx", layers, **options))


def wide_box(network, radius=2.0):
    return np.tile([-radius, radius], (network.inputs, 1))


def sampled(network, lower, upper, count=200):
    points = points_in(np.random.default_rng(1), lower, upper, count)
    return np.array([network.run(point) for point in points])


def point_margin(network, lower, upper):
    """The widest `linear` answer on some single points: what rounding alone costs."""
    points = points_in(np.random.default_rng(2), lower, upper, 16)
    ends = [output_range(network, point, point, "linear") for point in points]
    return np.max([bounds.upper - bounds.lower for bounds in ends], axis=0)


def degenerate(kind, random):
    """Return layers and a box."""
    layers = random_layers(random, [3, 7, 6, 2], scale=1e4 if kind == "huge" else 1.5)
    (first, bias), (second, _) = layers[:2]
    lower = random.normal(size=3) - 1
    upper = lower + 2 * random.random(3) + 0.5
    if kind in ("point", "subnormal"):
        lower, upper = np.zeros(3), np.full(3, 5e-324 if kind == "subnormal" else 0.0)
        bias[:4] = 0.0
    elif kind == "flat":
        upper[0], lower[1], upper[1] = lower[0], 0.0, 1e-310
    elif kind == "duplicates":
        first[1:3], bias[1:3], first[3], bias[3] = first[0], bias[0], -first[0], -bias[0]
        second[:, 1] = -second[:, 0]
    elif kind == "dead":
        first[:2], bias[:3], second[0] = 0.0, [0.0, 1.0, -100.0], 0.0
    elif kind == "corner":
        lower, upper = np.round(lower), np.round(lower) + 2
        first[:] = np.round(4 * first) / 4
        bias[:3], bias[3:5] = -first[:3] @ lower, -first[3:5] @ upper
    elif kind == "uneven":
        factors = 10.0 ** random.integers(-6, 7, 7)
        first *= factors[:, None]
        bias *= factors
        second /= factors
    return layers, lower, upper


KINDS = ["plain", "point", "subnormal", "flat", "huge", "duplicates", "dead", "corner", "uneven"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_the_searches_agree_and_contain_the_runtime(tmp_path, kind, dtype):
    for seed in range(3):
        layers, lower, upper = degenerate(kind, np.random.default_rng(seed))
        network = make(tmp_path, layers, dtype=dtype)
        values, linear = (
            sampled(network, lower, upper),
            output_range(network, lower, upper, "linear"),
        )
        margin = point_margin(network, lower, upper)
        found = [output_range(network, lower, upper, m, solver=s) for m, s in SEARCHES]
        for bounds in found:
            assert (linear.lower <= bounds.lower).all() and (bounds.upper <= linear.upper).all()
            assert (bounds.lower <= values).all() and (values <= bounds.upper).all()
            # On huge weights, an end near zero may be finer than a solver can resolve.
            assert bounds.exact or (kind == "huge" and bounds is not found[0])
        ends = np.array([[bounds.lower, bounds.upper] for bounds in found if bounds.exact])
        allowed = 1e-4 * np.maximum(1, np.abs(ends[0])) + 2 * margin
        assert (np.ptp(ends, axis=0) <= allowed).all()


def exact_range(layers, low, high):
    """The range of a network of one input, from all its kinks, in rational arithmetic."""
    rational = np.vectorize(Fraction, otypes=[object])
    values = [rational([low]), rational([high])]
    for weights, bias in layers:
        before = [rational(weights) @ value + rational(bias) for value in values]
        if len(bias) == 1:
            return min(v[0] for v in before), max(v[0] for v in before)
        values = [before[0]]
        for left, right in itertools.pairwise(before):
            cuts = sorted(a / (a - b) for a, b in zip(left, right, strict=True) if a * b < 0)
            values += [left + cut * (right - left) for cut in cuts] + [right]
        values = [np.maximum(value, Fraction(0)) for value in values]
    raise AssertionError("the last layer must have one output")


@pytest.mark.parametrize("seed", range(10))
def test_ends_on_kinks_hold_in_exact_arithmetic(tmp_path, seed):
    """In double precision the runtime's margin is too small to hide an error of ours."""
    layers = random_layers(np.random.default_rng(seed), [1, 8, 8, 6, 1], scale=2.0)
    network = make(tmp_path, layers, dtype=np.float64)
    low, high = exact_range(layers, -1.5, 1.5)
    for method, solver in SEARCHES:
        bounds = output_range(network, [-1.5], [1.5], method, solver=solver)
        assert bounds.exact
        assert 0 <= low - Fraction(bounds.lower[0]) <= 1e-4 * max(1, abs(low))
        assert 0 <= Fraction(bounds.upper[0]) - high <= 1e-4 * max(1, abs(high))


@pytest.mark.parametrize(("method", "solver"), SEARCHES)
def test_a_neuron_that_only_rounding_switches_on(tmp_path, method, solver):
    """The argument is below zero on the whole box, until float32 rounds the input upward."""
    bias = -1.5 - 2.0**-23
    network = make(tmp_path, [([[1.5]], [bias]), ([[1e6]], [0.0])])
    lower, upper = [0.5], [1 + 0.6 * 2.0**-23]
    value = network.run(np.array(upper))[0]
    assert 1.5 * upper[0] + bias < 0 < value
    assert value <= output_range(network, lower, upper, method, solver=solver).upper[0]


def test_any_multipliers_give_a_true_bound():
    random = np.random.default_rng(0)
    matrix, top = np.tril(random.normal(size=(3, 5)), 1), random.random(3)
    polytope = make_polytope(
        Reduced(matrix, random.normal(size=3), *np.zeros((2, 3)), top, np.arange(2))
    )
    rational = np.vectorize(Fraction, otypes=[object])
    for _ in range(200):
        objective, multipliers = random.normal(size=5), random.normal(size=6) * 1e3
        factors = [*rational(objective) - rational(multipliers) @ rational(polytope.forms)]
        factors += [*rational(multipliers)]
        exact = sum(map(max, np.array(factors)[:, None] * rational(polytope.limits)))
        assert 0 <= Fraction(proved_bound(polytope, objective, multipliers)) - exact < 1e-8


def test_trimming_keeps_all_that_may_matter():
    random = np.random.default_rng(0)
    for _ in range(500):
        low = random.normal() * 10.0 ** random.integers(-3, 4)
        high, slope, excess = low + random.random(), random.normal(), random.random()
        kept = trim(np.array([[low, high]]), np.arange(1), np.array([slope]), excess)[0]
        radius = (Fraction(high) - Fraction(low)) / 2
        needed = min(2, Fraction(excess) / abs(Fraction(slope))) * radius
        assert kept[int(slope > 0)] == (high if slope > 0 else low)
        assert 0 <= Fraction(kept[1]) - Fraction(kept[0]) - needed < 1e-9


def test_each_solver_settles_many_undecided_neurons(tmp_path, monkeypatch):
    network = make(tmp_path, random_layers(np.random.default_rng(3), [3, 12, 12, 1], scale=1.5))
    box, used = wide_box(network).T, set()

    def counting(name, maximise):
        return lambda *arguments: used.add(name) or maximise(*arguments)

    for name, kind in solvers.SOLVERS.items():
        monkeypatch.setattr(kind, "maximise", counting(name, kind.maximise))
    found = [output_range(network, *box, method, solver=solver) for method, solver in SEARCHES]
    assert used == {"scip", "cp_sat"} and all(bounds.exact for bounds in found)
    assert np.ptp([[b.lower, b.upper] for b in found], axis=0).max() < 2e-4


def test_many_inputs_need_no_halving(tmp_path):
    network = make(tmp_path, random_layers(np.random.default_rng(0), [40, 12, 12, 1]))
    box = wide_box(network, 0.25).T
    ours, scip, linear = (output_range(network, *box, m) for m in ("split", "milp", "linear"))
    assert ours.exact and scip.exact and ours.upper < linear.upper - 0.01
    assert np.abs([ours.lower - scip.lower, ours.upper - scip.upper]).max() < 2e-4


@pytest.mark.parametrize("tail", [False, True])
@pytest.mark.parametrize("activation", ["Tanh", "Sigmoid", "Elu", "Softplus", "LeakyRelu"])
def test_any_activation_reaches_the_range_of_a_fine_grid(tmp_path, activation, tail):
    layers = random_layers(np.random.default_rng(4), [2, 8, 8, 2], scale=2.0)
    if tail:  # each output is then a monotone function of one neuron
        layers += [
            ([[0.0, -1.5], [0.7, 0.0]], [0.2, -0.1]),
            ([[-3.0, 0.0], [0.0, 2.0]], [1.0, 0.0]),
        ]
    network = make(tmp_path, layers, activation=activation)
    bounds = output_range(network, [-1.5, -1.5], [1.5, 1.5], "split")
    assert bounds.exact
    steps = np.array(list(itertools.product(np.linspace(-1.5, 1.5, 31), repeat=2)))
    coarse = np.array([network.run(point) for point in steps])
    for output, sign in itertools.product(range(2), (-1, 1)):
        best = steps[np.argmax(sign * coarse[:, output])]
        for zoom in 0.15 * 0.3 ** np.arange(7):
            near = np.clip(best + zoom * steps[::7], -1.5, 1.5)
            best = max([best, *near], key=lambda point: sign * network.run(point)[output])
        end = (bounds.upper if sign > 0 else bounds.lower)[output]
        assert 0 <= sign * (end - network.run(best)[output]) <= 1e-4 * max(1, abs(end)) + 2e-4


@pytest.mark.parametrize("activation", ["Relu", "Tanh"])
def test_a_search_is_sound_wherever_it_is_stopped(tmp_path, activation):
    layers = random_layers(np.random.default_rng(5), [3, 16, 16, 2], scale=2.0)
    network = make(tmp_path, layers, activation=activation)
    box = wide_box(network)
    final = output_range(network, *box.T, "split")
    values, widths = sampled(network, *box.T), []
    for budget in np.geomspace(1e2, 1e9, 60):
        ends, exact = RangeFinder(network, "split", budget=budget).find(box)
        assert (ends[:, 0] <= values).all() and (values <= ends[:, 1]).all()
        excess = np.array([final.lower - ends[:, 0], ends[:, 1] - final.upper])
        assert excess.min() > -1e-3 and (excess.max() < 1e-3 or not exact)
        widths.append(np.diff(ends).sum())
    assert final.exact and widths[-1] < 0.8 * widths[0] and len(set(widths)) > 8


@pytest.mark.parametrize(("method", "solver"), SEARCHES)
def test_a_stop_in_the_past_gives_the_linear_answer(tmp_path, method, solver):
    network = make(tmp_path, random_layers(np.random.default_rng(0), [3, 12, 12, 2]))
    box = wide_box(network)
    ends, exact = RangeFinder(network, method, solver).find(box, time.monotonic() - 1)
    assert not exact and (ends == RangeFinder(network, "linear").find(box)[0]).all()


@pytest.mark.parametrize(("method", "solver"), SEARCHES)
def test_a_hopeless_search_ends_at_its_deadline_or_budget(tmp_path, method, solver):
    network = make(tmp_path, random_layers(np.random.default_rng(0), [12, 30, 30, 30, 1], 2.0))
    box = wide_box(network)
    values, late = sampled(network, *box.T), output_range(network, *box.T, method, 0.05, solver)
    ends, exact = RangeFinder(network, method, solver, budget=2e7).find(box)
    assert not (exact or late.exact)
    assert max(ends[0, 0], late.lower[0]) <= values.min()
    assert values.max() <= min(ends[0, 1], late.upper[0])


@pytest.mark.parametrize("radius", [0.1, 10.0, 1e30, np.inf])
def test_the_monitors_budget_ends_a_search_on_a_large_policy(tmp_path, radius):
    layers = random_layers(np.random.default_rng(0), [48, 64, 64, 3], scale=2.0)
    network = make(tmp_path, layers, activation="Elu")
    finder, box = RangeFinder(network), wide_box(network, radius)
    (ends, exact), linear = finder.find(box), RangeFinder(network, "linear").find(box)[0]
    assert finder.method == "split" and not exact
    assert (linear[:, 0] <= ends[:, 0]).all() and (ends[:, 1] <= linear[:, 1]).all()


@pytest.mark.parametrize("activation", ["Relu", "Tanh"])
def test_a_search_ends_when_rounding_outweighs_the_tolerance(tmp_path, activation):
    layers = random_layers(np.random.default_rng(0), [2, 10, 10, 1], scale=2.0)
    network = make(tmp_path, layers, activation=activation, dtype=np.float16)
    box = wide_box(network, 1.0).T
    bounds, values = output_range(network, *box, "split"), sampled(network, *box)
    assert bounds.lower <= values.min() and values.max() <= bounds.upper


@pytest.mark.parametrize(("method", "solver"), SEARCHES)
def test_answers_do_not_depend_on_earlier_calls(tmp_path, method, solver):
    network = make(tmp_path, random_layers(np.random.default_rng(1), [3, 8, 8, 2], scale=1.5))
    boxes = [wide_box(network, radius) for radius in (0.3, 2.0, 1.0)]
    finder = RangeFinder(network, method, solver)
    forward = [finder.find(box)[0] for box in boxes]
    backward = [finder.find(box)[0] for box in boxes[::-1]]
    assert np.array_equal(forward, backward[::-1])


def test_milp_refuses_a_smooth_network(tmp_path):
    network = make(tmp_path, random_layers(np.random.default_rng(0), [2, 3, 1]), activation="Tanh")
    with pytest.raises(InputError, match="use `split`"):
        output_range(network, [0, 0], [1, 1], "milp")


def test_a_solver_that_refutes_itself_is_ignored(tmp_path, monkeypatch):
    network = make(tmp_path, random_layers(np.random.default_rng(3), [3, 12, 12, 1], scale=1.5))
    box = wide_box(network).T
    monkeypatch.setattr(solvers.SOLVERS["scip"], "maximise", lambda *_: solvers.Answer(-1.0))
    bounds, truth = output_range(network, *box, "milp"), output_range(network, *box, "split")
    assert not bounds.exact and bounds.lower < truth.lower and truth.upper < bounds.upper


SCRIPT = """
import signal, sys
import numpy as np
from nnmon_ros.network import RangeFinder, load_network

signal.signal(signal.SIGINT, signal.default_int_handler)
finder = RangeFinder(load_network(sys.argv[1]), sys.argv[2], sys.argv[3], np.inf)
finder.warm_up()
modules, kernels = set(sys.modules), lambda: sum(
    len(getattr(item, "signatures", ()))
    for name, module in list(sys.modules.items()) if name.startswith("nnmon_ros")
    for item in vars(module).values()
)
compiled = kernels()
for radius in (0.0, 0.01, 0.05):
    finder.find(np.tile([-radius, radius], (12, 1)))
print(sorted(set(sys.modules) - modules), kernels() - compiled, flush=True)
try:
    finder.find(np.tile([-2.0, 2.0], (12, 1)))
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.parametrize(("method", "solver"), SEARCHES)
def test_warming_up_is_complete_and_ctrl_c_ends_a_search(tmp_path, method, solver):
    layers = random_layers(np.random.default_rng(0), [12, 30, 30, 30, 30, 1], 2.0)
    command = [sys.executable, "-c", SCRIPT, write_network(tmp_path / "n.onnx", layers)]
    with subprocess.Popen(
        [*command, method, solver], stdout=subprocess.PIPE, text=True, cwd=ROOT
    ) as child:
        try:
            assert child.stdout.readline() == "[] 0\n"
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == "interrupted\n"
        finally:
            child.kill()


def test_the_search_goes_on_depth_first_when_its_memory_is_full(tmp_path):
    """Fixed inputs that nothing reads make each open box large, so that few of them fit."""
    layers = random_layers(np.random.default_rng(1), [4, 10, 10, 1], scale=2.5)
    plain = output_range(make(tmp_path, layers, activation="Tanh"), [-1] * 4, [1] * 4, "split")
    layers[0] = np.pad(layers[0][0], ((0, 0), (0, 2000))), layers[0][1]
    radii = np.pad(np.ones(4), (0, 2000))
    padded = output_range(make(tmp_path, layers, activation="Tanh"), -radii, radii, "split")
    assert plain.exact and padded.exact
    assert np.abs([plain.lower - padded.lower, plain.upper - padded.upper]).max() < 5e-4
