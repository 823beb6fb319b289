"""From a failed test to the recovery: who can be the culprit, and when that is over."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.model.sensors import readings_of
from nnmon_ros.monitor.estimation import offsets as ledger
from nnmon_ros.monitor.estimation.culprits import INITIAL, Culprit, culprits, nobody, public_name
from nnmon_ros.monitor.estimation.estimator import Charge, Evidence, Examiner, Finding, agreement
from nnmon_ros.monitor.estimation.hypotheses import Hypothesis, as_seen
from nnmon_ros.monitor.estimation.offsets import Offset, Offsets
from nnmon_ros.monitor.estimation.rivals import Race, Rival, Rivals, Track
from nnmon_ros.monitor.estimation.trail import Trail, evidence_of
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import INF, Array, Flags, hull, unbounded_box

_SETTLING = 4  # cycles that a filter may need to get sharp, and two more per state


class Case(NamedTuple):
    """What is known of a fault."""

    rivals: Rivals
    small: Array  # per output, the largest offset that may be absorbed
    offsets: Offsets
    blamed: tuple[str, ...] = ()  # the commands whose test has failed
    calm: float = INF  # seconds since a test has failed
    clean: bool = True  # whether a cycle since has passed tests that had their teeth back
    suspects: tuple[str, ...] = ()
    held: tuple[str, ...] = ()


class Inquiry:
    """Keeps a case up to date."""

    def __init__(
        self, config: Config, zonotopes: ZonotopeFilter, examiner: Examiner | None
    ) -> None:
        self._config, self._layout, self._sensing = config, config.plant.layout, zonotopes.sensing
        self.race, self._nobody = Race(config, zonotopes, examiner), nobody(config)
        # The controller itself has no name: it is known by the commands that fail.
        self._controller = replace(self._nobody, commands=~self._nobody.commands)
        self._culprits = culprits(config) + [self._controller] * bool(config.commands)
        self._may_glitch = np.array([bool(output.outliers) for output in config.outputs])
        # A lasting fault of a sensor with a budget of outliers fails only every few samples.
        spacing = max(output.outliers[0] + 1 if output.outliers else 0 for output in config.outputs)
        self._spacing = (spacing + 0.5) * config.period

    def opened(self, evidence: Evidence, finding: Finding, charge: Charge) -> Case:
        """Return the case for a first failed test."""
        expected = charge.expected
        if expected is None:
            assert finding.prior is not None
            truths = self._sensing.predicted(finding.prior, evidence.readings)[0]
            expected = readings_of(truths, self._config.sensors.noise)
        widths = np.nan_to_num(expected[:, 1] - expected[:, 0], posinf=0.0)
        return Case(Rivals(), ledger.SMALL * widths, {})

    def advanced(
        self,
        case: Case,
        trail: Trail,
        fresh: bool,
        evidence: Evidence,
        finding: Finding,
        charge: Charge,
    ) -> tuple[Case, Finding, bool]:
        """Take in a cycle. `fresh` says that the trail begins with `initial`.

        Returns the finding under all rivals, and whether all were contradicted.
        """
        accused, rivals = bool(charge.commands.any()), case.rivals.after(evidence)
        known = finding.failed.any() and not (finding.failed & ~self._open(case.offsets)).any()
        if case.clean and (accused or (finding.fault and not known)):
            rivals = rivals.joined_by(self._revived(case, trail, fresh), evidence_of(trail))
        rivals = self.race.run(rivals, charge.deadline)
        blamed = tuple(
            dict.fromkeys((*case.blamed, *self._names(self._layout.commands, charge.commands)))
        )
        assert finding.prior is not None
        predicted = (
            self._sensing.predicted(finding.prior, evidence.readings)[0] if finding.fault else None
        )
        unused, common = self._without_own(rivals, evidence)
        offsets = self._offsets(case, evidence, finding.failed, predicted, unused)
        if lost := not rivals.alive:
            rivals = self._afresh(case, offsets, evidence, finding)
        offsets = {
            k: o for k, o in offsets.items() if any(r.culprit.outputs[k] for r in rivals.alive)
        }
        visible = np.zeros_like(common)
        for k in np.flatnonzero(common & ~self._may_glitch).tolist():
            visible[k] = ledger.least(self._difference(evidence.readings.truths, unused, k)) > 0
        failed, predicted = (
            (visible, unused) if visible.any() and case.suspects else (finding.failed, predicted)
        )
        fault = finding.fault or lost or bool(failed.any())
        ended = any(
            o.ended and not (k in case.offsets and case.offsets[k].ended)
            for k, o in offsets.items()
        )
        calm = (
            0.0
            if fault or accused or ended
            else case.calm + agreement(evidence, self._config.period)
        )
        clean = calm > self._spacing and (
            case.clean or self._is_sharp(case, evidence, finding.prior)
        )
        case = Case(rivals, case.small, offsets, blamed, calm, clean)
        union = self.race.union(rivals, evidence.readings.inputs)
        return (
            self._named(case),
            finding._replace(estimate=union, failed=failed, fault=fault, predicted=predicted),
            lost,
        )

    def _is_sharp(self, case: Case, evidence: Evidence, prior: Estimate) -> bool:
        """A lasting fault passes the first tests after a restart from a wide hull."""
        truths = self._sensing.predicted(prior, evidence.readings)[0]
        widths = np.diff(readings_of(truths, self._config.sensors.noise))[:, 0]
        settling = case.calm < (_SETTLING + 2 * len(prior.box)) * self._config.period
        return not settling or bool(
            (widths <= case.small / 2)[~np.isinf(evidence.readings.truths[:, 0])].all()
        )

    def _names(self, signals: tuple[str, ...], chosen: Flags) -> list[str]:
        return [public_name(self._config, signals[k]) for k in np.flatnonzero(chosen)]

    def _open(self, offsets: Offsets) -> Flags:
        """Return the outputs whose fault has not been seen to end."""
        flags = self._nobody.outputs.copy()
        flags[[k for k, offset in offsets.items() if not offset.ended]] = True
        return flags

    def _named(self, case: Case) -> Case:
        alive, outputs = [rival.culprit for rival in case.rivals.alive], self._layout.outputs
        names = [name for culprit in alive for name in culprit.names]
        names += [public_name(self._config, outputs[k]) for k in case.offsets]
        names += case.blamed if any(culprit.commands.all() for culprit in alive) else ()
        held = self._names(outputs, self._open(case.offsets))
        return case._replace(suspects=tuple(dict.fromkeys(names)), held=tuple(dict.fromkeys(held)))

    def _revived(
        self, case: Case, trail: Trail, fresh: bool
    ) -> list[tuple[Culprit, Hypothesis | None]]:
        """Start the culprits that are not alive. None trusts a sensor that is proved off."""
        alive = [rival.culprit for rival in case.rivals.alive]
        proved = np.logical_and.reduce([self._open(case.offsets), *(c.outputs for c in alive)])
        running = {(c.names, c.commands.tobytes()) for c in alive}
        starts: list[tuple[Culprit, Hypothesis | None]] = [
            (culprit.distrusting(proved), trail[0].start)
            for culprit in self._culprits
            if (culprit.names, culprit.commands.tobytes()) not in running
        ]
        return starts + [(replace(self._nobody, names=(INITIAL,)), None)] * fresh

    def _without_own(self, rivals: Rivals, evidence: Evidence) -> tuple[Array, Flags]:
        """Enclose h(x) by the rivals that do not use that output, and say where none does."""
        count, alive = len(self._nobody.outputs), rivals.alive
        if not (alive and rivals.current):
            return unbounded_box(count), self._nobody.outputs
        result = np.tile((INF, -INF), (count, 1))
        for culprit, (hypothesis, _), _ in alive:
            if hypothesis and culprit.outputs.any():
                own = self._sensing.predicted(
                    hypothesis.estimate, as_seen(evidence.readings, culprit)
                )[0]
                result[culprit.outputs] = hull(result, own)[culprit.outputs]
        result[result[:, 0] > result[:, 1]] = -INF, INF
        return result, np.logical_and.reduce([rival.culprit.outputs for rival in alive])

    def _difference(self, truths: Array, predicted: Array, k: int) -> tuple[float, float]:
        signed = self._sensing.signed(truths, predicted)
        return ledger.difference(signed[k], predicted[k], self._config.sensors.wraps[k])

    def _offsets(
        self, case: Case, evidence: Evidence, failed: Flags, predicted: Array | None, unused: Array
    ) -> dict[int, Offset]:
        offsets, truths = dict(case.offsets), evidence.readings.truths
        moved = ledger.shifted(evidence.readings, offsets).truths
        for k in np.flatnonzero(failed | self._open(offsets)).tolist():
            jump = (
                self._difference(moved, predicted, k)
                if failed[k] and predicted is not None
                else None
            )
            if k in offsets and not offsets[k].ended:
                if jump or not self._may_glitch[k]:
                    seen = self._difference(truths, unused, k)
                    offsets[k] = ledger.followed(
                        offsets[k], jump, seen, self._config.sensors.wraps[k]
                    )
            elif jump and (offset := ledger.begun(jump, case.small[k], case.calm == 0)):
                offsets[k] = offset
        return offsets

    def _afresh(self, case: Case, offsets: Offsets, evidence: Evidence, finding: Finding) -> Rivals:
        """No single fault explains the data: start from the ranges, without the worst sensors."""
        outputs = self._layout.outputs
        distrusted = np.isin(np.arange(len(outputs)), list(offsets))
        names = (*case.suspects, *self._names(outputs, finding.failed))
        names = names or tuple(self._names(outputs, ~self._nobody.outputs))
        culprit = replace(self._controller, names=tuple(dict.fromkeys(names)), outputs=distrusted)
        return self.race.anew(culprit, evidence)

    def restarted(self, case: Case) -> Case:
        """Keep the suspects and offsets over a jump of time, and nothing of the state."""
        alive = (Rival(rival.culprit, Track(None, 0)) for rival in case.rivals.alive)
        return case._replace(rivals=Rivals(tuple(alive)))

    def settled(self, case: Case) -> Case | None:
        """Clear the suspects that waiting clears. None if that is all of them.

        A rival goes on without its name: if it was right, only its estimate holds the truth.
        """
        still = self._open(case.offsets)
        if not still.any():
            return None
        for culprit in self._culprits:
            still = still | culprit.outputs if (culprit.outputs & still).any() else still
        alive = []
        for rival in case.rivals.alive:
            names = tuple(name for name in rival.culprit.names if name == INITIAL)
            culprit = replace(self._nobody, names=names, outputs=rival.culprit.outputs & still)
            alive.append(rival._replace(culprit=culprit))
        offsets = {k: offset for k, offset in case.offsets.items() if not offset.ended}
        return self._named(
            Case(Rivals(tuple(alive), case.rivals.backlog), case.small, offsets, (), case.calm)
        )


def doubt_of(case: Case) -> Culprit:
    """Return all that any rival distrusts."""
    return functools.reduce(Culprit.__add__, (rival.culprit for rival in case.rivals.alive))
