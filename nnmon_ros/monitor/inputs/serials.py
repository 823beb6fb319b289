"""Numbers the samples that a sensor has sent, with those that were lost or skipped."""

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.inputs.buffer import USED, Buffer, usual_gap
from nnmon_ros.sets.interval import Array, Indices


class Serials:
    """Messages have no numbers, so a gap counts as the samples that fit in it at the usual rate."""

    def __init__(self, config: Config, buffer: Buffer) -> None:
        self._buffer, self._numbers = buffer, np.zeros(len(config.outputs), np.int64)
        self._counted = [k for k, output in enumerate(config.outputs) if output.outliers]
        self._stamps: dict[int, int] = {}

    def after(self, values: Array) -> Indices | None:
        """Count a cycle's samples. None if no output has a budget of outliers."""
        if not self._counted:
            return None
        buffer = self._buffer
        for k in self._counted:
            if values[k] == values[k]:
                stamps = buffer.stamps[k]
                stamp = int(stamps[np.argmax(buffer.slots[k] == buffer.meta[k, USED])])
                last, self._stamps[k] = self._stamps.get(k, stamp), stamp
                received = np.count_nonzero((stamps > last) & (stamps <= stamp))
                self._numbers[k] += max(1, received, round((stamp - last) / usual_gap(buffer, k)))
        return self._numbers.copy()
