"""`observer.mode: paper`."""

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError
from nnmon_ros.monitor.tracker import Evidence, Finding, pole_message
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.interval import observe_step
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import VAST, Array, hull, narrowed

_FAULT = "a test has failed, and the paper's observer cannot tell which sample to distrust"
_BOUNDED = 1e6


class PaperTracker:
    """The interval observer. It needs a bounded start, so the filter finds one after a restart."""

    suspects: tuple[str, ...] = ()

    def __init__(self, config: Config) -> None:
        if config.gain is None:
            raise InputError("`observer.mode: paper` needs `observer.gain`; run `nnmon design`")
        for name, ends in zip(config.plant.layout.states, config.initial, strict=True):
            if np.abs(ends).max() >= VAST:
                raise InputError(f"`observer.mode: paper` needs a bounded `state.{name}.initial`")
        self._plant, self._gain, self._initial = config.plant, config.gain, config.initial
        self._filter = ZonotopeFilter(config)
        self.start(config.initial)

    def start(self, box: Array) -> None:
        """See `Tracker`."""
        self.lost = ""
        self._box = box
        self._estimate: Estimate | None = None
        self._filtering = 0 if box is self._initial else 3 * len(box)

    def update(self, evidence: Evidence) -> Finding:
        """Test the readings against last cycle's prediction, which is also the state."""
        readings = evidence.readings
        if self._estimate is None:
            prior = self._filter.start(self._box, readings.inputs)
        else:
            inputs, driven, prior = self._predicted
            if evidence.duration != self._plant.period or not np.array_equal(
                inputs, evidence.inputs
            ):
                prior = self._step(self._estimate, hull(driven, evidence.inputs), evidence.duration)
        if self._filter.sensing.has_references:
            prior = prior._replace(outputs=self._filter.sensing.at(prior, readings.inputs, 0, 0)[0])
        if evidence.resets is not None:
            prior = self._filter.forget(prior, evidence.resets, readings.inputs)
            self._filtering = 3 * len(prior.box)
        if self._filtering:
            self._estimate, failed, consistent = self._filter.correct(prior, readings)
            narrow = np.diff(self._estimate.box).max() < _BOUNDED
            self._filtering = self._filtering - 1 if narrow or self._filtering > 1 else 1
        else:
            matrix, _, strips, failed = self._filter.sensing.strips(prior, readings)
            self._estimate, consistent = prior._replace(strips=(matrix, strips)), not failed.any()
        if not consistent:
            self.blame()
        return Finding(self._estimate, failed, not consistent)

    def revise(self, evidence: Evidence) -> None:
        """The bounds that drove the observer cover a command that was lost or late."""

    def blame(self) -> None:
        """See `Tracker`."""
        self.lost = self.lost or _FAULT

    def predict(self, inputs: Array, worst_inputs: Array, bounds: Array | None) -> Estimate:
        """Run the observer, driven by the commands' bounds and not by the commands."""
        assert self._estimate is not None
        driven = inputs.copy()
        if bounds is not None:
            driven[: len(bounds)] = bounds
        ahead = self._step(self._estimate, driven, self._plant.period)
        self._predicted = inputs, driven, ahead
        self.lost = self.lost or pole_message(ahead)
        if not self._filtering and np.abs(ahead.box).max() >= VAST:
            self.lost = self.lost or "the intervals have diverged"
        return ahead

    def _step(self, estimate: Estimate, inputs: Array, duration: float) -> Estimate:
        if self._filtering or estimate.strips is None:
            return self._filter.predict(estimate, inputs, duration)
        box = np.concatenate((estimate.box, inputs))
        step = self._plant.paper_step(box, duration)
        after = narrowed(self._plant.ranges, observe_step(step, *estimate.strips, self._gain, box))
        return self._filter.start(after, inputs)._replace(
            changes=self._filter.sensing.changes(estimate, box, step, after),
            since_reset=None if estimate.since_reset is None else estimate.since_reset + duration,
            pole=self._plant.pole(step),
        )
