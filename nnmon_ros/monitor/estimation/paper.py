"""`observer.mode: paper`."""

from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError
from nnmon_ros.monitor.estimation.estimator import (
    Charge,
    Estimator,
    Evidence,
    Finding,
    pole_message,
)
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.interval import observe_step
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import VAST, Array, hull, narrowed

_FAULT = "a test has failed, and the paper's observer cannot tell which sample to distrust"
_BOUNDED = 1e6


class Observed(NamedTuple):
    """The interval observer's part of the belief."""

    start: Array
    filtering: int  # cycles for which the filter still stands in
    estimate: Estimate | None = None
    predicted: tuple[Array, Array, Estimate] | None = None  # from the inputs, as they drove it
    lost: str = ""
    suspects: tuple[str, ...] = ()
    doubt: None = None
    held: tuple[str, ...] = ()


class PaperObserver(Estimator[Observed]):
    """The interval observer. It needs a bounded start, so the filter finds one after a restart.

    It revises nothing: the bounds that drive it cover a command that was lost or late.
    """

    def __init__(self, config: Config, estimator: ZonotopeFilter) -> None:
        if config.gain is None:
            raise InputError("`observer.mode: paper` needs `observer.gain`; run `nnmon design`")
        for name, ends in zip(config.plant.layout.states, config.initial, strict=True):
            if np.abs(ends).max() >= VAST:
                raise InputError(f"`observer.mode: paper` needs a bounded `state.{name}.initial`")
        self._plant, self._gain, self._initial = config.plant, config.gain, config.initial
        self._filter = estimator

    def start(self, box: Array, before: Observed | None = None) -> Observed:
        """See `Estimator`."""
        lost = _FAULT if before and before.lost == _FAULT else ""
        return Observed(box, 0 if box is self._initial else 3 * len(box), lost=lost)

    def correct(self, known: Observed, evidence: Evidence) -> tuple[Observed, Finding]:
        """Test the readings against last cycle's prediction, which is also the state."""
        readings, filtering = evidence.readings, known.filtering
        if known.predicted is None:
            prior = self._filter.start(known.start, readings.inputs)
        else:
            inputs, driven, prior = known.predicted
            same = np.array_equal(inputs, evidence.inputs)
            if evidence.duration != self._plant.period or not same:
                prior = self._step(known, hull(driven, evidence.inputs), evidence.duration)
        if self._filter.sensing.has_references:
            prior = prior._replace(outputs=self._filter.sensing.at(prior, readings.inputs, 0, 0)[0])
        if evidence.resets is not None:
            prior = self._filter.forget(prior, evidence.resets, readings.inputs)
            filtering = 3 * len(prior.box)
        if filtering:
            estimate, failed, consistent = self._filter.correct(prior, readings)[:3]
            narrow = np.diff(estimate.box).max() < _BOUNDED
            filtering = filtering - 1 if narrow or filtering > 1 else 1
        else:
            matrix, _, strips, failed = self._filter.sensing.strips(prior, readings)
            estimate, consistent = prior._replace(strips=(matrix, strips)), not failed.any()
        predicted = None if consistent else self._filter.sensing.predicted(prior, readings)[0]
        finding = Finding(estimate, failed, not consistent, prior, predicted=predicted)
        return Observed(known.start, filtering, estimate, None, known.lost), finding

    def isolate(
        self, known: Observed, evidence: Evidence, finding: Finding, charge: Charge
    ) -> tuple[Observed, Finding]:
        """It cannot."""
        if finding.fault or charge.commands.any():
            known = known._replace(lost=_FAULT)
        return known, finding

    def predict(
        self, known: Observed, inputs: Array, worst_inputs: Array, bounds: Array | None
    ) -> tuple[Observed, Estimate]:
        """Run the observer, driven by the commands' bounds and not by the commands."""
        driven = inputs.copy()
        if bounds is not None:
            driven[: len(bounds)] = bounds
        ahead = self._step(known, driven, self._plant.period)
        lost = known.lost or pole_message(ahead)
        if not known.filtering and np.abs(ahead.box).max() >= VAST:
            lost = lost or "the intervals have diverged"
        return known._replace(predicted=(inputs, driven, ahead), lost=lost), ahead

    def _step(self, known: Observed, inputs: Array, duration: float) -> Estimate:
        estimate = known.estimate
        assert estimate is not None
        if known.filtering or estimate.strips is None:
            return self._filter.predict(estimate, inputs, duration)
        box = np.concatenate((estimate.box, inputs))
        step = self._plant.paper_step(box, duration)
        after = narrowed(self._plant.ranges, observe_step(step, *estimate.strips, self._gain, box))
        return self._filter.start(after, inputs)._replace(
            changes=self._filter.sensing.changes(estimate, box, step, after),
            since_reset=None if estimate.since_reset is None else estimate.since_reset + duration,
            pole=self._plant.pole(step),
        )
