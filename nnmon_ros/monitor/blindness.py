"""Finds the tests that have no teeth."""

from collections.abc import Mapping

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.alarm import UNKNOWN
from nnmon_ros.monitor.draft import Draft
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.sets.interval import INF, VAST, Array
from nnmon_ros.sets.jit import kernel

Blind = Mapping[str, float]  # what is wrong, and for how many seconds it has been
_PATIENCE = 1.0 - 1 / SECOND


@kernel
def _any_wide(states: Array, bounds: Array, widest: Array) -> bool:
    wide = False
    for j in range(len(states)):
        wide |= not states[j, 1] - states[j, 0] < VAST
    for j in range(len(bounds)):
        wide |= not bounds[j, 1] - bounds[j, 0] <= widest[j]
    return wide


class Blindness:
    """A command that is hardly bounded, and an unbounded state that something needs."""

    def __init__(self, config: Config) -> None:
        self._layout = layout = config.plant.layout
        spans = np.minimum(np.diff(config.limits)[:, 0] / 2, VAST)
        self._widest = spans if config.controller else np.full(len(spans), INF)
        self._measured = config.plant.outputs.whole.depends[:, layout.x]
        rows = config.constraints.rows.through_state.depends[:, layout.x]
        self._constrained = {
            n: rows[3 * k : 3 * k + 3].any(axis=0) for k, n in enumerate(config.constraints.names)
        }

    def after(self, blind: Blind, draft: Draft) -> Blind:
        """Count a cycle."""
        box, tested, observation = draft.finding.estimate.box, draft.tested, draft.observation
        if not (tested.blind or _any_wide(box, tested.bounds, self._widest)):
            return {}
        layout, found = self._layout, []
        if observation.active:
            wide = ~(np.diff(tested.bounds)[:, 0] <= self._widest)
            found += [
                f"the bounds of {layout.commands[k]} cover over half its limits"
                for k in np.flatnonzero(wide)
            ]
            found = [tested.blind] if tested.blind else found
        valid = slice(None) if observation.invalid is None else ~observation.invalid
        needed = self._measured[valid].any(axis=0)
        for name, verdict in draft.safety.items():
            needed |= self._constrained[name] & (verdict.now == UNKNOWN)
        unbounded = needed & ~(np.diff(box)[:, 0] < VAST)
        found += [f"{layout.states[k]} is unbounded" for k in np.flatnonzero(unbounded)]
        return {
            text: blind[text] + observation.duration if text in blind else 0.0 for text in found
        }


def lasting(blind: Blind) -> tuple[str, ...]:
    """Return what has been wrong for a second."""
    return tuple(text for text, seconds in blind.items() if seconds >= _PATIENCE)
