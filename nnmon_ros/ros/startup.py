"""What every node does first and last."""

import itertools
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import rclpy
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node

from nnmon_ros.config import Config, build_config
from nnmon_ros.errors import InputError, located


def given_parameters(node: Node) -> dict[str, Any]:
    """Return what the command line and the parameter files gave to a node."""
    values = {name: parameter.value for name, parameter in node._parameter_overrides.items()}
    return {
        name: value.tolist() if hasattr(value, "tolist") else value
        for name, value in values.items()
    }


def config_from(parameters: dict[str, Any]) -> Config:
    """Build the configuration. A node is not told its file's path, so look in the arguments."""
    files = [Path(b) for a, b in itertools.pairwise(sys.argv) if a == "--params-file"]
    model = str(parameters.get("controller.model", ""))
    source = next((file for file in reversed(files) if (file.parent / model).is_file()), None)
    source = source or next(iter(files), None)
    with located(source or "parameters"):
        return build_config(parameters, source.parent if source else Path())


def run_node(create: Callable[[], Node]) -> int:
    """Spin a node until a signal ends it. Bad input gives one message and the status 2."""
    try:
        rclpy.init()
    except RuntimeError as error:
        print(f"nnmon: ROS cannot read the arguments or a parameter file: {error}", file=sys.stderr)
        return 2
    try:
        with suppress(KeyboardInterrupt, ExternalShutdownException):
            rclpy.spin(create())
    except InputError as error:
        print(f"nnmon: {error}", file=sys.stderr)
        return 2
    except Exception:
        if rclpy.ok():  # otherwise a signal has shut ROS down under a callback
            raise
    finally:
        rclpy.try_shutdown()
    return 0
