"""A matrix product for kernels, which skips dead neurons and never wakes a BLAS thread pool.

numba's loops vectorise badly on rows of a few dozen numbers, so the innermost one is written with
LLVM's vector type, which it lowers to whatever the processor has.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from nnmon_ros.network.graph import PADDING
from nnmon_ros.sets.interval import Array, Indices
from nnmon_ros.sets.jit import inner_kernel, internals

_LONG, _DEPTH = 128, 12  # more than 12 long rows, read side by side, would thrash the cache
_TILE_ROWS = 6  # with 8 columns, the sums just fit the registers of AVX2

# A matrix inside a contiguous array: the array, where the matrix starts, and its rows' distance.
Block = tuple[Array, int, int]


def _emit_tile(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    cgutils = internals("cgutils")
    ir = cgutils.ir
    vector = ir.VectorType(ir.DoubleType(), PADDING)
    lanes = ir.Constant(ir.VectorType(ir.IntType(32), PADDING), None)
    rows, live, first, end = arguments[3:]

    def address(which: int, row: Any) -> Any:
        array, offset, stride = cgutils.unpack_tuple(builder, arguments[which])
        data = context.make_array(signature.args[which][0])(context, builder, array).data
        return builder.gep(data, [builder.add(offset, builder.mul(row, stride))])

    # Past the last row, that row is simply computed again.
    last = builder.sub(rows, rows.type(1))
    picks = [
        builder.select(builder.icmp_signed("<", rows.type(i), last), rows.type(i), last)
        for i in range(_TILE_ROWS)
    ]
    factors = [address(0, pick) for pick in picks]
    sums = [cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for _ in picks]
    targets = [builder.bitcast(address(2, pick), vector.as_pointer()) for pick in picks]
    with builder.if_then(builder.icmp_signed(">", first, first.type(0))):
        for total, target in zip(sums, targets, strict=True):
            builder.store(builder.load(target, align=8), total)
    indices = context.make_array(signature.args[4])(context, builder, live).data
    with cgutils.for_range(builder, end, start=first) as loop:
        j = builder.load(builder.gep(indices, [loop.index]))
        right = builder.load(builder.bitcast(address(1, j), vector.as_pointer()), align=8)
        for factor, total in zip(factors, sums, strict=True):
            scalar = builder.load(builder.gep(factor, [j]))
            left = builder.insert_element(ir.Constant(vector, None), scalar, ir.IntType(32)(0))
            term = builder.fmul(
                builder.shuffle_vector(left, left, lanes), right, flags=["contract"]
            )
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    for total, target in zip(sums, targets, strict=True):
        builder.store(builder.load(total), target, align=8)


def _type_tile(
    _: Any, left: Any, right: Any, result: Any, rows: Any, live: Any, first: Any, end: Any
) -> Any:
    return types.void(left, right, result, rows, live, first, end), _emit_tile


_tile = intrinsic(_type_tile)


@inner_kernel
def padded(width: int) -> int:
    """Round a row's length up to what `product` reads and writes."""
    return (width + PADDING - 1) // PADDING * PADDING


@inner_kernel
def product(
    left: Block, right: Block, result: Block, rows: int, width: int, live: Indices, count: int
) -> None:
    """Set result[i, k] = Σ left[i, j]·right[j, k] over j in live[:count], for k < padded(width)."""
    depth = _DEPTH if width >= _LONG else count + 1
    for first in range(0, max(count, 1), depth):
        for i in range(0, rows, _TILE_ROWS):
            for k in range(0, width, PADDING):
                _tile(
                    (left[0], left[1] + i * left[2], left[2]),
                    (right[0], right[1] + k, right[2]),
                    (result[0], result[1] + i * result[2] + k, result[2]),
                    rows - i,
                    live,
                    first,
                    min(first + depth, count),
                )
