"""Plays a recording with `ros2 bag play`, and monitors it in the recording's time."""

from pathlib import Path

from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    EmitEvent,
    ExecuteProcess,
    OpaqueFunction,
    RegisterEventHandler,
)
from launch.conditions import evaluate_condition_expression
from launch.events import matches_action
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import LifecycleNode
from launch_ros.event_handlers import OnStateTransition
from launch_ros.events.lifecycle import ChangeState
from lifecycle_msgs.msg import Transition

from nnmon_ros.ros.demo.plot_launch import plot_actions
from nnmon_ros.ros.launching import parameter_file_arguments, shut_down

CLOCK_RATE = "200"  # Hz. An input with no stamp gets the latest /clock, so keep its steps small.
DISCOVERY = "2"  # seconds between the player's publishers and its first message


def monitor_then_play(context: LaunchContext) -> list[Action]:
    """Play only once the monitor is active: its first start compiles for a minute or so."""
    given = context.launch_configurations

    def is_set(name: str) -> bool:
        return evaluate_condition_expression(context, [LaunchConfiguration(name)])

    monitor = LifecycleNode(
        package="nnmon_ros",
        executable="monitor",
        name="nnmon",
        namespace="",
        ros_arguments=parameter_file_arguments(given["params_file"]),
        parameters=[{"use_sim_time": True, "autostart": False}],
        output="screen",
        on_exit=shut_down,
    )
    options = ["--clock", CLOCK_RATE, "--delay", DISCOVERY, "--rate", given["rate"]]
    if is_set("loop"):
        options.append("--loop")
    player = ExecuteProcess(
        cmd=["ros2", "bag", "play", str(Path(given["bag"]).expanduser()), *options],
        output="screen",
        on_exit=None if is_set("plot") else shut_down,
    )

    def change(transition: int) -> Action:
        matcher = matches_action(monitor)
        return EmitEvent(
            event=ChangeState(lifecycle_node_matcher=matcher, transition_id=transition)
        )

    def once(state: str, action: Action) -> Action:
        return RegisterEventHandler(
            OnStateTransition(
                target_lifecycle_node=monitor, goal_state=state, entities=[action], handle_once=True
            )
        )

    return [
        once("inactive", change(Transition.TRANSITION_ACTIVATE)),
        once("active", player),
        monitor,
        change(Transition.TRANSITION_CONFIGURE),
    ]


def generate_launch_description() -> LaunchDescription:
    """Describe the arguments, the monitor, the player and the plot."""
    return LaunchDescription(
        [
            DeclareLaunchArgument("params_file", description="The monitor's configuration."),
            DeclareLaunchArgument("bag", description="The recording."),
            DeclareLaunchArgument("rate", default_value="1.0", description="The speed of play."),
            DeclareLaunchArgument("loop", default_value="false", description="Play for ever."),
            *plot_actions(""),
            OpaqueFunction(function=monitor_then_play),
        ]
    )
