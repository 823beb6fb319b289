"""Activation functions φ: values, ranges, and the runtime's error in them."""

import math

import numpy as np

from nnmon_ros.sets.interval import EPS, TINY, Interval, down, magnitude, up
from nnmon_ros.sets.jit import kernel

# Codes above RELU are smooth. Up to SOFTPLUS they are monotone, and up to COS no steeper than 1.25.
# From EXP on they may overflow or be undefined, and are convex or concave wherever they are not.
IDENTITY, RELU, TANH, SIGMOID, ELU, SOFTPLUS, SWISH, GELU, GELU_TANH, MISH = range(10)
SOFTSIGN, SIN, COS, EXP, SQUARE, SQRT, RECIPROCAL = range(10, 17)
PRODUCT = 17  # x times an earlier value, its gate: see `relax.envelopes.gated`, and nothing here

GELU_LINEAR = math.sqrt(2 / math.pi)  # GELU_TANH is x/2·(1 + tanh(linear·x + cubic·x³))
GELU_CUBIC = 0.044715 * GELU_LINEAR
SINGLE = 2.0**-24  # the unit roundoff of float32
OWN = 32 * EPS  # our own error in φ(x), relative to 1 + |x|, and in φ'(x)
MANY_TURNS = 1e6  # beyond this angle, a wave's phase is not worked out


@kernel
def _logistic(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


@kernel
def _rarer_tangent(activation: int, x: float) -> Interval:
    if activation == SQUARE:
        return x * x, 2.0 * x
    if activation == MISH:
        power = math.exp(min(x, 40.0))
        gate = power * (power + 2.0) / (power * (power + 2.0) + 2.0)
        rate = 4.0 * power * (power + 1.0) / (power * (power + 2.0) + 2.0) ** 2
        return x * gate, gate + min(x, 40.0) * rate
    if activation == SOFTSIGN:
        return x / (1.0 + abs(x)), 1.0 / (1.0 + abs(x)) ** 2
    if activation == SIN:
        return math.sin(x), math.cos(x)
    if activation == COS:
        return math.cos(x), -math.sin(x)
    if activation == EXP:
        return math.exp(x), math.exp(x)
    if activation == SQRT:
        return math.sqrt(x), 0.5 / math.sqrt(x)
    return 1.0 / x, -1.0 / (x * x)


@kernel
def tangent(activation: int, x: float) -> Interval:
    """Return φ(x) and φ'(x)."""
    if activation == IDENTITY or (activation in (RELU, ELU) and x > 0.0):
        return x, 1.0
    if activation == RELU:
        return 0.0, 0.0
    if activation >= MISH:
        return _rarer_tangent(activation, x)
    if activation == ELU:
        power = math.exp(x)
        return power - 1.0, power
    if activation == TANH:
        result = 2.0 * _logistic(2.0 * x) - 1.0
        return result, 1.0 - result * result
    if activation == GELU:
        gate = 0.5 * math.erfc(-x * math.sqrt(0.5))
        return x * gate, gate + x * math.exp(-0.5 * x * x) * (0.5 * GELU_LINEAR)
    if activation == GELU_TANH:
        near = min(max(x, -30.0), 30.0)
        gate = _logistic(2.0 * near * (GELU_LINEAR + GELU_CUBIC * near * near))
        rate = 2.0 * (GELU_LINEAR + 3.0 * GELU_CUBIC * near * near)
        return x * gate, gate + near * rate * gate * (1.0 - gate)
    gate = _logistic(x)
    if activation == SIGMOID:
        return gate, gate * (1.0 - gate)
    if activation == SWISH:
        return x * gate, gate + x * gate * (1.0 - gate)
    return max(x, 0.0) + math.log1p(math.exp(-abs(x))), gate


@kernel
def value(activation: int, x: float) -> float:
    """Return φ(x)."""
    return x * x if activation == SQUARE else tangent(activation, x)[0]


@kernel
def is_defined(activation: int, low: float, high: float, largest: float) -> bool:
    """Say whether 2·|φ| is below `largest` on [low, high]. All else here needs that."""
    if activation == EXP:
        return 4.0 * math.exp(high) < largest
    if activation == SQUARE:
        return 4.0 * max(low * low, high * high) < largest
    if activation == SQRT:
        return low >= 0.0
    return activation != RECIPROCAL or max(low, -high) * largest > 4.0


@kernel
def dip(activation: int) -> tuple[float, float, float, float]:
    """For x·gate(x): where it is least, a bound on that value, and between where it is convex."""
    if activation == SWISH:
        return -1.278464542761074, -0.27846454276108, -2.399357280515468, 2.399357280515468
    if activation == GELU:
        return -0.751791524693564, -0.16997120747991, -math.sqrt(2.0), math.sqrt(2.0)
    if activation == MISH:
        return -1.192431214515495, -0.30884341301726, -2.256376396360793, 1.490571179485428
    return -0.752461422071016, -0.17004075057126, -1.418504008790828, 1.418504008790828


@kernel
def _reaches(low: float, high: float, phase: float) -> bool:
    """Say whether [low, high] may hold phase + 2πk."""
    turn = np.floor((high - phase) / (2 * math.pi) + 1e-9)
    return bool(turn >= (low - phase) / (2 * math.pi) - 1e-9 or magnitude(low, high) > MANY_TURNS)


@kernel
def value_range(activation: int, low: float, high: float) -> Interval:
    """Enclose φ([low, high]), for finite ends."""
    if activation == IDENTITY:
        return low, high
    if activation == RELU:
        return max(low, 0.0), max(high, 0.0)
    first, last = value(activation, low), value(activation, high)
    least, most = min(first, last), max(first, last)
    if activation >= EXP:
        least = 0.0 if activation == SQUARE and low < 0.0 < high else least
        return least - OWN * abs(least), most + OWN * abs(most) + TINY
    if SWISH <= activation <= MISH:
        place, bottom, _, _ = dip(activation)
        if low <= place <= high:
            least = bottom
    elif activation >= SIN:
        crest = 0.5 * math.pi if activation == SIN else 0.0
        least = -1.0 if _reaches(low, high, crest + math.pi) else least
        most = 1.0 if _reaches(low, high, crest) else most
    return least - OWN * (1.0 + abs(least)), most + OWN * (1.0 + abs(most))


@kernel
def _relative_error(activation: int, result: float, unit: float) -> float:
    """From EXP on, the runtime's error goes with the result. unit² covers an underflow."""
    steps = 8.0 * unit + (32.0 * min(unit, SINGLE) if activation == EXP else 0.0)
    return steps * abs(result) + unit * unit


@kernel
def runtime_error(activation: int, low: float, high: float, unit: float) -> float:
    """Bound |the runtime's φ(x) − φ(x)| on [low, high], at the unit roundoff `unit`.

    onnxruntime's tanh, logistic and erf are rational or polynomial fits, with an absolute error
    of about four float32 roundoffs. Half precision adds the rounding of each step.
    """
    if activation <= RELU or (activation == ELU and low >= 0.0):
        return 0.0
    if activation >= EXP:
        size = magnitude(value(activation, low), value(activation, high))
        return _relative_error(activation, size, unit)
    error = 32.0 * min(unit, SINGLE) + 8.0 * unit
    if activation >= SIN:  # the angle is reduced to one turn first
        return min(error + 2.0 * min(unit, SINGLE) * magnitude(low, high), 2.0 + error)
    is_bounded = activation <= ELU or activation == SOFTSIGN
    return error if is_bounded else error * (1.0 + magnitude(low, high))


@kernel
def runtime_range(activation: int, low: float, high: float, unit: float) -> Interval:
    """Enclose what the runtime makes of an argument in [low, high]."""
    least, most = value_range(activation, low, high)
    if activation <= RELU:
        return least, most
    if activation >= EXP:
        least = down(least - _relative_error(activation, least, unit))
        most = up(most + _relative_error(activation, most, unit))
        return least if activation == RECIPROCAL else max(least, 0.0), most
    error = runtime_error(activation, low, high, unit)
    return down(least - error), up(most + error)
