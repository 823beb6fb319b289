"""The monitor for programs that have their samples in hand, cycle by cycle."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError, suggest
from nnmon_ros.monitor.engine import Engine
from nnmon_ros.monitor.history import record_all
from nnmon_ros.monitor.inputs.sample import SAME_INSTANT, SECOND, nanoseconds
from nnmon_ros.monitor.report import Report
from nnmon_ros.monitor.timing import longest_gap, longest_setback, warmed_engine
from nnmon_ros.sets.interval import Array

Values = Mapping[str, float | Sequence[float] | Array | None]
_LATEST = 4e9  # seconds


class Monitor:
    """Watches one plant. Call `step` once per period."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._engine: Engine = warmed_engine(config)
        self._period = config.period * SECOND
        self._blank = np.full(len(config.inputs), math.nan)
        self._places: dict[str, dict[str, int | slice]] = {
            "output": {},
            "command": {},
            "reference": {},
        }
        for place, source in enumerate(config.inputs):
            group = self._places[source.key.partition(".")[0]]
            group[source.name] = place
            if source.element is not None:
                group[source.name.partition("[")[0]] = slice(place - source.element, place + 1)
        self._origin: int | None = None
        self._cycle = self._moment = 0
        first = len(config.outputs) + len(config.commands)
        self._referenced = slice(first, first + len(config.references))
        self._references = self._blank[self._referenced].copy()

    def reset(self) -> None:
        """Lower a latched alarm and forget the suspects. If `lost`, restart from the ranges."""
        self._engine.reset()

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
        moment = nanoseconds(stamp)
        tick, skipped = self._advance(moment)
        known = values[self._referenced]
        np.copyto(self._references, known, where=np.isfinite(known))
        if self._engine.intake.last is None:  # after a restart, a reference keeps its last value
            known[:] = self._references
        for missed in skipped:
            self._engine.run(missed, missed, 0.0)
        record_all(self._engine.intake.history.store, tick, values)
        return self._engine.run(tick, moment, self._config.deadline)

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

    def _tick(self, cycle: int) -> int:
        return (self._origin or 0) + round(cycle * self._period)

    def _advance(self, moment: int) -> tuple[int, list[int]]:
        """Return the tick for a stamp, and those between the last one and it."""
        elapsed = moment - self._moment
        if self._origin is not None and not (
            -longest_setback(self._config) <= elapsed <= longest_gap(self._config)
        ):
            self._engine.restart()
            self._origin = None
        if self._origin is None:
            self._origin, self._cycle, self._moment = moment, 0, moment
            return moment, []
        periods, timed = round(elapsed / self._period), self._engine.intake.history.store.timed
        if elapsed <= SAME_INSTANT or not (periods or timed):
            raise InputError(
                f"the stamp {moment / SECOND} is not a period after the last one; call `step` once "
                "per period"
            )
        skipped = [self._tick(self._cycle + k) for k in range(1, periods)]
        self._cycle, self._moment = self._cycle + periods, moment
        if timed and abs(moment - self._tick(self._cycle)) > SAME_INSTANT:
            self._origin, self._cycle = moment, 0
        return self._tick(self._cycle), skipped
