"""Simulates the configured plant and controller, with noise and faults."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError, located, suggest
from nnmon_ros.model.compiler import scalar_function
from nnmon_ros.model.tape import evaluate
from nnmon_ros.monitor.frame import SECOND
from nnmon_ros.sets.interval import EPS, Array, make_box


@dataclass(frozen=True)
class Scenario:
    """What happens in a run. Expressions are functions of `t`."""

    seed: int = 0
    disturbances: Mapping[str, str] = field(default_factory=dict)  # the others are random
    faults: Mapping[str, str] = field(default_factory=dict)  # by KIND.NAME


class _Script:
    """Functions of time for some of a group's signals."""

    def __init__(self, names: Sequence[str], texts: Mapping[str, str], kind: str) -> None:
        self._functions: dict[int, Callable[..., float]] = {}
        for name, text in texts.items():
            with located(f"{kind} {name}"):
                if name not in names:
                    raise InputError(f"there is no such name; {suggest(name, names)}")
                self._functions[names.index(name)] = scalar_function(text, ["t"])

    def at(self, time: float, default: Array) -> Array:
        values = default.copy()
        for index, function in self._functions.items():
            values[index] = function(time)
        return values


def _faults(config: Config, scenario: Scenario, kind: str) -> Callable[[float], Array]:
    layout, kinds = config.plant.layout, ("output", "command", "actuator")
    texts = {}
    for key, text in scenario.faults.items():
        own, _, name = key.partition(".")
        if own not in kinds:
            raise InputError(f"fault {key}: write KIND.NAME; for KIND, {suggest(own, kinds)}")
        if own == kind:
            texts[name] = text
    names = layout.outputs if kind == "output" else layout.commands
    script = _Script(names, texts, f"{kind} fault")
    return lambda time: script.at(time, np.zeros(len(names)))


def _middle(box: Array) -> Array:
    """Return the centre of a box; on an unbounded side, the point nearest to zero."""
    with np.errstate(invalid="ignore"):
        centre = box.mean(axis=1)
    middle: Array = np.where(np.isfinite(centre), centre, np.clip(0.0, box[:, 0], box[:, 1]))
    return middle


class SimulatedPlant:
    """The model, run in floating point from the centre of its initial box."""

    def __init__(self, config: Config, scenario: Scenario) -> None:
        self._plant, self._layout = config.plant, config.plant.layout
        self._random = np.random.default_rng(scenario.seed)
        self._noise = make_box([output.noise for output in config.outputs])
        self._disturbances = _Script(
            self._layout.disturbances, scenario.disturbances, "disturbance"
        )
        self._output_faults = _faults(config, scenario, "output")
        self._actuator_faults = _faults(config, scenario, "actuator")
        self._point = np.zeros(self._layout.plant_size)
        self._point[self._layout.x] = _middle(config.initial)
        self._point[self._layout.r] = [reference.value for reference in config.references]

    @property
    def state(self) -> Array:
        """The true state."""
        return self._point[self._layout.x].copy()

    @property
    def references(self) -> Array:
        """The references' values."""
        return self._point[self._layout.r].copy()

    def measure(self, time: float) -> Array:
        """Return the readings. Noise stays inside its range after the sum has been rounded."""
        truth = evaluate(self._plant.outputs.whole.tape, self._point)
        low, high = self._noise.T
        pull = np.minimum(4 * EPS * (np.abs(truth) + high - low), (high - low) / 2)
        noise = low + pull + (high - low - 2 * pull) * self._random.random(len(truth))
        readings: Array = truth + noise + self._output_faults(time)
        return readings

    def advance(self, time: float, commands: Array) -> None:
        """Move on by one period."""
        layout, ranges = self._layout, self._plant.disturbances
        drawn = self._random.uniform(ranges[:, 0], ranges[:, 1])
        self._point[layout.w] = self._disturbances.at(time, drawn)
        self._point[layout.u] = commands + self._actuator_faults(time)
        self._point[layout.x] = evaluate(self._plant.dynamics.whole.tape, self._point)
        if not np.isfinite(self._point).all():
            raise InputError(
                f"the simulated state is not finite after {time:g} s; shorten the run or check "
                "the model"
            )


class SimulatedController:
    """The network, run with onnxruntime. Without one, every command is zero."""

    def __init__(self, config: Config, scenario: Scenario) -> None:
        self._controller, self._layout = config.controller, config.plant.layout
        self._faults = _faults(config, scenario, "command")

    def command(self, time: float, readings: Array, references: Array) -> Array:
        """Return the commands as they are published."""
        if self._controller is None:
            return self._faults(time)
        point = np.zeros(self._layout.size)
        point[self._layout.y], point[self._layout.r] = readings, references
        inputs = evaluate(self._controller.inputs.direct.tape, point)
        return self._controller.network.run(inputs) + self._faults(time)


def log_columns(config: Config) -> list[str]:
    """Return the names of a simulated log's values."""
    layout = config.plant.layout
    truth = (f"true.{name}" for name in layout.states)
    return [*layout.outputs, *layout.commands, *layout.references, *truth]


def simulate(config: Config, scenario: Scenario, duration: float) -> Iterator[tuple[int, Array]]:
    """Yield each cycle's stamp, and its values in the order of `log_columns`."""
    if not 0 < duration < math.inf:
        raise InputError(f"the duration is {duration}; give a number of seconds above 0")
    plant, controller = SimulatedPlant(config, scenario), SimulatedController(config, scenario)
    for cycle in range(max(1, round(duration / config.period))):
        stamp = round(cycle * config.period * SECOND)
        time = stamp / SECOND
        readings = plant.measure(time)
        commands = controller.command(time, readings, plant.references)
        yield stamp, np.concatenate([readings, commands, plant.references, plant.state])
        plant.advance(time, commands)
