"""The elementary functions: their values, their ranges and their linear envelopes."""

import math

import numpy as np

from nnmon_ros.sets.interval import (
    EPS,
    INF,
    LARGEST,
    TINY,
    Interval,
    down,
    magnitude,
    multiply,
    scale,
    times_up,
    up,
)
from nnmon_ros.sets.jit import kernel

# Operations of a tape. Those from SIN on are functions of one argument. Those from POWER on also
# have a constant, which is called their exponent; for MOD it is the positive modulus.
ONE, SUM, WHERE, PRODUCT, ATAN2, MIN, MAX = range(7)
SIN, COS, TAN, EXP, LOG, TANH, ATAN, ABS, WRAP, NONNEGATIVE, FLOOR, POWER, MOD = range(7, 20)

TURN = 2 * math.pi
PI_UP = math.pi * (1 + 2 * EPS)
_LIBM = 8 * EPS  # the C library's functions are good to a few units in the last place
_POW = 1e-12  # also covers an exponent such as 1/3, which is rounded


@kernel
def value(op: int, x: float, exponent: float) -> float:
    """Evaluate a function of one argument in floating point."""
    if op == SIN:
        return math.sin(x)
    if op == COS:
        return math.cos(x)
    if op == TAN:
        return math.tan(x)
    if op == EXP:
        return math.exp(x)
    if op == LOG:
        return math.log(x)
    if op == TANH:
        return math.tanh(x)
    if op == ATAN:
        return math.atan(x)
    if op == ABS:
        return abs(x)
    if op == POWER:
        return x * x if exponent == 2.0 else math.pow(x, exponent)
    if op == WRAP:
        return (x + math.pi) % TURN - math.pi
    if op == FLOOR:
        return float(np.floor(x))
    if op == MOD:
        return x % exponent
    return 1.0 if x >= 0.0 else 0.0


@kernel
def _between(first: float, second: float, error: float) -> Interval:
    """Cover two computed values, each with this relative error."""
    low, high = min(first, second, LARGEST), max(first, second, -LARGEST)
    return low - error * abs(low) - TINY, high + error * abs(high) + TINY


@kernel
def _passes(low: float, high: float, point: float, spacing: float) -> bool:
    """Say whether [low, high] may contain point + k·spacing for an integer k."""
    slack = 8 * EPS * (magnitude(low, high) + TURN)
    return not (point - low + slack) % spacing > high - low + 2 * slack


@kernel
def _power_span(low: float, high: float, exponent: float) -> Interval:
    if exponent == 0.0:
        return 1.0, 1.0
    whole, even = exponent % 1.0 == 0.0, exponent % 2.0 == 0.0
    if not whole:
        if high < 0.0:
            return -INF, INF
        low = max(low, 0.0)  # the model says that the true value is in the domain
    if exponent < 0.0 and low <= 0.0 <= high:
        return -INF, INF
    first, second = value(POWER, low, exponent), value(POWER, high, exponent)
    least, most = _between(first, second, _LIBM if whole else _POW * (1 + abs(exponent)))
    if even and low <= 0.0 <= high:
        return 0.0, most
    return (max(least, 0.0) if even or low >= 0.0 else least), most


@kernel
def span(op: int, low: float, high: float, exponent: float) -> Interval:
    """Enclose φ([low, high]); the whole line if there is a pole inside.

    Between turning points φ is monotone, so its range is [min, max] of its values at both ends.
    """
    if op == POWER:
        return _power_span(low, high, exponent)
    if op == ABS:
        return max(low, -high, 0.0), magnitude(low, high)
    first, second = value(op, low, exponent), value(op, high, exponent)
    if op in (NONNEGATIVE, FLOOR):
        return first, second
    if op == MOD:
        error = EPS * exponent if low < 0.0 else 0.0  # else the remainder is exact
        if not (high - low < 0.99 * exponent and first <= second):
            return 0.0, exponent
        return max(first - error, 0.0), min(second + error, exponent)
    if op == WRAP:
        if _passes(low, high, math.pi, TURN):
            return -PI_UP, PI_UP
        error = 8 * EPS * (magnitude(low, high) + TURN)
        return first - error, second + error
    if (op == TAN and _passes(low, high, math.pi / 2, math.pi)) or (op == LOG and low <= 0.0):
        return -INF, INF
    least, most = _between(first, second, _LIBM)
    if op in (SIN, COS):
        peak = math.pi / 2 if op == SIN else 0.0
        least = -1.0 if _passes(low, high, peak + math.pi, TURN) else max(least, -1.0)
        most = 1.0 if _passes(low, high, peak, TURN) else min(most, 1.0)
    return (max(least, 0.0) if op == EXP else least), most


@kernel
def _curvature(op: int, low: float, high: float, exponent: float) -> Interval:
    """Enclose φ'' over [low, high], up to a few roundings; the whole line across a kink."""
    least, most = span(op, low, high, exponent)
    if op in (SIN, COS):
        return -most, -least
    if op == EXP:
        return least, most
    if op == TAN:
        return 2 * least * (1 + least * least), 2 * most * (1 + most * most)
    if op == LOG:
        return -1 / (low * low), 0.0
    if op == TANH:  # -2·tanh·(1 - tanh²)
        nearest = max(least, -most, 0.0)
        return multiply(-2 * most, -2 * least, 0.0, 1 - nearest * nearest + EPS)
    if op == ATAN:  # -2x / (1 + x²)²
        nearest = max(low, -high, 0.0)
        return multiply(-2 * high, -2 * low, 0.0, 1 / (1 + nearest * nearest) ** 2 + TINY)
    if op == POWER and (low > 0.0 or exponent % 1.0 == 0.0):
        least, most = _power_span(low, high, exponent - 2.0)
        return scale(exponent * (exponent - 1.0), least, most)
    if op == WRAP and not _passes(low, high, math.pi, TURN):
        return 0.0, 0.0
    if op == MOD and most - least < exponent:
        return 0.0, 0.0
    return -INF, INF


@kernel
def envelope(op: int, low: float, high: float, exponent: float) -> tuple[float, float, float]:
    """Return s, a, b with a ≤ φ(x) − s·x ≤ b on [low, high].

    s is the secant's slope. Where φ is convex the secant bounds it above and a parallel line
    below, and conversely: φ(x) − secant(x) = −φ''(ξ)·(x − low)(high − x)/2. Where the plain
    range is narrower than that band, s is 0.
    """
    least, most = span(op, low, high, exponent)
    width = up(high - low)
    if not (0.0 < width < INF and most - least < INF):
        return 0.0, least, most
    slope = (value(op, high, exponent) - value(op, low, exponent)) / width
    if op == ABS:
        above, below = 0.0, 0.0
    else:
        bend_low, bend_high = _curvature(op, low, high, exponent)
        sag = 0.12500001 * width * width + TINY
        above, below = times_up(max(-bend_low, 0.0), sag), times_up(max(bend_high, 0.0), sag)
    a, b = INF, -INF
    for x in (low, high, min(max(0.0, low), high)):  # 0 is the kink of abs
        at_low, at_high = span(op, x, x, exponent)
        line_low, line_high = scale(slope, x, x)
        a, b = min(a, down(at_low - line_high)), max(b, up(at_high - line_low))
    a, b = down(a - below), up(b + above)
    if not (b - a < most - least and abs(slope) < INF):
        return 0.0, least, most
    return slope, a, b


@kernel
def atan2_span(y_low: float, y_high: float, x_low: float, x_high: float) -> Interval:
    """Enclose atan2 over a box. Off the cut along x ≤ 0, its extremes are at corners."""
    if x_low <= 0.0 and y_low <= 0.0 <= y_high:
        return -PI_UP, PI_UP
    least, most = INF, -INF
    for y in (y_low, y_high):
        for x in (x_low, x_high):
            least, most = min(least, math.atan2(y, x)), max(most, math.atan2(y, x))
    return _between(least, most, _LIBM)


@kernel
def atan2_envelope(
    y_low: float, y_high: float, x_low: float, x_high: float
) -> tuple[float, float, float, float]:
    """Return s, t, a, b with a ≤ atan2(y, x) − s·y − t·x ≤ b on the box.

    The plane is the tangent at the centre. The Hessian's norm is 1/(x² + y²), which bounds the
    distance from it.
    """
    least, most = atan2_span(y_low, y_high, x_low, x_high)
    y, x = 0.5 * (y_low + y_high), 0.5 * (x_low + x_high)
    nearest = max(y_low, -y_high, 0.0) ** 2 + max(x_low, -x_high, 0.0) ** 2
    reach = max(y_high - y, y - y_low) ** 2 + max(x_high - x, x - x_low) ** 2
    error = 0.500001 * reach / nearest + 64 * EPS
    if not (2 * error < most - least < TURN and 1e-200 < nearest < 1e200):
        return 0.0, 0.0, least, most
    angle, square = math.atan2(y, x), x * x + y * y
    return x / square, -y / square, angle - error, angle + error
