"""Decides when the alarm is up."""

from collections.abc import Iterable

from nnmon_ros.config.schema import Alarm


class Annunciator:
    """Filters the causes, counts cycles, and latches."""

    def __init__(self, settings: Alarm) -> None:
        self._settings = settings
        self._wanted = settings.causes | {"safe_for"}
        self.reset()

    def reset(self) -> None:
        """Lower the alarm."""
        self.causes: tuple[str, ...] = ()  # empty while it is down
        self._streak = 0  # cycles in a row that speak for a change

    def update(self, holding: Iterable[str]) -> tuple[str, ...]:
        """Take the causes that hold in this cycle, and return those for which the alarm is up."""
        settings, now = self._settings, tuple(cause for cause in holding if cause in self._wanted)
        if self.causes and settings.latch:
            self.causes = tuple(dict.fromkeys(self.causes + now))
        elif bool(now) == bool(self.causes):
            self.causes, self._streak = now, 0
        else:
            self._streak += 1
            if self._streak >= (settings.trigger if now else settings.release):
                self.causes, self._streak = now, 0
        return self.causes

    def without_data(self, holding: Iterable[str]) -> tuple[str, ...]:
        """As `update`, between cycles: none is counted, and silence raises the alarm at once."""
        now = tuple(cause for cause in holding if cause in self._wanted)
        self.causes = tuple(dict.fromkeys(self.causes + now))
        return self.causes
