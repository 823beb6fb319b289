"""What the launch files share."""

from pathlib import Path
from typing import Any

from launch.actions import DeclareLaunchArgument, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node


def parameter_file_arguments(path: str) -> list[str]:
    """Hand a node the file itself, beside which it looks for its model.

    Among a `Node`'s `parameters`, a file that does not exist would be skipped with a warning.
    """
    return ["--params-file", str(Path(path).expanduser().absolute())]


def shut_down(event: Any, context: Any) -> Any:
    """As a process's `on_exit`, end the launch. A second `Shutdown` would make launch_ros fail."""
    return None if context.is_shutdown else Shutdown()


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
