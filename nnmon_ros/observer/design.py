"""Theorem 1 of the paper: the interval observer's gain."""

import warnings

import cvxpy as cp
import numpy as np

from nnmon_ros.errors import InputError
from nnmon_ros.sets.interval import Array

_STRICT = 1e-7  # how definite a definite matrix must be


def design_gain(a: Array, b: Array, f: Array, c: Array) -> tuple[Array, float]:
    """Return L and γ = √ρ for the least ρ with a diagonal P ≻ 0 and H₁, H₂ ≥ 0 such that

        M = PA − (H₁ − H₂)C ≥ 0,    [[P − I, 0, Mᵀ], [0, ρI, Dᵀ], [M, D, P]] ≻ 0,

    where D = [P|B|, P|F|, H₁ + H₂, P] and L = P⁻¹(H₁ − H₂). The paper leaves out H₁, H₂ ≥ 0,
    without which H₁ + H₂ is not P|L|.
    """
    states, outputs = len(a), len(c)
    weights, rho = cp.Variable(states), cp.Variable()
    plus, minus = (cp.Variable((states, outputs), nonneg=True) for _ in range(2))
    p = cp.diag(weights)
    closed = p @ a - (plus - minus) @ c
    spread = cp.hstack([p @ np.abs(np.hstack([b, f, np.eye(states)])), plus + minus])
    inputs = spread.shape[1]
    block = cp.bmat(
        [
            [p - np.eye(states), np.zeros((states, inputs)), closed.T],
            [np.zeros((inputs, states)), rho * np.eye(inputs), spread.T],
            [closed, spread, p],
        ]
    )
    definite = (block + block.T) / 2 >> _STRICT * np.eye(block.shape[0])
    problem = cp.Problem(cp.Minimize(rho), [closed >= 0, definite])
    infeasible = InputError(
        "Theorem 1 is infeasible for this plant: no gain makes A - LC both non-negative and "
        "stable. Measure more of the states"
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate answer is checked below
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        raise infeasible from None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise infeasible
    gain = np.round(np.asarray((plus - minus).value) / np.asarray(weights.value)[:, None], 7) + 0.0
    growth = np.abs(a - gain @ c)
    if not np.abs(np.linalg.eigvals(growth)).max() < 1 - 1e-6:
        raise infeasible
    # The widths obey a positive system, whose H∞ gain is its static gain.
    drive = np.abs(np.hstack([b, f, gain, np.eye(states)]))
    return gain, float(np.linalg.norm(np.linalg.solve(np.eye(states) - growth, drive), 2))
