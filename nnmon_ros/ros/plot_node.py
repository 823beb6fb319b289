"""`plot [SIGNAL]`: starts rqt_plot on an interval and its reading.

rqt_plot knows indices, not names, and ignores topics that do not exist yet. So wait for the
monitor's first valid cycle, and look the indices up in it.
"""

import importlib.util
import os
import sys
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import rclpy
from rclpy.node import Node
from rclpy.utilities import remove_ros_args

from nnmon_ros.errors import InputError, suggest
from nnmon_ros.ros.messages import TOPICS
from nnmon_ros.ros.startup import run_node

_NEEDED = ("state", "command", "prediction", "faults")


def curves(text: str, cycle: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return (topic, field) of both ends of an interval, and of its reading if there is one."""
    readings = list(cycle["faults"].names)
    sources: Sequence[tuple[str, str, list[str]]] = [
        ("state", "", cycle["state"].names),
        ("command", "", cycle["command"].names),
        ("prediction", "output_", cycle["prediction"].output_names),
    ]
    known = [name for _, _, names in sources for name in names]
    name, _, reading = (part.strip() for part in text.partition(","))
    name = name or next(name for name in known if name in readings)
    if name not in known:
        raise InputError(f"cannot plot `{name}`; {suggest(name, dict.fromkeys(known))}")
    if reading and reading not in readings:
        raise InputError(f"there is no reading `{reading}`; {suggest(reading, readings)}")
    topic, prefix, names = next(source for source in sources if name in source[2])
    found = [(topic, f"{prefix}{end}[{names.index(name)}]") for end in ("lower", "upper")]
    if (reading or name) in readings:
        found.append(("faults", f"values[{readings.index(reading or name)}]"))
    return found


class PlotNode(Node):
    """Keeps the latest message of each of the monitor's topics."""

    def __init__(self) -> None:
        super().__init__("plot")
        if importlib.util.find_spec("rqt_plot") is None:
            raise InputError("rqt_plot is not installed; install that ROS package")
        self._cycle: dict[str, Any] = {}
        for name in _NEEDED:
            self.create_subscription(
                TOPICS[name], f"nnmon/{name}", lambda m, n=name: self._cycle.update({n: m}), 1
            )

    def look_up(self, ended: threading.Event) -> list[str]:
        """Return rqt_plot's arguments; none if a signal came first."""
        while len(self._cycle) < len(_NEEDED) or not self._cycle["state"].valid:
            if ended.is_set():
                return []
            rclpy.spin_once(self, timeout_sec=0.1)
        text = ",".join(remove_ros_args(sys.argv)[1:])
        return [
            f"{self.resolve_topic_name(f'nnmon/{topic}')}/{field}"
            for topic, field in curves(text, self._cycle)
        ]


def main() -> int:
    """Become rqt_plot."""
    fields: list[str] = []
    status = run_node(PlotNode, lambda node, ended: fields.extend(node.look_up(ended)))
    if fields:
        print(f"rqt_plot {' '.join(fields)}", flush=True)
        start = "from rqt_plot.main import main; main()"
        os.execv(sys.executable, [sys.executable, "-c", start, *fields])
    return status
