"""Makes a zonotope as narrow as the last readings, in the directions that they measure."""

import numpy as np

from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.sets.interval import EPS, TINY, VAST, Flags, intersect
from nnmon_ros.sets.zonotope import project, transform, with_slack


def pinned(estimate: Estimate, trusted: Flags) -> Estimate:
    """Return the same set, written so that H·x is within the `trusted` readings' strips s.

    The filter's gain is best for the next readings; one long prediction needs the present ones.
    x = (I − Λ·H)·x + Λ·s holds for any Λ, and Λ = G·Tᵀ·(T·Tᵀ)⁻¹ with T = H·G gives H·Λ = I.
    """
    box, zonotope = estimate[:2]
    if estimate.strips is None or not np.abs(box).max() < VAST:
        return estimate
    matrix, strips = estimate.strips
    strips = intersect(strips, project(matrix, np.zeros_like(strips), box, zonotope))
    along, widths = matrix @ zonotope[:, 1:], strips[:, 1] - strips[:, 0]
    chosen = trusted & (widths >= 0) & (widths < 1.8 * np.abs(along).sum(axis=1))
    if not chosen.any():
        return estimate
    gain = zonotope[:, 1:] @ np.linalg.pinv(along[chosen], 1e-6)
    matrix, count = matrix[chosen], len(box)
    sizes = (np.eye(count) + np.abs(gain) @ np.abs(matrix)) @ np.abs(box).max(axis=1)
    error = ((len(matrix) + count + 4) * EPS * sizes + TINY)[:, None] * np.array([-1.0, 1.0])
    parts = np.hstack((np.eye(count) - gain @ matrix, gain))
    variables = np.vstack((box, strips[chosen]))
    moved, slack = transform(parts, error, variables, zonotope, np.empty((count, 0)))
    return estimate._replace(zonotope=with_slack(moved, slack))
