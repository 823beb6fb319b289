"""Proves the constraints now, at the next cycle, and for as long after that as it can."""

import math
import time

from nnmon_ros.config import Config
from nnmon_ros.monitor.command.forecast import Forecast, Outlook
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.proof.constraints import VERDICTS, rules_of, verdicts_of
from nnmon_ros.monitor.proof.rollout import Rollout
from nnmon_ros.monitor.report import Verdict
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import INF, point_box


class Prover:
    """Gives each constraint's verdict."""

    def __init__(
        self, config: Config, estimator: ZonotopeFilter, forecast: Forecast | None
    ) -> None:
        self._config, self._layout, self._rules = config, config.plant.layout, rules_of(config)
        self._steps = math.floor(config.horizon / config.period + 1e-9)
        self.rollout = None
        if (
            config.mode == "tight"
            and self._layout.states
            and config.constraints.names
            and self._steps
        ):
            self.rollout = Rollout(config, estimator, self._rules, forecast)

    def prove(
        self, outlook: Outlook, ahead: Estimate, missed: Missed, doubt: bool, deadline: float
    ) -> tuple[dict[str, Verdict], bool]:
        """Return the verdicts, and whether the deadline cut the look-ahead short."""
        layout, estimate, observation = self._layout, outlook.estimate, outlook.observation
        variables = observation.variables.copy()
        variables[layout.x] = estimate.box
        variables[layout.u] = point_box(observation.values[len(layout.outputs) :])
        now = verdicts_of(self._rules, variables, estimate.zonotope, estimate.outputs).tolist()
        variables[layout.x], variables[layout.u] = ahead.box, (-INF, INF)
        then = verdicts_of(self._rules, variables, ahead.zonotope, ahead.outputs).tolist()
        # For how many periods each is proved; -1 if not even now.
        proved = [-1 if a < 1 else int(b == 1) for (a, _), (b, _) in zip(now, then, strict=True)]
        cut = False
        if self.rollout and observation.active and not (doubt or observation.absences.silent):
            coming = self.rollout.verdicts(outlook, ahead, missed)
            for step in range(1, self._steps + 1):
                if max(proved) < step - 1 or (cut := time.monotonic() > deadline):
                    break
                for k, (verdict, _) in enumerate(next(coming).tolist()):
                    proved[k] += verdict == 1.0 and proved[k] == step - 1
        period = 0.0 if doubt else self._config.period
        return {
            name: Verdict(VERDICTS[a], VERDICTS[b], margin, round(max(steps, 0) * period, 9))
            for name, (a, margin), (b, _), steps in zip(
                self._config.constraints.names, now, then, proved, strict=True
            )
        }, cut
