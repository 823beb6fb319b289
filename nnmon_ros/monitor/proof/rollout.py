"""Pushes a state set through the plant and a controller, cycle after cycle."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.controller import Action
from nnmon_ros.model.expressions.tape import Tape, linearise, spans
from nnmon_ros.model.flow import Dynamics
from nnmon_ros.model.steps import enclose, jump
from nnmon_ros.monitor.command.drive import Drive
from nnmon_ros.monitor.command.forecast import Forecast, Outlook
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.inputs.sample import Span
from nnmon_ros.monitor.proof.constraints import Rules, verdicts_of, with_errors, with_readings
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
        found = verdicts_of(rules, variables, joint, truths)
        for i in range(len(found)):
            verdicts[k, i, 0], verdicts[k, i, 1] = found[i, 0], found[i, 1]
    return joint


class Rollout:
    """Assumes a healthy controller, constant references and no resets.

    Without a controller, the commands may be anything within their limits.
    """

    def __init__(
        self, config: Config, estimator: ZonotopeFilter, rules: Rules, forecast: Forecast | None
    ) -> None:
        self._config, self._filter, self._forecast = config, estimator, forecast
        self._plant, self._layout = config.plant, config.plant.layout
        self._rules, self._drive = (
            rules._replace(repeated=rules.repeated[:0]),
            Drive(config, forecast),
        )
        delays = make_box([command.delay for command in config.commands]) / config.period
        self._lags = np.floor(delays[:, 0] + 1e-6), np.ceil(delays[:, 1] - 1e-6)
        self._sensor_delay = config.sensors.delays.max()
        if forecast:
            controller = forecast.controller
            self._net = controller.network.packed
            # Steps between two looks at the clock; fewer for a large network or plant.
            size = len(self._net.weights) + 100 * len(self._plant.ranges)
            self._batch = max(min(_BATCH_WORK // size, int(config.horizon / config.period / 2)), 1)
            self._loop = Loop(
                config.plant.outputs.whole.tape,
                (config.validity or config.plant.outputs.whole).tape,
                config.validity is not None,
                controller.inputs.through_state.tape,
                controller.commands.tape,
                config.sensors.noise,
                controller.noise,
                forecast.turning,
                self._layout.y.start,
                self._layout.previous_u.start,
            )

    def warm_up(self, outlook: Outlook, ahead: Estimate, missed: Missed) -> None:
        """Take two steps of each kind."""
        runs = [self._apart(outlook, ahead, missed)]
        runs += [self._together(self._forecast, outlook, ahead)] if self._forecast else []
        for run in runs * 2:
            next(run)

    def verdicts(self, outlook: Outlook, ahead: Estimate, missed: Missed) -> Iterator[Array]:
        """Yield the result of `verdicts_of` for each coming cycle. `ahead` is the first's state."""
        observation = outlook.observation
        delayed = observation.timing.latency[1] or self._sensor_delay or missed.delay
        if self._forecast and observation.offsets is None and not delayed:
            return self._together(self._forecast, outlook, ahead)
        return self._apart(outlook, ahead, missed)

    def _together(self, forecast: Forecast, outlook: Outlook, ahead: Estimate) -> Iterator[Array]:
        """The controller acts on the tick, at once: keep its correlation with the state."""
        (now, observation, raw, _), loop, controller = outlook, self._loop, forecast.controller
        layout, variables = self._layout, bounded(observation.variables)
        unseen = not observation.timing.has_commands  # then the loop starts with this cycle's
        if not unseen:
            issued = hull(controller.issued(raw), variables[layout.u])
            controller.recall(variables, Action(issued, bounded(raw)))
        box, zonotope = (now if unseen else ahead)[:2]
        own, plant, order = variables[: layout.plant_size], self._plant, self._filter.order
        truths, joint = _close(loop, self._net, variables, box, zonotope)
        if not unseen:
            yield verdicts_of(self._rules, variables, joint, truths)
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
            yield verdicts_of(self._rules, variables, joint, truths)

    def _apart(self, outlook: Outlook, estimate: Estimate, missed: Missed) -> Iterator[Array]:
        """With delays, or off the tick, the commands of each step are known only as a box."""
        (_, observation, raw, _), layout, forecast = outlook, self._layout, self._forecast
        period, count, length = (
            self._plant.period,
            len(missed.limits),
            observation.past.buffer.period,
        )
        oldest = observation.timing.latency[1] if forecast else 0.0
        span = 0.0 if observation.offsets is None or not self._plant.continuous else period
        memory = int(self._lags[1].max(initial=0)) + math.ceil(
            (oldest + self._sensor_delay) / period
        )
        issued = []  # what is on the topic during each step, newest first
        for back in range(memory + 1):
            start = observation.tick - back * length
            known = observation.past.inputs(Span(start, start + length), delayed=False)
            box = (
                missed.filled(known) if back else self._drive.coming(missed, known, outlook, period)
            )
            issued.append(box[:count])
        inputs, variables = observation.ahead.box.copy(), observation.variables.copy()
        fresh = issued[0]
        while True:
            held, fresh = fresh, missed.limits
            if forecast:
                inputs[:count] = _hull_of(np.array(issued), True)
                raw = forecast.possible(estimate, observation, inputs, raw, span)
                fresh = forecast.controller.issued(raw)
            issued = [hull(held, fresh) if span else fresh, *issued[:memory]]
            variables[layout.x], variables[layout.u] = estimate.box, issued[0]
            yield verdicts_of(self._rules, variables, estimate.zonotope, estimate.outputs)
            ages = np.arange(len(issued))[:, None]
            inputs[:count] = _hull_of(
                np.array(issued), (self._lags[0] <= ages) & (ages <= self._lags[1])
            )
            estimate = self._filter.predict(estimate, inputs, period)


def _hull_of(boxes: Array, chosen: Flags | bool) -> Array:
    """Return the hull along the first axis of the chosen rows."""
    lower = boxes[:, :, 0].min(axis=0, where=chosen, initial=math.inf)
    return np.stack((lower, boxes[:, :, 1].max(axis=0, where=chosen, initial=-math.inf)), axis=1)
