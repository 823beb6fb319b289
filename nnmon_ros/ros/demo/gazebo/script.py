"""What happens in Gazebo, for `make gazebo` and for the launch file."""

from pathlib import Path
from typing import NamedTuple

from nnmon_ros.ros.demo.script import NO_NETWORK, arguments


class Drive(NamedTuple):
    """One run. The lead's pedal, in m/s², and the faults are expressions of t."""

    duration: float
    pedal: str
    faults: dict[str, str]
    reckless: bool = False  # full throttle in the network's place, behind the shield


CARS = ("ego", "lead")
# The topics of the plugins in worlds/car.sdf, for a car's name.
ODOMETRY, TORQUE = "/model/{}/odometry", "/model/{}/joint/rear_axle/cmd_force"

JUMP, WEAK = (13, 16), (34, 38)  # from when to when each fault lasts

# What the drive `shield` adds to config/gazebo.yaml.
SHIELD = NO_NETWORK | {
    "state.lead_speed.range": [-0.1, 50.0],
    "state.lead_speed.saturates": True,  # its driver does not reverse
    "command.accel_command.backup": -4.0,
    "command.accel_command.type": "nnmon_ros/msg/Signals",
    "shield.mode": "enforce",
    "shield.until": "speed <= -0.1",  # it backs away faster than the lead can roll back
}

DRIVES = {
    "faults": Drive(
        45.0,
        "0.25 + 1.6*(t < 10) - 2.7*(22 <= t < 26) + 1.7*(31 <= t < 38)",
        {
            "output.gap": "1.0*({} <= t < {})".format(*JUMP),
            "actuator.accel_command": "-0.5*value*({} <= t < {})".format(*WEAK),
        },
    ),
    "healthy": Drive(40.0, "0.3 + 1.4*(t < 8) + (t >= 8)*(1.2*sin(0.5*t) + 0.6*sin(1.7*t))", {}),
    "shield": Drive(30.0, "0.25 + 1.6*(t < 10) - 3.2*(20 <= t < 25)", {}, reckless=True),
    # Full throttle and hard braking, at low and high speed, down to a crawl.
    "calibration": Drive(
        60.0,
        "0.2 + 1.8*(t < 15) - 3.2*(22 <= t < 27) + 1.8*(27 <= t < 33) - 3.2*(38 <= t < 45)"
        " + 1.8*(51 <= t < 56)",
        {},
    ),
}


def node_arguments(share: Path, drive: Drive) -> dict[str, list[str]]:
    """Return the ROS arguments of the monitor, the controller and the link."""
    common = ["--params-file", str(share / "config" / "gazebo.yaml")]
    script = ["-p", f"simulate.disturbance.lead_accel:={drive.pedal}"]
    for name, text in drive.faults.items():
        script += ["-p", f"simulate.fault.{name}:={text}"]
    monitor, controller = ["-p", "use_sim_time:=true"], []
    if drive.reckless:
        common += arguments(SHIELD)
        controller = arguments({"simulate.command.accel_command": 3.0})
    return {
        "monitor": common + monitor,
        "controller": common + controller,
        "gazebo_link": common + script,
    }
