"""Keeps a zonotope small without forgetting how its states depend on each other.

A box around a generator loses that. Here a weak generator g is written as Σ αᵢ·gᵢ + r in a few
others, which grow by |αᵢ|, and only the small r is boxed. Any α gives an enclosure.
"""

import numpy as np

from nnmon_ros.sets.interval import EPS, INF, TINY, Array, Flags, up
from nnmon_ros.sets.jit import allocating_kernel, kernel
from nnmon_ros.sets.zonotope import dot, norm

_PARTNERS = 5


@allocating_kernel
def _whitened(zonotope: Array) -> Array:
    """Return the generators, as rows, in coordinates in which the set is round (Gram-Schmidt)."""
    count, columns = zonotope.shape
    rows, result = zonotope.copy(), np.empty((columns, count))
    for i in range(count):
        rows[i, 0] = 0.0
        floor = 1e-12 * dot(rows[i], rows[i]) + TINY
        for j in range(i):
            share = dot(rows[i], rows[j])
            for k in range(columns):
                rows[i, k] -= share * rows[j, k]
        unit = 1 / np.sqrt(dot(rows[i], rows[i]) + floor)
        for k in range(columns):
            rows[i, k] *= unit
            result[k, i] = rows[i, k]
    return result


@allocating_kernel
def _strongest(sizes: Array, limit: int) -> Flags:
    """Mark the centre, and the `limit` largest generators."""
    kept = np.ones(len(sizes), np.bool_)
    for _ in range(len(sizes) - 1 - limit):
        weakest, least = 1, INF
        for k in range(1, len(sizes)):
            if kept[k] and not sizes[k] > least:
                weakest, least = k, sizes[k]
        kept[weakest] = False
    return kept


@kernel
def thinned(zonotope: Array, limit: int) -> Array:
    """Return an enclosure with at most `limit` generators, and one more per state."""
    count, columns = zonotope.shape
    if columns <= limit + 1 or not norm(zonotope.ravel()) < 1e100:
        return zonotope
    whitened = _whitened(zonotope)
    sizes = np.empty(columns)
    for k in range(columns):
        sizes[k] = dot(whitened[k], whitened[k])
    kept = _strongest(sizes, limit)
    growth, slack = np.ones(columns), np.zeros(count)
    for weak in range(1, columns):
        if kept[weak]:
            continue
        left, rest = whitened[weak], zonotope[:, weak].copy()
        for _ in range(_PARTNERS):  # matching pursuit
            partner, best, factor = 0, 0.0, 0.0
            for k in range(1, columns):
                along = dot(left, whitened[k]) if kept[k] else 0.0
                if along * along > best * sizes[k]:
                    partner, best, factor = k, along * along / sizes[k], along / sizes[k]
            growth[partner] = up(growth[partner] + abs(factor))
            for i in range(count):
                left[i] -= factor * whitened[partner, i]
                term = factor * zonotope[i, partner]
                rest[i] -= term
                slack[i] = up(slack[i] + 2 * EPS * (abs(term) + abs(rest[i])) + TINY)
        for i in range(count):
            slack[i] = up(slack[i] + abs(rest[i]))
    result = np.zeros((count, 1 + limit + count))
    for i in range(count):
        result[i, 0], used = zonotope[i, 0], 1
        for k in range(1, columns):
            if kept[k]:
                result[i, used], used = growth[k] * zonotope[i, k], used + 1
        result[i, used + i] = up(slack[i] + 2 * EPS * norm(result[i, 1:]) + TINY)
    return result
