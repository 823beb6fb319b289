"""A simulated plant: publishes `measurement` and `truth`, and follows `command` or the shield."""

import numpy as np
from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.msg import Signals
from nnmon_ros.ros.demo.scenario import driving_topic, read_scenario
from nnmon_ros.ros.messages import header_at, signals, stamp_of
from nnmon_ros.ros.startup import run_node
from nnmon_ros.simulation.run import SimulatedPlant

_TRANSIT = SECOND // 1000  # by which /clock is ahead, so that only an answer has a reading's stamp


class PlantNode(Node):
    """Steps once per period, in step with the controller, as a discrete model assumes.

    A shield answers by the clock, so for one it publishes /clock, which waits too.
    """

    def __init__(self) -> None:
        super().__init__("plant")
        self._config, scenario = read_scenario(self)
        self._plant = SimulatedPlant(self._config, scenario)
        self._measurement = self.create_publisher(Signals, "measurement", 10)
        self._truth = self.create_publisher(Signals, "truth", 10)
        self.create_subscription(Signals, driving_topic(self._config), self._follow, 10)
        self._time = self.create_publisher(Clock, "/clock", 10) if self._config.shielded else None
        self.create_timer(self._config.period, self._tick)
        self._origin = 0
        self._cycle = 0
        self._ready_ticks = 0
        self._awaited: int | None = None  # the stamp of the command that has yet to come

    def _elapsed(self) -> int:
        return round(self._cycle * self._config.period * SECOND)

    def _tell_time(self, stamp: int) -> None:
        if self._time:
            self._time.publish(Clock(clock=header_at(stamp + _TRANSIT).stamp))

    def _tick(self) -> None:
        if self._origin == 0 and not self._start():
            return
        if self._awaited is None:
            layout, self._awaited = self._config.plant.layout, self._origin + self._elapsed()
            readings = self._plant.measure(self._elapsed() / SECOND)
            self._truth.publish(signals(self._awaited, layout.states, self._plant.state))
            self._measurement.publish(signals(self._awaited, layout.outputs, readings))

    def _start(self) -> bool:
        """Wait until controller and monitor have listened for a second: `initial` holds once."""
        listening = self._measurement.get_subscription_count() >= 2
        self._ready_ticks = self._ready_ticks + 1 if listening else 0
        self._tell_time(now := self.get_clock().now().nanoseconds)
        if self._ready_ticks * self._config.period >= 1.0:
            self._origin = now
        return self._origin != 0

    def _follow(self, message: Signals) -> None:
        if self._awaited is not None and 0 <= stamp_of(message) - self._awaited < _TRANSIT:
            self._plant.advance(self._elapsed() / SECOND, np.array(message.values))
            self._cycle, self._awaited = self._cycle + 1, None
            self._tell_time(self._origin + self._elapsed())


def main() -> int:
    """Run the node."""
    return run_node(PlantNode)
