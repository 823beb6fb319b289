"""Reads one cycle's samples out of the history, and works out what they say."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.tape import spans
from nnmon_ros.model.noise import truths_of
from nnmon_ros.monitor.drive import Drive, Known, Possible
from nnmon_ros.monitor.history import COUNT, HEARD, JITTERS, TIMEOUT, History, pick
from nnmon_ros.monitor.inputs.sample import SECOND, nanoseconds
from nnmon_ros.monitor.tracker import Evidence
from nnmon_ros.observer.estimate import Moment, Readings
from nnmon_ros.sets.interval import HUGE, INF, Array, Flags, covers, hull, point_box, unbounded_box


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
    revised: Evidence | None  # the last cycle's, if a command was missing from it
    ahead: Known  # the plant's inputs over the next period
    possible: Possible | None = None  # set once known; None if no healthy controller drives
    missing: tuple[str, ...] = ()
    silent: tuple[str, ...] = ()
    stale: bool = False
    awaited: tuple[str, ...] = ()  # the signals that have no value yet, and need one


class _Step(NamedTuple):
    start: int
    end: int
    seconds: float
    possible: Possible | None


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
        self._condition = config.controller.active if config.controller else None
        self.clear()

    def clear(self) -> None:
        """Forget the past."""
        self.history.clear()
        self.drive.clear()
        self._has_data = False
        self.last: Cycle | None = None
        self.late = False  # a command or reference has come for a cycle that has run
        self._last_steps: list[_Step] = []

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
        duration, inputs, worst_inputs, revised = self._last_step(tick, now)

        variables = self._blank.copy()
        variables[layout.x.stop : layout.plant_size] = now.box
        variables[layout.previous_r] = inputs[layout.given]
        if self.last and self._config.resets:  # a late change is a change too
            variables[layout.previous_r] = hull(inputs[layout.given], self.last.variables[layout.r])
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
            self._is_active(variables, tick, offsets if off_tick else None),
            Evidence(duration, inputs, worst_inputs, resets, readings),
            revised,
            ahead,
        )
        if worst or self._unset or not self._has_data:
            self._note_absences(cycle, absence.tolist())
        self.last = cycle
        return cycle

    def around(self, tick: int, earliest: float, latest: float, now: int | None = None) -> Known:
        """Look up the inputs from the tick to these times, in seconds from it, ends included."""
        start, end = nanoseconds(min(earliest, 0.0)), nanoseconds(max(latest, 0.0))
        return self.drive.known(tick if now is None else now, tick + start, tick + end + 8)

    def inputs_around(self, tick: int, earliest: float, latest: float) -> Array:
        """Enclose the plant's inputs from the tick to these times."""
        known = self.around(tick, earliest, latest)
        return self.drive.filled(known, max(latest, 0.0))

    def _last_step(self, tick: int, now: Known) -> tuple[float, Array, Array, Evidence | None]:
        """Return the step's length, inputs and worst inputs, and `Cycle.revised`."""
        if self.last is None:
            return 0.0, now.box, now.box, None
        layout, drive, store = self._layout, self.drive, self.history.store
        elapsed, duration = tick - self.last.tick, self._config.period
        if abs(elapsed - store.period) > 1:
            duration, store.meta[:, JITTERS] = elapsed / SECOND, 1
        step = drive.known(tick, self.last.tick, tick)
        if not layout.states:
            return duration, step.box, step.box, None
        latest = _Step(self.last.tick, tick, duration, self.last.possible)
        if store.timed and not covers(self.last.variables[layout.r], step.box[layout.given]):
            latest = latest._replace(possible=None)  # it has not seen the new references
        self._last_steps = [*self._last_steps[-1:], latest]
        self.last.possible = None  # it refers back to its cycle
        issued = drive.known(tick, latest.start, tick, delayed=False) if drive.delayed else step
        revised = None
        if store.timed and (issued.any_unsure or self.late) and len(self._last_steps) > 1:
            # A gap shows only now, and the lost command may have begun before the last cycle.
            start, end, seconds, possible = self._last_steps[0]
            drive.note_losses(drive.known(tick, start, end, delayed=False), seconds, possible)
            drive.note_losses(issued, duration, latest.possible)
            revised = self._revised(self.last.evidence, tick, start, end)
        else:
            drive.note_losses(issued, duration, latest.possible)
        self.late, inputs = False, drive.filled(step)
        return duration, inputs, drive.at_worst(step, inputs), revised

    def _revised(self, old: Evidence, tick: int, start: int, end: int) -> Evidence | None:
        """Widen the evidence of the cycle `end` by what is known now; None if nothing is new."""
        drive, moments = self.drive, []
        step = drive.known(tick, start, end)
        inputs = hull(old.inputs, drive.filled(step))
        is_same = covers(old.inputs, inputs)
        for moment in old.readings.moments:
            acting = drive.filled(self.around(end, moment.earliest, moment.latest, tick))
            is_same &= covers(moment.inputs, acting)
            moments.append(moment._replace(inputs=hull(moment.inputs, acting)))
        if is_same:
            return None
        return old._replace(
            inputs=inputs,
            worst_inputs=hull(old.worst_inputs, drive.at_worst(step, inputs)),
            readings=old.readings._replace(moments=tuple(moments)),
        )

    def _is_active(self, variables: Array, tick: int, offsets: Array | None) -> bool:
        """Say whether the controller has driven since before this cycle's commands were issued."""
        if self._condition is None:
            return True
        if offsets is not None:
            layout, variables = self._layout, variables.copy()
            since = self.around(tick, offsets.min() - self._config.period, offsets.max())
            variables[layout.r] = since.box[layout.given]
        return bool(spans(self._condition.tape, variables)[0, 0] > 0.5)

    def _conditions(self, variables: Array, truths: Array) -> tuple[Flags | None, Flags | None]:
        """Return the invalid outputs and the restarting states, and blank what cannot be used."""
        config, invalid, resets = self._config, None, None
        if config.validity is not None:
            invalid = spans(config.validity.tape, variables)[:, 0] < 0.5
            truths[invalid] = -INF, INF
        if config.resets is not None:
            surely, perhaps = (spans(config.resets.tape, variables) > 0.5).T
            layout, before = self._layout, variables[self._layout.previous_r]
            inside_step = (before[:, 0] < before[:, 1]).any()
            if inside_step:
                throughout = variables.copy()
                throughout[layout.r] = hull(before, variables[layout.r])
                perhaps = spans(config.resets.tape, throughout)[:, 1] > 0.5
            if perhaps.any():
                spreads = inside_step and config.plant.continuous
                resets = config.plant.affected_by(perhaps) if spreads else perhaps.copy()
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
        layout, index = self._layout, self.history.index
        references = [index[name] for name in layout.references]
        streams = [k for k in range(len(sources)) if k not in references]
        for row, signal in enumerate(references):
            if absence[signal] == 2:  # nothing may be proved from a value past its timeout
                cycle.variables[layout.r.start + row] = -HUGE, HUGE
                cycle.active &= self._condition is None
        cycle.missing = tuple(sources[k].name for k in streams if absence[k])
        cycle.silent = tuple(
            s.name for s, level in zip(sources, absence, strict=True) if level == 2
        )
        if all(absence[k] == 2 or k in excused for k in streams):
            # If all is excused, the references that say so must at least be fresh.
            heard = max((meta[k, HEARD] for k in references), default=cycle.tick)
            cycle.stale = bool(cycle.silent) or cycle.tick - heard > meta[streams, TIMEOUT].min()
        self._has_data |= bool(meta[references, COUNT].any() and excused)
        self._has_data |= not np.isnan(cycle.values).all()
        cycle.awaited = tuple(n for n in self._unset if not meta[index[n], COUNT])
        if not self._has_data:
            cycle.awaited += layout.outputs
