"""Runs nodes as child processes whose traffic stays on this machine."""

import functools
import os
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import IO

from nnmon_ros.config.paths import share_folder
from nnmon_ros.errors import InputError
from nnmon_ros.ros.process import child_process


@functools.cache
def _own_domain() -> tuple[int, socket.socket]:
    """Return a DDS domain that nobody uses, and the socket that reserves it for this process.

    Domain d has the 250 ports from 7400 + 250·d. Its first node takes the tenth, and none the last.
    """
    for offset in range(100):
        domain = 1 + (os.getpid() + offset) % 100
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            with socket.socket(type=socket.SOCK_DGRAM) as first_node:
                first_node.bind(("127.0.0.1", 7400 + 250 * domain + 10))
            claim.bind(("127.0.0.1", 7400 + 250 * domain + 249))
        except OSError:
            claim.close()
        else:
            return domain, claim
    raise InputError("no ROS domain is free on 127.0.0.1; see that the loopback interface is up")


def confine_to_loopback() -> None:
    """Keep this process and its children on 127.0.0.1, in a domain of their own.

    Call it before `rclpy.init`. With a wrong path Fast DDS would only log an error and multicast.
    """
    profile = share_folder("nnmon_ros") / "config" / "loopback.xml"
    if not profile.is_file():
        raise InputError(f"{profile}: is missing; reinstall nnmon_ros")
    for name in ("ROS_LOCALHOST_ONLY", "ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
        os.environ.pop(name, None)
    os.environ.update(
        RMW_IMPLEMENTATION="rmw_fastrtps_cpp",
        ROS_AUTOMATIC_DISCOVERY_RANGE="SYSTEM_DEFAULT",
        FASTRTPS_DEFAULT_PROFILES_FILE=str(profile),
        FASTDDS_DEFAULT_PROFILES_FILE=str(profile),
        ROS_DOMAIN_ID=str(_own_domain()[0]),
    )


def node_command(name: str, ros_arguments: Sequence[str]) -> list[str]:
    """Return the command that runs `monitor`, `plant` or `controller`."""
    return [sys.executable, "-m", "nnmon_ros.ros.process", name, "--ros-args", *ros_arguments]


def node_process(
    name: str, ros_arguments: Sequence[str], log: IO[str] | None = None
) -> AbstractContextManager["subprocess.Popen[bytes]"]:
    """Run a node until the block ends."""
    return child_process(node_command(name, ros_arguments), log)
