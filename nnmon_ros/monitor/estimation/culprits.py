"""The single faults that isolation tells apart."""

from dataclasses import dataclass, replace

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.sets.interval import INF, Array, Flags, hull, make_box

INITIAL = "initial"


@dataclass(frozen=True, eq=False)
class Culprit:
    """What a hypothesis does not trust."""

    names: tuple[str, ...]
    outputs: Flags  # these may read anything
    commands: Flags  # these need not be the controller's
    inputs: Array | None = None  # (u, w, r) may also be in these rows, of which most are empty

    def allowing(self, inputs: Array) -> Array:
        """Widen a box of the plant's inputs."""
        return inputs if self.inputs is None else hull(inputs, self.inputs)

    def distrusting(self, outputs: Flags) -> "Culprit":
        """Add outputs that are known to be wrong."""
        return replace(self, outputs=self.outputs | outputs)

    def __add__(self, other: "Culprit") -> "Culprit":
        inputs = self.inputs if other.inputs is None else self.allowing(other.inputs)
        names = tuple(dict.fromkeys(self.names + other.names))
        return Culprit(names, self.outputs | other.outputs, self.commands | other.commands, inputs)


def nobody(config: Config) -> Culprit:
    """Return the culprit of the hypothesis that all is well."""
    return Culprit(
        (), np.zeros(len(config.outputs), np.bool_), np.zeros(len(config.commands), np.bool_)
    )


def culprits(config: Config) -> list[Culprit]:
    """List each part, and each output, actuator and disturbance that is in none.

    Where a command's own topic drives the plant, the command may be wrong there too.
    """
    layout, none = config.plant.layout, nobody(config)
    found = [
        replace(none, names=(name,), outputs=np.arange(len(none.outputs)) == k)
        for k, name in enumerate(layout.outputs)
    ]
    limits = np.vstack((config.limits, config.disturbance_limits))
    acts = config.plant.dynamics.whole.depends[:, layout.x.stop :].sum(axis=0)
    direct = np.array(
        [driver == c.name for c, driver in zip(config.commands, config.drivers, strict=True)],
        np.bool_,
    )
    for row, name in enumerate(layout.commands + layout.disturbances):
        if acts[row]:
            inputs = make_box([(INF, -INF)] * len(acts))
            inputs[row] = limits[row]
            found.append(
                Culprit((name,), none.outputs, direct & (np.arange(len(direct)) == row), inputs)
            )
    members = {member for part in config.parts.values() for member in part}
    parts = []
    for name, part in config.parts.items():
        together = sum((culprit for culprit in found if culprit.names[0] in part), none)
        parts.append(replace(together, names=(name,)))
    return [culprit for culprit in found if culprit.names[0] not in members] + parts


def public_name(config: Config, signal: str) -> str:
    """Return the name under which a signal is a suspect: its part's, or its own."""
    return next((name for name, part in config.parts.items() if signal in part), signal)
