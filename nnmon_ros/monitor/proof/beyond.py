"""What readings beyond a sensor's range do to the constraints' verdicts."""

from collections.abc import Mapping
from itertools import compress

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.alarm import UNKNOWN, UNSAFE
from nnmon_ros.monitor.inputs.extremes import with_extremes
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.proof.kernels.rules import verdicts_of
from nnmon_ros.monitor.proof.prover import VERDICTS
from nnmon_ros.monitor.proof.rollout import rules_of
from nnmon_ros.monitor.report import Verdict
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.sets.interval import INF, VAST, point_box

_NO_ZONOTOPE = np.zeros((0, 0))


class Beyond:
    """Judges a constraint on such a reading at that reading. With −inf it is never `safe`."""

    def __init__(self, config: Config) -> None:
        self._config, self._rules = config, rules_of(config, config.constraints)
        layout, rows = config.plant.layout, config.constraints.rows.direct.depends
        uses = rows[0::3] | rows[1::3] | rows[2::3]
        # A row per constraint, and a column per output.
        self._reads = uses[:, layout.y]
        self._concerns = self._reads | (
            uses[:, layout.x] @ config.plant.outputs.whole.depends[:, layout.x].T
        )

    def amend(
        self, safety: Mapping[str, Verdict], observation: Observation, estimate: Estimate
    ) -> tuple[dict[str, Verdict], tuple[str, ...]]:
        """Return the verdicts, and the outputs that read −inf and concern a constraint."""
        layout, extremes = self._config.plant.layout, observation.extremes
        assert extremes is not None
        variables = observation.variables.copy()
        variables[layout.x] = estimate.box
        variables[layout.u] = point_box(observation.values[len(layout.outputs) :])
        truths = with_extremes(estimate.outputs, extremes)
        literal = verdicts_of(self._rules, variables, _NO_ZONOTOPE, truths).tolist()
        amended, close = dict(safety), self._concerns & (extremes < 0)
        for k, (name, verdict) in enumerate(safety.items()):
            now = VERDICTS[literal[k][0]]
            if close[k].any():
                now = UNSAFE if UNSAFE in (now, verdict.now) else UNKNOWN
                amended[name] = Verdict(
                    now, UNSAFE if verdict.next == UNSAFE else UNKNOWN, -INF, 0.0
                )
            elif not layout.states and extremes[self._reads[k]].any() and now != UNKNOWN:
                margin = literal[k][1] if literal[k][1] < VAST else INF
                amended[name] = verdict._replace(now=now, margin=margin)
        return amended, tuple(compress(layout.outputs, map(any, close.T)))
