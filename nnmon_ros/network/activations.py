"""Activation functions φ: values, ranges, linear envelopes, and the runtime's error in them."""

import math

from nnmon_ros.sets.interval import EPS, INF, TINY, Interval, centred, down, magnitude, up
from nnmon_ros.sets.jit import kernel

# Codes above RELU are smooth: they have a continuous derivative.
IDENTITY, RELU, TANH, SIGMOID, ELU, SOFTPLUS, SWISH, GELU, GELU_TANH = range(9)

GELU_LINEAR = math.sqrt(2 / math.pi)  # GELU_TANH is x/2·(1 + tanh(linear·x + cubic·x³))
GELU_CUBIC = 0.044715 * GELU_LINEAR
SINGLE = 2.0**-24  # the unit roundoff of float32
_OWN = 32 * EPS  # our own error in φ(x), relative to 1 + |x|, and in φ'(x)


@kernel
def _logistic(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


@kernel
def tangent(activation: int, x: float) -> Interval:
    """Return φ(x) and φ'(x)."""
    if activation == IDENTITY or (activation in (RELU, ELU) and x > 0.0):
        return x, 1.0
    if activation == RELU:
        return 0.0, 0.0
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
    return tangent(activation, x)[0]


@kernel
def _dip(activation: int) -> tuple[float, float, float]:
    """For x·gate(x): where it is least, a bound on that value, and where it bends (at ±)."""
    if activation == SWISH:
        return -1.278464542761074, -0.27846454276108, 2.399357280515468
    if activation == GELU:
        return -0.751791524693564, -0.16997120747991, math.sqrt(2.0)
    return -0.752461422071016, -0.17004075057126, 1.418504008790828


@kernel
def value_range(activation: int, low: float, high: float) -> Interval:
    """Enclose φ([low, high]), for finite ends."""
    if activation == IDENTITY:
        return low, high
    if activation == RELU:
        return max(low, 0.0), max(high, 0.0)
    first, last = value(activation, low), value(activation, high)
    least, most = min(first, last), max(first, last)
    if activation >= SWISH:
        place, bottom, _ = _dip(activation)
        if low <= place <= high:
            least = bottom
    return least - _OWN * (1.0 + abs(least)), most + _OWN * (1.0 + abs(most))


@kernel
def runtime_error(activation: int, low: float, high: float, unit: float) -> float:
    """Bound |the runtime's φ(x) − φ(x)| on [low, high], at the unit roundoff `unit`.

    onnxruntime's tanh, logistic and erf are rational or polynomial fits, with an absolute error
    of about four float32 roundoffs. Half precision adds the rounding of each step.
    """
    if activation <= RELU or (activation == ELU and low >= 0.0):
        return 0.0
    error = 32.0 * min(unit, SINGLE) + 8.0 * unit
    return error if activation <= ELU else error * (1.0 + magnitude(low, high))


@kernel
def _convex_floor(
    activation: int,
    sign: float,
    slope: float,
    left: tuple[float, float, float],
    right: tuple[float, float, float],
) -> float:
    """Bound the convex g = sign·(φ(x) − slope·x) from below, between two points (x, φ, φ').

    g lies above the tangents at both ends, so the point where they cross replaces one end.
    """
    a, at_a, rate_a = left[0], sign * (left[1] - slope * left[0]), sign * (left[2] - slope)
    b, at_b, rate_b = right[0], sign * (right[1] - slope * right[0]), sign * (right[2] - slope)
    if rate_a >= 0.0 or rate_b <= 0.0:
        return min(at_a, at_b)
    top, floor = max(at_a, at_b), -INF
    for _ in range(12):
        x = min(max(a + (at_b - at_a - rate_b * (b - a)) / (rate_a - rate_b), a), b)
        floor = min(at_a + rate_a * (x - a), at_b + rate_b * (x - b))
        if min(at_a, at_b) - floor <= 0.01 * (top - floor) + 1e-9 * (b - a):
            break
        result, rate = tangent(activation, x)
        if sign * (rate - slope) < 0.0:
            a, at_a, rate_a = x, sign * (result - slope * x), sign * (rate - slope)
        else:
            b, at_b, rate_b = x, sign * (result - slope * x), sign * (rate - slope)
    return floor


@kernel
def _piece(activation: int, x: float) -> Interval:
    """Return where the convex (+1) or concave (−1) stretch to the right of x ends, and which."""
    if activation >= SWISH:
        bend = _dip(activation)[2]
        return (-bend, -1.0) if x < -bend else (bend, 1.0) if x < bend else (INF, -1.0)
    if activation in (TANH, SIGMOID):
        return (0.0, 1.0) if x < 0.0 else (INF, -1.0)
    return INF, 1.0


@kernel
def _smooth_envelope(activation: int, low: float, high: float) -> tuple[float, float, float]:
    first, rate = tangent(activation, low)
    slack = 4 * _OWN * (1.0 + magnitude(low, high))
    if high - low < 1e-4:  # Taylor's remainder, with |φ''| ≤ 1
        return rate, first - rate * low, 0.5 * (high - low) ** 2 + slack
    last, last_rate = tangent(activation, high)
    slope = (last - first) / (high - low)
    left = (low, first, rate)
    least = most = first - slope * low
    while left[0] < high:
        end, sign = _piece(activation, left[0])
        right = (high, last, last_rate)
        if end < high:
            result, rate = tangent(activation, end)
            right = (end, result, rate)
        at_end = right[1] - slope * right[0]
        inside = sign * _convex_floor(activation, sign, slope, left, right)
        least, most = min(least, at_end, inside), max(most, at_end, inside)
        left = right
    middle, band = centred(down(least), up(most))
    return slope, middle, band + slack


@kernel
def envelope(activation: int, low: float, high: float) -> tuple[float, float, float]:
    """Return (slope, middle, band) with |φ(x) − slope·x − middle| ≤ band on finite [low, high].

    The slope is the chord's: an undecided ReLU on [l, u] is s·x + [0, −s·l], s = u/(u − l).
    """
    if activation > RELU:
        return _smooth_envelope(activation, low, high)
    if activation == IDENTITY or low >= 0.0:
        return 1.0, 0.0, 0.0
    if high <= 0.0:
        return 0.0, 0.0, 0.0
    slope = high / (high - low)
    half = 0.5 * max(-slope * low, (1.0 - slope) * high)
    return slope, half, half * (1 + 8 * EPS) + TINY
