"""Operations on rows of 16 single-precision numbers, each of which belongs to another sweep.

They are written with LLVM's vector type, as `relax.product` is, and for the same reason.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic

from nnmon_ros.sets.jit import internals

LANES = 16
TILE = 6  # with 16 lanes, the sums just fit the registers of AVX2
_FUSED = ["contract"]


class _Emitter:
    """An intrinsic's arguments, with each array replaced by the address of its data."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder, self.helpers = builder, internals("cgutils")
        self.ir = self.helpers.ir
        self.arguments = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]

    def item(self, data: Any, index: Any) -> Any:
        return self.builder.load(self.builder.gep(data, [index]))

    def _row(self, data: Any, index: Any, kind: Any) -> Any:
        index = self.ir.IntType(64)(index) if isinstance(index, int) else index
        return self.builder.gep(self.builder.bitcast(data, kind.as_pointer()), [index])

    def vector(self, single: bool = True) -> Any:
        return self.ir.VectorType(self.ir.FloatType() if single else self.ir.DoubleType(), LANES)

    def load(self, data: Any, index: Any, single: bool = True) -> Any:
        return self.builder.load(self._row(data, index, self.vector(single)), align=4)

    def store(self, row: Any, data: Any, index: Any) -> None:
        self.builder.store(row, self._row(data, index, row.type), align=4)

    def spread(self, number: Any) -> Any:
        ir = self.ir
        empty = ir.Constant(ir.VectorType(number.type, LANES), None)
        first = self.builder.insert_element(empty, number, ir.IntType(32)(0))
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        return self.builder.shuffle_vector(first, first, zeros)

    def add_product(self, total: Any, left: Any, right: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(left, right, flags=_FUSED), flags=_FUSED)


def _emitted(write: Callable[..., None], *kinds: Any) -> Any:
    def emit(*given: Any) -> None:
        emitter = _Emitter(*given)
        write(emitter, *emitter.arguments)

    return types.void(*kinds), emit


def _write_tile(
    e: _Emitter, weights: Any, shape: Any, picks: Any, live: Any, where: Any, rows: Any, out: Any
) -> None:
    builder = e.builder
    offset, pick_stride, live_stride, first, count = e.helpers.unpack_tuple(builder, shape)
    places = [builder.add(first, first.type(i)) for i in range(TILE)]
    starts = [builder.add(offset, builder.mul(e.item(picks, i), pick_stride)) for i in places]
    factors = [builder.gep(weights, [start]) for start in starts]
    sums = [e.helpers.alloca_once_value(builder, e.ir.Constant(e.vector(), None)) for _ in places]
    with e.helpers.for_range(builder, count) as loop:
        at = builder.mul(e.item(live, loop.index), live_stride)
        right = e.load(rows, e.item(where, loop.index))
        for factor, total in zip(factors, sums, strict=True):
            left = e.spread(e.item(factor, at))
            builder.store(e.add_product(builder.load(total), left, right), total)
    for place, total in zip(places, sums, strict=True):
        e.store(builder.load(total), out, place)


def _tile(
    _: Any, weights: Any, shape: Any, picks: Any, live: Any, where: Any, rows: Any, out: Any
) -> Any:
    """With shape = (offset, a, b, first, count), set for `TILE` values of i from `first` on

    out[i] = Σ weights[offset + a·picks[i] + b·live[k]]·rows[where[k]] over k < count.
    """
    shape = types.UniTuple(types.int64, 5)
    return _emitted(_write_tile, weights, shape, picks, live, where, rows, out)


def _write_add(e: _Emitter, total: Any, i: Any, factor: Any, rows: Any, k: Any) -> None:
    e.store(e.add_product(e.load(total, i), e.spread(factor), e.load(rows, k)), total, i)


def _add(_: Any, total: Any, i: Any, factor: Any, rows: Any, k: Any) -> Any:
    """Add factor·rows[k] to total[i]."""
    return _emitted(_write_add, total, types.int64, types.float32, rows, types.int64)


def _write_clear(e: _Emitter, rows: Any, i: Any) -> None:
    e.store(e.ir.Constant(e.vector(), None), rows, i)


def _clear(_: Any, rows: Any, i: Any) -> Any:
    """Set rows[i] to zero."""
    return _emitted(_write_clear, rows, types.int64)


def _write_weigh(e: _Emitter, gains: Any, t: Any, line: Any, sums: Any) -> None:
    builder, gain = e.builder, e.load(gains, t)
    up_slope, top, down_slope, bottom, band = e.helpers.unpack_tuple(builder, line)
    rises = builder.fcmp_ordered(">=", gain, e.ir.Constant(e.vector(), None))
    wide = builder.fpext(gain, e.vector(single=False))
    pairs = (top, bottom), (bottom, top), (band, builder.fneg(band))
    for k, pair in enumerate(pairs):
        term = builder.select(rises, *map(e.spread, pair))
        e.store(e.add_product(e.load(sums, k, single=False), wide, term), sums, k)
    slopes = [e.spread(builder.fptrunc(x, e.ir.FloatType())) for x in (up_slope, down_slope)]
    e.store(builder.fmul(gain, builder.select(rises, *slopes)), gains, t)


def _weigh(_: Any, gains: Any, t: Any, line: Any, sums: Any) -> Any:
    """With line = (up slope, top, down slope, bottom, band) and g = gains[t], where g ≥ 0:

    add g·(top, bottom, band) to the three rows of `sums`, and multiply g by the up slope.
    Elsewhere add g·(bottom, top, −band), and multiply g by the down slope.
    """
    return _emitted(_write_weigh, gains, types.int64, types.UniTuple(types.float64, 5), sums)


tile, add_row, clear_row, weigh = (intrinsic(each) for each in (_tile, _add, _clear, _weigh))
