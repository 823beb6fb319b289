"""The monitor as a ROS 2 node."""

import sys
from dataclasses import replace

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from nnmon_ros.monitor import Report, Session
from nnmon_ros.msg import Signals
from nnmon_ros.ros.messages import TOPICS, messages_of, samples_of
from nnmon_ros.ros.startup import config_from, given_parameters, run_node


class MonitorNode(Node):
    """Runs a cycle as soon as its samples are in, and publishes the report."""

    def __init__(self) -> None:
        super().__init__("nnmon")
        config = config_from(given_parameters(self))
        self._session = Session(replace(config, deadline=config.deadline or config.period / 2))
        self._causes: tuple[str, ...] = ()
        self._outlets = {
            name: self.create_publisher(kind, f"~/{name}", 100) for name, kind in TOPICS.items()
        }
        # A best-effort subscription hears both kinds of publisher.
        inputs = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
        for topic in ("measurement", "command"):
            self.create_subscription(Signals, topic, self._receive, inputs)
        self.create_timer(config.period / 4, self._poll)

    def _now(self) -> int:
        return int(self.get_clock().now().nanoseconds)

    def _receive(self, message: Signals) -> None:
        self._publish(self._session.push(samples_of(message), self._now()))

    def _poll(self) -> None:
        self._publish(self._session.poll(self._now()))

    def _publish(self, reports: list[Report]) -> None:
        for report in reports:
            for name, message in messages_of(report).items():
                self._outlets[name].publish(message)
            if report.causes != self._causes:
                self._causes = report.causes
                self.get_logger().warning(f"alarm: {' '.join(report.causes) or 'cleared'}")


def main() -> int:
    """Run the node."""
    return run_node(MonitorNode)


if __name__ == "__main__":
    sys.exit(main())
