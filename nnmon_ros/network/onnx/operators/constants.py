"""Constant folding: the ONNX operators that can be evaluated where all inputs are constant."""

import math

import numpy as np
import onnx
from onnx import helper, numpy_helper

from nnmon_ros.errors import InputError
from nnmon_ros.network.onnx import limits
from nnmon_ros.network.onnx.file import Constant, TensorReader, element_type
from nnmon_ros.network.onnx.node import Call
from nnmon_ros.network.onnx.operators.shapes import require_size
from nnmon_ros.network.runtime import open_session

_ELEMENTWISE = (
    "Abs Add And Cast Ceil Clip Cos Div Elu Equal Erf Exp Floor Greater GreaterOrEqual LeakyRelu "
    "Less LessOrEqual Log Max Mean Min Mul Neg Not Or Pow Reciprocal Relu Round Sigmoid Sign Sin "
    "Softplus Sqrt Sub Sum Tanh Where"
)
ELEMENTWISE = frozenset(_ELEMENTWISE.split())
_REDUCTIONS = [f"Reduce{name}" for name in ("L2", "Max", "Mean", "Min", "Prod", "Sum")]
_PRODUCTS = ("Gemm", "MatMul")
COMPUTED = ELEMENTWISE.union(_REDUCTIONS, _PRODUCTS)
OPERATORS = COMPUTED | {"Constant", "ConstantOfShape", "Range", "CastLike"}


def fold(call: Call, reader: TensorReader) -> Constant:
    """Evaluate one of `OPERATORS`."""
    operator = call.node.op_type
    if operator == "Constant":
        return _literal(call.node.attribute[0], reader)
    first = call.constant(0)
    if operator == "ConstantOfShape":
        require_size(first.tolist())
        fill = _literal(call.node.attribute[0], reader) if call.node.attribute else np.float32(0)
        return np.full(first.tolist(), fill.ravel()[0])
    if operator == "Range":
        start, end, step = (call.constant(i).item() for i in range(3))
        require_size([math.ceil((end - start) / step)])
        return np.arange(start, end, step).astype(first.dtype)
    if operator == "Cast":
        return first.astype(element_type(call.setting("to")))
    if operator == "CastLike":
        return first.astype(call.tensor(1).dtype)
    _check_size(call)
    if operator == "Div" and first.dtype.kind != "f":  # a zero would crash the runtime
        if not call.constant(1).all():
            raise InputError("it divides by zero; export the model again")
        whole = (first - np.fmod(first, call.constant(1))) // call.constant(1)
        return np.asarray(whole)
    return _run(call)


def _literal(attribute: onnx.AttributeProto, reader: TensorReader) -> Constant:
    if attribute.name == "value":
        return reader.read(attribute.t)
    if not attribute.name.startswith(("value_float", "value_int")):
        raise InputError(f"a constant given as `{attribute.name}` is not supported")
    kind = np.float32 if "float" in attribute.name else np.int64
    return np.array(helper.get_attribute_value(attribute), kind)


def _check_size(call: Call) -> None:
    shapes = [x.shape for x in call.inputs if x is not None]
    if call.node.op_type in ELEMENTWISE:
        require_size(np.broadcast_shapes(*shapes))
    elif 0 in shapes[0]:
        raise InputError("its input is empty; export the model again")
    elif call.node.op_type in _PRODUCTS:
        inner = shapes[0][0 if call.setting("transA") else -1]
        work = math.prod(shapes[0]) * math.prod(shapes[1]) // inner
        require_size([work // inner])
        limits.require(work, 16 * limits.WORK, "multiplications of constants")


def _run(call: Call) -> Constant:
    """Ask onnxruntime, so that the constant is the very one that it will compute with."""
    given = {
        name: numpy_helper.from_array(call.constant(i), name)
        for i, name in enumerate(call.node.input)
        if name
    }
    result = helper.make_empty_tensor_value_info(call.node.output[0])
    node = onnx.NodeProto()
    node.CopyFrom(call.node)
    kept = [
        item for item in call.node.attribute if item.name not in ("broadcast", "consumed_inputs")
    ]
    del node.attribute[:]
    node.attribute.extend(kept)
    graph = helper.make_graph([node], "constant", [], [result], list(given.values()))
    opsets = [helper.make_opsetid("", max(call.opset, 7))]
    try:
        session = open_session(helper.make_model(graph, opset_imports=opsets, ir_version=7))
        return np.asarray(session.run(None, {})[0])
    except Exception as error:  # onnxruntime's errors share no base class
        raise InputError(f"onnxruntime cannot compute this constant: {error}") from None
