"""Judges silence: of single inputs in a cycle, and of all of them between cycles."""

import math

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.tape import spans
from nnmon_ros.monitor.inputs.buffer import COUNT, HEARD, SILENT, TIMEOUT, Buffer
from nnmon_ros.monitor.inputs.observation import Absences, Observation
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.sets.interval import HUGE, Array, Indices

ALL_SILENT = "all inputs are silent"
PAUSE = 0.25  # seconds for which a simulated clock, or the node, may stand still at least
_HICCUP = 0.05  # seconds that a busy machine may take from any process
WAKING = 0.1  # seconds after a longer stall, in which messages are of unknown age


class Roll:
    """Names the inputs that a cycle lacks without an excuse."""

    def __init__(self, config: Config, buffer: Buffer) -> None:
        self._config, self._meta, place = config, buffer.meta, config.places
        self._unset = [r.name for r in config.references if math.isnan(r.value)]
        self._may_rest = [place[command.name] for command in config.commands if command.applied]
        self._references = [place[reference.name] for reference in config.references]
        self._streams = [
            k
            for k, s in enumerate(config.inputs)
            if s.kind != "reference" and s.name not in config.shielded
        ]
        self._has_data = False

    def call(
        self, observation: Observation, levels: Indices, worst: int, seen: Array
    ) -> Observation:
        """Add the absences to an observation, from the levels that `take` has found.

        `seen` is its variables, with the infinite readings too.
        """
        extremes = observation.extremes
        if self._has_data and not (worst or self._unset) and extremes is None:
            return observation
        config, meta, streams, references = (
            self._config,
            self._meta,
            self._streams,
            self._references,
        )
        absence, active, excused = (
            levels.tolist(),
            observation.active,
            self._excused(observation, seen),
        )
        for signal in excused:
            absence[signal], meta[signal, HEARD] = 0, observation.tick
        for row, signal in enumerate(references):
            if absence[signal] == SILENT:  # nothing may be proved from a value past its timeout
                observation.variables[config.plant.layout.r.start + row] = -HUGE, HUGE
                active &= not (config.controller and config.controller.active)
        missing = tuple(config.inputs[k].name for k in streams if absence[k])
        silent = tuple(s.name for k, s in enumerate(config.inputs) if absence[k] == SILENT)
        stale = False
        if all(absence[k] == SILENT or k in excused for k in streams):
            # If all is excused, the references that say so must at least be fresh.
            heard = max((meta[k, HEARD] for k in references), default=observation.tick)
            stale = bool(silent or observation.tick - heard > meta[streams, TIMEOUT].min())
        self._has_data |= bool(meta[references, COUNT].any() and excused)
        self._has_data |= extremes is not None or not np.isnan(observation.values).all()
        awaited = tuple(name for name in self._unset if not meta[config.places[name], COUNT])
        awaited += () if self._has_data else config.plant.layout.outputs
        outside = [] if extremes is None else np.flatnonzero(extremes).tolist()
        beyond = tuple(config.inputs[k].name for k in outside if k not in excused)
        absences = Absences(missing, silent, stale, awaited, beyond)
        return observation._replace(active=active, absences=absences)

    def _excused(self, observation: Observation, seen: Array) -> list[int]:
        excused, validity = [] if observation.active else self._may_rest, self._config.validity
        if validity is None:
            return excused
        # Only a condition that is proved false excuses: with no sample it may be undecided.
        false = spans(validity.tape, seen)[:, 1] < 0.5
        return [*excused, *np.flatnonzero(false).tolist()]


class Silence:
    """Says why no cycle runs. Times are the receiver's, and `steady` never pauses."""

    def __init__(self, config: Config) -> None:
        self._period = config.period
        self.timeout = min(s.timeout for s in config.inputs if s.kind != "reference")
        self._patience = 2 * config.period + self.timeout
        self.arrival: int | None = None  # of the last usable sample
        self.last_cycle = 0  # when the last cycle's last sample came
        self._clock = self._answered = 0, math.inf  # times on both clocks
        self._visited, self._waking_until = math.inf, 0.0

    def of_data(self, now: int) -> str:
        """Say why the data are stale, if they are."""
        if abs(now - (self.arrival or 0)) > (self.timeout + self._period / 2) * SECOND:
            return ALL_SILENT
        if now - self.last_cycle > self._patience * SECOND:
            return "the stamps do not advance with the clock"
        return ""

    def visit(self, now: int, steady: float, interval: float) -> bool:
        """Note that the receiver runs, as it does every `interval`. True if it was held up."""
        if steady - self._visited > max(self._patience + interval, PAUSE):
            self._waking_until = steady + WAKING
        if now != self._clock[0] or steady < self._clock[1]:
            self._clock = now, steady
        self._visited = steady
        return steady < self._waking_until

    def was_held_up(self, since: float, steady: float) -> bool:
        """Say whether what the receiver took in at one time has grown old by another."""
        return steady - since > max(self.timeout, _HICCUP)

    def answer(self, now: int, steady: float) -> None:
        """Note that a report has gone out."""
        self._answered = now, steady

    def of_clock(self, now: int, steady: float) -> str:
        """Say why the data are stale where `of_data` cannot see it: its time does not pass."""
        if steady - self._answered[1] <= self._patience:
            return ""
        if steady - self._clock[1] > max(self._patience, PAUSE):
            return "the clock stands still, and no new data come"
        if abs(now - self._answered[0]) > self._patience * SECOND:
            return "no message brings data that can be used"
        return ""
