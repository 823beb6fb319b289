"""Proves constraints seconds ahead, by running controller and plant together on sets."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.tape import Tape, linearise, spans
from nnmon_ros.model.flow import Dynamics
from nnmon_ros.model.steps import enclose, jump
from nnmon_ros.monitor.intake import Cycle, Intake, noise_table
from nnmon_ros.monitor.policy import Policy
from nnmon_ros.monitor.safety import Rules, judge, with_errors, with_readings
from nnmon_ros.network.graph import Packed
from nnmon_ros.network.relax.relaxation import image
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter, propagate
from nnmon_ros.sets.interval import Array, Flags, add, bounded, hull, make_box
from nnmon_ros.sets.jit import kernel
from nnmon_ros.sets.zonotope import Order, transform, widened, with_slack

_BATCH_WORK = 25_000


class Loop(NamedTuple):
    """All from the state to the command but the network, for kernels."""

    outputs: Tape
    validity: Tape
    has_validity: bool
    inputs: Tape
    commands: Tape
    noise: Array
    command_noise: Array
    turning: Flags
    first_output: int
    first_previous: int


@kernel
def _through(tape: Tape, box: Array, zonotope: Array, error: Array) -> tuple[Array, Array]:
    """Return a box and a zonotope, which begins with the same generators, for f(z) + error."""
    values, slopes, rest = linearise(tape, box)
    moved, slack = transform(slopes, add(rest, error), box, zonotope, np.empty((len(rest), 0)))
    return add(values, error), with_slack(moved, slack)


@kernel
def _close(
    loop: Loop, net: Packed, variables: Array, state: Array, zonotope: Array
) -> tuple[Array, Array]:
    """Return h(x), and a zonotope of state and command together. Updates `variables` in place."""
    count, commands = len(state), loop.commands.results
    for i in range(count):
        variables[i, 0], variables[i, 1] = state[i, 0], state[i, 1]
    truths, free = enclose(loop.outputs, variables, zonotope), loop.turning.copy()
    if loop.has_validity:
        direct = with_readings(variables, loop.first_output, truths, loop.noise, free)
        valid = spans(loop.validity, direct)
        for k in range(len(free)):
            free[k] |= valid[k, 0] < 0.5
    box = with_errors(variables, loop.first_output, truths, loop.noise, free)
    box, inputs = _through(loop.inputs, box, zonotope, np.zeros((loop.inputs.results, 2)))
    raw, outputs, radii = image(net, box, inputs)
    raw = bounded(raw)
    box, issued = _through(loop.commands, raw, with_slack(outputs, radii), loop.command_noise)
    joint, box = widened(zonotope, count + commands, issued.shape[1]), bounded(box)
    for i in range(commands):
        for k in range(issued.shape[1]):
            joint[count + i, k] = issued[i, k]
        for end in range(2):
            variables[count + i, end] = variables[loop.first_previous + i, end] = box[i, end]
            variables[loop.first_previous + commands + i, end] = raw[i, end]
    return truths, joint


@kernel
def _jumps(
    loop: Loop,
    net: Packed,
    rules: Rules,
    model: Dynamics,
    order: Order,
    variables: Array,
    joint: Array,
    verdicts: Array,
) -> Array:
    """Fill `verdicts` with the next steps of a discrete model, which cost less than a call each."""
    own = variables[: model.tape.variables]
    for k in range(len(verdicts)):
        step = jump(model, own)
        box, zonotope = propagate(step, own, joint, step.box, order)
        truths, joint = _close(loop, net, variables, box, zonotope)
        found = judge(rules, variables, joint, truths)
        for i in range(len(found)):
            verdicts[k, i, 0], verdicts[k, i, 1] = found[i, 0], found[i, 1]
    return joint


class Lookahead:
    """Assumes a healthy controller, constant references and no resets."""

    def __init__(self, config: Config, rules: Rules, intake: Intake, policy: Policy | None) -> None:
        self._config, self._intake, self._policy = config, intake, policy
        self._plant, self._layout = config.plant, config.plant.layout
        self._rules = rules._replace(repeated=rules.repeated[:0])
        self._filter = ZonotopeFilter(config)
        self.steps = math.floor(config.horizon / config.period + 1e-9)
        delays = make_box([command.delay for command in config.commands]) / config.period
        self._lags = np.floor(delays[:, 0] + 1e-6), np.ceil(delays[:, 1] - 1e-6)
        self._sensor_delay = max(output.delay[1] for output in config.outputs)
        self._loop = None
        if config.controller and policy:
            self._net = config.controller.network.packed
            # Steps between two looks at the clock; fewer for a large network or plant.
            size = len(self._net.weights) + 100 * len(self._plant.ranges)
            self._batch = min(max(_BATCH_WORK // size, 1), max(self.steps // 2, 1))
            noise = make_box([command.noise for command in config.commands])
            self._loop = Loop(
                config.plant.outputs.whole.tape,
                (config.validity or config.plant.outputs.whole).tape,
                config.validity is not None,
                config.controller.inputs.through_state.tape,
                config.controller.commands.tape,
                noise_table(config),
                hull(noise, np.zeros_like(noise)),
                policy.turning,
                self._layout.y.start,
                self._layout.previous_u.start,
            )

    def warm_up(self, cycle: Cycle, estimate: Estimate, raw: Array) -> None:
        """Take two steps of each kind."""
        runs = [self._apart(cycle, estimate, raw)]
        if self._loop:
            runs.append(self._together(self._loop, cycle, estimate, estimate, raw))
        for run in runs * 2:
            next(run)

    def proved_steps(
        self,
        cycle: Cycle,
        now: Estimate,
        ahead: Estimate,
        raw: Array,
        proved: list[int],
        stop: float,
    ) -> tuple[list[int], bool]:
        """Return for how many periods each constraint is proved, and whether time ran out.

        `proved` has what is known already: -1 if it is not safe now, 1 if it is at the next cycle
        too, else 0. `raw` bounds the network's outputs now.
        """
        proved, verdicts = list(proved), self._verdicts(cycle, now, ahead, raw)
        for step in range(1, self.steps + 1):
            if max(proved) < step - 1:
                break
            if time.monotonic() > stop:
                return proved, True
            for k, (verdict, _) in enumerate(next(verdicts).tolist()):
                proved[k] += verdict == 1.0 and proved[k] == step - 1
        return proved, False

    def _verdicts(
        self, cycle: Cycle, now: Estimate, ahead: Estimate, raw: Array
    ) -> Iterator[Array]:
        """Yield the result of `judge` for each coming cycle."""
        if self._loop and self._policy:
            latency = self._policy.latency(cycle)[1] + self._sensor_delay
            if cycle.offsets is None and not (latency or self._intake.drive.delayed):
                return self._together(self._loop, cycle, now, ahead, raw)
        return self._apart(cycle, ahead, raw)

    def _together(
        self, loop: Loop, cycle: Cycle, now: Estimate, ahead: Estimate, raw: Array
    ) -> Iterator[Array]:
        """The controller acts on the tick, at once: keep its correlation with the state."""
        assert self._policy is not None
        layout, variables = self._layout, bounded(cycle.variables)
        unseen = not self._intake.has_commands()  # then the loop starts with this cycle's command
        if not unseen:
            variables[layout.previous_u] = hull(self._policy.issued(raw), variables[layout.u])
            variables[layout.previous_raw] = bounded(raw)
        box, zonotope = (now if unseen else ahead)[:2]
        own, plant, order = variables[: layout.plant_size], self._plant, self._filter.order
        truths, joint = _close(loop, self._net, variables, box, zonotope)
        if not unseen:
            yield judge(self._rules, variables, joint, truths)
        verdicts = np.empty((self._batch, len(self._config.constraints.names), 2))
        while not plant.continuous:
            joint = _jumps(
                loop, self._net, self._rules, plant.model, order, variables, joint, verdicts
            )
            yield from verdicts
        while True:
            step = plant.step(own, plant.period, hold_commands=True)
            box, zonotope = propagate(step, own, joint, step.box, order)
            truths, joint = _close(loop, self._net, variables, box, zonotope)
            yield judge(self._rules, variables, joint, truths)

    def _apart(self, cycle: Cycle, estimate: Estimate, raw: Array) -> Iterator[Array]:
        """With delays, or off the tick, the commands of each step are known only as a box."""
        layout, drive, policy = self._layout, self._intake.drive, self._policy
        period, count, length = self._plant.period, drive.count, self._intake.history.store.period
        oldest = policy.latency(cycle)[1] if policy else 0.0
        span = 0.0 if cycle.offsets is None or not self._plant.continuous else period
        memory = int(self._lags[1].max(initial=0)) + math.ceil(
            (oldest + self._sensor_delay) / period
        )
        issued = []  # what is on the topic during each step, newest first
        for back in range(memory + 1):
            start = cycle.tick - back * length
            known = drive.known(cycle.tick, start, start + length, delayed=False)
            issued.append(drive.filled(known, 0.0 if back else period, cycle.possible)[:count])
        inputs, variables = cycle.ahead.box.copy(), cycle.variables.copy()
        fresh = issued[0]
        while True:
            held, fresh = fresh, drive.limits
            if policy:
                inputs[:count] = _hull_of(np.array(issued), True)
                raw = policy.possible(estimate, cycle, inputs, raw, oldest, span)
                fresh = policy.issued(raw)
            issued = [hull(held, fresh) if span else fresh, *issued[:memory]]
            variables[layout.x], variables[layout.u] = estimate.box, issued[0]
            yield judge(self._rules, variables, estimate.zonotope, estimate.outputs)
            ages = np.arange(len(issued))[:, None]
            inputs[:count] = _hull_of(
                np.array(issued), (self._lags[0] <= ages) & (ages <= self._lags[1])
            )
            estimate = self._filter.predict(estimate, inputs, period)


def _hull_of(boxes: Array, chosen: Flags | bool) -> Array:
    """Return the hull along the first axis of the chosen rows."""
    lower = boxes[:, :, 0].min(axis=0, where=chosen, initial=math.inf)
    return np.stack((lower, boxes[:, :, 1].max(axis=0, where=chosen, initial=-math.inf)), axis=1)
