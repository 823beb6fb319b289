"""What the constraints remember: the values behind their `previous` and `history`."""

from typing import NamedTuple

from nnmon_ros.config import Config
from nnmon_ros.model.expressions.tape import spans
from nnmon_ros.model.steps import enclose
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.proof.kernels.rules import with_errors, with_readings
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.sets.interval import INF, Array, intersect, point_box, published


class Pasts(NamedTuple):
    """Boxes of the layout's `past`."""

    now: Array
    kept: Array  # for the next cycle
    ahead: Array  # for a proof about it, which holds the references and so cannot compare them


class Retrospect:
    """Moves the remembered values on, cycle by cycle."""

    def __init__(self, config: Config) -> None:
        self._config, self._layout = config, config.plant.layout
        self._turning = config.sensors.ambiguous & bool(self._layout.states)
        if update := config.constraints.update:
            self._of_references = update.direct.depends[:, self._layout.r].any(axis=1)

    def around(
        self, past: Array | None, observation: Observation, estimate: Estimate
    ) -> Pasts | None:
        """Enclose them in this cycle and the next, from what the last cycle left."""
        update, layout = self._config.constraints.update, self._layout
        if update is None:
            return None
        variables = observation.variables.copy()
        if past is not None and observation.duration < 1.5 * self._config.period:
            variables[layout.past] = past
        variables[layout.x] = estimate.box
        variables[layout.u] = point_box(observation.values[len(layout.outputs) :])
        readings = layout.y.start, estimate.outputs, self._config.sensors.noise, self._turning
        coming = spans(update.direct.tape, with_readings(variables, *readings))
        if len(estimate.zonotope):
            through = with_errors(variables, *readings)
            found = enclose(update.through_state.tape, through, estimate.zonotope)
            coming = intersect(coming, published(found))
        ahead = coming.copy()
        ahead[self._of_references] = -INF, INF
        return Pasts(variables[layout.past], coming, ahead)
