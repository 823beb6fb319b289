"""What the outputs can never tell, as seen on the model linearised along a run."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm, orth

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.tape import linearise, spans
from nnmon_ros.monitor.estimation.culprits import culprits
from nnmon_ros.monitor.proof.kernels.rules import verdicts_of
from nnmon_ros.monitor.proof.rollout import rules_of
from nnmon_ros.sets.interval import HUGE, Array, Flags, unbounded_box

_NEGLIGIBLE = 1e-7


def _slopes(config: Config, point: Array) -> tuple[Array, Array, Array]:
    """Return A, B and C of a discrete model at a point; B is for all of u, w and r."""
    plant, count = config.plant, len(config.plant.ranges)
    reach = 1e-6 * (1 + np.abs(point))
    box = np.stack((point - reach, point + reach), axis=1)
    slopes = linearise(plant.dynamics.whole.tape, box)[1]
    if plant.continuous:
        with np.errstate(all="ignore"):
            square = np.vstack((slopes, np.zeros((len(point) - count, len(point)))))
            slopes = np.nan_to_num(expm(square * plant.period)[:count], posinf=0.0, neginf=0.0)
    return (
        slopes[:, :count],
        slopes[:, count:],
        linearise(plant.outputs.whole.tape, box)[1][:, :count],
    )


def _directions(rows: Array) -> Array:
    """Return an orthonormal basis of the rows' span, whatever their sizes."""
    sizes = np.linalg.norm(rows, axis=1)
    rows = rows[sizes > 1e-12] / sizes[sizes > 1e-12, None]
    return np.asarray(orth(rows.T, _NEGLIGIBLE)).T if len(rows) else rows


def repeated_ranges(config: Config) -> list[str]:
    """Name the constraints that hold all over the ranges, but not beyond those that are assumed."""
    plant, rules = config.plant, rules_of(config, config.constraints)

    def proved(states: Array) -> Flags:
        variables = unbounded_box(plant.layout.size)
        variables[plant.layout.x] = states
        truths = spans(plant.outputs.whole.tape, variables[: plant.layout.plant_size])
        return np.asarray(verdicts_of(rules, variables, np.empty((0, 1)), truths)[:, 0] == 1)

    unassumed = np.where(plant.saturates[:, None], plant.ranges, (-HUGE, HUGE))
    return list(
        itertools.compress(config.constraints.names, proved(plant.ranges) & ~proved(unassumed))
    )


def unobservable_states(config: Config, points: Sequence[Array]) -> list[str]:
    """Name the states outside the span of C, CA, CA², ..."""
    models = [_slopes(config, point) for point in points]
    seen = _directions(np.vstack([c for _, _, c in models]))
    for _ in config.plant.layout.states:
        seen = _directions(np.vstack([seen, *(seen @ (a - np.eye(len(a))) for a, _, _ in models)]))
    shares = (seen**2).sum(axis=0)
    return [
        n for n, share in zip(config.plant.layout.states, shares, strict=True) if share < 0.9999
    ]


def confusable_culprits(config: Config, points: Sequence[Array]) -> list[tuple[str, str]]:
    """Name the pairs of culprits whose responses C·(zI − A)⁻¹·b at the outputs are parallel."""
    everyone = [k for k in culprits(config) if k.names[0] not in config.parts]
    z = np.exp((0.7 + 1.3j) * min(config.period, 1.0))
    apart = np.zeros((len(everyone), len(everyone)), np.bool_)
    for a, b, c in (_slopes(config, point) for point in points):
        inputs, own = c @ np.linalg.solve(z * np.eye(len(a)) - a, b), np.eye(len(c))
        responses = np.array(
            [
                own[k.outputs][0]
                if k.inputs is None
                else inputs[:, np.isfinite(k.inputs[:, 0])][:, 0]
                for k in everyone
            ]
        )
        responses = responses / np.maximum(np.linalg.norm(responses, axis=1), 1e-300)[:, None]
        apart |= np.abs(responses @ responses.conj().T) < 1 - _NEGLIGIBLE**2 * 100
    pairs = itertools.combinations(enumerate(everyone), 2)
    return [
        (first.names[0], second.names[0]) for (i, first), (j, second) in pairs if not apart[i, j]
    ]
