"""Lets a command through only if, after one step of it, the backup is proved to keep all safe."""

import math
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.config.schema import ShieldRules
from nnmon_ros.monitor.alarm import ADJUST, BACKUP, PASS, UNPROVED
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.estimation.estimator import Finding, Knowledge
from nnmon_ros.monitor.inputs.clock import grace
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.past import Known
from nnmon_ros.monitor.inputs.sample import Span, nanoseconds
from nnmon_ros.monitor.inputs.timing import Timing
from nnmon_ros.monitor.proof.backup import Backup
from nnmon_ros.monitor.proof.rollout import Rollout, Start, rules_of
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.pinning import pinned
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import INF, VAST, Array, add, covers, hull, make_box, point_box

_HALVINGS = 6  # of the way from the backup to the policy's command
_OUT_OF_TIME = "the deadline has passed"


class Guard(NamedTuple):
    """The shield's last decision. It is also its part of the belief."""

    action: str
    commands: Array
    proved_for: float = 0.0  # seconds; infinite once `until` is reached
    timing: Timing = Timing()  # of its own commands and the backup's readings, at their worst
    references: Array | None = None  # that the proof took as constant
    late: bool = False  # whether the deadline cut the search short
    trouble: str = ""  # why there is no proof


class Proof(NamedTuple):
    """One attempt."""

    seconds: float  # 0 if it has failed
    work: int  # the periods that were rolled out
    trouble: str = ""


def fallback(config: Config) -> Array:
    """Return what goes out before any cycle has run."""
    assert config.shield is not None
    return Backup(config, config.shield).unread()


class Shield:
    """The proof covers the whole state set, all noise, disturbances and delays, at all times."""

    def __init__(self, config: Config, rules: ShieldRules, zonotopes: ZonotopeFilter) -> None:
        self._config, self._rules, self._layout = config, rules, config.plant.layout
        self._periods = math.floor(rules.horizon / config.period + 1e-9)
        widest = [max(-command.noise[0], command.noise[1], 0.0) for command in config.commands]
        self._noise = make_box([(-size, size) for size in widest])
        checked = rules_of(config, rules.checked)
        self._rollout = Rollout(config, zonotopes, checked, rules.backup, True, noise=self._noise)
        self._backup = Backup(config, rules)
        self._trusted = np.array([not output.outliers for output in config.outputs])
        self._delays = make_box([command.delay for command in config.commands])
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
        backup, age, lacks = self._backup.answer(observation, last.commands)
        timing = self._timing(last.timing, observation, age)
        guard = Guard(UNPROVED, backup, 0.0, timing, observation.variables[self._layout.r])
        if lacks or known.lost:
            return guard._replace(trouble=f"the backup lacks {lacks}" if lacks else known.lost)
        if observation.extremes is not None and (observation.extremes < 0).any():
            return guard._replace(trouble="a reading is -inf: too close")
        if kept := self._kept(last, timing, observation, finding, known):
            guard = guard._replace(action=BACKUP, proved_for=kept)
        estimate = pinned(finding.estimate, self._trusted)
        start = Start(estimate, observation, missed, timing, None, backup, known.doubt)
        return self._search(guard, start, self._wanted(observation), deadline)

    def _search(self, guard: Guard, start: Start, wanted: Array | None, deadline: float) -> Guard:
        """Try the policy's commands, then the backup, then bisect between them.

        The work is counted too, so that a cycle without a deadline still fits in its period.
        """
        proofs: list[Proof] = []

        def tried(action: str, commands: Array) -> Guard | None:
            proofs.append(proof := self._prove(start, commands, deadline))
            if not proof.seconds:
                return None
            return guard._replace(action=action, commands=commands, proved_for=proof.seconds)

        far = None if wanted is None else np.clip(wanted, *self._config.limits.T)
        if far is not None and (passed := tried(PASS if (far == wanted).all() else ADJUST, far)):
            return passed
        if guard.proved_for < INF:
            guard = tried(BACKUP, guard.commands) or guard
        for _ in range(_HALVINGS if guard.action == BACKUP else 0):
            spent = sum(proof.work for proof in proofs) >= self._config.steps_per_period
            if far is None or spent or proofs[-1].trouble == _OUT_OF_TIME:
                break
            middle = guard.commands / 2 + far / 2
            guard, far = (nearer, far) if (nearer := tried(ADJUST, middle)) else (guard, middle)
        trouble = proofs[-1].trouble if proofs else ""
        return guard._replace(
            late=trouble == _OUT_OF_TIME, trouble=trouble * (guard.action == UNPROVED)
        )

    def _prove(self, start: Start, commands: Array, deadline: float) -> Proof:
        box, rules, period = self._box(commands), self._rules, self._config.period
        known = np.zeros(len(rules.checked.names), np.int64)
        start = start._replace(commands=box, raw=box)
        proved, tube, cut = self._rollout.run(start, known, self._periods, deadline)[:3]
        constraints, work = proved[: len(proved) - rules.has_goal], len(tube)
        if constraints.min() < work:
            name, seconds = rules.checked.names[constraints.argmin()], constraints.min() * period
            return Proof(0.0, work, f"under the backup, {name} is proved for only {seconds:.3g} s")
        if cut:
            return Proof(0.0, work, _OUT_OF_TIME)
        if rules.has_goal and not proved[-1]:
            return Proof(0.0, work, "the backup is not proved to reach `until` within the horizon")
        return Proof(INF if rules.has_goal else self._periods * period, work)

    def _wanted(self, observation: Observation) -> Array | None:
        """Return the policy's commands, which hold until their timeout.

        None if they are silent, or if all sensors are: the policy then drives blind.
        """
        layout, silent, count = self._layout, observation.absences.silent, len(self._layout.outputs)
        wanted = observation.values[count:]
        if np.isnan(wanted).any():
            wanted = observation.past.latest(count, len(wanted))[0]
        if silent:
            heard = ~np.isin(layout.outputs, silent)
            heard &= True if observation.invalid is None else ~observation.invalid
            if not heard.any() or np.isin(layout.commands, silent).any():
                return None
        return wanted if np.isfinite(wanted).all() else None

    def _timing(self, last: Timing, observation: Observation, age: float) -> Timing:
        period, latency = self._config.period, (0.0, max(last.latency[1], age))
        if observation.timing.drifts:  # a longer gap than this has a skipped cycle in it
            return Timing(latency, phase=(0.0, period), steady=False, hold=period / 2, drifts=True)
        return Timing(latency, phase=(0.0, max(last.phase[1], observation.answer)))

    def _kept(
        self,
        last: Guard,
        timing: Timing,
        observation: Observation,
        finding: Finding,
        known: Knowledge,
    ) -> float:
        """Return for how long the last proof still covers the backup; 0 if it is void."""
        if not last.proved_for or last.references is None or last.timing != timing:
            return 0.0
        doubt, layout, period = known.doubt, self._layout, self._config.period
        sent = observation.past.inputs(Span.before(observation.tick, 0.0, 0.0), delayed=False)
        references = hull(observation.step.box[layout.given], observation.variables[layout.r])
        void = (
            not covers(self._box(last.commands, 2), sent.box[: len(last.commands)])
            or observation.duration > 1.5 * period
            or observation.resets is not None
            or observation.dispute is not None
            or not covers(last.references, references)
            or (doubt is not None and (doubt.inputs is not None or doubt.outputs.any()))
            or (finding.dropped is not None and (finding.dropped & self._backup.reads).any())
        )
        left = last.proved_for - observation.duration
        return 0.0 if void or left < period * (1 - 1e-9) else left

    def _box(self, commands: Array, times: int = 1) -> Array:
        return add(point_box(commands), times * self._noise)

    def between_cycles(self, last: Guard | None) -> tuple[str, Array]:
        """Return what to send while no cycle runs. It is proved only if it was going out."""
        if (
            last is None
            or last.references is None
            or not abs(last.references).max(initial=0) < VAST
        ):
            return UNPROVED, self.start.commands
        commands = self._backup.unread(last.references[:, 1])
        steady = last.action == BACKUP and last.proved_for == INF and not self._backup.reads.any()
        return BACKUP if steady and (commands == last.commands).all() else UNPROVED, commands

    def acting_ahead(self, guard: Guard, observation: Observation) -> Known:
        """Add the shield's own commands to the plant's inputs over the next period."""
        ahead, count, period = observation.ahead, len(guard.commands), self._config.period
        if observation.timing.drifts:  # the next cycle may come early
            return ahead._replace(unsure=np.arange(len(ahead.box)) < count, any_unsure=True)
        begins, new = observation.answer + self._delays, self._box(guard.commands)
        box = ahead.box.copy()
        box[:count] = np.where(begins[:, :1] < period, hull(box[:count], new), box[:count])
        box[:count] = np.where(begins[:, 1:] > 0, box[:count], new)
        earlier = Span(
            observation.tick - nanoseconds(period + self._delays.max()), observation.tick
        )
        unsure = observation.past.inputs(earlier, delayed=False).unsure
        unsure[:count] &= begins[:, 1] > 0
        return Known(box, unsure, bool(unsure.any()), ahead.span)

    def warm_up(self, estimate: Estimate, observation: Observation, missed: Missed) -> None:
        """Reach each kernel."""
        observation.past.latest(0, 1)
        timing, commands = Timing((1.5 * self._config.period,) * 2), self.start.commands
        start = Start(
            estimate, observation, missed, timing, self._box(commands), self._box(commands)
        )
        self._rollout.run(start, np.zeros(len(self._rules.checked.names), np.int64), 1, INF)
