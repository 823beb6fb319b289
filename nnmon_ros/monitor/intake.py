"""Reads one cycle's samples out of the history, and works out what they say."""

import math
from dataclasses import dataclass

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.noise import truths_of
from nnmon_ros.model.tape import spans
from nnmon_ros.monitor.drive import Drive, Known, Possible
from nnmon_ros.monitor.frame import SECOND, nanoseconds
from nnmon_ros.monitor.history import COUNT, HEARD, History, pick
from nnmon_ros.monitor.tracker import Evidence
from nnmon_ros.observer.estimate import Moment, Readings
from nnmon_ros.sets.interval import INF, Array, Flags, covers, point_box, unbounded_box


@dataclass(slots=True)
class Cycle:
    """The inputs of one cycle."""

    tick: int
    values: Array  # of the outputs, then the commands; NaN if there is no sample
    offsets: Array | None  # of those from the tick, in seconds; None if all are on it
    variables: Array  # a box of the layout's w, r and previous_r, with y at the samples
    invalid: Flags | None  # the outputs whose `valid_when` is not proved
    active: bool  # whether the controller is proved to drive
    evidence: Evidence
    ahead: Known  # the plant's inputs over the next period
    possible: Possible | None = None  # set once known; None if no healthy controller drives
    missing: tuple[str, ...] = ()
    silent: tuple[str, ...] = ()
    stale: bool = False
    awaited: tuple[str, ...] = ()  # the references that have no value yet


def noise_table(config: Config) -> Array:
    """Return the outputs' noise as the kernels of `model.noise` take it."""
    return np.array([(*output.noise, *output.relative_noise) for output in config.outputs])


class Intake:
    """Knows the samples, but nothing of the state."""

    def __init__(self, config: Config) -> None:
        self._config, self._layout = config, config.plant.layout
        self.history = History(config)
        self.drive = Drive(config, self.history)
        layout, index = self._layout, self.history.index
        self._outputs, self._tested = len(layout.outputs), len(layout.outputs + layout.commands)
        self._noise, self._blank = noise_table(config), unbounded_box(layout.size)
        self._delays = np.array([output.delay for output in config.outputs])
        self._delayed = bool(self._delays.any())
        self._unset = [r.name for r in config.references if math.isnan(r.value)]
        self._may_rest = [index[command.name] for command in config.commands if command.applied]
        self._streams = len(config.inputs) - len(config.references)
        self._condition = config.controller.active if config.controller else None
        self.clear()

    def clear(self) -> None:
        """Forget the past."""
        self.history.clear()
        self.drive.clear()
        self.last: Cycle | None = None
        self._step: Known | None = None

    def is_upset(self) -> bool:
        """Say whether a command has come so late that the last step was enclosed without it."""
        if self.last is None or self._step is None:
            return False
        now = self.drive.known(self.last.tick, self._step.start, self._step.end).box
        count = self.drive.count
        return not covers(self.last.evidence.inputs[:count], now[:count])

    def has_commands(self) -> bool:
        """Say whether any command has come since the start."""
        return bool(self.history.store.meta[self._outputs : self._tested, COUNT].any())

    def take(self, tick: int) -> Cycle:
        """Return the cycle for a tick."""
        layout, store, drive = self._layout, self.history.store, self.drive
        values, offsets, absence, worst, off_tick = pick(store, tick, not layout.states)
        values, offsets = values[: self._tested], offsets[: self._tested]
        ahead = now = drive.known(tick, tick, tick + store.period)
        if off_tick:
            earliest, latest = offsets[: self._outputs].min(), offsets[: self._outputs].max()
            now = self.around(tick, earliest, latest)
        duration, inputs, worst_inputs = self._last_step(tick, now)

        variables, references = self._blank.copy(), slice(layout.r.start - layout.x.stop, None)
        variables[layout.x.stop : layout.plant_size] = now.box
        variables[layout.previous_r] = inputs[references]
        variables[layout.y] = point_box(values[: self._outputs])
        truths = truths_of(variables[layout.y], self._noise)
        invalid, resets = self._conditions(variables, truths)
        moments = self._moments(tick, offsets) if off_tick or self._delayed else ()
        readings = Readings(truths, now.box, moments)
        cycle = Cycle(
            tick,
            values,
            offsets if off_tick else None,
            variables,
            invalid,
            self._condition is None or spans(self._condition.tape, variables)[0, 0] > 0.5,
            Evidence(duration, inputs, worst_inputs, resets, readings),
            ahead,
        )
        if worst or self._unset:
            self._note_absences(cycle, absence.tolist())
        self.last = cycle
        return cycle

    def around(self, tick: int, earliest: float, latest: float) -> Known:
        """Look up the inputs from the tick to these times, in seconds from it, ends included."""
        start, end = nanoseconds(min(earliest, 0.0)), nanoseconds(max(latest, 0.0))
        return self.drive.known(tick, tick + start, tick + end + 8)

    def inputs_around(self, tick: int, earliest: float, latest: float) -> Array:
        """Enclose the plant's inputs from the tick to these times."""
        known = self.around(tick, earliest, latest)
        return self.drive.filled(known, max(latest, 0.0))

    def _last_step(self, tick: int, now: Known) -> tuple[float, Array, Array]:
        if self.last is None:
            return 0.0, now.box, now.box
        elapsed, drive = tick - self.last.tick, self.drive
        on_time = abs(elapsed - self.history.store.period) <= 1
        duration = self._config.period if on_time else elapsed / SECOND
        self._step = step = drive.known(tick, self.last.tick, tick)
        if self._layout.states:
            drive.note_losses(step, duration, self.last.possible)
        self.last.possible = None  # it refers back to its cycle
        inputs = drive.filled(step)
        return duration, inputs, drive.at_worst(step, inputs)

    def _conditions(self, variables: Array, truths: Array) -> tuple[Flags | None, Flags | None]:
        """Return the invalid outputs and the restarting states, and blank what cannot be used."""
        config, invalid, resets = self._config, None, None
        if config.validity is not None:
            invalid = spans(config.validity.tape, variables)[:, 0] < 0.5
            truths[invalid] = -INF, INF
        if config.resets is not None:
            surely, perhaps = (spans(config.resets.tape, variables) > 0.5).T
            if perhaps.any():
                resets = perhaps.copy()
                # A reading from around the change may be of either side of it.
                reads = config.plant.outputs.whole.depends[:, self._layout.x]
                truths[reads[:, perhaps & ~surely].any(axis=1)] = -INF, INF
        return invalid, resets

    def _moments(self, tick: int, offsets: Array) -> tuple[Moment, ...]:
        if not self._layout.states:
            return ()
        windows = offsets[: self._outputs, None] - self._delays[:, ::-1]
        return tuple(
            Moment((windows == (a, b)).all(axis=1), a, b, self.inputs_around(tick, a, b))
            for a, b in dict.fromkeys(map(tuple, windows.tolist()))
            if a or b
        )

    def _note_absences(self, cycle: Cycle, absence: list[int]) -> None:
        meta, sources = self.history.store.meta, self._config.inputs
        excused = [] if cycle.active else list(self._may_rest)
        if cycle.invalid is not None and self._config.validity is not None:
            # Only a condition that is proved false excuses: with no sample it may be undecided.
            false = spans(self._config.validity.tape, cycle.variables)[:, 1] < 0.5
            excused += np.flatnonzero(false).tolist()
        for signal in excused:
            absence[signal], meta[signal, HEARD] = 0, cycle.tick
        levels = list(zip(sources, absence, strict=True))
        streams = [(s.name, level) for s, level in levels if not s.key.startswith("reference.")]
        cycle.missing = tuple(name for name, level in streams if level)
        cycle.silent = tuple(source.name for source, level in levels if level == 2)
        cycle.stale = bool(cycle.silent) and (
            sum(level == 2 for _, level in streams) + len(excused) == self._streams
        )
        cycle.awaited = tuple(n for n in self._unset if not meta[self.history.index[n], COUNT])
