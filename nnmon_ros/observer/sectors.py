"""An angle that is too wide for one linearisation is cut into sectors, each a filter of its own."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.model.expressions.symmetry import frequencies
from nnmon_ros.observer.estimate import Estimate, Sectors
from nnmon_ros.observer.twins import turns_freely
from nnmon_ros.sets.interval import INF, Array, Flags, hull
from nnmon_ros.sets.zonotope import from_box

# In radians of the sine's argument.
_SECTOR = 0.8  # on this, one filter soon narrows an angle
_WIDE = 1.2  # on more, it may never
_FOUND = 0.2  # sectors that are within this are one again
_MOST = 16  # sectors
_ALL_ROUND = 6.2  # an interval this wide has lost count of the turns
_LARGE = 1e9


class Angle(NamedTuple):
    """A state inside a sine or cosine, which some reading can reveal."""

    state: int
    unit: float  # of the state per radian of the argument
    is_free: bool  # whether whole turns change nothing
    witnesses: Flags  # the outputs that it acts on
    gauges: Flags  # those that just read it

    def is_wide(self, box: Array) -> bool:
        """Say whether it is too wide for one filter."""
        return bool(box[self.state, 1] - box[self.state, 0] > _WIDE * self.unit)

    def is_watched(self, truths: Array) -> bool:
        """Say whether these readings can narrow it, but only by way of the model."""
        present = truths[:, 1] - truths[:, 0] < INF
        return bool(present[self.witnesses].any() and not present[self.gauges].any())

    def one_turn(self, box: Array) -> tuple[float, float] | None:
        """Return a turn in which each value has a twin, if the interval is wider than that."""
        low, high = box[self.state]
        if not (self.is_free and high - low > 1.001 * TURN):
            return None
        middle = (low + high) / 2 if high - low < _LARGE > abs(low) else 0.0
        return middle - 0.5001 * TURN, middle + 0.5001 * TURN

    def cut(self, box: Array) -> list[Array]:
        """Return the boxes of the sectors; none if there would be too many."""
        low, high = box[self.state]
        count, boxes = math.ceil((high - low) / (_SECTOR * self.unit)), []
        if count <= _MOST:
            for ends in itertools.pairwise(np.linspace(low, high, count + 1)):
                boxes.append(box.copy())
                boxes[-1][self.state] = ends
        return boxes


def angles_of(config: Config) -> dict[int, Angle]:
    """Return the angles of a plant, by state."""
    plant, states = config.plant, config.plant.layout.x
    tapes = plant.dynamics.whole.tape, plant.outputs.whole.tape
    rates, angles = np.maximum(*map(frequencies, tapes))[states], {}
    reads = plant.outputs.whole.depends[:, states]
    linear = ~np.any(plant.outputs.rest.depends[:, states], axis=1)
    for state in np.flatnonzero(rates).tolist():
        own = np.arange(len(rates)) == state
        gauges = linear & np.all(reads == own, axis=1)
        witnesses = (reads @ plant.affected_by(own)) & ~gauges
        if witnesses.any():
            is_free = turns_freely(config, state)
            angles[state] = Angle(state, 1 / rates[state], is_free, witnesses, gauges)
    return angles


def _on_one_side(arcs: Array) -> tuple[float, float]:
    """Move arcs that reach all round by whole turns, so that their hull is least."""
    middle = (arcs.min() + arcs.max()) / 2
    best = arcs.min(), arcs.max()
    for start in arcs[:, 0]:
        turns = np.ceil((start - arcs[:, :1]) / TURN)
        turns -= np.round(((start + (arcs + turns * TURN).max()) / 2 - middle) / TURN)
        moved, error = arcs + turns * TURN, 1e-14 * (np.abs(arcs).max() + TURN)
        if moved.max() - moved.min() < best[1] - best[0] - 1e-6:
            best = moved.min() - error, moved.max() + error
    return best


def joined(angle: Angle, parts: list[Estimate], turning: Flags) -> Estimate:
    """Return an estimate around some sectors. It keeps them while that is of use.

    `turning` are the outputs whose value may depend on the turn.
    """
    if len(parts) == 1:
        return parts[0]
    box = functools.reduce(hull, (part.box for part in parts))
    outputs = functools.reduce(hull, (part.outputs for part in parts))
    arcs, state = np.array([part.box[angle.state] for part in parts]), angle.state
    changes = zip(*(part.changes for part in parts), strict=False)
    if angle.is_free and box[state, 1] - box[state, 0] > _ALL_ROUND:
        box[state], outputs[turning], changes = _on_one_side(arcs), (-INF, INF), zip()
    widest = np.diff(arcs).max() / angle.unit
    apart = (box[state, 1] - box[state, 0]) / angle.unit > max(_FOUND, 1.25 * widest)
    return Estimate(
        box,
        from_box(box),
        outputs,
        changes=tuple(functools.reduce(hull, same_age) for same_age in changes),
        since_reset=parts[0].since_reset,
        pole=next((part.pole for part in parts if part.pole), None),
        sectors=Sectors(angle.state, tuple(parts)) if apart and widest <= _WIDE else None,
    )
