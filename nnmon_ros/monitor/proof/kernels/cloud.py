"""The set that a rollout carries, and one segment of the plant's motion.

Its rows are the states, then the slots of commands, newest first, then the queue of delayed
readings, likewise. They share their generators, which keeps the feedback's effect through delays.
"""

from typing import NamedTuple

import numpy as np

from nnmon_ros.model.flow import Dynamics, Step, flow
from nnmon_ros.model.steps import jump
from nnmon_ros.sets.interval import EPS, TINY, Array, Flags, Indices, centred, up
from nnmon_ros.sets.jit import inner_kernel, kernel
from nnmon_ros.sets.zonotope import Order, norm, reconcile, transform, widened, with_slack


class Cloud(NamedTuple):
    """The part of a box that is in a zonotope."""

    box: Array
    zonotope: Array


@inner_kernel
def copy_row(source: Cloud, row: int, target: Cloud, place: int) -> None:
    """Copy one row into a cloud that has at least as many generators."""
    target.box[place, 0], target.box[place, 1] = source.box[row, 0], source.box[row, 1]
    for k in range(source.zonotope.shape[1]):
        target.zonotope[place, k] = source.zonotope[row, k]


@kernel
def blank(rows: int, columns: int) -> Cloud:
    """Return a cloud of zeros."""
    return Cloud(np.zeros((rows, 2)), np.zeros((rows, columns)))


@inner_kernel
def blend(source: Cloud, rows: Indices, also: Array, target: Cloud, place: int) -> float:
    """Write a row for a value that is that of any of some rows, or in the interval `also`.

    Returns how far the value can be from the row. The row itself stays within the box.
    """
    copy_row(source, rows[0], target, place)
    if len(rows) == 1 and also[0] > also[1]:
        return 0.0
    row, low, high, radius = target.zonotope[place], also[0], also[1], 0.0
    columns = source.zonotope.shape[1]
    for k in range(columns):
        total = 0.0
        for i in rows:
            total += source.zonotope[i, k]
        row[k] = total / len(rows)
    size = norm(row)
    if low <= high:
        radius = max(abs(row[0] - low), abs(row[0] - high)) + norm(row[1:])
    for i in rows:
        low, high, apart = min(low, source.box[i, 0]), max(high, source.box[i, 1]), 0.0
        for k in range(columns):
            apart += abs(source.zonotope[i, k] - row[k])
        radius = max(radius, apart)
    error = (len(rows) + columns + 4) * EPS * (radius + size) + TINY
    middle, half = centred(low, high)
    if not radius + error < half:
        for k in range(columns):
            row[k] = 0.0
        row[0], radius, error = middle, half, 0.0
    target.box[place, 0], target.box[place, 1] = low - 2 * error, high + 2 * error
    return up(radius + error)


@kernel
def advance(
    model: Dynamics,
    seconds: float,
    variables: Array,
    cloud: Cloud,
    acting: Flags,
    resting: Array,
    retire: bool,
    order: Order,
) -> tuple[Cloud, Step]:
    """Move the states on by `seconds`; if that is 0, by a step of a discrete model.

    Each command may switch at any time between its `acting` slots and `resting`. With `retire`, the
    oldest slot is dropped. `variables` is left with the box from which the step began.
    """
    count, (commands, slots), (rows, columns) = (
        len(model.ranges),
        acting.shape,
        cloud.zonotope.shape,
    )
    own = variables[: model.tape.variables]
    joint = Cloud(own, np.zeros((count + commands, columns)))
    wobble, chosen = np.zeros(count + commands), np.empty(slots, np.int64)
    for i in range(count):
        copy_row(cloud, i, joint, i)
    for j in range(commands):
        used = 0
        for slot in range(slots):
            if acting[j, slot]:
                chosen[used], used = count + slot * commands + j, used + 1
        wobble[count + j] = blend(cloud, chosen[:used], resting[j], joint, count + j)
    start = joint.zonotope
    if seconds > 0.0:
        step = flow(model, own, wobble, seconds)
    else:
        step = jump(model, own)
        start = with_slack(start, wobble) if norm(wobble) > 0.0 else start
    moved, radii = transform(step.matrix, step.offset, own, start, step.generators)
    dropped, first_dropped = commands * retire, count + (slots - 1) * commands
    after = Cloud(np.empty((rows - dropped, 2)), widened(moved, rows - dropped, moved.shape[1]))
    slack = np.zeros(rows - dropped)
    for i in range(count):
        after.box[i, 0], after.box[i, 1], slack[i] = step.box[i, 0], step.box[i, 1], radii[i]
    for i in range(count, rows - dropped):
        copy_row(cloud, i if i < first_dropped else i + dropped, after, i)
    box, zonotope, _ = reconcile(after.box, after.zonotope, slack, order)
    return Cloud(box, zonotope), step
