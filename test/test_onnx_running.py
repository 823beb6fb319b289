"""Graphs that are only run, and graphs with memory, against onnxruntime on the untouched file."""

import hashlib

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper
from onnx_models import Writer, isaac_lab

from nnmon_ros import InputError, load_network, output_range
from nnmon_ros.network import runtime
from nnmon_ros.network.onnx.operators.computing import OPERATORS


def recurrent(g, operator, gates, states):
    """The state's inputs come before the observation in the file."""
    before = [g.input([1, "batch", 4], f"{name}_in") for name in states]
    x = g.Unsqueeze(g.input(["batch", 3]), [0])
    weights = g.normal(1, 4 * gates, 3), g.normal(1, 4 * gates, 4), g.normal(1, 8 * gates)
    _, *after = getattr(g, operator)(
        x, *weights, "", *before, hidden_size=4, outputs=1 + len(states)
    )
    action = g.linear(g.Squeeze(after[0], [0]), 4, 2)
    return action, dict(zip(before, after, strict=True))


def attention(g):
    x = g.Reshape(g.input([1, 6]), [3, 2])
    scores = g.Softmax(g.MatMul(g.dense(x, 2, 4), g.Transpose(g.dense(x, 2, 4))))
    return g.MatMul(scores, x), {}


def body(node, *inputs):
    outputs = [helper.make_empty_tensor_value_info(name) for name in node.output]
    return helper.make_graph([node], "body", inputs, outputs)


def branches(g, operator="Neg"):
    """The bodies read a tensor that nothing else needs."""
    x = g.input([1, 3])
    hidden = g.linear(x, 3, 2)
    one, other = (body(helper.make_node(name, [hidden], [name])) for name in ("Abs", operator))
    return g.If(g.Greater(g.ReduceSum(x), 0.0), then_branch=one, else_branch=other), {}


def filtered(g):
    """A history buffer, and the last action, which is both the action and memory."""
    past, x, last = g.input([1, 6], "past"), g.input([1, 3]), g.input([1, 2], "last")
    action = g.Add(g.Tanh(g.linear(g.Concat(past, x, axis=1), 9, 2)), g.Mul(last, 0.5))
    return action, {past: g.Concat(g.Slice(past, [3], [6], [1]), x, axis=1), last: action}


GRAPHS = {
    "lstm": lambda g: recurrent(g, "LSTM", 4, "hc"),
    "gru": lambda g: recurrent(g, "GRU", 3, "h"),
    "attention": attention,
    "pooling": lambda g: (g.MaxPool(g.input([1, 2, 6]), kernel_shape=[2]), {}),
    "argmax": lambda g: (g.ArgMax(g.linear(g.input([1, 3]), 3, 5), axis=1), {}),
    "branches": branches,
}


def saved(folder, graph):
    g = Writer()
    action, memory = graph(g)
    path = g.save(folder, *dict.fromkeys([*memory.values(), action]))
    return path, action, memory


def check_steps(network, path, action, memory):
    """Feed the flat memory back, beside a session that feeds the named tensors back."""
    session, random = onnxruntime.InferenceSession(str(path)), np.random.default_rng(0)
    given = {
        source.name: np.zeros([n if isinstance(n, int) else 1 for n in source.shape], "f4")
        for source in session.get_inputs()
    }
    state = np.zeros(network.memory)
    assert network.memory == sum(given[name].size for name in memory)
    for _ in range(10):
        given["obs"] = random.normal(size=given["obs"].shape).astype("f4")
        expected, *after = session.run([action, *memory.values()], given)
        point = np.append(given["obs"], state)
        given |= dict(zip(memory, after, strict=True))
        values = network.run(point)
        assert (len(point), len(values)) == (network.inputs, network.outputs)
        found, state = np.split(values, [network.outputs - network.memory])
        assert found == pytest.approx(expected.ravel(), abs=1e-6)
        if network.boundable:
            bounds = output_range(network, point, point, "linear")
            assert (bounds.lower <= values).all() and (values <= bounds.upper).all()
            assert (bounds.upper - bounds.lower).max() < 1e-4


@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph_without_bounds_is_offered_run_and_runs(tmp_path, name):
    path, action, memory = saved(tmp_path, GRAPHS[name])
    with pytest.raises(InputError, match=r"`bounds\.method: run`"):
        load_network(path, memory=memory)
    network = load_network(path, memory=dict(reversed(memory.items())), run_only=True)
    check_steps(network, path, action, memory)
    with pytest.raises(InputError, match="has no bounds"):
        output_range(network, np.zeros(network.inputs), np.ones(network.inputs))


@pytest.mark.parametrize("run_only", [False, True])
def test_memory_is_last_among_inputs_and_outputs(tmp_path, run_only):
    path, action, memory = saved(tmp_path, filtered)
    network = load_network(path, action, memory=memory, run_only=run_only)
    assert (network.inputs, network.outputs, network.boundable) == (11, 10, not run_only)
    check_steps(network, path, action, memory)


@pytest.mark.parametrize("run_only", [False, True])
def test_memory_that_does_not_fit(tmp_path, run_only):
    path, action, _ = saved(tmp_path, filtered)
    for memory, message in (
        ({"pst": action}, "no input `pst`; did you mean `past`"),
        ({"past": "next"}, "no output `next`"),
        ({"past": action}, "past: the input has 6 numbers, and the output .* has 2"),
    ):
        with pytest.raises(InputError, match=message):
            load_network(path, action, memory=memory, run_only=run_only)
    with pytest.raises(InputError, match=r"several outputs.*`controller\.memory`"):
        load_network(path, run_only=run_only)


def endless(g):
    inputs = [
        helper.make_tensor_value_info(*item)
        for item in (("i", TensorProto.INT64, []), ("go", TensorProto.BOOL, []), ("x", 1, [2]))
    ]
    loop = body(helper.make_node("Identity", ["go"], ["on"]), *inputs)
    loop.node.append(helper.make_node("Neg", ["x"], ["y"]))
    loop.output.append(helper.make_empty_tensor_value_info("y"))
    return g.Loop("", True, g.input([2]), body=loop), {}


REFUSED = {
    "makes .* random": lambda g: branches(g, "RandomNormalLike"),
    "two runs on one input differ": lambda g: (g.Dropout(g.input([1, 50]), 0.5, True), {}),
    "onnxruntime cannot run the model.*Acme": lambda g: (g.Acme(g.input([1])), {}),
    "too large": lambda g: (g.Expand(g.input([1]), [10**6, 10**6]), {}),
    "does not depend on the input": lambda g: (g.Identity([1.0]), {}),
    "one run takes over": endless,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_even_run(tmp_path, monkeypatch, message):
    monkeypatch.setattr(runtime, "_PATIENCE", 0.2 if message == "one run takes over" else 10)
    with pytest.raises(InputError, match=message):
        load_network(saved(tmp_path, REFUSED[message])[0], run_only=True)


def test_integer_inputs_are_rounded_and_a_failed_run_gives_nan(tmp_path):
    g = Writer()
    path = g.save(tmp_path, g.Gather(g.input([3]), g.input([1], "index", np.int64)))
    network = load_network(path, run_only=True)
    assert np.isnan(network.run([5, 6, 7, 3])).all()
    assert network.run([5, 6, 7, 1.9999999]).tolist() == [7]


def old_file(folder):
    g = Writer(opset=6)
    x = g.Gemm(g.input([1, 1, 1, 3]), np.eye(3), np.zeros(3), broadcast=1)
    return g.save(folder, g.Tanh(x))


def test_a_file_that_onnxruntime_refuses_is_held_against_the_reference(tmp_path, monkeypatch):
    path = old_file(tmp_path)
    assert load_network(path, run_only=True).run([0, 1, 2]) == pytest.approx(np.tanh([0, 1, 2]))
    monkeypatch.setitem(OPERATORS, "Tanh", OPERATORS["Sigmoid"])
    with pytest.raises(InputError, match=r"onnx\.reference computes something else"):
        load_network(path)


@pytest.mark.parametrize("run_only", [False, True])
@pytest.mark.parametrize("opset", [0, onnx.defs.onnx_opset_version() + 1])
def test_an_unknown_opset(tmp_path, opset, run_only):
    g = Writer(opset=opset)
    with pytest.raises(InputError, match=f"opset {opset} is unknown"):
        load_network(g.save(tmp_path, g.Relu(g.input([1]))), run_only=run_only)


@pytest.mark.parametrize("run_only", [False, True])
def test_the_weights_file_is_pinned_or_warned_of(tmp_path, run_only):
    g = Writer()
    output = isaac_lab(g)
    with pytest.raises(InputError, match="has no weights file"):
        load_network(g.save(tmp_path, output), weights_sha256="0" * 64)
    path, data = g.save(tmp_path, output, save_as_external_data=True, location="w"), tmp_path / "w"
    model, weights = (hashlib.sha256(file.read_bytes()).hexdigest() for file in (path, data))

    def warnings(**pins):
        return load_network(path, run_only=run_only, **pins).warnings

    assert warnings() == warnings(sha256=model, weights_sha256=weights.upper()) == ()
    assert "weights_sha256" in warnings(sha256=model)[0]
    data.write_bytes(b"\1" + data.read_bytes()[1:])
    with pytest.raises(InputError, match=f"SHA-256 of `w` is .*, not the {weights}"):
        warnings(sha256=model, weights_sha256=weights)
