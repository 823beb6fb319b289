"""Bounds 16 arguments at once, by substituting lines for activations back to the inputs.

All is in deviations from the values' middles: d = v − middle, and q = weights·d for an argument.
A value has two lines, down slope·q + bottom ≤ d ≤ up slope·q + top. A sweep keeps
    ±q ≤ sum + Σ gain·d
true while it replaces the last d that has a gain by the line that the gain's sign calls for.
Gains are in single precision. What their rounding loses is a small multiple of the deviations,
not of the values, and is part of `top` and `bottom`.
"""

from typing import NamedTuple

import numpy as np

from nnmon_ros.network.relax.passes import CENTRE, MIDDLE, RADIUS
from nnmon_ros.network.relax.wide.blocks import (
    COLUMNS,
    FIRST,
    GATE,
    ROWS,
    SOURCES,
    START,
    Blocks,
    Singles,
)
from nnmon_ros.network.relax.wide.lanes import LANES, TILE, add_row, clear_row, tile, weigh
from nnmon_ros.sets.interval import Array, Indices
from nnmon_ros.sets.jit import allocating_kernel, inner_kernel

# Of a value's lines. Each is within 2·BAND of the activation, rounding aside. For an undecided
# ReLU, any slope s in [0, 1] gives a lower line, with the bottom s·LEVER − middle. A product's
# lines have the further term LEVER·(its gate's d).
UP_SLOPE, TOP, DOWN_SLOPE, BOTTOM, BAND, LEVER = range(6)
# A value has no deviation, or lines without slope, or any lines, or is an undecided ReLU or a
# product.
DEAD, OPAQUE, SLOPED, UNDECIDED, GATED = range(5)
UPPER, LOWER, BANDS = range(3)  # of `sums`; LOWER holds only where all pairs of lines are parallel
_TOUCHED, _PICKS, _LIVE, _WHERE = range(4)


class Sweep(NamedTuple):
    """The lines, and room to work in. Between sweeps all gains are zero."""

    lines: Array
    kinds: Indices
    marks: Indices  # whether each value has a gain, and three lists
    gains: Singles
    step: Singles
    sums: Array
    tilts: Singles  # while tuning: each lane's lower slopes,
    seen: Singles  # and the gain that each value had


@allocating_kernel
def make_sweep(values: int, tuned: bool) -> Sweep:
    """Return a sweep without lines."""
    return Sweep(
        np.empty((values, LEVER + 1)),
        np.zeros(values, np.int64),
        np.zeros((4, values + TILE), np.int64),
        np.zeros((values, LANES), np.float32),
        np.empty((values + TILE, LANES), np.float32),
        np.empty((3, LANES)),
        np.empty((values * tuned, LANES), np.float32),
        np.zeros((values * tuned, LANES), np.float32),
    )


@inner_kernel
def _hand_back(net: Blocks, sweep: Sweep, layer: int, count: int) -> None:
    """Move the gains of a layer's first `count` live rows to their sources."""
    marks, gains, step, sources, singles = (
        sweep.marks,
        sweep.gains,
        sweep.step,
        net.sources,
        net.singles,
    )
    picks, live, where = marks[_PICKS], marks[_LIVE], marks[_WHERE]
    listed, offset = net.layers[layer, SOURCES], net.places[START, net.layers[layer, FIRST]]
    columns, rows, picked = net.layers[layer, COLUMNS], net.layers[layer, ROWS], 0
    for j in range(columns):
        picks[picked] = j
        picked += sweep.kinds[sources[listed + j]] != DEAD
    for i in range(picked, picked + TILE):
        picks[i] = 0
    for i in range(0, picked, TILE):
        tile(singles, (offset, rows, 1, i, count), picks, live, where, gains, step)
    for i in range(picked):
        source = sources[listed + picks[i]]
        add_row(gains, source, np.float32(1.0), step, i)
        marks[_TOUCHED, source] = 1
    for k in range(count):
        t = where[k]
        for entry in range(net.places[START, t], net.places[START, t + 1] * (columns == 0)):
            source = sources[listed + entry - offset]
            add_row(gains, source, singles[entry], gains, t)
            marks[_TOUCHED, source] = 1
        clear_row(gains, t)


@inner_kernel
def _weigh_tilted(sweep: Sweep, t: int, middle: float) -> None:
    lines, gains, sums = sweep.lines, sweep.gains, sweep.sums
    for lane in range(LANES):
        gain, slope, offset = gains[t, lane], np.float32(lines[t, UP_SLOPE]), lines[t, TOP]
        if gain < 0.0:
            slope = sweep.tilts[t, lane]
            offset = slope * lines[t, LEVER] - middle
        sums[UPPER, lane] += gain * offset
        sums[BANDS, lane] += abs(gain) * lines[t, BAND]
        gains[t, lane] = gain * slope


@inner_kernel
def _collect(
    sweep: Sweep, table: Array, gates: Indices, first: int, end: int, tuned: bool, own: float
) -> int:
    """Replace these values by their lines. List those that still have a gain, and count them."""
    marks, lines, gains, sums, count = sweep.marks, sweep.lines, sweep.gains, sweep.sums, 0
    for t in range(first, end):
        if not marks[_TOUCHED, t]:
            continue
        marks[_TOUCHED, t], kind = 0, sweep.kinds[t]
        if tuned:
            clear_row(sweep.seen, t)
            add_row(sweep.seen, t, np.float32(1.0), gains, t)
        if kind == GATED:
            add_row(gains, gates[t], np.float32(lines[t, LEVER]), gains, t)
            marks[_TOUCHED, gates[t]] = 1
        if tuned and kind == UNDECIDED:
            _weigh_tilted(sweep, t, table[MIDDLE, t] * (1 + 4 * own))
        elif kind != DEAD:
            weigh(
                gains,
                t,
                (
                    lines[t, UP_SLOPE],
                    lines[t, TOP],
                    lines[t, DOWN_SLOPE],
                    lines[t, BOTTOM],
                    lines[t, BAND],
                ),
                sums,
            )
        if kind > OPAQUE:
            marks[_LIVE, count], marks[_WHERE, count], count = t - first, t, count + 1
        else:
            clear_row(gains, t)
    return count


@inner_kernel
def _cut_short(sweep: Sweep, table: Array, end: int, own: float) -> None:
    """Replace all values that still have a gain by their intervals."""
    for t in range(end):
        if sweep.marks[_TOUCHED, t]:
            sweep.marks[_TOUCHED, t], radius = 0, table[RADIUS, t] * (1 + 2 * own)
            weigh(sweep.gains, t, (0.0, radius, 0.0, -radius, radius), sweep.sums)
            clear_row(sweep.gains, t)


@inner_kernel
def run_sweep(
    net: Blocks,
    sweep: Sweep,
    table: Array,
    layer: int,
    targets: Indices,
    sides: int,
    tuned: bool,
    shallow: bool,
    own: float,
) -> None:
    """Fill `sums` for some arguments of one layer: q in a lane each, or with two sides q and −q.

    A shallow sweep goes through one large dense layer, and takes what that reads as intervals.
    """
    for lane in range(LANES):
        sweep.sums[UPPER, lane] = sweep.sums[LOWER, lane] = sweep.sums[BANDS, lane] = 0.0
    for k, t in enumerate(targets):
        sweep.marks[_LIVE, k], sweep.marks[_WHERE, k] = t - net.layers[layer, FIRST], t
        for side in range(sides):
            sweep.gains[t, sides * k + side] = 1 - 2 * side
    count = len(targets)
    for later in range(layer, -1, -1):
        if count:
            _hand_back(net, sweep, later, count)
        is_large = min(net.layers[later, COLUMNS], net.layers[later, ROWS]) > LANES
        if shallow and count and is_large:
            _cut_short(sweep, table, net.layers[later, FIRST], own)
            return
        first = net.layers[later - 1, FIRST] if later else 0
        count = _collect(
            sweep, table, net.places[GATE], first, net.layers[later, FIRST], tuned, own
        )


@inner_kernel
def start_tuning(sweep: Sweep, end: int) -> None:
    """Give all lanes the usual lower slopes, up to the value `end`."""
    for t in range(end):
        for lane in range(LANES * (sweep.kinds[t] == UNDECIDED)):
            sweep.tilts[t, lane] = sweep.lines[t, DOWN_SLOPE]


@inner_kernel
def _arguments(net: Blocks, sweep: Sweep, layer: int) -> None:
    """From deviations in `seen`, set `step` to q for the layer's values that have slopes."""
    marks, first, rows = sweep.marks, net.layers[layer, FIRST], net.layers[layer, ROWS]
    picks, live, where = marks[_PICKS], marks[_LIVE], marks[_WHERE]
    listed, offset, picked, count = net.layers[layer, SOURCES], net.places[START, first], 0, 0
    for i in range(rows):
        picks[picked] = i
        picked += sweep.kinds[first + i] > OPAQUE
    for i in range(picked, picked + TILE):
        picks[i] = 0
    for j in range(net.layers[layer, COLUMNS]):
        live[count], where[count] = j, net.sources[listed + j]
        count += sweep.kinds[where[count]] != DEAD
    for i in range(0, picked, TILE):
        tile(net.singles, (offset, 1, rows, i, count), picks, live, where, sweep.seen, sweep.step)
    for i in range(picked * (net.layers[layer, COLUMNS] == 0)):
        for entry in range(
            net.places[START, first + picks[i]], net.places[START, first + picks[i] + 1]
        ):
            source = net.sources[listed + entry - offset]
            if sweep.kinds[source] != DEAD:
                add_row(sweep.step, i, net.singles[entry], sweep.seen, source)


@inner_kernel
def tilt(net: Blocks, sweep: Sweep, table: Array, layer: int, stride: float) -> None:
    """After a tuned sweep, move each lower slope towards a better bound. Any slope is sound.

    The bound is attained by the relaxed network on one input. Where that uses a ReLU's lower line,
    the line should be steeper if the argument is positive there, and flatter if not.
    """
    lines, seen, step, tilts = sweep.lines, sweep.seen, sweep.step, sweep.tilts
    for earlier in range(-1, layer):
        first, i = net.layers[earlier, FIRST] if earlier >= 0 else 0, 0
        if earlier >= 0:
            _arguments(net, sweep, earlier)
        for t in range(first, net.layers[earlier + 1, FIRST]):
            kind = sweep.kinds[t]
            up_slope, top = np.float32(lines[t, UP_SLOPE]), np.float32(lines[t, TOP])
            down_slope, bottom = np.float32(lines[t, DOWN_SLOPE]), np.float32(lines[t, BOTTOM])
            if kind == OPAQUE:
                for lane in range(seen.shape[1]):
                    seen[t, lane] = top if seen[t, lane] >= 0 else bottom
            elif kind in (SLOPED, GATED):
                for lane in range(seen.shape[1]):
                    q = step[i, lane]
                    seen[t, lane] = (
                        up_slope * q + top if seen[t, lane] >= 0 else down_slope * q + bottom
                    )
            elif kind == UNDECIDED:
                for lane in range(LANES):
                    q, slope = step[i, lane], tilts[t, lane]
                    if seen[t, lane] >= 0:
                        seen[t, lane] = up_slope * q + top
                        continue
                    seen[t, lane] = slope * (q + lines[t, LEVER]) - table[MIDDLE, t]
                    slope += stride if table[CENTRE, t] + q > 0 else -stride
                    tilts[t, lane] = min(max(slope, 0.0), 1.0)
            i += kind > OPAQUE
