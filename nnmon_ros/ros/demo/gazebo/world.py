"""Gazebo's server inside this process. It moves only when it is told to."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import gz.math  # gz.sim returns its types
import gz.sim

from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.ros.demo.gazebo.link import Motion
from nnmon_ros.ros.demo.gazebo.script import CARS


class World:
    """The cars of a world file."""

    def __init__(self, file: Path) -> None:
        os.environ["GZ_SIM_RESOURCE_PATH"] = str(file.parent)
        tree = ElementTree.parse(file)
        physics = {element.tag: element for element in tree.iterfind("world/physics/*")}
        physics["real_time_factor"].text = "0"  # as fast as it can
        self._step = round(float(physics["max_step_size"].text or "") * SECOND)
        with tempfile.NamedTemporaryFile(suffix=".sdf") as copy:
            tree.write(copy.name)
            self._fixture = gz.sim.TestFixture(copy.name)
            self._fixture.on_pre_update(self._push)
            self._fixture.on_post_update(self._look)
            self._fixture.finalize()
        self._bodies: list[Any] = []
        self._axles: list[Any] = []
        self._torques: Sequence[float] = ()
        self.stamp = 0  # simulated time
        self.motions: list[Motion] = []

    def _push(self, _: Any, entities: Any) -> None:
        if not self._bodies:
            world = gz.sim.World(gz.sim.world_entity(entities))
            for name in CARS:
                car = gz.sim.Model(world.model_by_name(entities, name))
                self._axles.append(gz.sim.Joint(car.joint_by_name(entities, "rear_axle")))
                self._bodies.append(gz.sim.Link(car.link_by_name(entities, "body")))
                self._bodies[-1].enable_velocity_checks(entities, True)
        for axle, torque in zip(self._axles, self._torques, strict=True):
            axle.set_force(entities, [torque])

    def _look(self, info: Any, entities: Any) -> None:
        self.stamp = round(info.sim_time.total_seconds() * SECOND)
        self.motions = [
            Motion(body.world_pose(entities).x(), body.world_linear_velocity(entities).x())
            for body in self._bodies
        ]

    def advance(self, span: int, torques: Sequence[float]) -> None:
        """Simulate `span` nanoseconds under these torques."""
        self._torques, end = torques, self.stamp + span
        self._fixture.server().run(True, span // self._step, False)
        if self.stamp != end:
            raise RuntimeError(f"Gazebo is at {self.stamp} ns instead of {end}")
