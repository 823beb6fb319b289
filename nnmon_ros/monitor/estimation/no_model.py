"""The estimator of a configuration without states."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.estimation.culprits import Culprit, public_name
from nnmon_ros.monitor.estimation.estimator import (
    Charge,
    Estimator,
    Evidence,
    Examiner,
    Finding,
    agreement,
)
from nnmon_ros.observer.estimate import Estimate
from nnmon_ros.sets.interval import Array, unbounded_box


class Blamed(NamedTuple):
    """What is carried from cycle to cycle without a model."""

    suspects: tuple[str, ...] = ()
    calm: float = 0.0  # seconds since the last failed test
    lost: str = ""
    doubt: Culprit | None = None
    held: tuple[str, ...] = ()


class NoModel(Estimator[Blamed]):
    """All that is known is each reading, so only the command test can fail."""

    def __init__(self, config: Config, examiner: Examiner | None) -> None:
        self._config, self._examiner, outputs = config, examiner, len(config.outputs)
        self._blank = Estimate(np.empty((0, 2)), np.empty((0, 1)), unbounded_box(outputs))
        self._passed = np.zeros(outputs, np.bool_)

    def start(self, box: Array, before: Blamed | None = None) -> Blamed:
        """There is nothing to know."""
        return before or Blamed()

    def correct(self, known: Blamed, evidence: Evidence) -> tuple[Blamed, Finding]:
        """Believe the readings."""
        estimate = Estimate(*self._blank[:2], evidence.readings.truths)
        return known, Finding(estimate, self._passed, False)

    def isolate(
        self, known: Blamed, evidence: Evidence, finding: Finding, charge: Charge
    ) -> tuple[Blamed, Finding]:
        """Blame the failed commands, and each sensor that may have misled the controller."""
        config, layout = self._config, self._config.plant.layout
        if charge.commands.any():
            names = list(compress(layout.commands, charge.commands))
            for question in evidence.questions:
                assert self._examiner is not None
                names += compress(layout.outputs, self._examiner.unvouched(question))
            names = [*known.suspects, *(public_name(config, name) for name in names)]
            return Blamed(tuple(dict.fromkeys(names))), finding
        if known.suspects:
            calm = known.calm + agreement(evidence, config.period)
            known = Blamed(known.suspects, calm) if calm < config.recovery else Blamed()
        return known, finding

    def predict(
        self, known: Blamed, inputs: Array, worst_inputs: Array, bounds: Array | None
    ) -> tuple[Blamed, Estimate]:
        """Anything can come next."""
        return known, self._blank
