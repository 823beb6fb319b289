"""States that nothing can tell apart: a heading and the same a turn on, or q and −q.

An estimate may hold either of two twins, since they have the same readings, future and verdicts.
"""

from collections.abc import Mapping

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.symmetry import NEGATED, SAME, TURNED, Image, images
from nnmon_ros.sets.interval import HUGE, Flags


def _is_symmetry(config: Config, changes: Mapping[int, Image]) -> bool:
    """Say whether the change of variables maps every run of the plant to one that looks alike."""
    plant = config.plant
    for state, image in enumerate(images(plant.dynamics.whole.tape, changes)):
        wanted = changes.get(state, SAME)
        if not image.matches(Image(wanted.sign) if plant.continuous else wanted):
            return False
    readings = images(plant.outputs.whole.tape, changes)
    for rows in config.sensors.quaternions:
        if all(image.matches(NEGATED) for image in readings[rows]):
            readings[rows] = [SAME] * 4
    alike = all(
        image.matches(SAME) or (wraps and image.turns % 1 == 0 and image.sign == 1)
        for image, wraps in zip(readings, config.sensors.wraps, strict=True)
    )
    checked = config.shield.checked if config.shield else config.constraints
    verdicts = images(checked.rows.direct.tape, changes)
    return alike and all(image.matches(SAME) for image in verdicts)


def turns_freely(config: Config, state: int) -> bool:
    """Say whether whole turns of a state change nothing."""
    unbounded = bool((np.abs(config.plant.ranges[state]) == HUGE).all())
    return unbounded and _is_symmetry(config, {state: TURNED})


def negated_with(config: Config, rows: slice) -> Flags | None:
    """Return the states that are a quaternion's outputs, if negating them changes nothing else."""
    plant, layout = config.plant, config.plant.layout
    reads = plant.outputs.linear[rows]
    if plant.outputs.rest.depends[rows].any() or np.count_nonzero(reads[:, layout.x], 1).max() > 1:
        return None
    states = np.any(reads[:, layout.x], axis=0)
    pushes = np.any(plant.dynamics.linear[states][:, layout.w], axis=0)  # they change sign too
    ranges = np.vstack((plant.ranges[states], plant.disturbances[pushes]))
    variables = [*np.flatnonzero(states), *(layout.w.start + np.flatnonzero(pushes))]
    changes = dict.fromkeys(map(int, variables), NEGATED)
    return states if not ranges.sum(axis=1).any() and _is_symmetry(config, changes) else None
