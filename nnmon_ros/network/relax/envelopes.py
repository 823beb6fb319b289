"""Lines that enclose an activation φ on a finite range, on which it is defined."""

import math

import numpy as np

from nnmon_ros.network.activations import (
    COS,
    ELU,
    EXP,
    IDENTITY,
    MANY_TURNS,
    MISH,
    OWN,
    RELU,
    SIGMOID,
    SIN,
    SOFTSIGN,
    SQRT,
    SQUARE,
    SWISH,
    TANH,
    dip,
    tangent,
    value,
    value_range,
)
from nnmon_ros.sets.interval import EPS, INF, TINY, Interval, centred, down, magnitude, multiply, up
from nnmon_ros.sets.jit import kernel

_SAMPLES = 8  # of φ, from which the best slopes are guessed


@kernel
def _convex_floor(
    activation: int,
    sign: float,
    slope: float,
    tolerance: float,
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
        if min(at_a, at_b) - floor <= tolerance * (top - floor) + 1e-9 * (b - a):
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
    if activation in (SIN, COS):
        shift = 0.5 if activation == COS else 0.0
        half_turns = np.floor(x / math.pi + shift + 1e-9)
        return (half_turns + 1.0 - shift) * math.pi, 1.0 if half_turns % 2.0 else -1.0
    if SWISH <= activation <= MISH:
        _, _, start, end = dip(activation)
        return (start, -1.0) if x < start else (end, 1.0) if x < end else (INF, -1.0)
    if activation == SOFTSIGN:
        return (0.0, 1.0) if x < 0.0 else (INF, -1.0)
    return INF, 1.0


@kernel
def _s_extremes(activation: int, slope: float, low: float, high: float) -> Interval:
    """Return the local minimum and maximum of φ(x) − slope·x in [low, high]; infinite if none.

    tanh' = s where tanh = ±t, t = √(1 − s), at ±x with e^(2x) = (1 + t)/(1 − t) = (1 + t)²/s.
    The logistic function is (1 + tanh(x/2))/2.
    """
    size, middle = (1.0, 0.0) if activation == TANH else (0.5, 0.5)
    own = slope / (size * size)
    if not 0.0 < own < 1.0:
        return INF, -INF
    height = math.sqrt(1.0 - own)
    x = math.log((1.0 + height) / math.sqrt(own)) / size
    peak = size * height - slope * x
    return middle - peak if low <= -x <= high else INF, middle + peak if low <= x <= high else -INF


@kernel
def _offsets(
    activation: int,
    slope: float,
    tolerance: float,
    left: tuple[float, float, float],
    last: tuple[float, float, float],
) -> Interval:
    """Enclose φ(x) − slope·x between two points (x, φ, φ'), to a share of its spread."""
    least = most = at_start = left[1] - slope * left[0]
    size = magnitude(left[0], last[0])
    if activation >= EXP or activation == ELU:  # extreme at the ends, and where φ' is the slope
        if activation == SQUARE:
            x = 0.5 * slope
        elif activation in (EXP, ELU):
            x = math.log(max(slope, TINY))
        else:
            root = 0.5 / slope if activation == SQRT else 1.0 / math.sqrt(abs(slope))
            x = root * root if activation == SQRT else math.copysign(root, left[0])
        x = min(max(x, left[0]), last[0])
        inside, at_end = value(activation, x) - slope * x, last[1] - slope * last[0]
        slack = (
            4 * OWN * (magnitude(left[1], last[1]) + abs(slope) * size + (activation == ELU)) + TINY
        )
        return min(least, inside, at_end) - slack, max(most, inside, at_end) + slack
    if activation in (TANH, SIGMOID):
        at_end = last[1] - slope * last[0]
        least, most = _s_extremes(activation, slope, left[0], last[0])
        least, most = min(least, at_start, at_end), max(most, at_start, at_end)
        left = last
    while left[0] < last[0]:
        end, sign = _piece(activation, left[0])
        right = last
        if end < last[0]:
            result, rate = tangent(activation, end)
            right = (end, result, rate)
        at_end = right[1] - slope * right[0]
        inside = sign * _convex_floor(activation, sign, slope, tolerance, left, right)
        least, most = min(least, at_end, inside), max(most, at_end, inside)
        left = right
    slack = 4 * OWN * (1.0 + size)
    return down(least - slack), up(most + slack)


@kernel
def _point(activation: int, x: float) -> tuple[float, float, float]:
    result, rate = tangent(activation, x)
    return x, result, rate


@kernel
def _is_level(activation: int, low: float, high: float) -> bool:
    """Say whether no slope helps: on a wave's whole turn, or where a chord has no digits."""
    if activation >= EXP:
        return not high - low > 4 * EPS * magnitude(low, high)
    return activation >= SIN and (high - low > 2 * math.pi or magnitude(low, high) > MANY_TURNS)


@kernel
def _smooth_envelope(
    activation: int, low: float, high: float, tolerance: float
) -> tuple[float, float, float]:
    if _is_level(activation, low, high):
        least, most = value_range(activation, low, high)
        middle, band = centred(least, most)
        return 0.0, middle, band
    left = _point(activation, low)
    if high - low < 1e-4 and activation < EXP:  # Taylor's remainder
        curvature = 2.0 if activation == SOFTSIGN else 1.0
        slack = 4 * OWN * (1.0 + magnitude(low, high))
        return left[2], left[1] - left[2] * low, 0.5 * curvature * (high - low) ** 2 + slack
    right = _point(activation, high)
    slope = (right[1] - left[1]) / (high - low)
    least, most = _offsets(activation, slope, tolerance, left, right)
    middle, band = centred(least, most)
    return slope, middle, band


@kernel
def envelope(activation: int, low: float, high: float) -> tuple[float, float, float]:
    """Return (slope, middle, band) with |φ(x) − slope·x − middle| ≤ band on finite [low, high].

    The slope is the chord's: an undecided ReLU on [l, u] is s·x + [0, −s·l], s = u/(u − l).
    """
    if activation > RELU and not (activation == ELU and low >= 0.0):
        return _smooth_envelope(activation, low, high, 0.01)
    if activation == IDENTITY or low >= 0.0:
        return 1.0, 0.0, 0.0
    if high <= 0.0:
        return 0.0, 0.0, 0.0
    slope = high / (high - low)
    half = 0.5 * max(-slope * low, (1.0 - slope) * high)
    return slope, half, half * (1 + 8 * EPS) + TINY


@kernel
def gated(
    low: float, high: float, middle: float, radius: float
) -> tuple[float, float, float, float]:
    """For x in [low, high] and a gate y within `radius` of `middle`, return (a, b, pivot, band):

    a ≤ x·y ≤ b, and |x·y − middle·x − pivot·(y − middle)| ≤ band.
    """
    least, most = multiply(low, high, down(middle - radius), up(middle + radius))
    pivot, reach = centred(low, high)
    return least, most, pivot, up(reach * radius) + TINY


@kernel
def _best_slopes(activation: int, low: float, high: float) -> Interval:
    """Guess the slopes of the lines below and above φ that leave the least area.

    They touch its convex hull at the range's middle, so each joins a sample on either side.
    """
    step, half = (high - low) / (_SAMPLES - 1), _SAMPLES // 2
    before = (
        value(activation, low),
        value(activation, low + step),
        value(activation, low + 2 * step),
        value(activation, low + 3 * step),
    )
    lowest, highest, down_slope, up_slope = INF, -INF, 0.0, 0.0
    for j in range(half, _SAMPLES):
        after = value(activation, min(low + j * step, high))
        for i in range(half):
            rise = (after - before[i]) / (j - i)
            height = before[i] + rise * (half - 0.5 - i)
            if height < lowest:
                lowest, down_slope = height, rise / step
            if height > highest:
                highest, up_slope = height, rise / step
    return down_slope, up_slope


@kernel
def sides_of(
    activation: int, low: float, high: float, parallel: bool
) -> tuple[float, float, float, float, float]:
    """Return (a, b, c, d, band) with a·x + b ≤ φ(x) ≤ c·x + d, each within 2·band of φ.

    If `parallel` both have the chord's slope. Otherwise each leaves about the least area.
    """
    if activation == SQUARE:  # tangent in the middle and chord are parallel
        slope, slack = low + high, 4 * OWN * max(low * low, high * high) + TINY
        least, most = -0.25 * slope * slope - slack, -low * high + slack
        return slope, least, slope, most, 0.5 * (most - least)
    is_straight = activation == IDENTITY or (activation in (RELU, ELU) and low >= 0.0)
    is_short = activation > RELU and high - low < (0.02 if parallel else 1e-3)
    is_level = _is_level(activation, low, high) or (activation == RELU and high <= 0.0)
    if parallel or is_straight or is_short or is_level:
        if is_short and not is_straight:  # too small a band to search for the least
            slope, middle, band = _smooth_envelope(activation, low, high, 1.0)
        else:
            slope, middle, band = envelope(activation, low, high)
        return slope, down(middle - band), slope, up(middle + band), band
    if activation == RELU:
        slope, middle, band = envelope(activation, low, high)
        return 1.0 * (high > -low), 0.0, slope, up(middle + band), 0.5 * magnitude(low, high)
    down_slope, up_slope = _best_slopes(activation, low, high)
    left, right = _point(activation, low), _point(activation, high)
    least, above = _offsets(activation, down_slope, 0.002, left, right)
    below, most = _offsets(activation, up_slope, 0.002, left, right)
    return down_slope, least, up_slope, most, 0.5 * max(above - least, most - below)
