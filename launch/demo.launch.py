"""Starts the simulated cruise control: plant, controller and monitor."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch_ros.actions import Node


def generate_launch_description() -> LaunchDescription:
    """Describe the three nodes."""
    config = str(Path(get_package_share_directory("nnmon_ros"), "config", "acc.yaml"))
    lead = {"simulate.disturbance.lead_command": "sin(0.3*t)"}
    nodes = {"monitor": [config], "controller": [config], "plant": [config, lead]}
    return LaunchDescription(
        [
            Node(package="nnmon_ros", executable=name, parameters=parameters, output="screen")
            for name, parameters in nodes.items()
        ]
    )
