"""What drove the plant: follows each command to the actuator, through delays and losses."""

from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.command.forecast import Forecast, Outlook
from nnmon_ros.monitor.command.missed import Missed
from nnmon_ros.monitor.estimation.estimator import Evidence
from nnmon_ros.monitor.inputs.observation import Observation
from nnmon_ros.monitor.inputs.past import Known, Past
from nnmon_ros.monitor.inputs.sample import Span
from nnmon_ros.observer.estimate import Moment, Readings
from nnmon_ros.sets.interval import Array, covers, hull


class Driven(NamedTuple):
    """The last step, kept until the next cycle has shown whether it lacked a command."""

    span: Span
    evidence: Evidence
    outlook: Outlook | None  # at its start; None if no healthy controller drove


class Drive:
    """Turns observations into an estimator's evidence."""

    def __init__(self, config: Config, forecast: Forecast | None) -> None:
        self._config, self._layout, self._forecast = config, config.plant.layout, forecast
        self._healthy = np.array(
            [c.name == d for c, d in zip(config.commands, config.drivers, strict=True)]
        )[:, None]
        self._delayed = bool(self._layout.states and config.sensors.delays.any())

    def evidence(
        self, missed: Missed, last: Driven | None, outlook: Outlook | None, observation: Observation
    ) -> tuple[Missed, Driven, Evidence | None]:
        """Return this cycle's step, and the last one's evidence again if it has to be wider."""
        step, past, duration = observation.step, observation.past, observation.duration
        inputs, worst, revised = step.box, step.box, None
        if duration and self._layout.states:
            timed, layout = self._config.timed, self._layout
            seen = outlook and outlook.observation.variables[layout.r]
            if timed and seen is not None and not covers(seen, step.box[layout.given]):
                outlook = None  # it has not seen the new references
            issued = past.inputs(step.span, delayed=False) if missed.delay else step
            # A gap shows only now, and the lost command may have begun before the last cycle.
            again = timed and (issued.any_unsure or observation.amended)
            last = last if again and last and last.evidence.duration else None
            if last:
                earlier = past.inputs(last.span, delayed=False)
                missed = self._noted(missed, earlier, last.evidence.duration, last.outlook, past)
            missed = self._noted(missed, issued, duration, outlook, past)
            revised = self._revised(missed, last, past) if last else None
            inputs = missed.filled(step)
            worst = missed.at_worst(step, inputs)
        moments = self._moments(missed, observation)
        readings = Readings(
            observation.truths,
            observation.now.box,
            moments,
            observation.serials,
            observation.firsts,
        )
        evidence = Evidence(
            duration, inputs, worst, observation.resets, readings, not observation.absences.stale
        )
        return missed, Driven(step.span, evidence, outlook), revised

    def coming(self, missed: Missed, known: Known, outlook: Outlook | None, span: float) -> Array:
        """Add to what is known the commands that may be issued in `span` seconds after a cycle."""
        if not known.any_unsure:
            return known.box
        return missed.filled(known, self._unseen(missed, outlook, span))

    def _unseen(self, missed: Missed, outlook: Outlook | None, seconds: float) -> Array:
        if outlook is None or self._forecast is None or not self._healthy.any():
            return missed.limits
        return np.where(
            self._healthy, self._forecast.upcoming(outlook, missed, seconds), missed.limits
        )

    def _noted(
        self, missed: Missed, step: Known, seconds: float, outlook: Outlook | None, past: Past
    ) -> Missed:
        if not step.any_unsure:
            return missed
        return missed.with_loss(step, self._unseen(missed, outlook, seconds), past.depth)

    def _revised(self, missed: Missed, last: Driven, past: Past) -> Evidence | None:
        """Widen a step's evidence by what is known now; None if nothing is new."""
        old, step, moments = last.evidence, past.inputs(last.span), []
        inputs = hull(old.inputs, missed.filled(step))
        is_same = covers(old.inputs, inputs)
        for moment in old.readings.moments:
            acting = missed.filled(past.around(moment.earliest, moment.latest, last.span.end))
            is_same &= covers(moment.inputs, acting)
            moments.append(moment._replace(inputs=hull(moment.inputs, acting)))
        if is_same:
            return None
        return old._replace(
            inputs=inputs,
            worst_inputs=hull(old.worst_inputs, missed.at_worst(step, inputs)),
            readings=old.readings._replace(moments=tuple(moments)),
        )

    def _moments(self, missed: Missed, observation: Observation) -> tuple[Moment, ...]:
        offsets, delays = observation.offsets, self._config.sensors.delays
        if not (self._delayed or (offsets is not None and self._layout.states)):
            return ()
        windows = (0.0 if offsets is None else offsets[: len(delays), None]) - delays[:, ::-1]
        return tuple(
            Moment((windows == (a, b)).all(axis=1), a, b, missed.around(observation.past, a, b))
            for a, b in dict.fromkeys(map(tuple, windows.tolist()))
            if a or b
        )
