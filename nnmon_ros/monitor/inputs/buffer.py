"""The recent samples of every input, and what they say about a stretch of time."""

import math
from dataclasses import dataclass

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.inputs.sample import ROUNDING, SECOND, nanoseconds
from nnmon_ros.sets.bundle import Bundle
from nnmon_ros.sets.interval import INF, Array, Flags, Indices, down, up
from nnmon_ros.sets.jit import inner_kernel, kernel

NEVER = -(2**62)
_FOREVER = 2**60
_GAPS = 16  # the gaps between samples from which a signal's interval is learned

# Columns of `Buffer.meta`, followed by the last gaps. The second line's are of the whole history:
# the phase from the tick, the gaps up to the timeout, and the longest that INTERVAL has been.
COUNT, NEWEST, USED, HEARD, INTERVAL, TIMEOUT, GAPS_SEEN, JITTERS = range(8)
EARLIEST, LATEST, SHORTEST, LONGEST, SLOWEST, _FIRST_GAP = range(8, 14)
OVERDUE, SILENT = 1, 2
ALWAYS, WHILE_IT_COMES, NEVER_WAIT = range(3)


@dataclass(frozen=True, eq=False)
class Buffer(Bundle):
    """A ring per signal, in the order of time."""

    slots: Indices  # the tick, for a sample that counts as taken on one; else its stamp
    stamps: Indices
    values: Array
    meta: Indices
    period: int
    timed: bool  # whether the time between ticks means anything
    commands: Flags  # per signal: an infinite value is kept, since it is a fault


@dataclass(frozen=True, eq=False)
class Query(Bundle):
    """Which signals to look up, and how they act."""

    signals: Indices  # -1 for something that has no samples
    delays: Indices  # [min, max] nanoseconds
    before: Array  # what they may be before their first sample: a command's limits
    errors: Array  # added to their samples
    streams: int  # this many of the first are periodic, so that a gap means a loss
    largest: float = INF  # where the answer is cut off
    complete: bool = False  # whether those are the shield's, which answers each cycle after it


@inner_kernel
def _learn(meta: Indices, gap: int, period: int) -> None:
    """Take the lower quartile of the last gaps as the interval, which losses hardly move."""
    meta[_FIRST_GAP + meta[GAPS_SEEN] % _GAPS] = gap
    meta[GAPS_SEEN] += 1
    meta[SHORTEST] = min(meta[SHORTEST], gap)
    if gap <= meta[TIMEOUT] + ROUNDING:
        meta[LONGEST] = max(meta[LONGEST], gap)
    if meta[GAPS_SEEN] >= 4:
        meta[SLOWEST] = max(meta[SLOWEST], meta[INTERVAL])
    if abs(gap - meta[INTERVAL]) * 50 <= gap:
        return
    count, quartile = min(meta[GAPS_SEEN], _GAPS), _FOREVER
    for i in range(count):
        smaller = 0
        for j in range(count):
            smaller += meta[_FIRST_GAP + j] <= meta[_FIRST_GAP + i]
        if smaller > count // 4:
            quartile = min(quartile, meta[_FIRST_GAP + i])
    near_period = 0.85 * period < quartile < 1.4 * period
    meta[INTERVAL] = period if near_period else min(quartile, max(period, meta[TIMEOUT] // 3))


@kernel
def record(buffer: Buffer, signal: int, tick: int, slot: int, stamp: int, value: float) -> bool:
    """Insert a sample; of two for one tick the nearer stays. Returns False for a duplicate."""
    meta, size = buffer.meta[signal], buffer.slots.shape[1]
    slots, stamps, values = buffer.slots[signal], buffer.stamps[signal], buffer.values[signal]
    value = value if abs(value) < INF or buffer.commands[signal] else math.nan
    meta[EARLIEST], meta[LATEST] = min(meta[EARLIEST], slot - tick), max(meta[LATEST], slot - tick)
    meta[JITTERS] |= slot != tick
    if stamp > meta[NEWEST]:
        if meta[COUNT]:
            _learn(meta, stamp - meta[NEWEST], buffer.period)
        meta[NEWEST] = stamp
    place = meta[COUNT]
    while place > max(meta[COUNT] - size + 1, 0) and slots[(place - 1) % size] > slot:
        place -= 1
    twin = (place - 1) % size
    if place and slots[twin] == slot:
        nearer = abs(stamp - slot) < abs(stamps[twin] - slot)
        if value == value and (nearer or values[twin] != values[twin]):
            stamps[twin], values[twin] = stamp, value
            return True
        return bool(stamps[twin] != stamp)
    for k in range(meta[COUNT], place, -1):
        new, old = k % size, (k - 1) % size
        slots[new], stamps[new], values[new] = slots[old], stamps[old], values[old]
    slots[place % size], stamps[place % size], values[place % size] = slot, stamp, value
    meta[COUNT] += 1
    return True


@kernel
def record_all(buffer: Buffer, tick: int, values: Array) -> bool:
    """Insert a sample on the tick for each value that is not NaN. Say whether one is infinite."""
    any_infinite = False
    for signal in range(len(values)):
        if values[signal] == values[signal]:
            record(buffer, signal, tick, tick, tick, values[signal])
            any_infinite |= abs(values[signal]) == INF
    return any_infinite


@kernel
def is_complete(buffer: Buffer, tick: int, waits: Indices) -> bool:
    """Say whether no sample is due for a cycle that has not come.

    `waits` says for each signal: ALWAYS, WHILE_IT_COMES every cycle, or NEVER_WAIT.
    """
    period, size, reached = buffer.period, buffer.slots.shape[1], not buffer.timed
    for signal in range(len(buffer.meta)):
        meta = buffer.meta[signal]
        nearest, reach = NEVER, min(meta[INTERVAL], period)
        for k in range(meta[COUNT] - 1, max(meta[COUNT] - size, 0) - 1, -1):
            reached |= buffer.slots[signal, k % size] >= tick
            nearest = buffer.stamps[signal, k % size]
            if nearest <= tick + period // 2:
                break
        if waits[signal] == NEVER_WAIT or -reach // 2 <= nearest - tick <= period // 2:
            continue
        if waits[signal] == WHILE_IT_COMES and (
            meta[GAPS_SEEN] == 0 or abs(tick - nearest) > 1.5 * period
        ):
            continue
        if nearest > tick or nearest + meta[INTERVAL] <= tick + period // 2 + reach // 4:
            return False
    return reached


@kernel
def take(buffer: Buffer, tick: int, reuse: bool) -> tuple[Array, Array, Indices, int, bool]:
    """Use up each signal's sample that is nearest to a tick; with `reuse`, a used one too.

    Returns the values, their offsets in seconds, and for each signal 0, OVERDUE or SILENT; then
    the largest of those, and whether any sample is off the tick.
    """
    count, size, period = len(buffer.meta), buffer.slots.shape[1], buffer.period
    values, offsets = np.full(count, math.nan), np.zeros(count)
    absence, worst, off_tick = np.zeros(count, np.int64), 0, False
    for signal in range(count):
        meta, best = buffer.meta[signal], NEVER
        patience = max(meta[INTERVAL] - period // 2, 3 * meta[INTERVAL] // 4)
        if meta[HEARD] == NEVER:
            meta[HEARD] = tick - period
        oldest = tick - (min(meta[TIMEOUT], _FOREVER) if buffer.timed else 0)
        oldest = tick - patience if reuse else max(oldest, meta[USED] + 1)
        for k in range(meta[COUNT] - 1, max(meta[COUNT] - size, 0) - 1, -1):
            slot, value = buffer.slots[signal, k % size], buffer.values[signal, k % size]
            if slot <= tick + period // 2 and value == value:
                meta[HEARD] = max(meta[HEARD], slot)
                if slot < oldest or abs(slot - tick) >= abs(best - tick):
                    break
                best, values[signal] = slot, value
        if best != NEVER:
            meta[USED], offsets[signal] = best, (best - tick) / SECOND
            off_tick |= best != tick
        if meta[TIMEOUT] < _FOREVER:
            age = tick - meta[HEARD]
            absence[signal] = SILENT if age > meta[TIMEOUT] + ROUNDING else age > patience
            worst = max(worst, absence[signal])
    return values, offsets, absence, worst, off_tick


@kernel
def last_taken(buffer: Buffer, first: int, count: int, tick: int) -> tuple[Array, Array]:
    """Return the values that `take` last gave for some signals, and their offsets from a tick."""
    values, offsets, size = np.full(count, math.nan), np.zeros(count), buffer.slots.shape[1]
    for i in range(count):
        meta = buffer.meta[first + i]
        for k in range(meta[COUNT] - 1, max(meta[COUNT] - size, 0) - 1, -1):
            if buffer.slots[first + i, k % size] == meta[USED]:
                values[i], offsets[i] = (
                    buffer.values[first + i, k % size],
                    (meta[USED] - tick) / SECOND,
                )
                break
    return values, offsets


@inner_kernel
def _sure_interval(meta: Indices, period: int) -> int:
    """Take a stream as slower than the period only if no gap has ever spoken against that."""
    if meta[INTERVAL] <= period:
        return int(meta[INTERVAL])
    if meta[GAPS_SEEN] < _GAPS // 2 or 2 * meta[SHORTEST] < period + meta[INTERVAL] * 3 // 4:
        return period
    return int(min(meta[INTERVAL], meta[SHORTEST] * 5 // 4))


@kernel
def in_effect(
    buffer: Buffer, query: Query, tick: int, start: int, end: int
) -> tuple[Array, Flags, bool]:
    """Enclose the samples that act at some time in [start, end), as known in the cycle `tick`.

    Also says for which signals, and whether for any, a sample that we lack may act then. That is
    so in all of a gap of 1.5 intervals or more, or of over 3/4 of one so far; and after this cycle,
    unless the signal has always come on the tick.
    """
    count, size = len(query.signals), buffer.slots.shape[1]
    box, unsure, any_unsure = np.empty((count, 2)), np.zeros(count, np.bool_), False
    for i in range(count):
        signal, low, high, born = query.signals[i], INF, -INF, False
        first = start - query.delays[i, 1] + ROUNDING
        last = max(end - query.delays[i, 0] - ROUNDING, first)
        total = buffer.meta[signal, COUNT] if signal >= 0 else 0
        following, interval = _FOREVER * 4, _sure_interval(buffer.meta[signal], buffer.period)
        for k in range(total - 1, max(total - size, 0) - 1, -1):
            slot, value = buffer.slots[signal, k % size], buffer.values[signal, k % size]
            if slot > tick + buffer.period // 2 or value != value:
                continue
            if slot <= last:
                finite = abs(value) < INF  # there is no telling what an actuator makes of inf
                low = min(low, value if finite else query.before[i, 0])
                high = max(high, value if finite else query.before[i, 1])
                if not buffer.timed:
                    hold = max(interval, buffer.period)
                    unsure[i] |= min(last, following - buffer.period // 2) > slot + hold
                elif following <= tick + buffer.period:
                    unsure[i] |= 2 * (following - slot + ROUNDING) > 3 * interval
                elif query.complete:
                    unsure[i] |= max(last, tick) > slot + 3 * buffer.period // 2
                    unsure[i] |= (
                        last > tick
                        and slot < tick
                        and end > tick + buffer.period // 2 + 4 * ROUNDING
                    )
                    unsure[i] |= last > tick + buffer.period
                elif slot == tick and not buffer.meta[signal, JITTERS]:
                    unsure[i] |= last > slot + interval
                else:
                    unsure[i] |= max(last, tick) > slot + 3 * interval // 4
                    unsure[i] |= last > tick and end > tick + buffer.period // 2 + 4 * ROUNDING
            if slot <= first:
                born = True
                break
            following = slot
        if low <= high and query.errors[i, 0] < query.errors[i, 1]:
            low, high = down(low + query.errors[i, 0]), up(high + query.errors[i, 1])
        if i < query.streams and low <= high:  # an actuator may clip a command to its limits
            low, high = min(low, query.before[i, 1]), max(high, query.before[i, 0])
        if not born:
            forgotten = total > size
            low = min(low, -INF if forgotten else query.before[i, 0])
            high = max(high, INF if forgotten else query.before[i, 1])
        box[i, 0] = min(max(low, -query.largest), query.largest)
        box[i, 1] = min(max(high, -query.largest), query.largest)
        unsure[i] = i < query.streams and (unsure[i] or not born)
        any_unsure |= unsure[i]
    return box, unsure, any_unsure


@kernel
def all_taken_since(buffer: Buffer, query: Query, time: int) -> bool:
    """Say whether `take` has given a sample of each of a query's streams from then on."""
    taken = True
    for i in range(query.streams):
        taken &= buffer.meta[query.signals[i], USED] >= time - ROUNDING
    return taken


def usual_gap(buffer: Buffer, signal: int) -> int:
    """Return the time between a signal's samples, rather too short than too long."""
    meta = buffer.meta[signal].tolist()
    gaps = sorted(meta[_FIRST_GAP : _FIRST_GAP + meta[GAPS_SEEN]])
    return int(min([meta[INTERVAL], *gaps[len(gaps) // 4 :][:1]]))


def empty_buffer(config: Config) -> Buffer:
    """Return a buffer with a ring for each of `config.inputs`."""
    latency = config.controller.latency if config.controller else None
    reach = max([command.delay[1] for command in config.commands] + [0.0])
    reach += max(output.delay[1] for output in config.outputs) + (latency or (0.0, 0.0))[1]
    shape = len(config.inputs), 512 + 4 * math.ceil(reach / config.period)
    meta, period = np.zeros((shape[0], _FIRST_GAP + _GAPS), np.int64), nanoseconds(config.period)
    meta[:, [NEWEST, USED, HEARD, LATEST]], meta[:, INTERVAL] = NEVER, period
    meta[:, [EARLIEST, SHORTEST]] = _FOREVER
    meta[:, TIMEOUT] = [
        nanoseconds(source.timeout) if source.timeout < INF else _FOREVER
        for source in config.inputs
    ]
    slots, stamps = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    commands = np.array([source.kind == "command" for source in config.inputs])
    return Buffer(slots, stamps, np.zeros(shape), meta, period, config.timed, commands)
