"""Simulates the configured plant and controller, with noise, delays and faults."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError
from nnmon_ros.model.expressions.tape import evaluate
from nnmon_ros.monitor import Monitor
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.sets.interval import EPS, Array, make_box
from nnmon_ros.simulation.plant import INSTANT, SimulatedPlant, holds
from nnmon_ros.simulation.scenario import Delays, Draws, Scenario, Script

__all__ = ["Scenario", "SimulatedController", "SimulatedPlant", "simulate"]


class SimulatedController:
    """The network, run with onnxruntime, and whoever drives in its place."""

    def __init__(self, config: Config, scenario: Scenario) -> None:
        self._controller, self._layout = config.controller, config.plant.layout
        names, random = self._layout.commands, np.random.default_rng([scenario.seed, 1])
        if scenario.commands and self._controller and not self._controller.active:
            raise InputError(
                "the controller gives the commands; to script them, set `controller.active` or "
                "remove the controller, and to change them, add a fault"
            )
        self._driver = Script(len(names)).replacing(names, scenario.commands, "command")
        faults = scenario.faults_of("command")
        self._faults = Script(len(names)).adding(names, faults, "command fault")
        self._noise = Draws(make_box([c.noise for c in config.commands]), random, scenario.corners)
        self._limits = make_box([command.limits for command in config.commands])
        self._multiplexed = np.array([command.applied for command in config.commands], np.bool_)
        self._point = np.zeros(self._controller.pipeline.size if self._controller else 0)
        self._before: Array | None = None
        self.applied = np.zeros(len(names))  # what the last call sent to the actuators

    def command(self, time: float, readings: Array, references: Array) -> Array:
        """Return the commands as they are published. With a NaN input there are none: all NaN."""
        before = references if self._before is None else self._before
        self._before, controller = references, self._controller
        drives = controller is not None and (
            controller.active is None
            or holds(controller.active, self._layout, references, before, None)[0]
        )
        commands = self._policy(readings, references)
        if not drives:
            manual = np.clip(self._driver.at(time, np.zeros(len(commands))), *self._limits.T)
            commands = np.where(self._multiplexed & (controller is not None), commands, manual)
        noise = self._noise.next(4 * EPS * (np.abs(commands) + self._noise.width))
        published = self._faults.at(time, commands + noise)
        self.applied = published if drives else np.where(self._multiplexed, manual, published)
        return published

    def _policy(self, readings: Array, references: Array) -> Array:
        layout, point, controller = self._layout, self._point, self._controller
        if controller is not None:
            point[layout.y], point[layout.r] = readings, references
            pipeline = controller.pipeline
            commands = pipeline.run(point)
            if not np.isnan(point[pipeline.action]).all():
                point[pipeline.memory] = evaluate(pipeline.update.tape, point)
            return commands
        return np.full(len(layout.commands), math.nan)


class ControllerInputs:
    """The samples that the controller reads: published ones, or noisy copies of its own."""

    def __init__(self, config: Config, scenario: Scenario, plant: SimulatedPlant) -> None:
        controller, period = config.controller, config.period
        latency = (controller and controller.latency) or (0.0, 0.0)
        self._shared = controller is None or controller.shared_inputs
        self._plant, self._period = plant, period
        self._own_noise = scenario.own_noise and not self._shared
        tick = period if self._shared or not config.plant.continuous else None
        random = np.random.default_rng([scenario.seed, 2])
        self._ages = Delays(make_box([latency]), tick, random, scenario.corners)
        if self._shared and self._ages.least[0] < latency[0] - 1e-6 * period:
            raise InputError(
                "controller.latency: a simulated log has one row per period, so with "
                "`shared_inputs` it must include a whole number of periods; widen it"
            )
        self._rows: deque[Array] = deque(maxlen=int(latency[1] / period) + 2)

    def at(self, time: float, readings: Array) -> tuple[Array, Array]:
        """Return the readings and references behind the command that is stamped `time`."""
        self._rows.append(readings)
        if time + INSTANT < self._ages.least[0]:
            return np.full(len(readings), math.nan), self._plant.references
        age = min(self._ages.next()[0], time)
        if self._shared or not (age or self._own_noise):
            readings = self._rows[-1 - round(age / self._period)]
        else:
            readings = self._plant.measure(time - age, published=False)
        return readings, self._plant.references_at(time - age)


def _shielded(shield: Monitor, config: Config, time: float, *values: Array) -> Array:
    """Return what the shield makes of a cycle's readings, commands and references."""
    layout = config.plant.layout
    groups = zip((layout.outputs, layout.commands, layout.references), values, strict=True)
    report = shield.step(time, *(dict(zip(*group, strict=True)) for group in groups))
    return np.array(list(report.shielded.values()))


def simulate(config: Config, scenario: Scenario, duration: float) -> Iterator[tuple[int, Array]]:
    """Yield each cycle's stamp, and its values in the order of `log_columns`; NaN is no sample.

    An enforcing shield stands between the controller and the plant.
    """
    if not 0 < duration < math.inf:
        raise InputError(f"the duration is {duration}; give a number of seconds above 0")
    plant, controller = SimulatedPlant(config, scenario), SimulatedController(config, scenario)
    inputs = ControllerInputs(config, scenario, plant)
    multiplexed = np.flatnonzero([command.applied for command in config.commands])
    shield = Monitor(replace(config, horizon=0.0)) if config.shielded else None
    for cycle in range(max(1, round(duration / config.period))):
        stamp, following = (round(k * config.period * SECOND) for k in (cycle, cycle + 1))
        time = stamp / SECOND
        readings = plant.measure(time)
        commands = controller.command(time, *inputs.at(time, readings))
        sent, applied = controller.applied, controller.applied[multiplexed]
        if shield:
            sent = applied = _shielded(shield, config, time, readings, commands, plant.references)
        yield stamp, np.concatenate([readings, commands, plant.references, applied, plant.state])
        plant.advance(time, sent, (following - stamp) / SECOND)
