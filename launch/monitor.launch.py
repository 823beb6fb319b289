"""Starts the monitor on a parameter file."""

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.conditions import evaluate_condition_expression
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from nnmon_ros.ros.launching import parameter_file_arguments


def monitor(context: LaunchContext) -> list[Node]:
    """Return the node. A switch that is not given is left to the parameter file."""
    given = context.launch_configurations
    switches = {
        name: evaluate_condition_expression(context, [LaunchConfiguration(name)])
        for name in ("use_sim_time", "autostart")
        if given[name]
    }
    arguments = [*parameter_file_arguments(given["params_file"]), "--log-level", given["log_level"]]
    node = Node(
        package="nnmon_ros",
        executable="monitor",
        namespace=given["namespace"] or None,
        ros_arguments=arguments,
        parameters=[switches] if switches else None,
        output="screen",
    )
    return [node]


def generate_launch_description() -> LaunchDescription:
    """Describe the arguments and the node."""
    optional = {
        "namespace": ("", "Of the node, and of the topics whose names do not start with /."),
        "use_sim_time": ("", "true: follow /clock. Without it, as the file says, else false."),
        "autostart": ("", "false: wait for a lifecycle manager. Without it, as the file says."),
        "log_level": ("info", "debug, info, warn, error or fatal."),
    }
    return LaunchDescription(
        [
            DeclareLaunchArgument("params_file", description="The monitor's configuration."),
            *(
                DeclareLaunchArgument(name, default_value=default, description=text)
                for name, (default, text) in optional.items()
            ),
            OpaqueFunction(function=monitor),
        ]
    )
