"""What a healthy controller can command."""

import math
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.config.schema import Controller
from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.model.expressions.overt import envelope_range
from nnmon_ros.model.expressions.tape import evaluate, spans
from nnmon_ros.model.noise import readings_of, truths_of
from nnmon_ros.monitor.history import INTERVAL, Query, in_effect
from nnmon_ros.monitor.inputs.sample import SECOND, nanoseconds
from nnmon_ros.monitor.intake import Cycle, Intake, noise_table
from nnmon_ros.monitor.recall import Recall
from nnmon_ros.network import RangeFinder
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.sensing import Sensing
from nnmon_ros.sets.interval import (
    INF,
    Array,
    Flags,
    add,
    bounded,
    covers,
    hull,
    make_box,
    outside,
    unbounded_box,
)


class Judgement(NamedTuple):
    """The command test."""

    bounds: Array  # of the commands as published
    raw: Array  # of the network's outputs
    exact: bool
    expected: Array
    failed: Flags


class Policy:
    """Bounds the controller over all that it can have read."""

    def __init__(self, config: Config, controller: Controller, intake: Intake) -> None:
        self._config, self._controller, self._intake = config, controller, intake
        self._layout = layout = config.plant.layout
        self._count = count = len(layout.outputs)
        self._finder = RangeFinder(controller.network, config.method, config.solver)
        self._finder.warm_up()
        self._sensing, self._noise = Sensing(config), noise_table(config)
        self._command_noise = make_box([command.noise for command in config.commands])
        self._either_noise = hull(self._command_noise, np.zeros_like(self._command_noise))
        self._inputs = controller.inputs.direct
        self._recall = Recall(config, controller, intake.history)
        wraps = np.array([output.wraps for output in config.outputs])
        self.turning = wraps & ~controller.inputs.periodic[layout.y]  # angles whose turn matters
        self._any_turning = bool(self.turning.any())
        read = np.flatnonzero(self._inputs.depends[:, layout.y].any(axis=0)).tolist()
        self._slow = [k for k in read if config.inputs[k].timeout > 4 * config.period]
        self._groups = self._sensing.delays
        # Whether the samples themselves, and not the state, say best what the controller read.
        self._by_sample = not layout.states or (controller.shared_inputs and config.mode == "tight")
        self._samples = Query(
            np.arange(count), np.zeros((count, 2), np.int64), unbounded_box(count),
            np.zeros((count, 2)), count,
        )  # fmt: skip

    def clear(self) -> None:
        """Forget the previous command."""
        self._recall.clear()

    def latency(self, cycle: Cycle) -> tuple[float, float]:
        """Return how old the controller's samples may be."""
        if self._controller.latency:
            return self._controller.latency
        period = self._config.period
        if self._slow:  # between a slow sensor's samples, the controller holds the last
            interval = self._intake.history.store.meta[self._slow, INTERVAL].max() / SECOND
            if interval > 1.4 * period:
                return 0.0, float(interval)
        if cycle.offsets is None:
            return 0.0, 0.0
        offsets = cycle.offsets[~np.isnan(cycle.values)]
        alike = not len(offsets) or offsets.min() == offsets.max()
        return 0.0, 0.0 if alike else period

    def _window(self, cycle: Cycle) -> tuple[float, float]:
        """Return the stamps that the controller's samples can have, in seconds from the tick."""
        youngest, oldest = self.latency(cycle)
        if cycle.offsets is None:
            return -oldest, -youngest
        issued = cycle.offsets[self._count :][~np.isnan(cycle.values[self._count :])]
        issued = issued if len(issued) else np.zeros(1)
        return float(issued.min()) - oldest, float(issued.max()) - youngest

    def _modelled(
        self, estimate: Estimate, tick: int, earliest: float, latest: float, inputs: Array | None
    ) -> Array:
        """Enclose the readings with these stamps. Without `inputs`, the plant's are looked up."""
        if not self._layout.states:
            return unbounded_box(self._count)
        truths = estimate.outputs
        for (shortest, longest), rows in self._groups.items():
            first, last = earliest - longest, latest - shortest
            if first or last:
                acting = self._intake.inputs_around(tick, first, last) if inputs is None else inputs
                then = self._sensing.at(estimate, acting, first, last)[0]
                truths = np.where(rows[:, None], then, truths)
        return readings_of(truths, self._noise)

    def _sampled(self, tick: int, earliest: float, latest: float) -> tuple[Array, Flags]:
        """Enclose the controller's copies of samples with these stamps, and say where unsure."""
        start, end = tick + nanoseconds(earliest), tick + nanoseconds(latest) + 8
        box, unsure, _ = in_effect(self._intake.history.store, self._samples, tick, start, end)
        if not self._controller.shared_inputs:
            box = readings_of(truths_of(box, self._noise), self._noise)
        return box, unsure

    def _readings(self, estimate: Estimate, cycle: Cycle, generous: bool) -> Array:
        """Enclose what the controller read. `generous` allows for a faulty or an older sample."""
        earliest, latest = self._window(cycle)
        if not (self._by_sample or generous or self._any_turning):
            box = self._modelled(estimate, cycle.tick, earliest, latest, None)
            return self._unless_invalid(box, cycle.invalid)
        sampled, unsure = self._sampled(cycle.tick, earliest, latest)
        if self._by_sample and not unsure.any():
            box = sampled.copy()
        else:
            box = self._modelled(estimate, cycle.tick, earliest, latest, None)
            box = hull(box, sampled) if generous else box
            box[self.turning] = -TURN, TURN
            box = self._unless_invalid(box, cycle.invalid)
            if self._by_sample:
                box[~unsure] = sampled[~unsure]
        if not self._controller.shared_inputs:
            box = self._unless_invalid(box, cycle.invalid)
            if self._any_turning:  # a copy is on the sample's turn, unless near a seam
                seam = np.floor(sampled[:, 0] / math.pi) != np.floor(sampled[:, 1] / math.pi)
                plain = ~(seam | unsure) & (earliest == latest)
                box[self.turning] = np.where(plain[:, None], sampled, (-TURN, TURN))[self.turning]
        return box

    @staticmethod
    def _unless_invalid(readings: Array, invalid: Flags | None) -> Array:
        return readings if invalid is None else np.where(invalid[:, None], (-INF, INF), readings)

    def _bound(self, variables: Array, stop: float) -> tuple[Array, Array, bool]:
        """Return the bounds of the network's outputs and of the commands, without noise."""
        inputs = envelope_range(self._inputs.tape, variables, self._inputs.repeated)
        raw, exact = self._finder.find(inputs, stop)
        return raw, spans(self._controller.commands.tape, raw), exact

    def judge(self, estimate: Estimate, cycle: Cycle, doubt: bool, stop: float) -> Judgement:
        """Test the commands. `doubt` says that some sensor may be faulty."""
        layout, commands = self._layout, cycle.values[self._count :]
        if cycle.missing and np.isnan(cycle.values).all():
            stop = 0.0  # the box only grows, and there is nothing to test
        # A command fails only if it is impossible with the more generous view too. The paper has
        # no such view, so that its figures stay what they are.
        views = (
            (False,) if self._config.mode == "paper" and not self._recall.used else (False, True)
        )
        for generous in views[-1:] if doubt or self._recall.is_blind(commands) else views:
            variables = cycle.variables.copy()
            variables[layout.y] = self._readings(estimate, cycle, generous)
            if generous or cycle.offsets is not None or self._controller.latency:
                earliest, latest = self._window(cycle)
                earliest -= self._config.period * generous
                acting = self._intake.around(cycle.tick, earliest, latest).box
                variables[layout.r] = acting[layout.given]
            self._recall.fill(variables, cycle, generous)
            raw, bounds, exact = self._bound(variables, stop)
            bounds = add(bounds, self._command_noise)
            failed = outside(commands, bounds) & cycle.active
            if not failed.any():
                break
        expected = self._expected(cycle)
        behind = self._recall.remember(commands, bounds, raw, failed, generous)
        if self._recall.used and self._config.mode == "tight":
            raw = hull(raw, behind)
        return Judgement(bounds, raw, exact, expected, failed)

    def _expected(self, cycle: Cycle) -> Array:
        point = cycle.variables[:, 1].copy()
        point[self._layout.y] = cycle.values[: self._count]
        self._recall.fill_point(point)
        inputs = evaluate(self._inputs.tape, point)
        if np.isnan(inputs).any():
            self._recall.expect(raw := np.full(len(self._command_noise), math.nan))
            return raw
        self._recall.expect(raw := self._controller.network.run(inputs))
        return evaluate(self._controller.commands.tape, raw)

    def issued(self, raw: Array) -> Array:
        """Enclose what the actuator gets for these outputs of the network."""
        return bounded(add(spans(self._controller.commands.tape, raw), self._either_noise))

    def upcoming(
        self, estimate: Estimate, cycle: Cycle, raw: Array, memo: dict[float, Array], span: float
    ) -> Array:
        """Enclose the commands that are issued in the `span` seconds after a cycle."""
        if span not in memo:
            oldest = self.latency(cycle)[1]
            reach = oldest + max(longest for _, longest in self._groups)
            # Commands that are issued later than the cycle's tick are covered by the guess.
            inputs = self._intake.drive.filled(self._intake.around(cycle.tick, -reach, span))
            memo[span] = self.issued(
                hull(raw, self.possible(estimate, cycle, inputs, raw, oldest, span))
            )
        return memo[span]

    def possible(
        self,
        estimate: Estimate,
        cycle: Cycle,
        inputs: Array,
        raw: Array,
        oldest: float,
        span: float,
    ) -> Array:
        """Bound the network's outputs for commands issued up to `span` seconds after an estimate.

        They read samples up to `oldest` seconds old, `inputs` has driven the plant so far, and the
        last outputs were in `raw`. The new commands move the plant too, so a guess at them counts
        only if all that it leads to lies inside it.
        """
        layout, count, guess = self._layout, len(raw), raw
        variables = cycle.variables.copy()
        if oldest:
            earlier = self._intake.around(cycle.tick, -oldest, 0.0).box[layout.given]
            variables[layout.r] = hull(variables[layout.r], earlier)
        for attempt in range(4):
            acting, issued = inputs.copy(), self.issued(guess)
            if span:
                acting[:count] = hull(acting[:count], issued)
            readings = self._modelled(estimate, cycle.tick, -oldest, span, acting)
            readings[self.turning] = -TURN, TURN
            variables[layout.y] = readings
            if self._config.validity is not None:
                invalid = spans(self._config.validity.tape, variables)[:, 0] < 0.5
                variables[layout.y] = self._unless_invalid(readings, invalid)
            variables[layout.previous_u], variables[layout.previous_raw] = issued, guess
            found = self._bound(variables, 0.0)[0]
            if not span or covers(guess, found):
                return found
            guess = hull(guess, found)
            room = INF if attempt == 2 else np.nan_to_num(np.diff(guess), posinf=0.0)
            guess = guess + room * np.array([-1.0, 1.0])
        return guess
