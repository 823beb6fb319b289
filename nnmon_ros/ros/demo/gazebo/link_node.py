"""The link to a Gazebo that runs on its own, through the topics of ros_gz's bridge."""

from functools import partial

from nav_msgs.msg import Odometry
from std_msgs.msg import Float64

from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.msg import Status
from nnmon_ros.ros.demo.gazebo.link import Link, Motion
from nnmon_ros.ros.demo.gazebo.script import CARS, ODOMETRY, TORQUE
from nnmon_ros.ros.messages import stamp_of
from nnmon_ros.ros.startup import run_node


class BridgedLink(Link):
    """The cars stand until controller and monitor listen, which is when the script's t begins."""

    def __init__(self) -> None:
        super().__init__()
        self._period = round(self.config.period * SECOND)
        self._origin: int | None = None
        self._cycle = 0
        self._watched = False
        self._latest: dict[str, tuple[int, Motion]] = {}
        self._axles = [self.create_publisher(Float64, TORQUE.format(car), 10) for car in CARS]
        for car in CARS:
            self.create_subscription(Odometry, ODOMETRY.format(car), partial(self._hear, car), 1)
        self.create_subscription(Status, "nnmon/status", self._note_monitor, 1)

    def _note_monitor(self, _: Status) -> None:
        self._watched = True

    def _hear(self, car: str, message: Odometry) -> None:
        stamp = stamp_of(message)
        motion = Motion(message.pose.pose.position.x, message.twist.twist.linear.x)
        self._latest[car] = stamp, motion
        if [known for known, _ in self._latest.values()] != [stamp] * len(CARS):
            return
        if self._origin is None:
            if not (self._watched and self.measurement_out.get_subscription_count() >= 2):
                return
            self._origin = stamp
        if stamp >= self._origin + self._cycle * self._period:
            self._cycle = (stamp - self._origin) // self._period + 1
            self.measure(stamp, self._origin, *(self._latest[car][1] for car in CARS))
        torques = self.torques((stamp - self._origin) / SECOND)
        for axle, torque in zip(self._axles, torques, strict=True):
            axle.publish(Float64(data=torque))


def main() -> int:
    """Run the node."""
    return run_node(BridgedLink)
