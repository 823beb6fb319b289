"""What every node does first and last."""

import re
import threading
from collections.abc import Callable
from typing import TypeVar

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from nnmon_ros.errors import InputError, exit_status
from nnmon_ros.ros import compat
from nnmon_ros.ros.parameters import parameter_files
from nnmon_ros.ros.process import on_signals

AnyNode = TypeVar("AnyNode", bound=Node)


def _spin(node: Node, ended: threading.Event) -> None:
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    while not ended.is_set() and rclpy.ok():
        executor.spin_once(timeout_sec=0.1)


def _init() -> None:
    compat.check()
    for file in parameter_files():
        if not file.exists():
            raise InputError(f"{file}: there is no such parameter file")
    try:
        # rclpy's own handlers would shut ROS down before the node has had its last word.
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # rclpy's errors have no public base class
        cause = re.sub(r", at \S+:\d+", "", " ".join(str(error).split()))
        mend = "; `nnmon check FILE` says more" if "params file" in cause else ""
        raise InputError(f"ROS cannot read the arguments: {cause}{mend}") from None


def run_node(
    create: Callable[[], AnyNode], spin: Callable[[AnyNode, threading.Event], None] = _spin
) -> int:
    """Spin a node until a signal ends it. Bad input gives one message and the status 2."""
    ended = threading.Event()

    def serve() -> None:
        _init()
        node = create()
        with on_signals(ended.set):
            spin(node, ended)
            node.destroy_node()
            rclpy.try_shutdown()

    try:
        return exit_status(serve)
    finally:
        rclpy.try_shutdown()
