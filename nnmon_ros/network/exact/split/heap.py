"""Skew heaps, highest key first, whose entries are the rows of one growing array.

A heap is the index of its top row, or `NONE`. Unlike `heapq`, this compiles in an instant.
"""

import numpy as np

from nnmon_ros.sets.interval import Array
from nnmon_ros.sets.jit import allocating_kernel, inner_kernel

NONE = -1
KEY, _LEFT, _RIGHT, PAYLOAD = range(4)  # columns; those from PAYLOAD on are the caller's


@inner_kernel
def _merge(rows: Array, first: int, second: int) -> int:
    top = last = NONE
    while first != NONE or second != NONE:
        if first == NONE or (second != NONE and rows[second, KEY] > rows[first, KEY]):
            first, second = second, first
        if last == NONE:
            top = first
        else:
            rows[last, _LEFT] = first
        if second == NONE:
            break
        last, first = first, int(rows[first, _RIGHT])
        rows[last, _RIGHT] = rows[last, _LEFT]
    return top


@inner_kernel
def push(rows: Array, heap: int, row: int, key: float) -> int:
    """Return the heap with this row added."""
    rows[row, KEY], rows[row, _LEFT], rows[row, _RIGHT] = key, NONE, NONE
    return _merge(rows, heap, row)


@inner_kernel
def pop(rows: Array, heap: int) -> int:
    """Return the heap without its top row."""
    return _merge(rows, int(rows[heap, _LEFT]), int(rows[heap, _RIGHT]))


@allocating_kernel
def with_room(rows: Array, count: int) -> Array:
    """Return the array, or a longer copy if it has fewer than `count` rows."""
    if count <= len(rows):
        return rows
    longer = np.empty((2 * count, rows.shape[1]))
    for i in range(len(rows)):
        for k in range(rows.shape[1]):
            longer[i, k] = rows[i, k]
    return longer
