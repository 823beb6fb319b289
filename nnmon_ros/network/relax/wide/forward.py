"""Goes through the layers with intervals, and has sweeps narrow those that would do most harm.

Its table is that of `relax.passes`, but CENTRE ± LOOSE is the interval of weights·values + bias.
Work is counted in weights that a sweep passes, which take about a processor's cycle each.
"""

from typing import NamedTuple

import numpy as np

from nnmon_ros.network.activations import (
    ELU,
    EXP,
    PRODUCT,
    RELU,
    is_defined,
    runtime_error,
    runtime_range,
)
from nnmon_ros.network.relax.envelopes import envelope, gated, sides_of
from nnmon_ros.network.relax.passes import (
    BANDS,
    CENTRE,
    DUST,
    ERROR,
    HIGH,
    LOOSE,
    LOW,
    MIDDLE,
    RADIUS,
    VAST,
    enter_inputs,
    enter_value,
    overflow,
)
from nnmon_ros.network.relax.wide import blocks as b
from nnmon_ros.network.relax.wide import sweep as s
from nnmon_ros.network.relax.wide.blocks import Blocks
from nnmon_ros.network.relax.wide.lanes import LANES
from nnmon_ros.network.relax.wide.sweep import Sweep
from nnmon_ros.sets.interval import EPS, INF, Array, Indices, down, up
from nnmon_ros.sets.jit import inner_dot_kernel, inner_kernel, kernel

# What a pass reports: its work; how many values it lacked the work to narrow; the undecided
# ReLUs; and the largest share of an output's radius that is due to bands.
SPENT, NEGLECTED, UNDECIDED, LOOSENESS = range(4)
_PRICE, _NOISE, _EXTENT = range(4, 7)  # a sweep's work; the usual rounding; the sum of all radii
FIGURES = 7

_NARROW_LAYER = 80  # so few values are worth narrowing whatever their harm: they feed many
_FEW_TERMS = 4
_VALUE_WORK, _SPARSE_WORK = 20.0, 6.0
_UNDERFLOW = 1e-37  # of one operation on gains


class Effort(NamedTuple):
    """How hard a pass tries."""

    work: float  # on values other than the outputs' roots; below zero, it is intervals alone
    sides: int  # 1, for a point: parallel lines, so a lane gives both ends. 2: the best of each
    bearable: float  # a band of up to so many usual roundings is not worth narrowing
    inner_rounds: int  # of tuning the ReLUs' lower slopes, for those values
    last_rounds: int  # and for the roots


@inner_dot_kernel
def _dense_sums(weights: Array, offset: int, near: Array, count: int) -> tuple[float, float, float]:
    middle = radius = size = 0.0
    for j in range(count):
        weight = weights[np.uint64(offset + j)]
        middle += weight * near[MIDDLE, j]
        radius += abs(weight) * near[RADIUS, j]
        size += abs(weight * near[MIDDLE, j])
    return middle, radius, size


@inner_kernel
def _gather(table: Array, sources: Indices, near: Array) -> int:
    """Put these values' intervals side by side, and count those that may not be zero."""
    live = 0
    for j, source in enumerate(sources):
        near[MIDDLE, j], near[RADIUS, j] = table[MIDDLE, source], table[RADIUS, source]
        live += near[MIDDLE, j] != 0.0 or near[RADIUS, j] != 0.0
    return live


@inner_kernel
def _intervals(net: Blocks, layer: int, table: Array, near: Array, own: float) -> bool:
    """Enter a layer's arguments in the table. Say whether they are in the runtime's range."""
    first, columns = net.layers[layer, b.FIRST], net.layers[layer, b.COLUMNS]
    listed, offset, facts = net.layers[layer, b.SOURCES], net.places[b.START, first], net.facts
    places, sources, weights, live = net.places, net.sources, net.weights, 0
    for k in range(first, first + net.layers[layer, b.ROWS]):
        t = places[b.ORDER, k]
        start, count = places[b.START, t], places[b.START, t + 1] - places[b.START, t]
        at, middle, radius, size = listed + (0 if columns else start - offset), 0.0, 0.0, 0.0
        if count <= _FEW_TERMS:
            live = count
            for j in range(count):
                weight, source = weights[start + j], sources[at + j]
                middle += weight * table[MIDDLE, source]
                radius += abs(weight) * table[RADIUS, source]
                size += abs(weight * table[MIDDLE, source])
        else:
            if places[b.FRESH, k]:
                live = _gather(table, sources[at : at + count], near)
            middle, radius, size = _dense_sums(weights, start, near, count)
        spared = max(facts[b.SPARABLE, t] - live * net.roundoff, 0.0)
        cancelled = max(size - abs(middle), 0.0)
        middle, size = middle + facts[b.BIAS, t], size + radius + abs(facts[b.BIAS, t])
        if not 2 * size < min(net.largest, VAST):
            return False
        error = (facts[b.RELATIVE, t] - spared) * size
        error -= 0.5 * (facts[b.SUMMED, t] - spared) * cancelled
        error = (error + facts[b.FLOOR, t]) * (1 + own) + own * size + DUST
        table[LOW, t], table[HIGH, t] = middle - (radius + error), middle + (radius + error)
        table[CENTRE, t], table[LOOSE, t], table[ERROR, t] = middle, radius, error
        table[BANDS, t] = radius
    return True


@inner_kernel
def _harm(activation: int, low: float, high: float, largest: float) -> float:
    """Estimate what a range costs: its own band, or that of whatever may be done to it next."""
    radius = 0.5 * (high - low)
    if EXP <= activation < PRODUCT:
        fits = is_defined(activation, low, high, largest)
        return envelope(activation, low, high)[2] if fits else VAST
    if activation <= RELU and low < 0.0 < high:
        return 0.25 * min(-low, high)
    if activation == RELU or (activation == ELU and low >= 0.0):
        return 0.0
    return 0.15 * radius * min(radius, 1.0)


@inner_kernel
def _choose(
    net: Blocks,
    layer: int,
    table: Array,
    effort: Effort,
    figures: Array,
    harms: Array,
    chosen: Indices,
) -> tuple[int, int]:
    """List the roots, then the other values to narrow. Return where these two end."""
    first, rows, roots, others = net.layers[layer, b.FIRST], net.layers[layer, b.ROWS], 0, 0
    activation, is_point, total = net.layers[layer, b.ACTIVATION], effort.sides == 1, 0.0
    for t in range(first, first + rows):
        chosen[roots], harms[t], role = t, -1.0, net.places[b.ROLE, t]
        roots += role == b.WANTED
        is_dead = activation == RELU and table[HIGH, t] <= 0.0
        if (role == b.ORDINARY or (role == b.PAIR and not is_point)) and not is_dead:
            harms[t] = min(_harm(activation, table[LOW, t], table[HIGH, t], net.largest), VAST)
            others, total = others + 1, total + harms[t]
    left = max(effort.work - figures[SPENT], 0.0)
    rounds = effort.inner_rounds * (figures[UNDECIDED] > 0)
    price = figures[_PRICE] * (1 + 3 * rounds) * effort.sides / LANES  # of one value
    level, affordable = effort.bearable * figures[_NOISE], left / price
    if not is_point:
        affordable *= net.facts[b.PORTION, first]
    if others <= _NARROW_LAYER and others * price <= left + effort.work:
        only_undecided = activation == RELU and not is_point and others > LANES
        affordable, level = INF, 0.0 if only_undecided else -0.5
    elif is_point and total <= level * rows:
        return roots, roots
    harmful = 0
    while True:
        count = roots
        for t in range(first, first + rows):
            chosen[count] = t
            count += harms[t] > level
        harmful = max(harmful, count)
        if count - roots <= affordable:
            figures[NEGLECTED] += harmful - count
            return roots, count
        level *= 1.25


@inner_kernel
def _narrow(
    net: Blocks,
    sweep: Sweep,
    table: Array,
    layer: int,
    targets: Indices,
    sides: int,
    rounds: int,
    figures: Array,
    own: float,
) -> None:
    """Narrow some arguments of one layer, as many at a time as there are lanes."""
    sums, dust = sweep.sums, _UNDERFLOW * len(sweep.gains) * figures[_EXTENT]
    rounds *= figures[UNDECIDED] > 0
    # A lone value, such as a norm, is not worth all lanes' way to the inputs on a point.
    is_lone = net.layers[layer, b.ROWS] == 1
    shallow = sides == 1 and is_lone and net.places[b.ROLE, net.layers[layer, b.FIRST]] != b.WANTED
    for start in range(0, len(targets), LANES // sides):
        some = targets[start : start + LANES // sides]
        if rounds:
            s.start_tuning(sweep, net.layers[layer, b.FIRST])
        for done in range(rounds + 1):
            if done:
                s.tilt(net, sweep, table, layer, 0.6 / (done + 0.5))
            s.run_sweep(net, sweep, table, layer, some, sides, rounds > 0, shallow, own)
            for k, t in enumerate(some):
                above, last = sums[s.UPPER, sides * k], sides * k + sides - 1
                below = -sums[s.UPPER, last] if sides == 2 else sums[s.LOWER, last]
                if abs(above) + abs(below) < VAST:
                    rest = table[ERROR, t] + net.facts[b.SLIP, t] * table[LOOSE, t] + dust
                    rest = (rest + own * (abs(table[CENTRE, t]) + abs(above) + abs(below))) * (
                        1 + own
                    )
                    table[LOW, t] = max(table[LOW, t], down(table[CENTRE, t] + below - rest))
                    table[HIGH, t] = min(table[HIGH, t], up(table[CENTRE, t] + above + rest))
                    table[BANDS, t] = max(sums[s.BANDS, sides * k], sums[s.BANDS, last])
        figures[SPENT] += figures[_PRICE] * (1 + 3 * rounds)


@inner_kernel
def _flat_lines(lines: Array, t: int, radius: float, band: float, own: float) -> None:
    lines[t, s.UP_SLOPE] = lines[t, s.DOWN_SLOPE] = 0.0
    lines[t, s.TOP], lines[t, s.BOTTOM] = radius * (1 + 2 * own), -radius * (1 + 2 * own)
    lines[t, s.BAND] = band


@inner_kernel
def _enter_values(net: Blocks, kinds: Indices, layer: int, table: Array, figures: Array) -> bool:
    """Enter a layer's values in the table. Say whether the runtime can compute them all."""
    first, rows = net.layers[layer, b.FIRST], net.layers[layer, b.ROWS]
    activation, noise = net.layers[layer, b.ACTIVATION], 0.0
    for t in range(first, first + rows):
        gate, unit = net.places[b.GATE, t], net.facts[b.UNIT, t]
        if not enter_value(activation, gate, unit, net.largest, table, t):
            return False
        kinds[t] = s.DEAD if activation == RELU and table[HIGH, t] <= 0.0 else s.OPAQUE
        noise += table[ERROR, t]
        figures[_EXTENT] += table[RADIUS, t] + table[LOOSE, t]
    figures[_NOISE] = max(figures[_NOISE], noise / rows)
    return True


@inner_kernel
def _draw_lines(
    net: Blocks, sweep: Sweep, layer: int, table: Array, sides: int, figures: Array, own: float
) -> None:
    first, activation = net.layers[layer, b.FIRST], net.layers[layer, b.ACTIVATION]
    lines, kinds, row_work = sweep.lines, sweep.kinds, _row_work(net, sweep.kinds, layer)[0]
    for t in range(first, first + net.layers[layer, b.ROWS]):
        if kinds[t] == s.DEAD:
            continue
        low, high, centre = table[LOW, t], table[HIGH, t], table[CENTRE, t]
        middle, radius, inherited = table[MIDDLE, t], table[RADIUS, t], table[LOOSE, t]
        figures[_PRICE] += _VALUE_WORK
        pivot = noise = 0.0
        if activation == PRODUCT:
            gate = net.places[b.GATE, t]
            down_slope = up_slope = table[MIDDLE, gate]
            _, _, pivot, band = gated(low, high, up_slope, table[RADIUS, gate])
            least, most = -band, band
            noise = (abs(pivot) * net.facts[b.SLIP, t] + _UNDERFLOW) * table[RADIUS, gate]
        elif inherited <= 0.1 * table[ERROR, t]:  # nearly all is its own, which nothing can cancel
            _flat_lines(lines, t, radius, 1.25 * inherited if activation < EXP else radius, own)
            continue
        else:
            down_slope, least, up_slope, most, band = sides_of(activation, low, high, sides == 1)
            noise = runtime_error(activation, low, high, net.facts[b.UNIT, t])
        steepest = max(abs(down_slope), abs(up_slope))
        if not steepest > 1e-9:
            _flat_lines(lines, t, radius, radius, own)
            continue
        slip = net.facts[b.SLIP, t] * inherited
        blur = table[ERROR, t] + slip + _UNDERFLOW * figures[_EXTENT] + 4 * own * abs(centre)
        noise += _UNDERFLOW * inherited + 4 * own * (abs(least) + abs(most) + abs(middle) + noise)
        blur *= 1 + 4 * own
        lines[t, s.UP_SLOPE], lines[t, s.DOWN_SLOPE] = up_slope, down_slope
        lines[t, s.TOP] = up_slope * centre + most - middle + (abs(up_slope) * blur + noise)
        lines[t, s.BOTTOM] = down_slope * centre + least - middle - (abs(down_slope) * blur + noise)
        lines[t, s.BAND], lines[t, s.LEVER] = band + steepest * slip, centre - blur
        kinds[t] = s.UNDECIDED if activation == RELU and low < 0.0 else s.SLOPED
        if activation == PRODUCT:
            kinds[t], lines[t, s.LEVER] = s.GATED, pivot
        figures[UNDECIDED] += kinds[t] == s.UNDECIDED
        figures[_PRICE] += row_work


@inner_kernel
def _row_work(net: Blocks, kinds: Indices, layer: int) -> tuple[float, bool]:
    """Return the work of sweeping one of a layer's rows, and whether it reads a sloped value."""
    first, rows = net.layers[layer, b.FIRST], net.layers[layer, b.ROWS]
    columns, listed = net.layers[layer, b.COLUMNS], net.layers[layer, b.SOURCES]
    live, deep = 0, False
    count = columns or net.places[b.START, first + rows] - net.places[b.START, first]
    stride = 1 + 2 * (count // 8192)  # of very many, a sample will do
    for j in range(0, count, stride):
        kind = kinds[net.sources[listed + j]]
        live, deep = live + stride * (kind != s.DEAD), deep or kind > s.OPAQUE
    return float(live) if columns else _SPARSE_WORK * live / rows, deep


@kernel
def wide_pass(
    net: Blocks, box: Array, effort: Effort, known: Array, table: Array, ends: Array, figures: Array
) -> None:
    """Fill the table, the outputs' `ends` and the `figures`, which must be zero at first.

    `known` is an earlier pass's table for this box, or is empty.
    """
    total, facts, is_plain = table.shape[1], net.facts, effort.work < 0.0
    own = (total + 16) * EPS * (8.0 if is_plain else 1.0)  # so that intervals are never narrower
    sweep = s.make_sweep(total, effort.inner_rounds + effort.last_rounds > 0)
    near, chosen, kinds = np.empty((3, total)), np.empty(total + 1, np.int64), sweep.kinds
    fits = enter_inputs(facts[b.RELATIVE], facts[b.FLOOR], net.largest, box, table)
    for j in range(len(box) * fits):
        _flat_lines(sweep.lines, j, table[RADIUS, j], 0.0, own)
        table[BANDS, j], kinds[j] = 0.0, s.OPAQUE
        figures[_EXTENT] += table[RADIUS, j]
    figures[_PRICE], figures[_NOISE] = _VALUE_WORK * len(box), DUST
    for layer in range(len(net.layers)):
        fits = fits and _intervals(net, layer, table, near, own)
        if not fits:
            break
        first, rows = net.layers[layer, b.FIRST], net.layers[layer, b.ROWS]
        for t in range(first, min(first + rows, known.shape[1])):
            table[LOW, t] = max(table[LOW, t], known[LOW, t])
            table[HIGH, t] = min(table[HIGH, t], known[HIGH, t])
        row_work, deep = _row_work(net, kinds, layer)
        if deep and not is_plain:
            figures[_PRICE] += LANES * row_work
            roots, count = _choose(net, layer, table, effort, figures, near[2], chosen)
            sides, others = effort.sides, chosen[roots:count]
            _narrow(net, sweep, table, layer, others, sides, effort.inner_rounds, figures, own)
            _narrow(
                net, sweep, table, layer, chosen[:roots], sides, effort.last_rounds, figures, own
            )
            figures[_PRICE] -= LANES * row_work
        for t in range(first, first + rows * (layer == 0)):
            table[BANDS, t] = 0.0  # a corner of the box attains each end
        fits = _enter_values(net, kinds, layer, table, figures)
        if fits and not is_plain:
            _draw_lines(net, sweep, layer, table, effort.sides, figures, own)
    _conclude(net, fits, table, ends, figures)


@inner_kernel
def _conclude(net: Blocks, fits: bool, table: Array, ends: Array, figures: Array) -> None:
    if not fits:
        overflow(table)
        figures[LOOSENESS] = 1.0
    for i in range(len(ends)):
        t, activation = table.shape[1] - len(ends) + i, net.layers[-1, b.ACTIVATION]
        ends[i, 0], ends[i, 1] = -INF, INF
        if fits:
            unit, root = net.facts[b.UNIT, t], net.places[b.ROOT, t]
            ends[i, 0], ends[i, 1] = runtime_range(activation, table[LOW, t], table[HIGH, t], unit)
            bands, radius = table[BANDS, root], 0.5 * (table[HIGH, root] - table[LOW, root])
            if net.places[b.ROLE, root] == b.WANTED:
                figures[LOOSENESS] = max(figures[LOOSENESS], bands / radius)
            steepness = net.facts[b.STEEPNESS, t]
            table[BANDS, t] = bands * steepness if steepness < INF else INF
