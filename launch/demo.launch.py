"""Starts the simulated cruise control with the paper's three faults: plant, controller, monitor."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch_ros.actions import Node

from nnmon_ros.ros.demo.plot_launch import plot_actions
from nnmon_ros.ros.demo.script import node_arguments


def generate_launch_description() -> LaunchDescription:
    """Describe the three nodes, and the plot."""
    share = Path(get_package_share_directory("nnmon_ros"))
    nodes = [
        Node(package="nnmon_ros", executable=name, ros_arguments=arguments, output="screen")
        for name, arguments in node_arguments(share).items()
    ]
    return LaunchDescription([*plot_actions("accel_command"), *nodes])
