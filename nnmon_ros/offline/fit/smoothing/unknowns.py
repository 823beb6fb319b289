"""The constants and delays that are fitted on request, as one vector."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from nnmon_ros.config import Config, build_config
from nnmon_ros.config.settings import Settings
from nnmon_ros.errors import InputError, suggest
from nnmon_ros.offline.fit.smoothing.points import PointModel
from nnmon_ros.offline.fit.smoothing.problem import Problem
from nnmon_ros.sets.interval import Array, Flags, Indices

_SLACK = 0.25  # periods on each side of a fitted delay
_LONGEST = 100  # periods of delay


def signal_delays(config: Config) -> Array:
    """Return the middle of each output's delay, then of each command's."""
    spans = [output.delay for output in config.outputs] + [c.delay for c in config.commands]
    return np.array([sum(span) / 2 for span in spans])


def _subsystems(config: Config) -> tuple[Indices, Flags]:
    """Number the outputs and commands by the part of the plant that links them.

    Also says which are linked to a reference, whose time is known.
    """
    plant, layout = config.plant, config.plant.layout
    links = np.zeros((layout.y.stop, layout.y.stop), np.bool_)
    links[layout.x, : layout.plant_size] = plant.dynamics.whole.depends
    links[layout.y, : layout.plant_size] = plant.outputs.whole.depends
    labels = connected_components(links, directed=False)[1]
    signals = np.append(labels[layout.y], labels[layout.u])
    return signals, np.isin(signals, labels[layout.r])


class Unknowns:
    """The constants, then a delay in periods for each output and command; a vector has one."""

    def __init__(self, config: Config, constants: Sequence[str], delays: bool) -> None:
        settings, self._config = Settings(config.parameters), config
        for name in constants:
            if f"constant.{name}" not in settings:
                hint = suggest(name, settings.names("constant"))
                raise InputError(f"--constants {name}: is no constant; {hint}")
        self.constants = [f"constant.{name}" for name in dict.fromkeys(constants)]
        signals = [f"{source.key}.delay" for source in config.inputs[: len(signal_delays(config))]]
        self.delays = list(dict.fromkeys(signals)) if delays else []
        self._of_signal = np.array([self.delays.index(key) for key in signals if delays], np.int64)
        self.guess = np.array(
            [np.mean(settings[key]) for key in self.constants]
            + [np.mean(settings[key]) / config.period for key in self.delays]
        )
        self._is_delay = np.arange(len(self.guess)) >= len(self.constants)
        self._is_output = np.isin(self.constants + self.delays, signals[: len(config.outputs)])
        self.dead_times = np.flatnonzero(self._is_delay & ~self._is_output)
        self.lowest = np.where(self._is_delay & ~self._is_output, 0.0, -np.inf)
        self._groups = self._linked() if delays else []
        # Another output may turn out fresher than the one that stays.
        self.lowest[self._is_delay & self._is_output & ~np.any(self._groups, axis=0)] = 0.0

    def _linked(self) -> list[Flags]:
        """Return the sets of delays of which the readings show only the differences."""
        labels, timed = _subsystems(self._config)
        shares = np.eye(len(self.delays))[self._of_signal].T @ np.eye(labels.max() + 1)[labels]
        groups = connected_components(shares @ shares.T, directed=False)[1]
        free = np.setdiff1d(groups, groups[self._of_signal[timed]])
        found = [np.append(np.zeros(len(self.constants), np.bool_), groups == g) for g in free]
        return [group for group in found if (group & self._is_output).any()]

    @property
    def relative(self) -> bool:
        """Whether some delays are known only against those of other signals."""
        return bool(self._groups)

    def free(self, values: Array) -> Flags:
        """Say which to move: in each linked set, the freshest output stays."""
        free = np.ones(len(values), np.bool_)
        for group in self._groups:
            free[np.where(group & self._is_output, values, np.inf).argmin()] = False
        return free

    def sizes(self, values: Array) -> Array:
        """Return what a large change of each is."""
        usual = np.maximum(np.abs(values), 0.1 * np.abs(self.guess))
        return np.where(self._is_delay, 4.0, np.where(usual > 0, usual, 1.0))

    def nudges(self, values: Array) -> Array:
        """Return the steps over which to differentiate."""
        return np.where(self._is_delay, 0.5, 1e-4 * self.sizes(values))

    def allowed(self, values: Array) -> Array:
        """Shift linked delays until the freshest output has its guess, and none is negative."""
        values = values.copy()
        for group in self._groups:
            outputs, commands = group & self._is_output, group & ~self._is_output
            shift = self.guess[outputs].min() - values[outputs].min()
            shift = max(-values[outputs].min(), min(shift, values[commands].min(initial=np.inf)))
            values += shift * outputs - shift * commands
        return np.where(self._is_delay, np.clip(values, 0, _LONGEST), values)

    def rounded(self, values: Array) -> Array:
        """Round as they will be written: a short delay to none, a discrete model's to periods."""
        delays = np.round(values, 2) * (values > _SLACK) if self._config.timed else np.round(values)
        return np.where(self._is_delay, delays, [float(f"{value:.4g}") for value in values])

    def changes(self, values: Array) -> dict[str, Any]:
        """Return the values by key."""
        found: dict[str, Any] = dict(zip(self.constants, values.tolist(), strict=False))
        for key, periods in zip(self.delays, values[self._is_delay].tolist(), strict=True):
            slack = _SLACK if periods and self._config.timed else 0.0
            if periods or key in self._config.parameters:
                ends = (periods - slack, periods + slack)
                found[key] = [round(end * self._config.period, 9) for end in ends]
        return found

    def applied(self, problem: Problem, values: Array, former: Array) -> Problem:
        """Return the problem with these values in place of the former."""
        if (values != former)[~self._is_delay].any():
            constants = dict(zip(self.constants, values.tolist(), strict=False))
            config = build_config({**self._config.parameters, **constants}, self._config.folder)
            model = PointModel(config.plant, problem.model.steps)
            problem = replace(problem, config=config, model=model)
        if (values != former)[self._is_delay].any():
            delays = self._config.period * values[self._is_delay][self._of_signal]
            problem = replace(problem, delays=delays)
        return problem
