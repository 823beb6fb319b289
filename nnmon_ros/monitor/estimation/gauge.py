"""Measures how far off each sensor is, against the estimates that can tell."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.sensors import readings_of
from nnmon_ros.monitor.estimation import offsets as ledger
from nnmon_ros.monitor.estimation.estimator import Finding
from nnmon_ros.monitor.estimation.hypotheses import as_seen
from nnmon_ros.monitor.estimation.offsets import Offsets
from nnmon_ros.monitor.estimation.rivals import Rivals
from nnmon_ros.observer.estimate import Estimate, Readings
from nnmon_ros.observer.sensing import Sensing
from nnmon_ros.sets.interval import INF, Array, Flags, Interval, hull, unbounded_box


class View(NamedTuple):
    """A cycle's readings, and the boxes around h(x) that they are compared with."""

    readings: Readings
    failed: Flags  # the outputs that the no-fault hypothesis has refused
    predicted: Array | None  # by that hypothesis, if a test has failed
    unused: Array  # each row by the rivals that do not use that output
    by_none: Flags  # the outputs that no rival uses


class Gauge:
    """Keeps the offsets up to date."""

    def __init__(self, config: Config, sensing: Sensing) -> None:
        self._sensors, self._sensing = config.sensors, sensing
        self._may_glitch = np.array([bool(output.outliers) for output in config.outputs])

    def expected(self, prior: Estimate, readings: Readings) -> Array:
        """Enclose a cycle's readings, noise included."""
        return readings_of(self._sensing.predicted(prior, readings)[0], self._sensors.noise)

    def view(self, rivals: Rivals, readings: Readings, finding: Finding) -> View:
        """Find what the no-fault hypothesis and the rivals say of a cycle's readings."""
        assert finding.prior is not None
        predicted = self._sensing.predicted(finding.prior, readings)[0] if finding.fault else None
        count = len(finding.failed)
        if not (rivals.alive and rivals.current):
            nothing = unbounded_box(count), np.zeros(count, np.bool_)
            return View(readings, finding.failed, predicted, *nothing)
        unused, by_none = np.tile((INF, -INF), (count, 1)), np.ones(count, np.bool_)
        for culprit, (hypothesis, _), _ in rivals.alive:
            by_none &= culprit.outputs
            if hypothesis and culprit.outputs.any():
                own = self._sensing.predicted(hypothesis.estimate, as_seen(readings, culprit))[0]
                unused[culprit.outputs] = hull(unused, own)[culprit.outputs]
        unused[unused[:, 0] > unused[:, 1]] = -INF, INF
        return View(readings, finding.failed, predicted, unused, by_none)

    def visibly_off(self, view: View) -> Flags:
        """Return the outputs whose reading is impossible under every rival."""
        flags: Flags = view.by_none & ~self._may_glitch
        for k in np.flatnonzero(flags).tolist():
            flags[k] = ledger.least(self._difference(view.readings, view.unused, k)) > 0
        return flags

    def streaks(self, before: Mapping[int, int], view: View, small: Array) -> dict[int, int]:
        """Count the samples in a row that are over `small` off, if that sensor is the culprit."""
        streaks = {}
        for k in np.flatnonzero(np.isfinite(view.unused).all(axis=1)).tolist():
            if np.isinf(view.readings.truths[k]).any():
                streaks[k] = before.get(k, 0)
            elif ledger.least(self._difference(view.readings, view.unused, k)) > small[k]:
                streaks[k] = before.get(k, 0) + 1
        return streaks

    def offsets(
        self, before: Offsets, view: View, small: Array, gradual: bool, crept: Collection[int]
    ) -> Offsets:
        """Follow the lasting offsets, and add the jumps above `small` and those that `crept` in."""
        offsets, lasting = dict(before), ledger.lasting(before)
        shifted = ledger.shifted(view.readings, before)
        watched = ~(self._may_glitch | np.isinf(view.unused).any(axis=1))
        for k in np.flatnonzero(view.failed | watched).tolist():
            jump, seen = None, self._difference(view.readings, view.unused, k)
            if view.failed[k] and view.predicted is not None:
                jump = self._difference(shifted, view.predicted, k)
            if k in lasting:
                wraps = self._sensors.wraps[k]
                offsets[k] = ledger.followed(before[k], jump, seen, wraps, view.by_none[k])
            elif jump and (new := ledger.begun(jump, small[k], gradual)):
                offsets[k] = new
            elif k in crept and ledger.least(seen):
                offsets[k] = ledger.crept(seen)
        return offsets

    def _difference(self, readings: Readings, predicted: Array, k: int) -> Interval:
        signed = self._sensing.signed(readings.truths, predicted)
        return ledger.difference(signed[k], predicted[k], self._sensors.wraps[k])
