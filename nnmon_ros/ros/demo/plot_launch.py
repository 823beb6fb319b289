"""A launch file's `plot` and `signal`."""

from typing import Any

from launch.actions import DeclareLaunchArgument
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node


def plot_actions(signal: str) -> list[Any]:
    """Declare `plot` and `signal`, with this default, and start rqt_plot if it is asked for."""
    meaning = "What to plot: a state, command or output, or `STATE,READING`."
    return [
        DeclareLaunchArgument("plot", default_value="false", description="Show rqt_plot."),
        DeclareLaunchArgument("signal", default_value=signal, description=meaning),
        Node(
            package="nnmon_ros",
            executable="plot",
            arguments=[LaunchConfiguration("signal")],
            condition=IfCondition(LaunchConfiguration("plot")),
            output="screen",
        ),
    ]
