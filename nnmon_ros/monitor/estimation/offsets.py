"""Remembers how far off a sensor was seen to be, so that it is cleared only on evidence."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.observer.estimate import Readings
from nnmon_ros.sets.interval import INF, Array, Interval

SMALL = 5  # a fault within this many widths of a healthy prediction may be absorbed
_MARGINAL = 2.2  # a test that fails by so few of its own widths shows no size


class Offset(NamedTuple):
    """A large error of one sensor: reading − truth."""

    span: Interval  # where it is now
    shift: float  # what is taken off the readings, to see its next jump
    size: float  # it was proved to be at least this
    gradual: bool  # whether it has crept in, so that `span` may lack a part
    ended: bool = False


Offsets = Mapping[int, Offset]  # by output


def lasting(offsets: Offsets) -> Offsets:
    """Return the offsets that have not been seen to end."""
    return {k: offset for k, offset in offsets.items() if not offset.ended}


def shifted(readings: Readings, offsets: Offsets) -> Readings:
    """Take the known offsets off the readings."""
    truths = readings.truths.copy()
    for k, offset in offsets.items():
        truths[k] -= offset.shift
    return readings._replace(truths=truths)


def unshifted(predicted: Array | None, offsets: Offsets) -> Array | None:
    """Turn a prediction of the shifted readings into one of the readings as they come."""
    if predicted is not None:
        predicted = predicted.copy()
        for k, offset in offsets.items():
            predicted[k] += offset.shift
    return predicted


def difference(truth: Interval, predicted: Interval, wraps: bool) -> Interval:
    """Return truth − predicted; for an angle, on the turn that is nearest to zero."""
    span = float(truth[0] - predicted[1]), float(truth[1] - predicted[0])
    if not _width(span) < (TURN if wraps else INF):
        return -INF, INF
    return _near(span, 0.0) if wraps else span


def _near(span: Interval, angle: float) -> Interval:
    turns = TURN * round((_middle(span) - angle) / TURN) if _width(span) < INF else 0.0
    return span[0] - turns, span[1] - turns


def _width(span: Interval) -> float:
    return span[1] - span[0]


def _middle(span: Interval) -> float:
    return span[0] / 2 + span[1] / 2


def least(span: Interval) -> float:
    """Return the distance from zero."""
    return max(span[0], -span[1], 0.0)


def begun(jump: Interval, small: float, gradual: bool) -> Offset | None:
    """Return the offset that a failed test shows; None if it may be no more than `small`."""
    largest = max(-jump[0], jump[1])
    if largest < INF and (least(jump) > small or largest > max(small, _MARGINAL * _width(jump))):
        return Offset(jump, _middle(jump), least(jump), gradual)
    return None


def crept(seen: Interval) -> Offset:
    """Return an offset that the no-fault hypothesis has followed, and so needs no shift."""
    return Offset(seen, 0.0, least(seen), True)


def followed(
    offset: Offset, jump: Interval | None, seen: Interval, wraps: bool, proved: bool
) -> Offset:
    """Take in a jump of the shifted readings, and what an estimate that never used them sees.

    The fault has ended if that estimate agrees with the readings and is narrower than the fault
    was, or if it does not object and a jump has taken the offset back. Only a `proved`
    culprit's shift follows that estimate: another's would spoil the tests of the real one.
    """
    span, shift, size, gradual, _ = offset
    agrees = least(seen) == 0
    if agrees and _width(seen) < size:
        return Offset(seen, 0.0, size, gradual, True)
    if jump and _width(jump) < INF:
        span, shift = (span[0] + jump[0], span[1] + jump[1]), shift + _middle(jump)
        if wraps:
            span, shift = _near(span, 0.0), math.remainder(shift, TURN)
        cancels = least(span) <= _width(jump) or (gradual and jump[0] * offset.shift < 0)
        if agrees and cancels and abs(_middle(jump)) >= abs(offset.shift) / 2:
            return Offset(span, 0.0, size, gradual, True)
    seen = _near(seen, shift) if wraps else seen
    common = max(span[0], seen[0]), min(span[1], seen[1])
    if common[0] > common[1]:
        common, gradual = seen, True
    shift = float(np.clip(shift, *common)) if proved else shift
    return Offset(common, shift, max(size, least(common)), gradual)
