"""A controller's step on a cloud: it reads, computes, and begins a new slot of commands."""

from dataclasses import dataclass

import numpy as np

from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.model.expressions.tape import Tape, linearise
from nnmon_ros.model.flow import Dynamics
from nnmon_ros.model.sensors import errors_of, readings_of
from nnmon_ros.model.steps import in_states, outputs_around
from nnmon_ros.monitor.proof.kernels.cloud import Cloud, blank, blend, copy_row
from nnmon_ros.monitor.proof.kernels.plan import Schedule
from nnmon_ros.network.graph import Packed
from nnmon_ros.network.relax.relaxation import image
from nnmon_ros.sets.bundle import Bundle
from nnmon_ros.sets.interval import (
    EPS,
    HUGE,
    INF,
    Array,
    Flags,
    add,
    bounded,
    centred,
    covers,
    intersect,
    up,
)
from nnmon_ros.sets.jit import kernel
from nnmon_ros.sets.zonotope import project, transform, with_slack

_GUESSES = 3


@dataclass(frozen=True, eq=False)
class Law(Bundle):
    """commands(net(inputs(variables))) + noise; without a network, inputs(variables) + noise."""

    inputs: Tape
    has_network: bool
    net: Packed
    commands: Tape
    noise: Array
    limits: Array
    turning: Flags  # the angles whose turn matters to it
    outputs: Tape  # h
    sensor_noise: Array
    first_output: int  # in the layout
    first_previous: int


@kernel
def _through(tape: Tape, box: Array, first: int, zonotope: Array, error: Array) -> Cloud:
    """Enclose f(z) + error. The variables from `first` on begin with the zonotope's rows."""
    values, slopes, rest = linearise(tape, box)
    size = tape.variables
    turned, matrix = np.empty((size, 2)), np.empty(slopes.shape)
    for j in range(size):
        source = (j + first) % size
        turned[j, 0], turned[j, 1] = box[source, 0], box[source, 1]
        for i in range(len(slopes)):
            matrix[i, j] = slopes[i, source]
    moved, slack = transform(matrix, add(rest, error), turned, zonotope, np.empty((len(rest), 0)))
    return Cloud(add(values, error), with_slack(moved, slack))


@kernel
def _sensed(
    law: Law, model: Dynamics, plan: Schedule, own: Array, states: Array
) -> tuple[Cloud, Array]:
    """Enclose h(x) in each output's window, as a cloud and a radius per row."""
    count = len(model.ranges)
    values, matrix, rest = in_states(law.outputs, own, count)
    for g in range(len(plan.windows)):
        if plan.windows[g, 0] != 0.0 or plan.windows[g, 1] != 0.0:
            then = outputs_around(model, law.outputs, own, plan.windows[g, 0], plan.windows[g, 1])
            for k in range(len(values)):
                if plan.group[k] == g:
                    for end in range(2):
                        values[k, end], rest[k, end] = then[0][k, end], then[2][k, end]
                    for j in range(count):
                        matrix[k, j] = then[1][k, j]
    rows, radii = transform(matrix, rest, own[:count], states, np.empty((len(rest), 0)))
    box = bounded(intersect(values, project(matrix, rest, own[:count], states)))
    return Cloud(box, rows), radii


@kernel
def _queued(plan: Schedule, cloud: Cloud, first: int, sensed: Cloud, radii: Array) -> Cloud:
    """Return the queue, which begins at the row `first`, with the new entry in front."""
    width, (rows, columns) = len(plan.queued), cloud.zonotope.shape
    queue = blank(rows - first + width, columns + width)
    for i in range(width):
        copy_row(sensed, plan.queued[i], queue, i)
        queue.zonotope[i, columns + i] = min(radii[plan.queued[i]], 4 * HUGE)
    for i in range(first, rows):
        copy_row(cloud, i, queue, width + i - first)
    return queue


@kernel
def _read(
    law: Law, plan: Schedule, free: Flags, sensed: Cloud, radii: Array, queue: Cloud
) -> Cloud:
    """Enclose the readings, each with its lag and noise. A `free` one may be anything."""
    outputs, width = len(radii), len(plan.queued)
    read, slack = blank(outputs, queue.zonotope.shape[1]), radii.copy()
    for k in range(outputs):
        copy_row(sensed, k, read, k)
    for i in range(width):
        k = plan.queued[i]
        rows = np.arange(plan.lags[k, 0] * width + i, (plan.lags[k, 1] + 1) * width, width)
        slack[k] = blend(queue, rows, np.array([INF, -INF]), read, k)
    errors = errors_of(read.box, law.sensor_noise)
    box = bounded(readings_of(read.box, law.sensor_noise))
    for k in range(outputs):
        middle, radius = centred(errors[k, 0], errors[k, 1])
        read.zonotope[k, 0] += middle
        slack[k] = up(up(slack[k] + radius) + EPS * abs(read.zonotope[k, 0]))
        if free[k] or law.turning[k] or not slack[k] < HUGE:
            slack[k] = TURN if law.turning[k] and not free[k] else 2 * HUGE
            box[k, 0], box[k, 1] = -slack[k], slack[k]
            for column in range(read.zonotope.shape[1]):
                read.zonotope[k, column] = 0.0
    return Cloud(box, with_slack(read.zonotope, slack))


@kernel
def _commanded(law: Law, variables: Array, read: Cloud) -> tuple[Cloud, Array]:
    """Return the commands, and the box of the network's outputs."""
    for k in range(len(read.box)):
        variables[law.first_output + k, 0] = read.box[k, 0]
        variables[law.first_output + k, 1] = read.box[k, 1]
    error = np.zeros((law.inputs.results, 2)) if law.has_network else law.noise
    result = _through(law.inputs, variables, law.first_output, read.zonotope, error)
    raw = result.box
    if law.has_network:
        raw, outputs, radii = image(law.net, result.box, result.zonotope)
        raw = bounded(raw)
        result = _through(law.commands, raw, 0, with_slack(outputs, radii), law.noise)
    return Cloud(bounded(result.box), result.zonotope), raw


@kernel
def issue(
    law: Law,
    model: Dynamics,
    plan: Schedule,
    free: Flags,
    variables: Array,
    issued: Array,
    cloud: Cloud,
) -> Cloud:
    """Add a slot to a cloud that lacks its oldest one.

    `issued` has the past slots' boxes, newest first: the commands, then the network's outputs. It
    is updated in place. Where a slot's own commands can reach its readings, a guess at them counts
    only if all that it leads to lies inside it.
    """
    count, commands = len(model.ranges), len(law.limits)
    first_queued = count + (plan.acting.shape[2] - 1) * commands
    for slot in range(len(issued) - 1, 0, -1):
        for j in range(2 * commands):
            issued[slot, j, 0], issued[slot, j, 1] = issued[slot - 1, j, 0], issued[slot - 1, j, 1]
    for i in range(count):
        variables[i, 0], variables[i, 1] = cloud.box[i, 0], cloud.box[i, 1]
    attempt = 0
    while True:
        _recall(law, plan, variables, issued, count)
        sensed, radii = _sensed(
            law, model, plan, variables[: model.tape.variables], cloud.zonotope[:count]
        )
        queue = _queued(plan, cloud, first_queued, sensed, radii)
        new, raw = _commanded(law, variables, _read(law, plan, free, sensed, radii, queue))
        settled = (
            plan.steady
            or attempt == _GUESSES
            or (covers(issued[0, :commands], new.box) and covers(issued[0, commands:], raw))
        )
        attempt += 1
        for j in range(2 * commands):
            low, high = (
                (new.box[j, 0], new.box[j, 1])
                if j < commands
                else (raw[j - commands, 0], raw[j - commands, 1])
            )
            if not settled:
                low, high = min(low, issued[0, j, 0]), max(high, issued[0, j, 1])
                room = 0.5 * attempt * (high - low) if attempt < _GUESSES else INF
                low, high = max(low - room, -HUGE), min(high + room, HUGE)
                if j < commands:
                    low = max(low, min(law.limits[j, 0] + law.noise[j, 0], new.box[j, 0]))
                    high = min(high, max(law.limits[j, 1] + law.noise[j, 1], new.box[j, 1]))
            issued[0, j, 0], issued[0, j, 1] = low, high
        if settled:
            break
    result = blank(len(cloud.box) + commands, new.zonotope.shape[1])
    for i in range(first_queued):
        copy_row(cloud, i, result, i if i < count else i + commands)
    for j in range(commands):
        copy_row(new, j, result, count + j)
    for i in range(len(cloud.box) - first_queued):
        copy_row(queue, i, result, first_queued + commands + i)
    return result


@kernel
def _recall(law: Law, plan: Schedule, variables: Array, issued: Array, count: int) -> None:
    """Fill in the commands that act while the controller reads, and those that it remembers."""
    commands = len(law.limits)
    for j in range(2 * commands):
        low, high = INF, -INF
        for slot in range(int(plan.steady), min(plan.remembered + 2 - plan.steady, len(issued))):
            low, high = min(low, issued[slot, j, 0]), max(high, issued[slot, j, 1])
        variables[law.first_previous + j, 0], variables[law.first_previous + j, 1] = low, high
    for j in range(commands):
        low, high = INF, -INF
        for slot in range(plan.felt.shape[1]):
            if plan.felt[j, slot]:
                low, high = min(low, issued[slot, j, 0]), max(high, issued[slot, j, 1])
        variables[count + j, 0], variables[count + j, 1] = low, high
