"""Runs Gazebo in lockstep with the controller and monitor nodes, so load changes no number."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rosgraph_msgs.msg import Clock

from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.msg import Signals, Status
from nnmon_ros.ros.demo.gazebo.link import Link
from nnmon_ros.ros.demo.gazebo.script import CARS
from nnmon_ros.ros.demo.gazebo.world import World
from nnmon_ros.ros.demo.stage import NO_ANSWER, START_UP_LIMIT, Cycle
from nnmon_ros.ros.messages import TOPICS, header_at, stamp_of

ENGINE_STEP = SECOND // 100  # as often as the bridge would bring odometry
SETTLING = SECOND  # for the cars to come to rest on their wheels
ANSWER_LIMIT = 120.0  # seconds
_HEARD = ("status", "faults", "state")


class Lockstep(Link):
    """Simulated time stands still until both nodes have answered a measurement."""

    def __init__(self, world: Path, alive: Callable[[], bool]) -> None:
        super().__init__()
        self._world, self._alive = World(world), alive
        self._clock_out = self.create_publisher(Clock, "/clock", 10)
        self._heard: dict[str, list[Any]] = {name: [] for name in _HEARD}
        for name in _HEARD:
            self.create_subscription(TOPICS[name], f"nnmon/{name}", partial(self._keep, name), 100)
        self._wanted = self.command  # the policy's, where `command` is the shield's
        self.create_subscription(Signals, "command", partial(setattr, self, "_wanted"), 10)
        self._runner = SingleThreadedExecutor()
        self._runner.add_node(self)

    def _keep(self, name: str, message: Any) -> None:
        self._heard[name].append(message)

    def _publish_clock(self) -> None:
        self._clock_out.publish(Clock(clock=header_at(self._world.stamp).stamp))

    def _wait(self, done: Callable[[], object], remind: Callable[[], None], limit: float) -> None:
        start = reminded = time.monotonic()
        while not done():
            self._runner.spin_once(timeout_sec=0.1)
            if (now := time.monotonic()) > reminded + 0.5:
                if now > start + limit or not self._alive():
                    raise TimeoutError(NO_ANSWER)
                remind()
                reminded = now

    def _is_ready(self) -> bool:
        """Both nodes listen, and the monitor speaks on each topic with the time of our clock."""
        stamps = {stamp_of(heard[-1]) if heard else None for heard in self._heard.values()}
        listeners = self.measurement_out.get_subscription_count()
        return listeners >= 2 and stamps == {self._world.stamp}

    def _verdict(self, stamp: int) -> Cycle:
        """Return the monitor's messages about a cycle, once they have all come.

        Its reports of having no data, which it makes while time stands still, are not about one.
        """
        idle = (Status.WAITING, Status.STALE)
        about: dict[str, Callable[[Any], bool]] = {
            "status": lambda message: message.status not in idle,
            "faults": lambda message: not all(map(math.isnan, message.values)),
            "state": lambda message: message.valid or self._is_lost(stamp),
        }
        found = {
            name: message
            for name, heard in self._heard.items()
            for message in reversed(heard)
            if stamp_of(message) == stamp and about[name](message)
        }
        return found if len(found) == len(_HEARD) else {}

    def _is_lost(self, stamp: int) -> bool:
        return any(stamp_of(m) == stamp and m.status == Status.LOST for m in self._heard["status"])

    def _cycle(self, origin: int) -> Cycle:
        stamp = self._world.stamp
        for heard in self._heard.values():
            heard.clear()
        readings, truth = self.measure(stamp, origin, *self._world.motions)
        self._wait(
            lambda: (
                self.answered(stamp) and stamp_of(self._wanted) == stamp and self._verdict(stamp)
            ),
            lambda: self.measurement_out.publish(readings),  # discovery can lose the first one
            ANSWER_LIMIT,
        )
        ours = {"measurement": readings, "truth": truth, "command": self._wanted}
        ours["sent"] = self.command
        return {"time": (stamp - origin) / SECOND, **ours, **self._verdict(stamp)}

    def drive(self, duration: float) -> Iterator[Cycle]:
        """Yield the cycles of so many seconds."""
        world, period = self._world, self.config.period
        world.advance(SETTLING, [0.0] * len(CARS))
        self._wait(self._is_ready, self._publish_clock, START_UP_LIMIT)
        origin = world.stamp
        for _ in range(round(duration / period)):
            yield self._cycle(origin)
            for _ in range(round(period * SECOND / ENGINE_STEP)):
                world.advance(ENGINE_STEP, self.torques((world.stamp - origin) / SECOND))
                self._publish_clock()
