"""ONNX graphs as the exporters write them, and as nobody should."""

import math

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

END = 2**63 - 1


class Writer:
    """`g.Add(x, 1.0)` adds a node and returns its result's name. Numbers become weights."""

    def __init__(self, seed=0, dtype=np.float32, opset=17):
        self.random, self.dtype, self.opset = np.random.default_rng(seed), np.dtype(dtype), opset
        self.nodes, self.weights, self.inputs = [], [], []

    def input(self, shape, name="obs", dtype=None):
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype or self.dtype))
        self.inputs.append(helper.make_tensor_value_info(name, kind, shape))
        return name

    def tensor(self, numbers):
        values = np.asarray(numbers)
        values = values.astype(self.dtype) if values.dtype == np.float64 else values
        return numpy_helper.from_array(values, f"w{len(self.weights)}")

    def __getattr__(self, operator):
        def node(*inputs, outputs=1, to_name=None, **settings):
            names = []
            for source in inputs:
                if not isinstance(source, str):
                    self.weights.append(self.tensor(source))
                names.append(source if isinstance(source, str) else self.weights[-1].name)
            name = f"n{len(self.nodes)}"
            results = [to_name or f"{name}_{k}" for k in range(outputs)]
            self.nodes.append(helper.make_node(operator, names, results, name, **settings))
            return results[0] if outputs == 1 else results

        return node

    def literal(self, numbers):
        return self.Constant(value=self.tensor(numbers))

    def normal(self, *shape):
        return self.random.normal(0, 1 / math.sqrt(max(shape)), shape)

    def positive(self, *shape):
        return self.random.uniform(0.5, 2, shape)

    def linear(self, x, inputs, outputs):
        return self.Gemm(x, self.normal(outputs, inputs), self.normal(outputs), transB=1)

    def dense(self, x, inputs, outputs):
        return self.Add(self.MatMul(x, self.normal(inputs, outputs)), self.normal(outputs))

    def model(self, *outputs):
        results = [helper.make_empty_tensor_value_info(name) for name in outputs]
        graph = helper.make_graph(self.nodes, "test", self.inputs, results, self.weights)
        opsets = [helper.make_opsetid("", self.opset)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=8)

    def save(self, folder, *outputs, **options):
        onnx.save(self.model(*outputs), folder / "policy.onnx", **options)
        return folder / "policy.onnx"


def torch_gelu(g, x):
    gate = g.Add(g.Erf(g.Div(x, g.literal(1.4142135381698608))), g.literal(1.0))
    return g.Mul(g.Mul(x, gate), g.literal(0.5))


def torch_gelu_tanh(g, x):
    inner = g.Add(x, g.Mul(0.044715, g.Mul(x, g.Mul(x, x))))
    return g.Mul(0.5, g.Mul(x, g.Add(1.0, g.Tanh(g.Mul(math.sqrt(2 / math.pi), inner)))))


def keras_gelu_tanh(g, x):
    inner = g.Mul(g.Add(x, g.Mul(g.Pow(x, 3.0), 0.044715)), 0.7978845)
    return g.Mul(g.Mul(x, 0.5), g.Add(g.Tanh(inner), 1.0))


ACTIVATIONS = {
    "relu": lambda g, x: g.Relu(x),
    "leaky": lambda g, x: g.LeakyRelu(x),
    "steep_leaky": lambda g, x: g.LeakyRelu(x, alpha=1.5),
    "prelu": lambda g, x: g.PRelu(x, [-0.25]),
    "abs": lambda g, x: g.Abs(x),
    "relu6": lambda g, x: g.Clip(x, 0.0, 6.0),
    "clip": lambda g, x: g.Clip(x, -0.3, 0.4),
    "wide_clip": lambda g, x: g.Clip(x, -100.0, 100.0),
    "half_clip": lambda g, x: g.Clip(x, "", 0.2),
    "open_clip": lambda g, x: g.Clip(x, -np.inf, np.finfo(g.dtype).max),
    "min_max": lambda g, x: g.Max(g.Min(x, 0.5), -0.25),
    "max_of_two": lambda g, x: g.Max(x, g.Mul(x, 0.2)),
    "min_of_three": lambda g, x: g.Min(0.3, x, g.Neg(x)),
    "hard_sigmoid": lambda g, x: g.HardSigmoid(x),
    "tanh": lambda g, x: g.Tanh(x),
    "sigmoid": lambda g, x: g.Sigmoid(x),
    "softplus": lambda g, x: g.Softplus(x),
    "elu": lambda g, x: g.Elu(x),
    "half_elu": lambda g, x: g.Elu(x, alpha=0.5),
    "selu": lambda g, x: g.Selu(x),
    "celu": lambda g, x: g.Celu(x, alpha=2.0),
    "swish": lambda g, x: g.Mul(x, g.Sigmoid(x)),
    "keras_swish": lambda g, x: g.Mul(g.Sigmoid(g.Mul(x, 1.0)), x),
    "quick_gelu": lambda g, x: g.Mul(x, g.Sigmoid(g.Mul(1.702, x))),
    "gelu": lambda g, x: g.Gelu(x),
    "gelu_tanh": lambda g, x: g.Gelu(x, approximate="tanh"),
    "torch_gelu": torch_gelu,
    "keras_gelu": lambda g, x: g.Mul(g.Mul(0.5, x), g.Add(g.Erf(g.Mul(x, 0.70710677)), 1.0)),
    "erfc_gelu": lambda g, x: g.Mul(g.Mul(0.5, x), g.Sub(1.0, g.Erf(g.Mul(g.Neg(x), 0.7071)))),
    "torch_gelu_tanh": torch_gelu_tanh,
    "keras_gelu_tanh": keras_gelu_tanh,
    "mish": lambda g, x: g.Mish(x),
    "torch_mish": lambda g, x: g.Mul(x, g.Tanh(g.Softplus(x))),
    "softsign": lambda g, x: g.Softsign(x),
    "torch_softsign": lambda g, x: g.Div(x, g.Add(g.Abs(x), 1.0)),
    "sin": lambda g, x: g.Sin(x),
    "cos": lambda g, x: g.Cos(x),
    "exp": lambda g, x: g.Exp(g.Min(x, 2.0)),
    "logistic": lambda g, x: g.Div(1.0, g.Add(g.Exp(g.Neg(x)), 1.0)),
    "divided_swish": lambda g, x: g.Div(x, g.Add(1.0, g.Exp(g.Neg(x)))),
    "hard_swish": lambda g, x: g.Mul(x, g.HardSigmoid(x)),
    "soft_clip": lambda g, x: g.Mul(
        x := g.Clip(x, -9.0, 9.0), g.Pow(g.Add(g.Mul(x, x), 1.0), -0.5)
    ),
}
PIECEWISE_LINEAR = list(ACTIVATIONS)[: list(ACTIVATIONS).index("tanh")]


def pytorch(g):
    """A dynamic batch, x.view(x.size(0), -1), batch norm and residual blocks."""
    x = g.input(["batch", 2, 3])
    batch = g.Unsqueeze(g.Gather(g.Shape(x), g.literal(0)), [0])
    x = g.linear(g.Reshape(x, g.Concat(batch, [-1], axis=0)), 6, 8)
    x = g.BatchNormalization(x, g.normal(8), g.normal(8), g.normal(8), g.positive(8))
    x = g.Dropout(g.Relu(x))
    for _ in range(2):
        x = g.Add(x, g.linear(torch_gelu(g, g.linear(x, 8, 12)), 12, 8))
    return g.Mul(g.Tanh(g.linear(x, 8, 2)), [2.0, 0.5])


def keras(g):
    """MatMul and Add, a Normalization layer left unfolded, and a skip through Concat."""
    source = g.input(["unk__6", 5])
    x = g.Div(g.Sub(source, g.normal(1, 5)), g.Max(g.Sqrt(g.positive(1, 5)), 1e-3))
    hidden = g.LeakyRelu(g.dense(x, 5, 9), alpha=0.3)
    hidden = g.Add(g.Mul(hidden, g.positive(9)), g.normal(9))
    x = g.dense(g.Concat(hidden, source, axis=-1), 14, 6)
    mean, _ = g.Split(g.Mul(x, g.Sigmoid(x)), axis=-1, outputs=2)
    return g.Identity(g.Tanh(mean))


def matlab(g):
    """An image input less its mean, Conv as dense, and weights listed as inputs."""
    g.opset = 8
    x = g.Sub(g.input([1, 1, 1, 4]), 30 * g.normal(1, 1, 1, 4))
    x = g.Relu(g.Conv(x, g.normal(7, 1, 1, 4) / 10, g.normal(7)))
    x = g.Flatten(g.Conv(x, g.normal(2, 7, 1, 1), g.normal(2)))
    for tensor in g.weights:
        g.input(tensor.dims, tensor.name)
    return x


def isaac_lab(g):
    x = g.Div(g.Sub(g.input([1, 12]), g.normal(1, 12)), g.Add(g.positive(1, 12), 0.01))
    return g.linear(g.Elu(g.linear(g.Elu(g.linear(x, 12, 96)), 96, 64)), 64, 4)


def stable_baselines(g):
    """A cast observation, and the mean broadcast to the shape of the deviation."""
    x = g.Cast(g.input([1, 6], dtype=np.float64), to=helper.np_dtype_to_tensor_dtype(g.dtype))
    x = g.Relu(g.linear(g.Flatten(x), 6, 16))
    mean, deviation = g.linear(x, 16, 3), g.Exp(g.Clip(g.linear(x, 16, 3), -20.0, 2.0))
    zeros = g.ConstantOfShape(g.Shape(mean), value=g.tensor([0.0]))
    return g.Tanh(g.Expand(mean, g.Shape(g.Add(g.Add(zeros, mean), deviation))))


def ml_agents(g):
    """Two observations, clipped, beside outputs that are random or constant."""
    g.opset = 9
    parts = [g.input(["batch", size], f"obs_{k}") for k, size in enumerate((3, 4))]
    x = g.Div(g.Sub(g.Concat(*parts, axis=1), g.normal(7)), g.positive(7))
    x = g.linear(g.Clip(x, min=-5.0, max=5.0), 7, 10)
    mean = g.linear(g.Mul(x, g.Sigmoid(x)), 10, 2)
    drawn = g.Add(mean, g.Mul(g.RandomNormalLike(mean), g.Exp(g.normal(1, 2))))
    return (
        g.Div(g.Clip(mean, min=-3.0, max=3.0), 3.0, to_name="deterministic_continuous_actions"),
        g.Identity(drawn, to_name="continuous_actions"),
        g.Identity([3.0], to_name="version_number"),
    )


def gemm_attributes(g):
    x = g.Gemm(g.input([4, 2]), g.normal(4, 3), g.normal(2, 1), transA=1, alpha=0.7, beta=-2.0)
    x = g.Tanh(x)
    return g.Gemm(g.normal(3, 3), x, g.Transpose(x), transB=1, beta=0.5)


def column_vectors(g):
    x = g.Relu(g.Add(g.MatMul(g.normal(5, 3), g.input([3, 1])), g.normal(5, 1)))
    x = g.MatMul(g.normal(4, 5), g.Squeeze(x, [1]))
    return g.MatMul(g.MatMul(x, g.normal(4, 4)), g.normal(4))


def convolutions(g):
    x = g.input([1, 4, 7])
    x = g.Conv(x, g.normal(6, 2, 3), g.normal(6), group=2, pads=[2, 1], strides=[2], dilations=[2])
    x = g.BatchNormalization(x, g.normal(6), g.normal(6), g.normal(6), g.positive(6))
    x = g.Reshape(g.Relu(x), [0, 2, 3, -1])
    return g.Conv(x, g.normal(2, 2, 2, 3), auto_pad="SAME_LOWER", strides=[2, 1])


def rearrangements(g):
    x = g.input([2, 6])
    backwards = g.Slice(x, [-1], [-END], [1], [-2])
    first, second = g.Split(x, [3, 3], axis=1, outputs=2)
    x = g.Sum(backwards, g.Gather(first, [2, 2, -3], axis=1), g.Sub(second, second), g.normal(3))
    x = g.Concat(g.Tile(g.Transpose(x), [1, 2]), g.normal(3, 1), axis=1)
    return g.dense(g.Mean(x, g.Relu(x), g.Add(x, x)), 5, 2)


def computed_weights(g):
    """Weight normalisation and a low-rank update, left to constant folding."""
    direction = g.Add(g.normal(4, 3), g.MatMul(g.normal(4, 1), g.normal(1, 3)))
    weights = g.Mul(g.Div(direction, g.ReduceL2(direction, axes=[1])), g.Exp(g.normal(4, 1)))
    steps = g.Cast(g.Range(0, g.Div(9, 2), 1), to=helper.np_dtype_to_tensor_dtype(g.dtype))
    return g.Add(g.MatMul(g.input([1, 3]), g.Transpose(weights)), steps)


def reductions(g):
    x = g.Relu(g.dense(g.input([2, 3]), 3, 4))
    return g.ReduceSum(g.Mul(g.Sub(x, g.ReduceMean(x, axes=[-1])), g.normal(2, 4)), [0], keepdims=0)


def scaled_gates(g):
    x = torch_gelu_tanh(g, g.Div(g.Mul(g.input([1, 3]), 3.0), 2.0))
    return g.Mul(x := g.Mul(x, 4.0), g.Sigmoid(x))


def extremes(g):
    x = g.dense(g.input([3, 2]), 2, 5)
    return g.Sub(g.ReduceMax(x, axes=[1], keepdims=0), g.ReduceMin(g.Tanh(x)))


def gated_unit(g):
    """A GLU, and a quotient."""
    x = g.input([1, 4])
    y = g.Mul(g.Tanh(g.linear(x, 4, 6)), g.Sigmoid(g.linear(x, 4, 6)))
    return g.Div(g.linear(y, 6, 2), g.Add(g.Softplus(g.linear(x, 4, 1)), 1.0))


def half_inside(g):
    x = g.Cast(g.Mul(g.input([1, 4]), 0.3), to=TensorProto.FLOAT16)
    x = g.Relu(g.MatMul(x, g.normal(4, 5).astype(np.float16)))
    return g.dense(g.Cast(x, to=helper.np_dtype_to_tensor_dtype(g.dtype)), 5, 2)


EXPORTERS = [pytorch, keras, matlab, isaac_lab, stable_baselines, ml_agents]
ODDITIES = [
    gemm_attributes,
    column_vectors,
    convolutions,
    rearrangements,
    computed_weights,
    reductions,
    scaled_gates,
    extremes,
    gated_unit,
    half_inside,
]


def _mean(g, x):
    return g.ReduceMean(x, axes=[-1])


def torch_layer_norm(g, x, n):
    centred = g.Sub(x, _mean(g, x))
    x = g.Div(centred, g.Sqrt(g.Add(_mean(g, g.Pow(centred, 2.0)), 1e-5)))
    return g.Add(g.Mul(x, g.positive(n)), g.normal(n))


def keras_layer_norm(g, x, n):
    centred = g.Sub(x, mean := _mean(g, x))
    gain = g.Mul(
        g.Reciprocal(g.Sqrt(g.Add(_mean(g, g.Mul(centred, centred)), 1e-3))), g.positive(n)
    )
    return g.Add(g.Mul(x, gain), g.Sub(g.normal(n), g.Mul(mean, gain)))


def flax_layer_norm(g, x, n):
    mean = _mean(g, x)
    variance = g.Max(g.Sub(_mean(g, g.Mul(x, x)), g.Mul(mean, mean)), 0.0)
    return g.Mul(g.Sub(x, mean), g.Mul(g.Pow(g.Add(variance, 1e-6), -0.5), g.positive(n)))


def torch_rms_norm(g, x, n):
    return g.Mul(g.Mul(x, g.Div(1.0, g.Sqrt(g.Add(_mean(g, g.Pow(x, 2.0)), 1e-6)))), g.positive(n))


def rms_norm(g, x, n):
    g.opset = 23
    return g.RMSNormalization(x, g.positive(n))


NORMS = {
    "layer_norm": lambda g, x, n: g.LayerNormalization(x, g.positive(n), g.normal(n)),
    **{
        norm.__name__: norm
        for norm in (torch_layer_norm, keras_layer_norm, flax_layer_norm, rms_norm, torch_rms_norm)
    },
}
