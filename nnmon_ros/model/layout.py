"""The order of the variables on which every expression of a configuration is compiled."""

import itertools
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Layout:
    """z = (x, u, w, r, y): states, commands, disturbances, references and readings.

    The plant's own functions take only the first four, its `plant_size` variables.
    """

    states: tuple[str, ...]
    commands: tuple[str, ...]
    disturbances: tuple[str, ...]
    references: tuple[str, ...]
    outputs: tuple[str, ...]

    @cached_property
    def _parts(self) -> list[slice]:
        groups = (self.states, self.commands, self.disturbances, self.references, self.outputs)
        ends = itertools.accumulate((len(group) for group in groups), initial=0)
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @cached_property
    def x(self) -> slice:
        """Where the states are."""
        return self._parts[0]

    @cached_property
    def u(self) -> slice:
        """Where the commands are."""
        return self._parts[1]

    @cached_property
    def w(self) -> slice:
        """Where the disturbances are."""
        return self._parts[2]

    @cached_property
    def r(self) -> slice:
        """Where the references are."""
        return self._parts[3]

    @cached_property
    def y(self) -> slice:
        """Where the readings are."""
        return self._parts[4]

    @property
    def plant_size(self) -> int:
        """The number of variables in the plant's functions."""
        return int(self.r.stop)

    @property
    def size(self) -> int:
        """The number of variables."""
        return int(self._parts[-1].stop)
