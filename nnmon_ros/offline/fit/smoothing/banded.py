"""One linear step of the smoother: least squares over a whole record, as a banded system.

It finds the change δ of the states, the noise v and the disturbances w that minimise
Σ (v/σ)² + Σ (w/s)², where C·δ[knot] + v = e for each reading, and δ⁺ = A·δ + G·w + d for each
step. With multipliers λ, so that w = s²·Gᵀλ, the dynamics hold exactly:

    Cᵀσ⁻²C·δ + λ⁻ − Aᵀλ = Cᵀσ⁻²·e,        δ⁺ − A·δ − G·s²·Gᵀλ = d.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgbsv

from nnmon_ros.sets.interval import Array, Flags, Indices

_BAND_SIZE = 2**24  # numbers in one solve
_VAGUE = 1e10  # the variance of what nothing is known of, in a state's own scale


def longest_piece(states: int) -> int:
    """Return how many cycles are solved at once. All states must be loose between pieces."""
    return max(50, _BAND_SIZE // (12 * states**2))


@dataclass(frozen=True, eq=False)
class Linearised:
    """The model along a trajectory. Each array has a row per cycle."""

    a: Array
    g: Array
    c: Array
    knots: Indices  # the cycle whose state each reading is of
    loose: Flags  # the states whose next value does not follow from this cycle

    def gains(self, cycles: int) -> Array:
        """Return how far a unit of each disturbance can move each output in so many cycles."""
        some = np.flatnonzero(~self.loose.all(axis=1))
        some = some[:: 1 + len(some) // 200]
        moved, total = self.g[some], np.zeros((self.c.shape[1], self.g.shape[2]))
        for _ in range(cycles):
            total += np.abs(self.c[some] @ moved).sum(axis=0) / max(len(some), 1)
            moved = self.a[some] @ moved
        return total

    def solve(self, precisions: Array, spreads: Array, e: Array, d: Array) -> tuple[Array, Array]:
        """Return δ, and v beside w, for each problem on the last axis of e and d.

        `precisions` is σ⁻² for each reading, and `spreads` is s for each disturbance.
        """
        count, outputs = self.knots.shape
        columns = np.arange(outputs)
        slots = (self.knots * outputs + columns).ravel()

        def at_knots(values: Array) -> Array:
            sums = np.bincount(slots, values.ravel(), len(slots))
            return np.asarray(sums, np.float64).reshape(count, outputs)

        transposed = self.c.transpose(0, 2, 1)
        h = (transposed * at_knots(precisions)[:, None]) @ self.c
        pulls = np.stack([at_knots(precisions * e[..., k]) for k in range(e.shape[2])], axis=2)
        g = self.g * spreads * ~self.loose[..., None]
        q = g @ g.transpose(0, 2, 1)
        seen, pushed = (np.einsum("kii->i", m) / count for m in (h, q))
        unit = np.where(pushed > 0, 10 * np.sqrt(pushed), 1.0)
        unit = np.where(seen > 0, np.maximum(seen, 1e-300) ** -0.5, unit)[:, None]
        right = np.concatenate([transposed @ pulls * unit, d * ~self.loose[..., None] / unit], 1)
        blocks = h * unit * unit.T, self.a / unit * unit.T, q / unit / unit.T
        change, multipliers = np.split(np.concatenate(list(self._pieces(blocks, right))), 2, 1)
        change *= unit
        noise = e - (self.c @ change)[self.knots, columns]
        pushes = spreads[:, None] * (g.transpose(0, 2, 1) @ (multipliers / unit))
        return change, np.concatenate([noise, pushes], axis=1)

    def _pieces(self, blocks: tuple[Array, Array, Array], right: Array) -> Iterator[Array]:
        """Solve for (δ, λ) cycle by cycle. LAPACK keeps entry (i, j) at [2·reach + i − j, j]."""
        n = self.a.shape[1]
        reach, size, own = 2 * n - 1, longest_piece(n), np.arange(n)
        i, j = np.indices((n, n))
        for start in range(0, len(right), size):
            part = slice(start, start + size)
            h, a, q = (block[part] for block in blocks)
            band, middle = np.zeros((len(h), 2 * n, 3 * reach + 1)), 2 * reach
            band[:, j, middle + i - j] = h
            band[:, j, middle + n + i - j] = band[:, n + i, middle - n + j - i] = -a
            band[:, n + j, middle + i - j] = -q
            band[:, own, middle] += 1 / _VAGUE
            band[:, n + own, middle] -= np.where(self.loose[part], _VAGUE, 1 / _VAGUE)
            band[1:, own, middle - n] = band[:-1, n + own, middle + n] = 1.0
            columns = band.reshape(-1, 3 * reach + 1).T
            sides = right[part].reshape(-1, right.shape[2])
            yield dgbsv(reach, reach, columns, sides, overwrite_ab=True)[2].reshape(
                len(h), 2 * n, -1
            )
