"""Models that must be read, held against onnxruntime running the untouched file."""

import hashlib
import re

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper
from onnx.reference import ReferenceEvaluator
from onnx_models import ACTIVATIONS, EXPORTERS, ODDITIES, PIECEWISE_LINEAR, Writer, isaac_lab, keras
from support import ROOT, points_in

from nnmon_ros import load_network, output_range
from nnmon_ros.errors import InputError
from nnmon_ros.network.graph import forward
from nnmon_ros.network.onnx.reading import SUPPORTED
from nnmon_ros.network.runtime import rebuilt_runner
from public_data import public

# File: (output to ask for, the output that is meant, inputs, outputs).
PUBLIC = {
    "ACASXU_run2a_1_1_batch_2000": (None, "linear_7_Add", 5, 5),
    "acc_3_20": (None, "linear_4", 5, 1),
    "acc_5_20": (None, "linear_6", 5, 1),
    "attitude_torch": (None, "u", 6, 3),
    "cartpole": (None, "12", 4, 1),
    "godot_ballchase": (None, "output", 21, 2),
    "isaaclab_go2_nav": (None, "actions", 10, 3),
    "mlagents_3dball": (None, "deterministic_continuous_actions", 8, 2),
    "ros2_kutta_external_data/policy": (None, "actions", 45, 12),
    "sb3_ppo_gymgodot": ("31", "31", 10, 6),
    "sb3_sac_spyder": (None, "continuous_actions", 36, 12),
    "single_pendulum": (None, "dense_6", 2, 1),
    "tf2onnx_playground_go1": (None, "continuous_actions", 48, 12),
    "tora": (None, "relu_4_Flatten", 4, 1),
}
POLICIES = (
    "agibot_x1", "circles_acc", "holosoma_fastsac", "kscale_gpr", "noetix_bumi", "playground_g1",
    "playground_leap", "px4_x500", "tron1", "tron1.encoder", "unitree_rl_lab_g1",
)  # fmt: skip
# By the bytes of a number: 2,000 units in the last place, but erf is in single precision at best.
POINT_WIDTH = {2: 2000 * 2.0**-10, 4: 2000 * 2.0**-23, 8: 2000 * 2.0**-23}


def runtimes(path, output):
    """The file as functions of a flat input, with onnxruntime's fusions and without."""
    found = []
    for level in ("ORT_ENABLE_ALL", "ORT_DISABLE_ALL"):
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level = getattr(onnxruntime.GraphOptimizationLevel, level)
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        try:
            session = onnxruntime.InferenceSession(str(path), options)
        except Exception:
            continue

        def run(point, session=session):
            feed, rest = {}, np.append(point, 0.0)  # for an input that is only passed through
            for source in session.get_inputs():
                shape = [size if isinstance(size, int) else 1 for size in source.shape]
                kind = {"float": "f4", "double": "f8", "float16": "f2"}[source.type[7:-1]]
                part, rest = np.split(rest, [np.prod(shape)])
                feed[source.name] = part.astype(kind).reshape(shape)
            return session.run([output], feed)[0].astype(float).ravel()

        found.append(run)
    return found


def check_bounds(network, runs, point_width, samples=16):
    random = np.random.default_rng(1)
    rebuilt = rebuilt_runner(network.inputs, network.layers, network.precision)
    runs = [*runs, network.run, rebuilt, lambda point: forward(network.layers, point)]
    for width in (0.0, 0.0, 1e-6, 1e-3, 0.1, 2.0, 50.0):
        centre = random.normal(size=network.inputs)
        lower, upper = (centre + sign * width * random.random(len(centre)) for sign in (-1, 1))
        points = points_in(random, lower, upper, samples if width else 2)
        values = np.array([run(point) for point in points for run in runs])
        linear, interval = (output_range(network, lower, upper, m) for m in ("linear", "interval"))
        assert (linear.lower <= values).all() and (values <= linear.upper).all()
        assert (interval.lower <= linear.lower).all() and (linear.upper <= interval.upper).all()
        if not width:
            assert (linear.upper - linear.lower).max() < point_width * max(1, abs(values).max())


@pytest.mark.parametrize("name", PUBLIC)
def test_public_networks(name):
    asked, meant, inputs, outputs = PUBLIC[name]
    path = public(f"networks/{name}.onnx")
    network, runs = load_network(path, asked), runtimes(path, meant)
    assert (network.inputs, network.outputs) == (inputs, outputs)
    assert runs or name.startswith("acc_")
    point = np.linspace(-1, 1, inputs)
    for run in runs:
        assert forward(network.layers, point) == pytest.approx(run(point), rel=1e-4, abs=1e-5)
    check_bounds(network, runs, 1e-2)


@pytest.mark.parametrize("name", POLICIES)
def test_public_policies(name):
    """Each has bounds that tell 0.1 of raw action apart, which is 0.025 rad at the usual scale."""
    path, random = public(f"policies/{name}.onnx"), np.random.default_rng(0)
    output = onnx.load(path).graph.output[0].name
    network, runs = load_network(path, output), runtimes(path, output)
    for width in (0.0, 0.0, 1e-4, 1e-2):
        centre = 0.3 * random.normal(size=network.inputs)
        bounds = output_range(network, centre - width, centre + width, deadline=0.01)
        points = points_in(random, centre - width, centre + width, 4)
        values = np.array([run(point) for point in points for run in runs])
        assert (bounds.lower <= values).all() and (values <= bounds.upper).all()
        assert (bounds.upper - bounds.lower).max() < (np.inf if width else 0.1)


def test_public_networks_that_need_a_word():
    with pytest.raises(InputError, match=r"\(FC\): the operator FC is not supported"):
        load_network(public("networks/benchmark10.onnx"))
    with pytest.raises(InputError, match=r"`controller\.output`.*`31`, `34`"):
        load_network(public("networks/sb3_ppo_gymgodot.onnx"))
    with pytest.raises(InputError, match=r"\(RandomNormalLike\) makes `continuous_actions` random"):
        load_network(public("networks/mlagents_3dball.onnx"), "continuous_actions")
    assert len(load_network(public("networks/acc_5_20.onnx")).layers) == 6


def check_generated(folder, g, outputs):
    outputs = [outputs] if isinstance(outputs, str) else outputs
    path = g.save(folder, *outputs)
    network, runs = load_network(path), runtimes(path, outputs[0])
    assert runs or g.dtype != np.float32
    if not runs and g.dtype == np.float64 and g.opset > 9:  # onnxruntime lacks many in double
        (source,), reference = g.inputs, ReferenceEvaluator(str(path))
        shape = [size.dim_value or 1 for size in source.type.tensor_type.shape.dim]
        runs = [lambda point: reference.run(None, {"obs": point.reshape(shape)})[0].ravel()]
    with np.errstate(over="ignore", invalid="ignore"):
        check_bounds(network, runs, POINT_WIDTH[network.precision.itemsize], samples=8)
    return network


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("style", EXPORTERS + ODDITIES)
def test_each_style_of_graph(tmp_path, style, dtype):
    g = Writer(dtype=dtype)
    check_generated(tmp_path, g, style(g))


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("name", ACTIVATIONS)
def test_each_activation(tmp_path, name, dtype):
    g = Writer(dtype=dtype, opset=20)
    x = ACTIVATIONS[name](g, g.linear(g.input([1, 3]), 3, 6))
    network = check_generated(tmp_path, g, ACTIVATIONS[name](g, g.dense(x, 6, 2)))
    assert network.piecewise_linear == (name in PIECEWISE_LINEAR)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
@pytest.mark.parametrize("name", ACTIVATIONS)
def test_the_runtimes_activations_use_under_half_of_their_margin(tmp_path, name, dtype):
    g = Writer(dtype=dtype, opset=20)
    network = load_network(g.save(tmp_path, ACTIVATIONS[name](g, g.input([1, 200]))))
    random = np.random.default_rng(0)
    for size in (1e-3, 1, 3, 8, 25, 1000):
        point = random.uniform(-size, size, 200).astype(dtype).astype(float)
        bounds = output_range(network, point, point, "interval")
        error = abs(network.run(point) - forward(network.layers, point))
        assert (error <= (bounds.upper - bounds.lower) / 4).all()


def test_an_old_file_that_onnxruntime_refuses_is_run_as_rebuilt(tmp_path):
    g = Writer(opset=6)
    mean, first, second = g.normal(1, 1, 1, 3), g.normal(4, 3), g.normal(2, 4)
    x = g.Gemm(g.Sub(g.input([1, 1, 1, 3]), mean), first, np.ones(4), transB=1, broadcast=1)
    x = g.Gemm(g.Relu(x), second, np.zeros(2), transB=1, broadcast=1)
    path, point = g.save(tmp_path, x), np.array([1.0, -2.0, 3.0])
    network = load_network(path)
    assert not runtimes(path, x) and len(network.layers) == 2
    expected = second @ np.maximum(first @ (point - mean.ravel()) + 1, 0)
    assert network.run(point) == pytest.approx(expected, rel=1e-5)
    check_bounds(network, [], 1e-4)


def test_a_clip_bounds_the_output_however_wide_the_box(tmp_path):
    g = Writer()
    network = load_network(g.save(tmp_path, g.Clip(g.linear(g.input([1, 3]), 3, 2), -1.0, 2.0)))
    bounds = output_range(network, [-1e3] * 3, [1e3] * 3, "linear")
    assert bounds.lower == pytest.approx([-1, -1]) and bounds.upper == pytest.approx([2, 2])


def test_limits_that_are_vast_or_open_for_some_elements(tmp_path):
    g = Writer()
    x = g.Min(g.Max(g.input([1, 3]), [-np.inf, -1e30, 0.5]), [0.1, np.inf, 1e9])
    check_generated(tmp_path, g, x)


def test_inputs_are_joined_in_the_files_order_and_unused_ones_dropped(tmp_path):
    g = Writer()
    first, unused, second = g.input([1, 2], "b"), g.input([1], "mask", np.int64), g.input([1], "a")
    path = g.save(tmp_path, g.Sub(second, first), g.Identity(unused))
    assert load_network(path).run(np.array([1.0, 2.0, 10.0])).tolist() == [9.0, 8.0]


def test_only_what_the_chosen_output_needs_is_kept(tmp_path):
    g = Writer()
    x = g.input([1, 3])
    action = g.Slice(g.Relu(g.linear(x, 3, 8)), [0], [2], [1], to_name="action")
    value = g.Softmax(g.MatMul(x, np.full((3, 2), np.nan)), to_name="value")
    network = load_network(g.save(tmp_path, action, value), "action")
    assert [layer.weights.shape for layer in network.layers] == [(2, 3)]


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_an_overflow_in_a_folded_step_gives_unbounded_ends(tmp_path, dtype):
    g, size = Writer(dtype=dtype), float(np.finfo(dtype).max) / 100
    network = load_network(g.save(tmp_path, g.Mul(g.Relu(g.Mul(g.input([1]), 1e3)), 1e-3)))
    assert output_range(network, [size], [size], "linear").upper[0] == np.inf
    g = Writer(dtype=dtype)
    network = load_network(g.save(tmp_path, g.Mul(g.Mul(g.input([1]), 1e3), 1e-3)))
    assert output_range(network, [size], [size], "linear").upper[0] == np.inf


def test_digits_lost_to_an_offset_that_cancels_are_covered(tmp_path):
    g = Writer()
    network = load_network(g.save(tmp_path, g.Sub(g.Add(g.input([1]), 1e5), 1e5)))
    bounds, value = output_range(network, [0.003], [0.003], "linear"), network.run([0.003])
    assert value == 0.0 and bounds.lower <= value <= bounds.upper


def test_nodes_out_of_order_and_local_functions(tmp_path):
    g = Writer()
    model = g.model(g.Block(g.linear(g.input([1, 2]), 2, 2), domain="local"))
    body = [helper.make_node("Tanh", ["a"], ["b"])]
    function = helper.make_function("local", "Block", ["a"], ["b"], body, model.opset_import)
    model.functions.append(function)
    model.opset_import.append(helper.make_opsetid("local", 1))
    onnx.save(model, tmp_path / "called.onnx")
    runs = runtimes(tmp_path / "called.onnx", model.graph.output[0].name)
    check_bounds(load_network(tmp_path / "called.onnx"), runs, 1e-4)
    g = Writer()
    output = keras(g)
    runs = runtimes(g.save(tmp_path, output), output)
    g.nodes.reverse()
    check_bounds(load_network(g.save(tmp_path, output)), runs, 1e-3)


def test_weights_in_a_second_file_also_through_an_installs_links(tmp_path):
    g, point = Writer(), np.ones(12)
    output = isaac_lab(g)
    expected = load_network(g.save(tmp_path, output)).run(point)
    path = g.save(tmp_path, output, save_as_external_data=True, location="policy.data")
    assert path.stat().st_size < (tmp_path / "policy.data").stat().st_size
    assert (load_network(path).run(point) == expected).all()
    (tmp_path / "install").mkdir()
    for name in ("policy.onnx", "policy.data"):
        (tmp_path / "install" / name).symlink_to(tmp_path / name)
        assert (load_network(tmp_path / "install" / "policy.onnx").run(point) == expected).all()


def test_sha256(tmp_path):
    g = Writer()
    path = g.save(tmp_path, keras(g))
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    assert load_network(path, sha256=digest.upper()).inputs == 5
    with pytest.raises(InputError, match=f"SHA-256 is {digest}, not the 00"):
        load_network(path, sha256="0" * 64)


def test_the_manual_lists_exactly_the_supported_operators():
    page = (ROOT / "docs" / "networks.md").read_text(encoding="utf-8")
    table = page[page.index("## Operators") : page.index("Any other operator")]
    assert set(re.findall(r"`([A-Z]\w+)`", table)) == SUPPORTED
