"""A simulation that was recorded on wall time: its /clock says when its messages arrived."""

import itertools
import statistics
from collections.abc import Iterable, Iterator
from typing import Any

from nnmon_ros.io.bag.storage import Channel
from nnmon_ros.io.bindings.reader import header_stamp
from nnmon_ros.monitor.inputs.sample import SECOND

CLOCK = Channel("/clock", "rosgraph_msgs/msg/Clock")
Decoded = tuple[int, Channel, Any]  # when it was received, on what, and the message
_PROBED = 500  # messages that show which clock is which


def _time_of(tick: Any) -> int:
    return int(tick.clock.sec) * SECOND + int(tick.clock.nanosec)


def is_recorded_on_wall_time(ticks: Iterable[Decoded], others: Iterable[Decoded]) -> bool:
    """Say whether /clock is not the recorder's time, and not idle beside stamps on wall time."""
    pairs = [(received, _time_of(tick)) for received, _, tick in itertools.islice(ticks, _PROBED)]
    if not pairs:
        return False
    offset = statistics.median_low(received - time for received, time in pairs)
    step = (pairs[-1][1] - pairs[0][1]) / max(len(pairs) - 1, 1)
    if abs(offset) <= 2 * abs(step):  # recorded with --use-sim-time
        return False
    stamped = ((at, header_stamp(message)) for at, _, message in itertools.islice(others, _PROBED))
    leads = [at - stamp for at, stamp in stamped if stamp]
    return not leads or any(abs(lead - offset) < abs(lead) for lead in leads)


def on_clock(records: Iterable[Decoded]) -> Iterator[tuple[int | None, Channel, Any]]:
    """Give each message the latest /clock as its arrival, as the node does; None before any."""
    now = None
    for _, channel, message in records:
        now = _time_of(message) if channel == CLOCK else now
        yield now, channel, message
