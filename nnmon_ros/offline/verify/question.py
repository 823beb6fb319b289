"""What is to be decided: which law drives, against which rules, and for how long."""

import math
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.config.schema import Constraints
from nnmon_ros.errors import InputError
from nnmon_ros.model.controller import Controller, OfReadings
from nnmon_ros.monitor.inputs.aligner import Aligner
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.sample import nanoseconds
from nnmon_ros.sets.interval import INF, VAST, Array, bounded

MAX_PERIODS = 100_000


class Question(NamedTuple):
    """Do the constraints hold from all of `initial`, from time 0 to the horizon?"""

    config: Config
    horizon: float
    periods: float  # whole for a discrete model
    rules: Constraints  # a shield's `until` comes last
    law: Controller | OfReadings | None  # None: the commands are anything within their limits
    observation: Observation  # of a cycle with the references alone
    notes: tuple[str, ...]  # what may keep a safe loop from being proved


def question_of(config: Config, horizon: float) -> Question:
    """Check that there is something to decide."""
    if not (config.plant.layout.states and config.constraints.names):
        raise InputError("verify needs `states`, and a `constraint.N` to prove")
    periods = horizon / config.period
    if not 0 <= periods <= MAX_PERIODS:
        raise InputError(f"--horizon: is {horizon:g}; give from 0 s to {MAX_PERIODS} periods")
    if abs(periods - round(periods)) < 1e-12 * periods:  # as in 0.3 / 0.1
        periods = round(periods)
    observation, controller = _quiet_cycle(config), config.controller
    law: Controller | OfReadings | None = None
    notes = []
    if config.shield:
        law = config.shield.backup
    elif controller and controller.carried and observation.active:
        law = controller
    elif config.commands:
        why = "there is no controller"
        if controller:
            why = "a rollout cannot carry this controller"
            why = why if observation.active else "`controller.active` does not hold"
        notes.append(f"{why}, so the proof lets the commands be anything within `limits`")
    if config.constraints.update:
        notes.append("the proof lets `previous` and `history` in a constraint be anything")
    if glitching := [output.name for output in config.outputs if output.outliers and law]:
        notes.append(f"with `outliers`, the proof lets {', '.join(glitching)} read anything")
    if vague := np.compress(np.isinf(widths(config)), config.plant.layout.states).tolist():
        notes.append(f"there is no bounded `initial` for {', '.join(vague)}")
    return Question(
        config,
        horizon,
        periods if config.plant.continuous else math.floor(periods),
        config.shield.checked if config.shield else config.constraints,
        law,
        observation,
        tuple(notes),
    )


def widths(config: Config) -> Array:
    """Return the widths of `initial`; infinite where it is not bounded."""
    return np.where(
        (np.abs(config.initial) < VAST).all(axis=1), np.ptp(bounded(config.initial), axis=1), INF
    )


def _quiet_cycle(config: Config) -> Observation:
    """Return the second cycle, in which no reference has changed."""
    values = np.full(len(config.inputs), math.nan)
    for reference in config.references:
        if math.isnan(reference.value):
            key = config.inputs[config.places[reference.name]].key
            raise InputError(f"{key}.value: verify holds references at their value; give one")
        values[config.places[reference.name]] = reference.value
    aligner = Aligner(config)
    for stamp in (0, nanoseconds(config.period)):
        (observation,) = aligner.at(stamp, values.copy())
    if observation.resets is not None:
        names = ", ".join(np.compress(observation.resets, config.plant.layout.states))
        raise InputError(f"the references' values reset {names} in every cycle; give others")
    return observation
