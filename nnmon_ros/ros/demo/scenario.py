"""The parameters of the simulated plant and controller."""

from rclpy.node import Node

from nnmon_ros.config import Config
from nnmon_ros.ros.parameters import Given, config_from
from nnmon_ros.simulation.run import Scenario


def read_scenario(node: Node) -> tuple[Config, Scenario]:
    """Read the monitor's keys, `simulate.disturbance.N` and `simulate.fault.KIND.N`."""
    parameters = Given(node).values

    def take(prefix: str) -> dict[str, str]:
        names = [name for name in parameters if name.startswith(prefix)]
        return {name.removeprefix(prefix): str(parameters.pop(name)) for name in names}

    scenario = Scenario(disturbances=take("simulate.disturbance."), faults=take("simulate.fault."))
    return config_from(parameters), scenario
