"""Models that must be refused, with the cause."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper
from onnx_models import Writer, isaac_lab, pytorch

from nnmon_ros import load_network
from nnmon_ros.errors import InputError
from nnmon_ros.network.onnx import limits
from nnmon_ros.network.onnx.operators.computing import OPERATORS


def repeated(step, x, count):
    for _ in range(count):
        x = step(x)
    return x


def filled(g, *shape):
    return g.ConstantOfShape(list(shape), value=g.tensor([1.0]))


REFUSED = {
    r"node `n0` \(RandomUniformLike\) makes `n1_0` random": lambda g, x: g.Add(
        x, g.RandomUniformLike(x)
    ),
    r"node `n0` \(Dropout\).*random in training mode": lambda g, x: g.Dropout(x, 0.5, True),
    r"node `n0` \(LSTM\) is recurrent": lambda g, x: g.LSTM(
        x, g.normal(1, 4, 2), g.normal(1, 4, 1)
    ),
    r"node `n0` \(Softmax\): the operator Softmax is not": lambda g, x: g.Relu(g.Softmax(x)),
    r"node `n0` \(Log\): the operator Log is not.*method: run": lambda g, x: g.Relu(g.Log(x)),
    r"operator com\.acme\.Relu is not": lambda g, x: g.Relu(x, domain="com.acme"),
    r"\(MatMul\): it multiplies two.*method: run": lambda g, x: g.MatMul(x, g.Transpose(x)),
    r"\(Pow\): only the powers": lambda g, x: g.Pow(x, 2.5),
    r"node `n0` \(Pow\): `obs` depends on": lambda g, x: g.Pow(x, x),
    "a cast to int64": lambda g, x: g.Cast(x, to=TensorProto.INT64),
    "bfloat16 is not supported": lambda g, x: g.Cast(x, to=TensorProto.BFLOAT16),
    "a weight in `w0` is NaN": lambda g, x: g.MatMul(x, [[1.0], [np.nan]]),
    r"\(MatMul\): a weight is NaN or infinite": lambda g, x: g.MatMul(x, [[1.0], [np.inf]]),
    r"\(Add\): a weight is NaN": lambda g, x: g.Add(x, g.Sqrt(-1.0)),
    "a divisor is 0": lambda g, x: g.Div(x, [1.0, 0.0]),
    "divides by zero": lambda g, x: g.Reshape(x, g.Div([2], [0])),
    "shapes .* do not fit": lambda g, x: g.MatMul(x, g.normal(3, 3)),
    r"\(Reshape\) is malformed": lambda g, x: g.Reshape(x, [7]),
    "nothing defines `lost`": lambda g, x: g.Add(x, "lost"),
    "has a cycle": lambda g, x: g.Relu(g.Add(x, "n1_0")),
    "does not depend on the input": lambda g, x: g.Identity([1.0]),
    "`ids` is of type int64": lambda g, x: g.Cast(g.input([1], "ids", np.int64), to=1),
    "`any` has no shape": lambda g, x: g.Relu(g.input(None, "any")),
    "several outputs; set `controller.output`.*`n0_0`, `n1_0`": lambda g, x: (g.Relu(x), g.Exp(x)),
    r"several outputs \(`n0_0` is random\).*`value`": lambda g, x: (
        g.RandomNormalLike(x),
        g.Relu(x, to_name="value"),
    ),
    "too large: 10,001 nodes": lambda g, x: repeated(g.Identity, x, limits.NODES + 1),
    "too large: 1,001 layers": lambda g, x: repeated(g.Relu, x, limits.LAYERS + 1),
    "too large.* inputs": lambda g, x: g.Relu(g.input([10**6, 10**6], "image")),
    "too large.* neurons": lambda g, x: repeated(g.Relu, g.Tile(x, [1, 5000]), 7),
    r"\(ConstantOfShape\): too large": lambda g, x: g.Add(x, filled(g, 10**6, 10**6)),
    r"\(Add\): too large": lambda g, x: g.Add(x, g.Add(filled(g, 10**5, 1), filled(g, 10**5))),
    r"\(MatMul\): too large": lambda g, x: g.Add(
        x, g.MatMul(filled(g, 10**5, 1), filled(g, 1, 10**5))
    ),
    r"\(Range\): too large": lambda g, x: g.Gather(x, g.Range(0, 10**12, 1)),
    r"\(Expand\): too large": lambda g, x: g.Expand(x, [10**9, 2]),
    r"\(Concat\): too large": lambda g, x: repeated(lambda y: g.Concat(y, y, axis=1), x, 60),
    "too large.* intermediate": lambda g, x: g.Add(x, repeated(g.Identity, filled(g, 2**22), 99)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_the_cause(tmp_path, message):
    g = Writer()
    outputs = REFUSED[message](g, g.input([1, 2]))
    path = g.save(tmp_path, *([outputs] if isinstance(outputs, str) else outputs))
    with pytest.raises(InputError, match=f"policy.onnx: .*{message}"):
        load_network(path)


def test_files_that_are_no_models(tmp_path):
    path = tmp_path / "policy.onnx"
    with pytest.raises(InputError, match="cannot read the model: No such file"):
        load_network(path)
    with pytest.raises(InputError, match="not a file"):
        load_network(tmp_path)
    for content in (b"", b"PK\x03\x04 a checkpoint"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="not an ONNX model"):
            load_network(path)
    with path.open("wb") as file:
        file.truncate(limits.BYTES + 1)
    with pytest.raises(InputError, match=r"too large: .* bytes"):
        load_network(path)


def test_an_unknown_output_gets_a_suggestion(tmp_path):
    g = Writer()
    path = g.save(tmp_path, g.Relu(g.input([1]), to_name="actions"))
    with pytest.raises(InputError, match="did you mean `actions`"):
        load_network(path, "action")


@pytest.mark.parametrize(
    ("location", "message"),
    [
        ("../weights", "leaves the model's folder"),
        ("{outside}/weights", "leaves the model's folder"),
        ("link", "leaves the model's folder"),
        ("linked_folder/weights", "leaves the model's folder"),
        ("absent", "is missing"),
        ("short", "cut short"),
    ],
)
def test_weights_must_be_whole_and_in_the_models_folder(tmp_path, location, message):
    g, folder = Writer(), tmp_path / "model"
    path = g.save(tmp_path, isaac_lab(g), save_as_external_data=True, location="weights")
    folder.mkdir()
    (folder / "link").symlink_to(tmp_path / "weights")
    (folder / "linked_folder").symlink_to(tmp_path)
    (folder / "short").write_bytes((tmp_path / "weights").read_bytes()[:-4])
    model = onnx.load(path, load_external_data=False)
    for entry in (entry for tensor in model.graph.initializer for entry in tensor.external_data):
        if entry.key == "location":
            entry.value = location.format(outside=tmp_path)
    (folder / "policy.onnx").write_bytes(model.SerializeToString())
    with pytest.raises(InputError, match=message):
        load_network(folder / "policy.onnx")


def test_functions_that_double_at_each_level(tmp_path):
    g = Writer()
    model = g.model(g.F0(g.input([1]), domain="local"))
    for k in range(40):
        body = [helper.make_node(f"F{k + 1}", [a], [b], domain="local") for a, b in ("ab", "bc")]
        model.functions.append(helper.make_function("local", f"F{k}", ["a"], ["c"], body, []))
    onnx.save(model, tmp_path / "policy.onnx")
    with pytest.raises(InputError, match=r"too large.* functions"):
        load_network(tmp_path / "policy.onnx")


def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path):
    g, random, refused = Writer(), np.random.default_rng(0), 0
    path = g.save(tmp_path, pytorch(g))
    content = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(200):
        damaged = content.copy()
        damaged[random.integers(len(content))] ^= 1 << random.integers(8)
        path.write_bytes(damaged.tobytes())
        try:
            load_network(path)
        except InputError:
            refused += 1
    assert 20 < refused < 200


def test_a_reading_that_differs_from_the_runtimes_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(OPERATORS, "Tanh", OPERATORS["Sigmoid"])
    g = Writer()
    with pytest.raises(InputError, match="onnxruntime computes something else"):
        load_network(g.save(tmp_path, pytorch(g)))
