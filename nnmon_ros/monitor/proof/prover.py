"""Proves the constraints now, at the next cycle, and for as long after that as it can."""

import math
from collections.abc import Mapping

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.alarm import SAFE, UNKNOWN, UNSAFE
from nnmon_ros.monitor.command.drive import Drive
from nnmon_ros.monitor.command.forecast import Outlook
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.inputs.sample import Span, nanoseconds
from nnmon_ros.monitor.inputs.timing import Timing
from nnmon_ros.monitor.proof.kernels.rules import verdicts_at
from nnmon_ros.monitor.proof.retrospect import Pasts
from nnmon_ros.monitor.proof.rollout import Rollout, Start, rules_of
from nnmon_ros.monitor.report import Verdict
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import INF, Array, Indices, unbounded_box

VERDICTS = {1.0: SAFE, 0.0: UNKNOWN, -1.0: UNSAFE}


class Prover:
    """Gives each constraint's verdict."""

    def __init__(self, config: Config, zonotopes: ZonotopeFilter, drive: Drive) -> None:
        self._config, self._layout, self._drive = config, config.plant.layout, drive
        self._rules, controller = rules_of(config, config.constraints), config.controller
        self._periods = math.floor(config.horizon / config.period + 1e-9)
        if (
            config.mode == "paper"
            or config.shielded
            or not (self._layout.states and config.constraints.names)
        ):
            self._periods = 0
        self._unissued = np.full(len(config.commands), math.nan)
        self._policy = controller if controller and controller.carried else None
        if self._periods:
            self._unguided = self._guided = Rollout(config, zonotopes, self._rules, None)
            if self._policy:
                self._guided = Rollout(config, zonotopes, self._rules, self._policy)

    def prove(
        self,
        outlook: Outlook,
        ahead: Estimate,
        missed: Missed,
        doubt: bool,
        deadline: float,
        pasts: Pasts | None = None,
    ) -> tuple[dict[str, Verdict], bool]:
        """Return the verdicts, and whether the deadline cut the look-ahead short."""
        layout, estimate, observation = self._layout, outlook.estimate, outlook.observation
        variables = later = observation.variables
        if pasts:
            variables, later = variables.copy(), later.copy()
            variables[layout.past], later[layout.past] = pasts.now, pasts.ahead
        commands = observation.values[len(layout.outputs) :]
        now = verdicts_at(self._rules, variables, estimate[:3], commands).tolist()
        then = verdicts_at(self._rules, later, ahead[:3], self._unissued).tolist()
        # For how many periods each is proved; -1 if not even now.
        proved = [-1 if a < 1 else int(b == 1) for (a, _), (b, _) in zip(now, then, strict=True)]
        cut = False
        if self._periods and observation.active and not (doubt or observation.absences.silent):
            proved = [min(steps, 0) for steps in proved] if observation.timing.drifts else proved
            if max(proved) >= 0:
                known = np.array(proved)
                known, cut = self.look_ahead(outlook, missed, known, self._periods, deadline)
                proved = known.tolist()
        period = 0.0 if doubt else self._config.period
        return {
            name: Verdict(VERDICTS[a], VERDICTS[b], margin, round(max(steps, 0) * period, 9))
            for name, (a, margin), (b, _), steps in zip(
                self._config.constraints.names, now, then, proved, strict=True
            )
        }, cut

    def under_shield(
        self, safety: Mapping[str, Verdict], proved_for: float, doubt: bool
    ) -> dict[str, Verdict]:
        """An enforcing shield replaces the policy where it must, so its proof is the look-ahead."""
        seconds = 0.0 if doubt else round(min(proved_for, self._config.horizon), 9)
        return {
            name: verdict._replace(safe_for=max(verdict.safe_for, seconds))
            if verdict.now == SAFE
            else verdict
            for name, verdict in safety.items()
        }

    def look_ahead(
        self, outlook: Outlook, missed: Missed, known: Indices, periods: int, deadline: float
    ) -> tuple[Indices, bool]:
        """Count on for how many periods each constraint is proved under a healthy controller."""
        observation, timing = outlook.observation, outlook.observation.timing
        guided, commands = self._policy and timing.relayed and timing.learned, None
        # If no command has ever come, the loop starts with the one that this cycle's state gives.
        if timing.has_commands or not guided or timing.phase != (0.0, 0.0):
            commands = self._commands(outlook, missed)
        raw = unbounded_box(len(outlook.raw)) if commands is None else outlook.raw
        start = Start(outlook.estimate, observation, missed, timing, commands, raw)
        outcome = (self._guided if guided else self._unguided).run(start, known, periods, deadline)
        return outcome.proved, outcome.cut

    def _commands(self, outlook: Outlook, missed: Missed) -> Array:
        """Enclose this cycle's slot of commands."""
        observation, period, count = outlook.observation, self._config.period, len(outlook.raw)
        (first, last), tick, past = observation.timing.phase, observation.tick, observation.past
        start = anchor = tick + nanoseconds(min(first, 0.0))
        if observation.timing.steady:
            start = tick + nanoseconds(max(last, 0.0))
            if past.has_commands_since(anchor):
                return past.inputs(Span.closed(start, 0.0, 0.0), delayed=False).box[:count]
        known = past.inputs(Span(start, anchor + nanoseconds(period)), delayed=False)
        return self._drive.coming(missed, known, outlook, period)[:count]

    def warm_up(self, outlook: Outlook, missed: Missed) -> None:
        """Reach each kernel."""
        if self._periods:
            known = np.zeros(len(self._config.constraints.names), np.int64)
            start = Start(
                outlook.estimate,
                outlook.observation,
                missed,
                Timing((1.5 * self._config.period,) * 2),
                None,
                outlook.raw,
            )
            self._guided.run(start, known, 1, INF)
