"""What every node does first and last."""

import re
import sys
import threading
from collections.abc import Callable
from typing import TypeVar

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from nnmon_ros.errors import InputError
from nnmon_ros.ros.parameters import config_from, given_parameters, parameter_files
from nnmon_ros.ros.process import on_signals

__all__ = ["config_from", "given_parameters", "run_node"]

AnyNode = TypeVar("AnyNode", bound=Node)


def _spin(node: Node, ended: threading.Event) -> None:
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    while not ended.is_set() and rclpy.ok():
        executor.spin_once(timeout_sec=0.1)


def _init() -> None:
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
    try:
        _init()
        node = create()
        with on_signals(ended.set):
            spin(node, ended)
            node.destroy_node()
            rclpy.try_shutdown()
    except InputError as error:
        print(f"nnmon: {error}", file=sys.stderr)
        return 2
    finally:
        rclpy.try_shutdown()
    return 0
