"""What the cars have beyond Gazebo's mechanics: engines, sensors and the lead's driver."""

import math
from typing import NamedTuple

import numpy as np
from rclpy.node import Node

from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.msg import Signals
from nnmon_ros.ros.demo.gazebo.script import CARS
from nnmon_ros.ros.demo.scenario import driving_topic, read_scenario
from nnmon_ros.ros.messages import signals, stamp_of
from nnmon_ros.sets.interval import make_box
from nnmon_ros.simulation.scenario import Draws, Script

STATES = ("gap", "lead_speed", "speed", "drive")
OUTPUTS = ("speed", "gap", "relative_speed")
COMMANDS = ("accel_command",)

# These describe the cars, so they do not follow the monitor's model of them.
LENGTH, MASS, WHEEL_RADIUS = 4.0, 1500.0, 0.3  # as in worlds/car.sdf
ENGINE_LAG = 0.5
NOISE = make_box([(-0.02, 0.02), (-0.1, 0.1), (-0.05, 0.05)])


class Motion(NamedTuple):
    """Where a car is along the road, and its speed."""

    position: float
    speed: float


class Link(Node):
    """Publishes `measurement` and `truth`, and turns `command`, or the shield's, into a torque."""

    def __init__(self) -> None:
        super().__init__("gazebo_link")
        self.config, scenario = read_scenario(self)
        self._pedal = Script(1).replacing(["lead_accel"], scenario.disturbances, "disturbance")
        self._actuator = Script(1).adding(COMMANDS, scenario.faults_of("actuator"), "fault")
        self._sensors = Script(len(OUTPUTS)).adding(OUTPUTS, scenario.faults_of("output"), "fault")
        self._noise = Draws(NOISE, np.random.default_rng(scenario.seed), corners=False)
        self._time = 0.0
        self._drives = self._targets = np.zeros(len(CARS))
        self.command = signals(-1, COMMANDS, [0.0])  # the last one
        self.measurement_out = self.create_publisher(Signals, "measurement", 10)
        self._truth_out = self.create_publisher(Signals, "truth", 10)
        self.create_subscription(Signals, driving_topic(self.config), self._follow, 10)

    def _follow(self, message: Signals) -> None:
        usable = tuple(message.names) == COMMANDS and len(message.values) == 1
        if usable and math.isfinite(message.values[0]):
            self.command = message

    def answered(self, stamp: int) -> bool:
        """Say whether the controller, or its shield, has answered the readings with this stamp."""
        return stamp_of(self.command) >= stamp

    def _run_engines(self, time: float) -> None:
        """Solve drive' = (target - drive)/lag up to a time."""
        decay = math.exp((self._time - time) / ENGINE_LAG)
        self._time, self._drives = time, self._targets + decay * (self._drives - self._targets)

    def torques(self, time: float) -> list[float]:
        """Return what each car's axle gets from now on. `time` counts from the drive's start."""
        self._run_engines(time)
        ego = self._actuator.at(time, np.array(self.command.values))
        self._targets = np.concatenate([ego, self._pedal.at(time, np.zeros(1))])
        return [float(MASS * WHEEL_RADIUS * drive) for drive in self._drives]

    def measure(
        self, stamp: int, origin: int, ego: Motion, lead: Motion
    ) -> tuple[Signals, Signals]:
        """Publish the readings and the true state, and return both."""
        self._run_engines(time := (stamp - origin) / SECOND)
        gap = lead.position - ego.position - LENGTH
        exact = np.array([ego.speed, gap, lead.speed - ego.speed])
        readings = signals(stamp, OUTPUTS, self._sensors.at(time, exact + self._noise.next()))
        truth = signals(stamp, STATES, [gap, lead.speed, ego.speed, self._drives[0]])
        self._truth_out.publish(truth)
        self.measurement_out.publish(readings)
        return readings, truth
