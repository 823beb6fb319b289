"""The closed loop, period after period, with the constraints checked on the way."""

from dataclasses import dataclass

import numpy as np

from nnmon_ros.model.expressions.tape import spans
from nnmon_ros.model.flow import Dynamics, Step
from nnmon_ros.model.steps import enclose
from nnmon_ros.monitor.proof.kernels.cloud import Cloud, advance
from nnmon_ros.monitor.proof.kernels.law import Law, issue
from nnmon_ros.monitor.proof.kernels.plan import Schedule
from nnmon_ros.monitor.proof.kernels.rules import Rules, verdicts_of
from nnmon_ros.sets.bundle import Bundle
from nnmon_ros.sets.interval import EPS, Array, Flags, Indices, centred, multiply, up
from nnmon_ros.sets.jit import kernel
from nnmon_ros.sets.zonotope import Order, with_slack


@dataclass(frozen=True, eq=False)
class Loop(Bundle):
    """All that stays the same during a rollout."""

    model: Dynamics
    continuous: bool
    law: Law
    plan: Schedule
    rules: Rules
    order: Order
    resting: Array  # what the actuators may do instead of following a command
    between: bool  # whether the constraints must hold between the ticks too
    all_or_none: bool  # whether it ends at the first constraint that fails, or at the last
    has_goal: bool  # whether the last rule is no constraint, but ends it once it holds


@kernel
def check(loop: Loop, variables: Array, zonotope: Array, issued: Array, holds: Flags) -> float:
    """Clear the flag of each rule that is not proved, and return the constraints' least slack.

    The states' box is in `variables`.
    """
    count, commands = len(loop.model.ranges), len(loop.law.limits)
    slots = 1 if len(zonotope) > count else 2
    for j in range(commands):
        variables[count + j, 0] = min(issued[0, j, 0], issued[slots - 1, j, 0])
        variables[count + j, 1] = max(issued[0, j, 1], issued[slots - 1, j, 1])
    truths = enclose(loop.law.outputs, variables[: loop.model.tape.variables], zonotope[:count])
    found = verdicts_of(loop.rules, variables, zonotope, truths)
    slack = np.inf
    for k in range(len(holds)):
        holds[k] &= found[k, 0] == 1.0
    for k in range(len(found) - loop.has_goal):
        slack = min(slack, found[k, 1])
    return slack


@kernel
def _swept(model: Dynamics, step: Step, seconds: float, states: Array, variables: Array) -> Array:
    """Enclose the states all through a segment: x(t) ∈ x(0) + [0, τ]·f(tube)."""
    rates, count = spans(model.tape, step.visited), len(states)
    swept, slack = states.copy(), np.empty(count)
    for i in range(count):
        low, high = multiply(0.0, seconds, rates[i, 0], rates[i, 1])
        middle, radius = centred(low, high)
        swept[i, 0] += middle
        slack[i] = up(radius + EPS * abs(swept[i, 0]))
        variables[i, 0], variables[i, 1] = step.visited[i, 0], step.visited[i, 1]
    return with_slack(swept, slack)


@kernel
def roll(
    loop: Loop,
    free: Flags,
    variables: Array,
    issued: Array,
    cloud: Cloud,
    proved: Indices,
    done: int,
    tube: Array,
) -> tuple[Cloud, int, bool, float]:
    """Go on from `done` periods, for as many as `tube` has room for the states' boxes.

    `proved` counts each constraint's periods, and the goal's entry is set to the period in which it
    holds. Returns the cloud, the periods done, whether the rollout has ended, and the least slack.
    """
    model, plan, slack = loop.model, loop.plan, np.inf
    count, constraints = len(model.ranges), len(proved) - loop.has_goal
    for period in range(len(tube)):
        holds = np.ones(len(proved), np.bool_)
        for i in range(count):
            tube[period, i, 0], tube[period, i, 1] = np.inf, -np.inf
        for segment in range(len(plan.lengths)):
            seconds, states = plan.lengths[segment] * loop.continuous, cloud.zonotope[:count]
            begins = segment == plan.issue
            cloud, step = advance(
                model,
                seconds,
                variables,
                cloud,
                plan.acting[segment],
                loop.resting,
                begins,
                loop.order,
            )
            if loop.between and loop.continuous:
                swept = _swept(model, step, seconds, states, variables)
                slack = min(slack, check(loop, variables, swept, issued, holds[:constraints]))
            for i in range(count):
                seen = step.visited if loop.continuous else cloud.box
                tube[period, i, 0] = min(tube[period, i, 0], seen[i, 0])
                tube[period, i, 1] = max(tube[period, i, 1], seen[i, 1])
            if begins:
                cloud = issue(loop.law, model, plan, free, variables, issued, cloud)
        for i in range(count):
            variables[i, 0], variables[i, 1] = cloud.box[i, 0], cloud.box[i, 1]
        known = count + len(loop.law.limits) * plan.steady
        slack = min(slack, check(loop, variables, cloud.zonotope[:known], issued, holds))
        done, alive = done + 1, 0
        for k in range(constraints):
            proved[k] += holds[k] and proved[k] == done - 1
            alive += proved[k] >= done
        if alive < (constraints if loop.all_or_none else 1):
            return cloud, done, True, slack
        if loop.has_goal and holds[constraints] and done >= plan.handover:
            proved[constraints] = done
            return cloud, done, True, slack
    return cloud, done, False, slack
