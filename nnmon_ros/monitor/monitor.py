"""The monitor for programs that have their samples in hand, cycle by cycle."""

import math
import time
from collections.abc import Mapping, Sequence

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError, suggest
from nnmon_ros.monitor.cycle import Cycle
from nnmon_ros.monitor.inputs.aligner import Aligner
from nnmon_ros.monitor.inputs.sample import nanoseconds
from nnmon_ros.monitor.report import Report
from nnmon_ros.sets.interval import Array

Values = Mapping[str, float | Sequence[float] | Array | None]
_LATEST = 4e9  # seconds


class Monitor:
    """Watches one plant. Call `step` once per period."""

    def __init__(self, config: Config) -> None:
        self._config, self._aligner, self._cycle = (
            config,
            Aligner(config, drives=True),
            Cycle(config),
        )
        self._belief = self._cycle.start(config.initial)
        self._blank = np.full(len(config.inputs), math.nan)
        self._places: dict[str, dict[str, int | slice]] = {
            "output": {},
            "command": {},
            "reference": {},
        }
        for place, source in enumerate(config.inputs):
            group = self._places[source.kind]
            group[source.name] = place
            if source.element is not None:
                group[source.name.partition("[")[0]] = slice(place - source.element, place + 1)

    def reset(self) -> None:
        """Lower a latched alarm and forget the suspects. If `lost`, restart from the ranges."""
        self._belief = self._cycle.reset(self._belief)

    def step(
        self,
        stamp: float,
        outputs: Values,
        commands: Values | None = None,
        references: Values | None = None,
    ) -> Report:
        """Run the cycle for `stamp` seconds, with samples taken at that time.

        A value that is left out, None or NaN is missing. A vector is a sequence, or `N[k]` by
        element. Periods that were skipped are coasted through.
        """
        values = self._blank.copy()
        for group, given in (("output", outputs), ("command", commands), ("reference", references)):
            if given:
                self._place(values, group, given)
        if not abs(stamp) < _LATEST:
            raise InputError(f"the stamp is {stamp}; give seconds, below {_LATEST:g}")
        moment, started, deadline = nanoseconds(stamp), time.monotonic(), self._config.deadline
        for observation in self._aligner.at(moment, values):
            seconds = deadline and max(deadline - (time.monotonic() - started), 0.0)
            seconds = seconds if observation.stamp == moment else 0.0
            self._belief, report = self._cycle.step(self._belief, observation, seconds)
        if report.shielded:
            self._aligner.answer(report.shielded.values())
        return report

    def _place(self, values: Array, group: str, given: Values) -> None:
        places = self._places[group]
        for name, value in given.items():
            try:
                place = places[name]
                if type(place) is slice and value is not None:
                    value = np.asarray(value).reshape(place.stop - place.start)
                values[place] = value
            except KeyError:
                hint = suggest(name, places)
                raise InputError(f"there is no {group} `{name}`; {hint}") from None
            except (TypeError, ValueError):
                size = np.size(values[place])
                raise InputError(f"the {group} `{name}` takes {size} number(s)") from None
