"""The part of a log that `--start` and `--end` pick."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError, located
from nnmon_ros.io.csv.cells import stamp_of
from nnmon_ros.io.csv.dates import Dates
from nnmon_ros.io.log import Log, Message, reference_names
from nnmon_ros.monitor.inputs.sample import SECOND, Sample

_UNIX = 10**8 * SECOND  # a time above this is a date


def time_text(stamp: int) -> str:
    """Write a stamp in seconds, to the millisecond."""
    return f"{stamp / SECOND:.3f}".rstrip("0").rstrip(".")


def _limit(flag: str, text: str, first: int) -> int:
    with located(f"{flag} {text}"):
        try:
            seconds = Dates().seconds(text) if ":" in text else Decimal(text)
            stamp = stamp_of(seconds)
        except InvalidOperation:
            raise InputError("is not a time; write seconds, or +S for S after the first") from None
    if ":" in text and stamp < _UNIX < first:  # a time of day
        return first - first % (86400 * SECOND) + stamp
    return first + stamp if text.startswith("+") or stamp < _UNIX < first else stamp


@dataclass
class Stretch:
    """A log between two times. Where the log's time restarts, they apply to each run."""

    log: Log
    start: str | None = None
    end: str | None = None
    skipped: bool = False  # whether the log has samples before the first message that is yielded

    def messages(self, config: Config) -> Iterator[Message]:
        """Yield the messages inside, from the first that has a sample."""
        found = False
        for message in self._inside(config) if self.start or self.end else self.log.messages():
            found = found or bool(message[1])
            if found:
                yield message
        if not found:
            raise InputError("; ".join([f"{self.log.path}: has no samples", *self.log.warnings]))

    def _inside(self, config: Config) -> Iterator[Message]:
        """Go by the stamps, as the result does. References keep the values that they had."""
        references, held = reference_names(config), dict[str, float]()
        first, now, low, high, inside, found = None, 0, -math.inf, math.inf, False, False
        for arrival, samples in self.log.messages():
            stamps = [sample.stamp for sample in samples if sample.name not in references]
            if stamps or not samples:  # a reference's stamp can be old
                now = stamps[0] if stamps else arrival
                if first is None:
                    first = now
                    low = _limit("--start", self.start, first) if self.start else low
                    high = _limit("--end", self.end, first) if self.end else high
                inside = low <= now <= high
            if not inside:
                self.skipped |= bool(stamps) and not found
                held |= {s.name: s.value for s in samples if s.name in references}
                continue
            if held and stamps:
                for sample in samples:
                    held.pop(sample.name, None)
                samples = [Sample(name, now, value) for name, value in held.items()] + samples
                held = {}
            found = found or bool(stamps)
            yield arrival, samples
        if not found and first is not None:
            raise InputError(
                f"{self.log.path}: has no samples between --start and --end; its time runs from "
                f"{time_text(first)} to {time_text(now)}"
            )
