"""What CSV files and bags have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

from nnmon_ros.config import Config
from nnmon_ros.errors import printable
from nnmon_ros.monitor.inputs.sample import Sample

TRUE = "true."  # before a state's name: its true value
Message = tuple[int, list[Sample]]  # when it arrived, and what it carried


def truth_names(config: Config) -> list[str]:
    """Return the names under which a log may have the true state."""
    return [f"{TRUE}{name}" for name in config.plant.layout.states]


def shielded_names(config: Config) -> tuple[str, ...]:
    """Return the commands for which reports give a shield's value: all, or none."""
    return config.plant.layout.commands if config.shield else ()


def log_columns(config: Config) -> list[str]:
    """Return the names of a simulated log's values."""
    return [source.name for source in config.inputs] + truth_names(config)


def reference_names(config: Config) -> set[str]:
    """Return the signals whose last sample holds until the next."""
    return {source.name for source in config.inputs if source.kind == "reference"}


def optional_names(config: Config) -> set[str]:
    """Return the signals that a log need not have: references with a value."""
    return {source.name for source in config.inputs if f"{source.key}.value" in config.parameters}


class Log(ABC):
    """A recording, which can be read more than once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.shortfall = ""  # why the last reading passed over most of it, if it did
        # Where it starts in mid-run and says so, once its first message has been read:
        self.initial: dict[str, float] = {}  # by `STATE.lower` and `STATE.upper`
        self.unshielded = False  # whether it has none of an enforcing shield's commands, likewise
        self._warnings: list[str] = []

    @property
    def warnings(self) -> list[str]:
        """What was odd in the last reading, a line each."""
        return [printable(warning) for warning in self._warnings]

    @abstractmethod
    def messages(self) -> Iterator[Message]:
        """Yield the recording in the order of arrival."""

    @abstractmethod
    def fraction(self) -> float:
        """Say how much has been read, from 0 to 1."""

    def close(self) -> None:  # noqa: B027
        """Release what is held between readings."""
