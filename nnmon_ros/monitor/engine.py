"""One cycle: test the readings, bound the command, predict, and prove what can be proved."""

import functools
import math
import time
from collections.abc import Callable

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.elementary import TURN
from nnmon_ros.model.noise import readings_of
from nnmon_ros.monitor.alarm import Annunciator
from nnmon_ros.monitor.drive import Possible
from nnmon_ros.monitor.intake import Cycle, Intake, noise_table
from nnmon_ros.monitor.isolation import Isolator
from nnmon_ros.monitor.lookahead import Lookahead
from nnmon_ros.monitor.paper import PaperTracker
from nnmon_ros.monitor.policy import Judgement, Policy
from nnmon_ros.monitor.report import (
    DEGRADED,
    LOST,
    RUNNING,
    SAFE,
    STALE,
    UNKNOWN,
    UNSAFE,
    WAITING,
    Intervals,
    Report,
    Verdict,
)
from nnmon_ros.monitor.safety import VERDICTS, judge, rules_of
from nnmon_ros.monitor.tracker import NoModel, Tracker
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.sensing import Sensing
from nnmon_ros.sets.interval import (
    INF,
    Array,
    hull,
    make_box,
    point_box,
    published,
    unbounded_box,
)

_UNPROVED = Verdict(UNKNOWN, UNKNOWN, -INF, 0.0)


class Engine:
    """Runs cycles on the samples in `intake.history`."""

    def __init__(self, config: Config) -> None:
        self._config, self._layout = config, config.plant.layout
        layout, count = self._layout, len(config.commands)
        self.intake = Intake(config)
        self._tracker: Tracker = NoModel(len(layout.outputs))
        if layout.states:
            self._tracker = (
                PaperTracker(config) if config.mode == "paper" else Isolator(config, self._warn)
            )
        self._policy = Policy(config, config.controller, self.intake) if config.controller else None
        self._rules, self._noise = rules_of(config), noise_table(config)
        self._lookahead = None
        if config.mode == "tight" and layout.states and config.constraints.names:
            lookahead = Lookahead(config, self._rules, self.intake, self._policy)
            self._lookahead = lookahead if lookahead.steps else None
        self.on_alarm: Callable[[], None] | None = None
        self.generous = False  # always give the wider command bounds, on which the test decides
        self._alarm = Annunciator(config.alarm)
        self._names = layout.outputs + layout.commands
        self._wraps = [k for k, output in enumerate(config.outputs) if output.wraps]
        self._sensing = Sensing(config)
        groups = self._sensing.delays.items() if layout.states else ()
        self._delayed = {delay: rows for delay, rows in groups if delay[1]}
        self._direct = not any(command.applied or command.delay[1] for command in config.commands)
        limits = make_box([command.limits for command in config.commands])
        nothing = np.full(count, math.nan), np.zeros(count, np.bool_)
        self._unjudged = Judgement(limits, unbounded_box(count), False, *nothing)
        # A constraint on a command, or on a reading with no model, has no next value to prove.
        of_commands = config.constraints.rows.direct.depends[:, layout.u]
        self._predictable = [
            bool(layout.states) and not of_commands[row : row + 3].any()
            for row in range(0, len(of_commands), 3)
        ]
        self.restart(config.initial)
        self.reset()

    def _warn(self) -> None:
        """Isolation takes many cycles' time. If the alarm is certain already, say so first."""
        alarm = self._config.alarm
        if self.on_alarm and "fault" in alarm.causes and alarm.trigger == 1:
            self.on_alarm()

    def restart(self, box: Array | None = None) -> None:
        """Forget all samples, and start from a box or from the ranges. The alarm stays."""
        self.intake.clear()
        self._start(self._config.plant.ranges if box is None else box)

    def _start(self, box: Array) -> None:
        self._tracker.start(box)
        self._blamed: dict[str, int] = {}  # a suspect command, and the tick at which it is cleared
        if self._policy:
            self._policy.clear()

    def reset(self) -> None:
        """Lower the alarm and forget the suspects. An estimate in doubt restarts."""
        self._alarm.reset()
        self.past_suspects: dict[str, None] = {}
        if self._tracker.lost or self._tracker.suspects:
            self._start(self._config.plant.ranges)
        self._blamed.clear()

    def warm_up(self) -> None:
        """Run the parts that a cycle reaches only if all is safe, or if a command is lost."""
        cycle = self.intake.take(0)
        estimate, raw = self._tracker.update(cycle.evidence).estimate, self._unjudged.raw
        if self._policy:
            self._possible(self._policy, estimate, cycle, raw)(self._config.period)
        ahead = self._predict(cycle, self._unjudged)
        self._prove(cycle, estimate, ahead, raw, True, 0.0)
        if self._lookahead:
            self._lookahead.warm_up(cycle, estimate, raw)

    def run(self, tick: int, stamp: int, deadline: float | None) -> Report:
        """Run the cycle for a tick, within `deadline` seconds. `stamp` is only reported."""
        started = time.monotonic()
        stop = INF if deadline is None else started + deadline
        layout, tracker, intake = self._layout, self._tracker, self.intake

        cycle = intake.take(tick)
        if cycle.revised:
            tracker.revise(cycle.revised)
        estimate, failed_outputs, fault = tracker.update(cycle.evidence)
        command = self._unjudged
        if self._policy:
            doubt = fault or bool(tracker.suspects) or self.generous
            command = self._policy.judge(estimate, cycle, doubt, stop)
        late = not command.exact and self._policy is not None and time.monotonic() > stop
        failed: tuple[str, ...] = ()
        if fault or command.failed.any():
            fault, flags = True, np.concatenate((failed_outputs, command.failed))
            failed = tuple(self._names[k] for k in np.flatnonzero(flags))
        suspects = self._suspects(tick, failed)

        if self._policy and cycle.active and not suspects:
            cycle.possible = self._possible(self._policy, estimate, cycle, command.raw)
        ahead = self._predict(cycle, command)
        status, detail = self._status(cycle, suspects)
        safety = dict.fromkeys(self._config.constraints.names, _UNPROVED)
        if safety and status in (RUNNING, DEGRADED):
            safety, cut = self._prove(cycle, estimate, ahead, command.raw, bool(suspects), stop)
            late |= cut
        causes = self._alarm.update(self._causes(fault or bool(suspects), cycle, status, safety))
        return Report(
            stamp=stamp,
            cycle_time=time.monotonic() - started,
            status=status,
            detail=detail,
            state=Intervals(layout.states, published(estimate.box)),
            next_state=Intervals(layout.states, published(ahead.box)),
            next_output=Intervals(layout.outputs, self._next_readings(ahead, cycle)),
            command=Intervals(layout.commands, published(command.bounds)),
            expected=dict(zip(layout.commands, command.expected.tolist(), strict=True)),
            exact=command.exact,
            late=late,
            safety=safety,
            readings=dict(zip(self._names, cycle.values.tolist(), strict=True)),
            fault=fault,
            failed=failed,
            suspects=suspects,
            alarm=bool(causes),
            causes=causes,
        )

    def without_data(self, stamp: int, status: str, detail: str) -> Report:
        """Return the report for a time at which no cycle can run."""
        layout = self._layout
        states = Intervals(layout.states, unbounded_box(len(layout.states)))
        causes = self._alarm.without_data(["silent"] if status == STALE else [])
        return Report(
            stamp=stamp,
            cycle_time=0.0,
            status=status,
            detail=detail,
            state=states,
            next_state=states,
            next_output=Intervals(layout.outputs, unbounded_box(len(layout.outputs))),
            command=Intervals(layout.commands, unbounded_box(len(layout.commands))),
            expected=dict.fromkeys(layout.commands, math.nan),
            exact=False,
            late=False,
            safety=dict.fromkeys(self._config.constraints.names, _UNPROVED),
            readings=dict.fromkeys(self._names, math.nan),
            fault=False,
            failed=(),
            suspects=(),
            alarm=bool(causes),
            causes=causes,
        )

    def _suspects(self, tick: int, failed: tuple[str, ...]) -> tuple[str, ...]:
        """A command that the network cannot have produced is a suspect for a window."""
        for name in failed:
            if name in self._layout.commands:
                self._tracker.blame()
                if self._config.mode == "tight":
                    self._blamed[name] = tick + round(self._config.window * 1e9)
        suspects = self._tracker.suspects
        if self._blamed:
            self._blamed = {name: until for name, until in self._blamed.items() if tick < until}
            suspects = tuple(dict.fromkeys((*suspects, *self._blamed)))
        self.past_suspects.update(dict.fromkeys(suspects))
        return suspects

    def _possible(self, policy: Policy, estimate: Estimate, cycle: Cycle, raw: Array) -> Possible:
        """Return the bounds on the commands from this cycle on, to be computed if needed."""
        if not (self._config.plant.continuous and self._layout.states):
            return lambda _: policy.issued(raw)
        return functools.partial(policy.upcoming, estimate, cycle, raw, {})

    def _predict(self, cycle: Cycle, command: Judgement) -> Estimate:
        drive = self.intake.drive
        if not self._layout.states:
            return self._tracker.predict(cycle.ahead.box, cycle.ahead.box, None)
        inputs = drive.filled(cycle.ahead, self._config.period, cycle.possible)
        bounds = None
        if self._config.mode == "paper" and self._policy and cycle.active:
            bounds = self._policy.issued(command.raw)
            if not self._direct or (cycle.ahead.any_unsure and self.intake.has_commands()):
                bounds = hull(bounds, inputs[: drive.count])
        return self._tracker.predict(inputs, drive.at_worst(cycle.ahead, inputs), bounds)

    def _next_readings(self, ahead: Estimate, cycle: Cycle) -> Array:
        """Enclose the readings stamped a period from now."""
        truths = ahead.outputs
        for (shortest, longest), rows in self._delayed.items():
            period = self._config.period
            inputs = self.intake.inputs_around(cycle.tick, period - longest, period)
            then = self._sensing.at(ahead, inputs, -longest, -shortest)[0]
            if self._tracker.suspects:  # the way back may lead through a faulty input
                then[:] = -INF, INF
            truths = np.where(rows[:, None], then, truths)
        box = readings_of(truths, self._noise)
        for k in self._wraps:  # on the turn of the last reading
            turns = (
                (box[k, 0] / 2 + box[k, 1] / 2 - cycle.values[k]) / TURN if box[k, 1] < INF else 0
            )
            if 0.5 < abs(turns) < 1e9:
                box[k] += np.array([-1e-14, 1e-14]) * abs(box[k]).max() - TURN * round(turns)
        return published(box)

    def _status(self, cycle: Cycle, suspects: tuple[str, ...]) -> tuple[str, str]:
        if cycle.awaited:
            return WAITING, f"no value yet for {', '.join(cycle.awaited)}"
        if self._tracker.lost:
            return LOST, self._tracker.lost
        if cycle.stale:
            return STALE, "all inputs are silent"
        if not (suspects or cycle.missing or cycle.silent):
            return RUNNING, ""
        missing = tuple(name for name in cycle.missing if name not in cycle.silent)
        parts = {"suspect": suspects, "silent": cycle.silent, "missing": missing}
        return DEGRADED, "; ".join(
            f"{k}: {', '.join(names)}" for k, names in parts.items() if names
        )

    def _prove(
        self,
        cycle: Cycle,
        estimate: Estimate,
        ahead: Estimate,
        raw: Array,
        doubt: bool,
        stop: float,
    ) -> tuple[dict[str, Verdict], bool]:
        """Return the verdicts, and whether the deadline cut the look-ahead short."""
        layout, variables = self._layout, cycle.variables.copy()
        variables[layout.x] = estimate.box
        variables[layout.u] = point_box(cycle.values[len(layout.outputs) :])
        now = judge(self._rules, variables, estimate.zonotope, estimate.outputs).tolist()
        variables[layout.x], variables[layout.u] = ahead.box, (-INF, INF)
        then = judge(self._rules, variables, ahead.zonotope, ahead.outputs).tolist()
        proved = [-1 if a < 1 else int(b == 1) for (a, _), (b, _) in zip(now, then, strict=True)]
        cut = False
        if self._lookahead and cycle.active and not (doubt or cycle.silent):
            proved, cut = self._lookahead.proved_steps(cycle, estimate, ahead, raw, proved, stop)
        period = 0.0 if doubt else self._config.period
        return {
            name: Verdict(VERDICTS[a], VERDICTS[b], margin, round(max(steps, 0) * period, 9))
            for name, (a, margin), (b, _), steps in zip(
                self._config.constraints.names, now, then, proved, strict=True
            )
        }, cut

    def _causes(
        self, fault: bool, cycle: Cycle, status: str, safety: dict[str, Verdict]
    ) -> list[str]:
        causes = ["fault"] if fault else []
        causes += ["silent"] if cycle.silent else []
        causes += ["lost"] if status == LOST else []
        for verdict, predictable in zip(safety.values(), self._predictable, strict=True):
            if verdict.now != SAFE or verdict.next != SAFE:
                if UNSAFE in verdict[:2]:
                    causes.append("unsafe")
                elif verdict.now == UNKNOWN or predictable:
                    causes.append("unknown")
            if verdict.safe_for < self._config.alarm.min_safe_for and self._layout.states:
                causes.append("safe_for")
        return list(dict.fromkeys(causes))
