"""What happens in the live demo, for `make demo` and for the launch file."""

from pathlib import Path
from typing import NamedTuple

DURATION = 30.0
WINDOW = 3.0  # of isolation: short, so that each alarm clears before the next fault


class Spell(NamedTuple):
    """A fault, added to a signal from `start` to `end` seconds."""

    kind: str
    name: str
    start: int
    end: int
    size: str


# The paper's three faults.
SPELLS = (
    Spell("command", "accel_command", 3, 6, "0.3*sin(0.5*pi*t)"),
    Spell("output", "gap", 12, 14, "5*sin(0.2*pi*t)"),
    Spell("output", "relative_speed", 21, 23, "sin(0.2*pi*t)"),
)


def node_arguments(share: Path) -> dict[str, list[str]]:
    """Return the ROS arguments of the monitor, the controller and the plant."""
    common = ["--params-file", str(share / "config" / "acc.yaml")]
    script = ["-p", "simulate.disturbance.lead_command:=sin(0.3*t)"]
    for kind, name, start, end, size in SPELLS:
        script += ["-p", f"simulate.fault.{kind}.{name}:=({start} <= t < {end})*{size}"]
    monitor = [*common, "-p", f"isolation.window:={WINDOW}"]
    return {"monitor": monitor, "controller": common + script, "plant": common + script}
