"""Products and powers of tensors that depend on the input."""

from nnmon_ros.errors import InputError
from nnmon_ros.network.activations import RECIPROCAL, SQRT, SQUARE
from nnmon_ros.network.onnx.limits import OR_RUN
from nnmon_ros.network.onnx.node import Call, Tensor
from nnmon_ros.network.onnx.symbolic import Affine, Builder


def _brief(builder: Builder, x: Affine) -> Affine:
    """Settle a tensor whose weights would be costly to repeat."""
    return builder.settle(x) if x.matrix.nnz > 2 * len(x.bias) else x


def square(builder: Builder, x: Affine) -> Affine:
    """Return x²."""
    return builder.activate(_brief(builder, x), SQUARE)


def multiply(builder: Builder, x: Tensor, y: Tensor) -> Affine:
    """Multiply element by element. The factor with fewer elements is the gate."""
    x, y = sorted((x, y), key=lambda z: -len(z.bias) if isinstance(z, Affine) else 1)
    assert isinstance(x, Affine)
    if not isinstance(y, Affine):
        return builder.scale(x, y)
    return square(builder, x) if x is y else builder.gate(_brief(builder, x), y)


def power(call: Call) -> Affine:
    """Read Pow."""
    builder, x, exponents = call.builder, call.variable(), call.constant(1)
    x, exponent = x.broadcast(exponents.shape), float(exponents.flat[0])
    if (exponents != exponent).any() or abs(exponent) not in (0.5, 1, 2, 3):
        raise InputError(f"only the powers ±½, ±1, ±2 and ±3 have bounds; export one{OR_RUN}")
    if abs(exponent) == 0.5:
        x = builder.activate(x, SQRT)
    elif abs(exponent) > 1:
        x = square(builder, x) if abs(exponent) == 2 else multiply(builder, x, square(builder, x))
    return builder.activate(x, RECIPROCAL) if exponent < 0 else x
