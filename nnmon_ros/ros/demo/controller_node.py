"""The configured network as a controller: answers each `measurement` with a `command`."""

import numpy as np
from rclpy.node import Node

from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.msg import Signals
from nnmon_ros.ros.demo.scenario import read_scenario
from nnmon_ros.ros.messages import signals, stamp_of
from nnmon_ros.ros.startup import run_node
from nnmon_ros.simulation.run import SimulatedController


class ControllerNode(Node):
    """Stamps a command like the readings that it was computed from."""

    def __init__(self) -> None:
        super().__init__("controller")
        config, scenario = read_scenario(self)
        self._layout = config.plant.layout
        self._controller = SimulatedController(config, scenario)
        self._references = np.array([reference.value for reference in config.references])
        self._origin: int | None = None
        self._command = self.create_publisher(Signals, "command", 10)
        self.create_subscription(Signals, "measurement", self._answer, 10)

    def _answer(self, message: Signals) -> None:
        stamp, values = stamp_of(message), dict(zip(message.names, message.values, strict=False))
        if not values.keys() >= set(self._layout.outputs):
            return
        if self._origin is None:
            self._origin = stamp
        readings = np.array([values[name] for name in self._layout.outputs])
        time = (stamp - self._origin) / SECOND
        commands = self._controller.command(time, readings, self._references)
        self._command.publish(signals(stamp, self._layout.commands, commands))


def main() -> int:
    """Run the node."""
    return run_node(ControllerNode)
