"""The ticks of the cycles, in message time, and the jumps that restart them."""

import math

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError
from nnmon_ros.monitor.inputs.sample import SAME_INSTANT, SECOND, nanoseconds

_STRIDES = 4  # in which a gap is crossed at least


def grace(config: Config) -> float:
    """Return the seconds after a tick by which a live shield answers, whatever is missing."""
    return config.period / 2 if config.shield and config.shield.live and config.timed else 0.0


class Clock:
    """Ticks that are a period apart, from the first stamp on."""

    def __init__(self, config: Config) -> None:
        self.period, self._timed = config.period * SECOND, config.timed
        self.setback = nanoseconds(max(1.0, 1.5 * config.period))  # that time may go back
        self.gap = nanoseconds(max(config.window, 1.5 * config.period))  # that is coasted through
        self._cycles_per_period = max(_STRIDES, config.steps_per_period // 4)
        self.origin: int | None = None
        self.next = 0  # the first cycle that has not run
        self.newest = 0  # stamp

    def start(self, stamp: int) -> None:
        """Put the first tick on a stamp."""
        self.origin, self.newest, self.next = stamp, stamp, 0

    def tick(self, cycle: int) -> int:
        """Return a cycle's time."""
        return (self.origin or 0) + round(cycle * self.period)

    def follows(self, stamp: int, last: int) -> bool:
        """Say whether a stamp can come after another without a jump of time."""
        return -self.setback <= stamp - last <= self.gap

    def place(self, stamp: int) -> tuple[int, int, int]:
        """Return a stamp's cycle, that cycle's tick, and the time that the stamp counts as."""
        cycle = math.ceil((stamp - (self.origin or 0)) / self.period - 0.5)
        tick = self.tick(cycle)
        return cycle, tick, stamp if self._timed and abs(stamp - tick) > SAME_INSTANT else tick

    def stride(self, periods: int) -> int:
        """Return how many periods to take at once, so that crossing a gap takes about one."""
        return max(1, -(-periods // self._cycles_per_period))

    def advance_to(self, stamp: int) -> list[int]:
        """Return the ticks up to a stamp. Where time between ticks counts, the last moves to it."""
        elapsed = stamp - self.newest
        periods = round(elapsed / self.period)
        if elapsed <= SAME_INSTANT or not (periods or self._timed):
            raise InputError(
                f"the stamp {stamp / SECOND} is not a period after the last one; call `step` once "
                "per period"
            )
        ticks = [self.tick(self.next + periods - 1)]
        if periods > 1:
            skipped = range(self.next, self.next + periods - 1, self.stride(periods))
            ticks[:0] = map(self.tick, skipped)
        self.next, self.newest = self.next + periods, stamp
        if self._timed and abs(stamp - ticks[-1]) > SAME_INSTANT:
            self.origin, self.next, ticks[-1] = stamp, 1, stamp
        return ticks
