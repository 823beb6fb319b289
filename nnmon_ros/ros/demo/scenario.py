"""The parameters of the simulated plant and controller."""

from rclpy.node import Node

from nnmon_ros.config import Config
from nnmon_ros.ros.parameters import config_from, given_parameters
from nnmon_ros.simulation.run import Scenario


def read_scenario(node: Node) -> tuple[Config, Scenario]:
    """Read the monitor's keys, `simulate.disturbance.N` and `simulate.fault.KIND.N`."""
    parameters = given_parameters(node)

    def take(prefix: str) -> dict[str, str]:
        names = [name for name in parameters if name.startswith(prefix)]
        return {name.removeprefix(prefix): str(parameters.pop(name)) for name in names}

    scenario = Scenario(disturbances=take("simulate.disturbance."), faults=take("simulate.fault."))
    return config_from(parameters), scenario
