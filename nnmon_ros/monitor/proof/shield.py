"""Lets a command through only if, after one step of it, the backup is proved to keep all safe."""

import math
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.config.schema import ShieldRules
from nnmon_ros.model.expressions.tape import evaluate
from nnmon_ros.monitor.alarm import ADJUST, BACKUP, PASS, UNPROVED
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.estimation.estimator import Finding, Knowledge
from nnmon_ros.monitor.inputs.clock import grace
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.past import Known
from nnmon_ros.monitor.inputs.sample import Span, nanoseconds
from nnmon_ros.monitor.inputs.timing import Timing
from nnmon_ros.monitor.proof.rollout import Rollout, Start, rules_of
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.pinning import pinned
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import INF, Array, add, covers, hull, make_box, point_box

_HALVINGS = 6  # of the way from the backup to the policy's command


class Guard(NamedTuple):
    """The shield's last decision. It is also its part of the belief."""

    action: str
    commands: Array
    proved_for: float = 0.0  # seconds; infinite once `until` is reached
    timing: Timing = Timing()  # of its own commands and the backup's readings, at their worst
    references: Array | None = None  # that the proof took as constant
    late: bool = False  # whether the deadline cut the search short
    trouble: str = ""  # why there is no proof


class Shield:
    """The proof covers the whole state set, all noise, disturbances and delays, at all times."""

    def __init__(self, config: Config, rules: ShieldRules, zonotopes: ZonotopeFilter) -> None:
        self._config, self._rules, self._layout = config, rules, config.plant.layout
        self._periods = math.floor(rules.horizon / config.period + 1e-9)
        widest = [max(-command.noise[0], command.noise[1], 0.0) for command in config.commands]
        self._noise = make_box([(-size, size) for size in widest])
        checked = rules_of(config, rules.checked)
        self._rollout = Rollout(config, zonotopes, checked, rules.backup, True, noise=self._noise)
        self._reads = np.any(rules.backup.direct.depends[:, self._layout.y], axis=0)
        self._trusted = np.array([not output.outliers for output in config.outputs])
        self._delays = make_box([command.delay for command in config.commands])
        self.budget = config.steps_per_period  # of periods that are rolled out in a cycle
        self.start = Guard(UNPROVED, fallback(config), timing=Timing(phase=(0.0, grace(config))))

    def decide(
        self,
        last: Guard,
        observation: Observation,
        finding: Finding,
        known: Knowledge,
        missed: Missed,
        deadline: float,
    ) -> Guard:
        """Choose this cycle's commands."""
        backup, timing, lacks = self._backup(last, observation)
        references = observation.variables[self._layout.r]
        guard = Guard(UNPROVED, backup, 0.0, timing, references)
        absences = observation.absences
        if lacks or known.lost or absences.awaited:
            return guard._replace(trouble=lacks or "the state is not known")
        if kept := self._kept(last, guard, observation, finding, known):
            guard = guard._replace(action=BACKUP, proved_for=kept)
        start = Start(pinned(finding.estimate, self._trusted), observation, missed, timing, None, backup, known.doubt)
        wanted, search = self._wanted(observation), _Search(self, start, deadline)
        if wanted is not None:
            allowed = np.clip(wanted, *self._config.limits.T)
            if seconds := search.proves(allowed):
                action = PASS if np.array_equal(allowed, wanted) else ADJUST
                return guard._replace(action=action, commands=allowed, proved_for=seconds)
        if kept < INF and (seconds := search.proves(backup)):
            guard = guard._replace(action=BACKUP, proved_for=seconds)
        if wanted is not None and guard.action == BACKUP:
            good, bad = backup, allowed
            for _ in range(_HALVINGS):
                if not search.has_time:
                    break
                if seconds := search.proves(middle := good / 2 + bad / 2):
                    good, guard = (
                        middle,
                        guard._replace(action=ADJUST, commands=middle, proved_for=seconds),
                    )
                else:
                    bad = middle
        return guard._replace(late=search.cut, trouble=search.trouble * (guard.action == UNPROVED))

    def _wanted(self, observation: Observation) -> Array | None:
        """Return the policy's commands, which hold until their timeout; None if it is not heard."""
        layout, silent = self._layout, observation.absences.silent
        wanted = observation.values[len(layout.outputs) :]
        if np.isnan(wanted).any():
            wanted = np.where(
                np.isnan(wanted),
                observation.past.latest(len(layout.outputs), len(wanted))[0],
                wanted,
            )
        if silent:
            counts = (
                np.ones(len(layout.outputs), np.bool_)
                if observation.invalid is None
                else ~observation.invalid
            )
            heard = counts & ~np.isin(layout.outputs, silent)
            if not heard.any() or np.isin(layout.commands, silent).any():
                return None
        return wanted if np.isfinite(wanted).all() else None

    def _backup(self, last: Guard, observation: Observation) -> tuple[Array, Timing, str]:
        """Return its commands, the timing with this cycle's in it, and what it lacks."""
        layout, period = self._layout, self._config.period
        point, oldest = observation.variables[:, 1].copy(), last.timing.latency[1]
        point[layout.previous_u], lacking = last.commands, np.zeros_like(self._reads)
        if self._reads.any():
            readings, offsets = observation.past.latest(0, len(self._reads))
            ignored = np.False_ if observation.invalid is None else observation.invalid
            lacking = (
                self._reads
                & ~ignored
                & (np.isnan(readings) | np.isin(layout.outputs, observation.absences.silent))
            )
            point[layout.y] = np.nan_to_num(readings)
            ages = observation.answer - offsets[self._reads & ~ignored & ~lacking]
            oldest = max(oldest, round(float(ages.max(initial=0.0)), 9))
        if observation.timing.drifts:
            timing = Timing((0.0, oldest), True, (0.0, period), False, period / 2, drifts=True)
        else:
            timing = Timing(
                (0.0, oldest), phase=(0.0, max(last.timing.phase[1], observation.answer))
            )
        commands = evaluate(self._rules.backup.direct.tape, point)
        if lacking.any() or observation.absences.awaited or not np.isfinite(commands).all():
            names = ", ".join(np.compress(lacking, layout.outputs))
            return self.start.commands, timing, f"the backup lacks {names or 'a value'}"
        return commands, timing, ""

    def _kept(
        self, last: Guard, now: Guard, observation: Observation, finding: Finding, known: Knowledge
    ) -> float:
        """Return for how long the last proof still covers the backup; 0 if it is void."""
        if not last.proved_for or last.references is None or last.timing != now.timing:
            return 0.0
        doubt, step, layout = known.doubt, observation.step, self._layout
        sent = observation.past.inputs(Span.before(observation.tick, 0.0, 0.0), delayed=False)
        followed = covers(self._box(last.commands, 2), sent.box[: len(last.commands)])
        void = (
            not followed
            or observation.duration > 1.5 * self._config.period
            or observation.resets is not None
            or not covers(
                last.references, hull(step.box[layout.given], observation.variables[layout.r])
            )
            or (doubt is not None and (doubt.inputs is not None or doubt.outputs.any()))
            or (finding.dropped is not None and (finding.dropped & self._reads).any())
        )
        left = last.proved_for - observation.duration
        return 0.0 if void or left < self._config.period * (1 - 1e-9) else left

    def _box(self, commands: Array, times: int = 1) -> Array:
        return add(point_box(commands), times * self._noise)

    def prove(self, start: Start, commands: Array, deadline: float) -> tuple[float, int, str]:
        """Return the seconds that are proved after these commands, the work, and why not more."""
        box, rules = self._box(commands), self._rules
        known = np.zeros(len(rules.checked.names), np.int64)
        proved, tube, cut = self._rollout.run(
            start._replace(commands=box, raw=box), known, self._periods, deadline
        )
        constraints = proved[: len(proved) - rules.has_goal]
        if constraints.min() < len(tube):
            name = rules.checked.names[int(constraints.argmin())]
            return (
                0.0,
                len(tube),
                f"{name} is proved for only {constraints.min() * self._config.period:.3g} s",
            )
        if cut:
            return 0.0, len(tube), _OUT_OF_TIME
        if not rules.has_goal:
            return self._periods * self._config.period, len(tube), ""
        return INF if proved[-1] else 0.0, len(tube), "`until` is not reached within the horizon"

    def between_cycles(self, last: Guard | None) -> tuple[str, Array]:
        """Return what to send while no cycle runs. It is proved only if it was going out."""
        resting = self.start.commands
        if last and not self._rules.backup.direct.depends[:, self._layout.y.start :].any():
            point = np.zeros(self._layout.size)
            point[self._layout.r] = math.nan if last.references is None else last.references[:, 1]
            resting = evaluate(self._rules.backup.direct.tape, point)
            if last.action == BACKUP and last.proved_for == INF:
                return BACKUP, last.commands
        return UNPROVED, resting if np.isfinite(resting).all() and not (
            last and last.trouble
        ) else self.start.commands

    def warm_up(self, estimate: Estimate, observation: Observation, missed: Missed) -> None:
        """Reach each kernel."""
        observation.past.latest(0, 1)
        box, timing = self._box(self.start.commands), Timing((1.5 * self._config.period,) * 2)
        start = Start(estimate, observation, missed, timing, box, box)
        self._rollout.run(start, np.zeros(len(self._rules.checked.names), np.int64), 1, INF)

    def acting_ahead(self, guard: Guard, observation: Observation) -> Known:
        """Add the shield's own commands to the plant's inputs over the next period."""
        ahead, count = observation.ahead, len(guard.commands)
        if observation.timing.drifts:  # the next cycle may come early
            return ahead._replace(unsure=np.arange(len(ahead.box)) < count, any_unsure=True)
        begins, new, box = (
            observation.answer + self._delays,
            self._box(guard.commands),
            ahead.box.copy(),
        )
        box[:count] = np.where(
            begins[:, :1] < self._config.period, hull(box[:count], new), box[:count]
        )
        box[:count] = np.where(begins[:, 1:] > 0, box[:count], new)
        since = observation.tick - nanoseconds(self._config.period + self._delays.max())
        earlier = observation.past.inputs(Span(since, observation.tick), delayed=False)
        unsure = earlier.unsure.copy()
        unsure[:count] &= begins[:, 1] > 0
        return Known(box, unsure, bool(unsure.any()), ahead.span)


_OUT_OF_TIME = "the deadline has passed"


class _Search:
    """One cycle's attempts. Their work is counted too, so that they end without a deadline."""

    def __init__(self, shield: Shield, start: Start, deadline: float) -> None:
        self._shield, self._start, self._deadline = shield, start, deadline
        self._left, self.trouble, self.cut = shield.budget, "", False

    @property
    def has_time(self) -> bool:
        return self._left > 0 and not self.cut

    def proves(self, commands: Array) -> float:
        seconds, work, self.trouble = self._shield.prove(self._start, commands, self._deadline)
        self._left, self.cut = self._left - work, self.trouble == _OUT_OF_TIME
        return seconds


def fallback(config: Config) -> Array:
    """Return the backup where it needs no reading, and else `on_timeout`."""
    assert config.shield is not None
    point = np.full(config.plant.layout.size, math.nan)
    point[config.plant.layout.r] = [reference.value for reference in config.references]
    backup = config.shield.backup.direct
    values = evaluate(backup.tape, point)
    rest = np.clip([command.on_timeout or 0.0 for command in config.commands], *config.limits.T)
    return np.where(np.isnan(values), rest, values)
