"""From a failed test to the recovery: who can be the culprit, and when that is over."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.estimation.culprits import INITIAL, Culprit, culprits, nobody, public_name
from nnmon_ros.monitor.estimation.estimator import Charge, Evidence, Examiner, Finding, agreement
from nnmon_ros.monitor.estimation.gauge import Gauge
from nnmon_ros.monitor.estimation.hypotheses import Hypothesis
from nnmon_ros.monitor.estimation.offsets import SMALL, Offsets, lasting, unshifted
from nnmon_ros.monitor.estimation.rivals import Race, Rival, Rivals, Track
from nnmon_ros.monitor.estimation.trail import Trail, evidence_of
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.observer.zonotope_filter import ZonotopeFilter
from nnmon_ros.sets.interval import INF, Array, Flags

_SETTLING = 4  # cycles that a filter may need to get sharp, and two more per state


class Case(NamedTuple):
    """What is known of a fault."""

    rivals: Rivals
    small: Array  # per output, the largest offset that may be absorbed
    offsets: Offsets
    streaks: Mapping[int, int]  # see `Gauge.streaks`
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
        self._config, self._layout = config, config.plant.layout
        self._gauge = Gauge(config, zonotopes.sensing)
        self.race, self._nobody = Race(config, zonotopes, examiner), nobody(config)
        # The controller itself has no name: it is known by the commands that fail.
        self._controller = replace(self._nobody, commands=~self._nobody.commands)
        self._culprits = culprits(config) + [self._controller] * bool(config.commands)
        self._settling = _SETTLING + 2 * len(self._layout.states)
        # A lasting fault of a sensor with a budget of outliers fails only every few samples.
        spacing = max(output.outliers[0] + 1 if output.outliers else 0 for output in config.outputs)
        self._spacing = (spacing + 0.5) * config.period

    def opened(self, evidence: Evidence, finding: Finding, charge: Charge) -> Case:
        """Return the case for a first failed test."""
        assert finding.prior is not None
        expected = charge.expected
        if expected is None:
            expected = self._gauge.expected(finding.prior, evidence.readings)
        return Case(Rivals(), SMALL * np.nan_to_num(np.diff(expected)[:, 0], posinf=0.0), {}, {})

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
        if case.clean and (accused or self._is_news(case, finding)):
            rivals = rivals.joined_by(self._revived(case, trail, fresh), evidence_of(trail))
        rivals = self.race.run(rivals, charge.deadline)

        view = self._gauge.view(rivals, evidence.readings, finding)
        streaks = self._gauge.streaks(case.streaks, view, case.small)
        # One sensor's glitch makes another look far off, but only until the filter has settled.
        crept = [k for k, samples in streaks.items() if samples >= self._settling]
        offsets = self._gauge.offsets(case.offsets, view, case.small, case.calm == 0, crept)
        if lost := not rivals.alive:
            rivals = self._afresh(case, offsets, evidence, finding)
        offsets = {k: offset for k, offset in offsets.items() if rivals.distrust(k)}

        # A sensor that stays visibly off keeps failing, although the no-fault hypothesis shifts it.
        failed, predicted = finding.failed, unshifted(view.predicted, case.offsets)
        if case.suspects and (visible := self._gauge.visibly_off(view)).any():
            failed, predicted = visible, view.unused
        fault = finding.fault or lost or bool(failed.any())
        union = self.race.union(rivals, evidence.readings.inputs)
        finding = finding._replace(estimate=union, failed=failed, fault=fault, predicted=predicted)

        ended = (lasting(case.offsets).keys() & offsets.keys()) - lasting(offsets).keys()
        blamed = dict.fromkeys((*case.blamed, *self._names(self._layout.commands, charge.commands)))
        case = case._replace(rivals=rivals, offsets=offsets, streaks=streaks, blamed=tuple(blamed))
        if fault or accused or ended:
            return self._named(case._replace(calm=0.0, clean=False)), finding, lost
        assert finding.prior is not None
        return self._named(self._calmer(case, evidence, finding.prior)), finding, lost

    def _is_news(self, case: Case, finding: Finding) -> bool:
        """Say whether a test has failed for another reason than a known offset's next jump.

        Once waiting has cleared the other suspects, that holds only of a sensor that is proved off:
        one of them may have been the culprit, and be back.
        """
        if not (finding.fault and finding.failed.any()):
            return finding.fault
        waited = case.calm >= self._config.recovery
        known = self._proved(case) if waited else self._open(case.offsets)
        return not known[finding.failed].all()

    def _proved(self, case: Case) -> Flags:
        """Return the outputs with a lasting offset that no rival trusts."""
        distrusted = (rival.culprit.outputs for rival in case.rivals.alive)
        return np.asarray(np.logical_and.reduce([self._open(case.offsets), *distrusted]))

    def _calmer(self, case: Case, evidence: Evidence, prior: Estimate) -> Case:
        """Count a cycle in which all tests have passed."""
        calm = case.calm + agreement(evidence, self._config.period)
        clean = calm > self._spacing and (case.clean or self._is_sharp(case, evidence, prior))
        return case._replace(calm=calm, clean=clean)

    def _is_sharp(self, case: Case, evidence: Evidence, prior: Estimate) -> bool:
        """A lasting fault passes the first tests after a restart from a wide hull."""
        if case.calm >= self._settling * self._config.period:
            return True
        widths = np.diff(self._gauge.expected(prior, evidence.readings))[:, 0]
        return bool((widths <= case.small / 2)[~np.isinf(evidence.readings.truths[:, 0])].all())

    def _names(self, signals: tuple[str, ...], chosen: Flags) -> list[str]:
        return [public_name(self._config, signals[k]) for k in np.flatnonzero(chosen)]

    def _open(self, offsets: Offsets) -> Flags:
        """Return the outputs whose fault has not been seen to end."""
        flags = self._nobody.outputs.copy()
        flags[list(lasting(offsets))] = True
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
        alive, proved = [rival.culprit for rival in case.rivals.alive], self._proved(case)
        running = {(c.names, c.commands.tobytes()) for c in alive}
        starts: list[tuple[Culprit, Hypothesis | None]] = [
            (culprit.distrusting(proved), trail[0].start)
            for culprit in self._culprits
            if (culprit.names, culprit.commands.tobytes()) not in running
        ]
        return starts + [(replace(self._nobody, names=(INITIAL,)), None)] * fresh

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
        rivals = case.rivals._replace(alive=tuple(alive))
        return self._named(case._replace(rivals=rivals, offsets=lasting(case.offsets), blamed=()))


def doubt_of(case: Case) -> Culprit:
    """Return all that any rival distrusts."""
    return functools.reduce(Culprit.__add__, (rival.culprit for rival in case.rivals.alive))
