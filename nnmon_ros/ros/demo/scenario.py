"""The parameters of the simulated plant and controller."""

from rclpy.node import Node

from nnmon_ros.config import Config
from nnmon_ros.ros.parameters import Given, config_from
from nnmon_ros.simulation.run import Scenario


def read_scenario(node: Node) -> tuple[Config, Scenario]:
    """Read the monitor's keys, `simulate.disturbance.N`, `.command.N` and `.fault.KIND.N`."""
    parameters = Given(node).values

    def take(prefix: str) -> dict[str, str]:
        names = [name for name in parameters if name.startswith(prefix)]
        return {name.removeprefix(prefix): str(parameters.pop(name)) for name in names}

    scenario = Scenario(
        disturbances=take("simulate.disturbance."),
        faults=take("simulate.fault."),
        commands=take("simulate.command."),
    )
    return config_from(parameters), scenario


def driving_topic(config: Config) -> str:
    """Return the topic that the plant follows: the policy's, or an enforcing shield's."""
    return config.inputs[config.places[config.drivers[0]]].topic
