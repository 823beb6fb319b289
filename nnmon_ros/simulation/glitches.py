"""What healthy sensors are declared to do: outliers, and quaternions of either sign."""

from collections import deque

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.sets.interval import Array

_SIZES = -0.3, 2.0  # of an outlier, as powers of ten of the noise's width
_FLIPS = 0.1  # the share of samples at which a quaternion changes sign


class Glitches:
    """Spoils about half as many samples as each budget allows, alone and in bursts."""

    def __init__(self, config: Config, seed: int) -> None:
        self._config, self._random = config, np.random.default_rng([seed, 3])
        quaternions = {rows.start: rows for rows in config.sensors.quaternions}
        self._signs = dict.fromkeys(quaternions, 1.0)
        # Each sensor's rows, its budget, and the numbers of its recent outliers.
        self._sensors = [
            (quaternions.get(k, slice(k, k + 1)), output.outliers, deque[int]())
            for k, output in enumerate(config.outputs)
            if output.outliers and (k in quaternions or not output.quaternion)
        ]
        self._count = 0

    def spoil(self, readings: Array) -> Array:
        """Return the next samples as they are published."""
        random, readings = self._random, readings.copy()
        self._count += 1
        for rows, (allowed, among), recent in self._sensors:
            if recent and self._count - recent[0] >= among:
                recent.popleft()
            in_burst = bool(recent) and recent[-1] == self._count - 1
            chance = 0.5 if in_burst else 0.4 * allowed / among
            if len(recent) < allowed and random.random() < chance:
                recent.append(self._count)
                readings[rows] += self._errors(rows, readings[rows])
        for first in self._signs:
            self._signs[first] *= -1.0 if random.random() < _FLIPS else 1.0
            readings[first : first + 4] *= self._signs[first]
        return readings

    def _errors(self, rows: slice, values: Array) -> Array:
        low, high, least, most = self._config.sensors.noise[rows].T
        width = high - low + (most - least) * np.abs(values)
        sizes = 10 ** self._random.uniform(*_SIZES, len(values))
        errors: Array = self._random.choice([-1.0, 1.0], len(values)) * sizes * width
        return errors
