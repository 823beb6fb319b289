"""Starts two cars in Gazebo, ros_gz's bridge, the link, the controller and the monitor."""

import shlex
from pathlib import Path

from ament_index_python.packages import PackageNotFoundError, get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    AppendEnvironmentVariable,
    DeclareLaunchArgument,
    IncludeLaunchDescription,
    OpaqueFunction,
)
from launch.conditions import evaluate_condition_expression
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from nnmon_ros.ros.demo.gazebo.script import CARS, DRIVES, ODOMETRY, TORQUE, node_arguments
from nnmon_ros.ros.demo.plot_launch import plot_actions

# `[` is from Gazebo to ROS, and `]` the other way.
BRIDGED = [
    "/clock@rosgraph_msgs/msg/Clock[gz.msgs.Clock",
    *(f"{ODOMETRY.format(car)}@nav_msgs/msg/Odometry[gz.msgs.Odometry" for car in CARS),
    *(f"{TORQUE.format(car)}@std_msgs/msg/Float64]gz.msgs.Double" for car in CARS),
]


def share_of(package: str) -> Path:
    """Return a package's data, or say that it is missing."""
    try:
        return Path(get_package_share_directory(package))
    except PackageNotFoundError:
        mend = "install ros_gz, or run `make gazebo`, which does without it"
        raise RuntimeError(f"the package `{package}` is missing; {mend}") from None


def simulation(context: LaunchContext) -> list[Action]:
    """Return Gazebo and the nodes."""
    share, starter = share_of("nnmon_ros"), share_of("ros_gz_sim") / "launch" / "gz_sim.launch.py"
    share_of("ros_gz_bridge")
    window = evaluate_condition_expression(context, [LaunchConfiguration("gui")])
    options = ["-r", *([] if window else ["-s"]), str(share / "worlds" / "following.sdf")]
    drive = DRIVES[context.launch_configurations["drive"]]
    return [
        AppendEnvironmentVariable("GZ_SIM_RESOURCE_PATH", str(share / "worlds")),
        IncludeLaunchDescription(
            PythonLaunchDescriptionSource(str(starter)),
            launch_arguments=[("gz_args", shlex.join(options)), ("on_exit_shutdown", "true")],
        ),
        Node(package="ros_gz_bridge", executable="parameter_bridge", arguments=BRIDGED),
        *(
            Node(package="nnmon_ros", executable=name, ros_arguments=arguments, output="screen")
            for name, arguments in node_arguments(share, drive).items()
        ),
    ]


def generate_launch_description() -> LaunchDescription:
    """Describe the arguments, the simulation and the plot."""
    return LaunchDescription(
        [
            DeclareLaunchArgument("gui", default_value="false", description="Show the window."),
            DeclareLaunchArgument(
                "drive", default_value="faults", choices=list(DRIVES), description="What happens."
            ),
            *plot_actions("gap"),
            OpaqueFunction(function=simulation),
        ]
    )
