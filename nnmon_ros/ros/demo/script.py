"""What happens in the live demo, for `make demo` and for the launch file."""

from collections.abc import Mapping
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

RECKLESS_DURATION, LEAD_BRAKES = 22.0, 12  # seconds


def arguments(keys: Mapping[str, object]) -> list[str]:
    """Return the ROS arguments that set these parameters."""
    return [part for key, value in keys.items() for part in ("-p", f"{key}:={value}")]


# The network never drives, so a script can.
NO_NETWORK = {"controller.active": "set_speed < 0"}
# In lockstep, time waits for the monitor: a busy machine must not look like silence.
PATIENT = {
    f"{key}.timeout": 5.0
    for key in ("output.speed", "output.gap", "output.relative_speed", "command.accel_command")
}


def reckless_arguments(share: Path) -> dict[str, list[str]]:
    """Return the nodes' arguments for full throttle behind a shield."""
    file = share / "config" / "stop_and_go_shield.yaml"
    common = ["--params-file", str(file), *arguments(NO_NETWORK)]
    lead = {"simulate.disturbance.lead_accel": f"-3.9*(t >= {LEAD_BRAKES})"}
    return {
        "monitor": common + arguments(PATIENT | {"use_sim_time": True, "bounds.deadline": 2.0}),
        "controller": common + arguments({"simulate.command.accel_command": 2.0}),
        "plant": common + arguments(lead),
    }


def node_arguments(share: Path) -> dict[str, list[str]]:
    """Return the ROS arguments of the monitor, the controller and the plant."""
    common = ["--params-file", str(share / "config" / "acc.yaml")]
    script = ["-p", "simulate.disturbance.lead_command:=sin(0.3*t)"]
    for kind, name, start, end, size in SPELLS:
        script += ["-p", f"simulate.fault.{kind}.{name}:=({start} <= t < {end})*{size}"]
    monitor = [*common, "-p", f"isolation.window:={WINDOW}"]
    return {"monitor": monitor, "controller": common + script, "plant": common + script}
