"""What the commands that the monitor lacks may have been."""

from typing import NamedTuple

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.inputs.past import Known, Past
from nnmon_ros.monitor.inputs.sample import Span, nanoseconds
from nnmon_ros.sets.interval import INF, Array, bounded, hull, make_box


class Missed(NamedTuple):
    """Completes what the samples say about the plant's inputs."""

    limits: Array
    resting: Array  # what the actuators do with no command; an empty row where they hold
    delay: int  # the longest
    losses: tuple[tuple[Span, Array], ...] = ()  # what those lost by each span's end may have been

    @classmethod
    def none(cls, config: Config) -> "Missed":
        """Return the start: nothing is lost yet."""
        rests = [command.on_timeout for command in config.commands]
        resting = make_box([(INF, -INF) if rest is None else (rest, rest) for rest in rests])
        delay = max((command.delay[1] for command in config.commands), default=0.0)
        return cls(config.limits, resting, nanoseconds(delay))

    def with_loss(self, step: Known, lost: Array, kept: int) -> "Missed":
        """Note that the commands that were lost from the topic during a step are in a box."""
        if self.losses and self.losses[-1][0].end >= step.span.start:
            lost = hull(lost, self.losses[-1][1])  # the actuator may hold any of them
        lost = np.where(step.unsure[: len(lost), None], lost, (INF, -INF))
        return self._replace(losses=(*self.losses[1 - kept :], (step.span, lost)))

    def filled(self, known: Known, coming: Array | None = None) -> Array:
        """Add the commands that we lack: those lost, and those `coming`."""
        if not known.any_unsure:
            return known.box
        lacking = self.resting if coming is None else hull(self.resting, coming)
        for span, lost in reversed(self.losses):
            if span.end < known.span.start - self.delay:
                break
            if span.start < known.span.end:
                lacking = hull(lacking, lost)
        return _with(known, lacking)

    def at_worst(self, known: Known, filled: Array) -> Array:
        """As `filled`, but without trust in the controller or in what it read."""
        return hull(filled, _with(known, self.limits)) if known.any_unsure else filled

    def around(self, past: Past, earliest: float, latest: float) -> Array:
        """Enclose the plant's inputs from the tick to these times."""
        return self.filled(past.around(earliest, latest), self.limits if latest > 0 else None)


def _with(known: Known, lacking: Array) -> Array:
    box, count = known.box.copy(), len(lacking)
    commands = box[:count]
    box[:count] = np.where(known.unsure[:count, None], bounded(hull(commands, lacking)), commands)
    return box
