"""The order of the variables on which every expression of a configuration is compiled."""

import itertools
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Layout:
    """Names, and where each group stands in the vector of all variables.

    The plant's own functions take only x, u, w and r: the first `plant_size` variables.
    """

    states: tuple[str, ...]
    commands: tuple[str, ...]
    disturbances: tuple[str, ...]
    constants: tuple[str, ...]  # those known only to an interval
    references: tuple[str, ...]
    outputs: tuple[str, ...]
    remembered: int = 0  # the numbers that the constraints' `previous` and `history` need

    x: slice = field(init=False)
    u: slice = field(init=False)
    w: slice = field(init=False)  # the disturbances, then the constants
    r: slice = field(init=False)
    y: slice = field(init=False)
    previous_u: slice = field(init=False)
    previous_raw: slice = field(init=False)  # the network's outputs behind previous_u
    previous_r: slice = field(init=False)
    past: slice = field(init=False)  # those numbers; whoever lacks them leaves them unbounded
    given: slice = field(init=False)  # the references, counted in the plant's inputs (u, w, r)

    def __post_init__(self) -> None:
        groups = {
            "x": self.states,
            "u": self.commands,
            "w": self.disturbances + self.constants,
            "r": self.references,
            "y": self.outputs,
            "previous_u": self.commands,
            "previous_raw": self.commands,
            "previous_r": self.references,
            "past": ("",) * self.remembered,
        }
        ends = itertools.accumulate(map(len, groups.values()), initial=0)
        for name, (start, stop) in zip(groups, itertools.pairwise(ends), strict=True):
            object.__setattr__(self, name, slice(start, stop))
        object.__setattr__(self, "given", slice(self.r.start - self.x.stop, None))

    @property
    def plant_size(self) -> int:
        """The number of variables in the plant's functions."""
        return int(self.r.stop)

    @property
    def size(self) -> int:
        """The number of variables."""
        return int(self.past.stop)
