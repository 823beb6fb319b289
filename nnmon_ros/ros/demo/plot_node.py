"""`plot [SIGNAL]`: starts rqt_plot on an interval and its reading.

rqt_plot knows indices, not names, and ignores topics that it has not discovered by the time it
starts. So look the indices up in the monitor's first valid cycle, and then run it in this process,
which knows the topics by then.
"""

import importlib.util
import sys
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import rclpy
from rclpy.node import Node
from rclpy.utilities import remove_ros_args

from nnmon_ros.errors import InputError, suggest
from nnmon_ros.ros.messages import TOPICS
from nnmon_ros.ros.process import leave_at_once, on_signals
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

    def show(self, ended: threading.Event) -> None:
        """Run rqt_plot until its window is closed."""
        while len(self._cycle) < len(_NEEDED) or not self._cycle["state"].valid:
            if ended.is_set():
                return
            rclpy.spin_once(self, timeout_sec=0.1)
        for subscription in list(self.subscriptions):
            self.destroy_subscription(subscription)
        fields = [
            f"{self.resolve_topic_name(f'nnmon/{topic}')}/{field}"
            for topic, field in curves(",".join(remove_ros_args(sys.argv)[1:]), self._cycle)
        ]
        sys.argv = ["rqt_plot", *fields]
        print(*sys.argv, flush=True)
        with on_signals(leave_at_once):
            importlib.import_module("rqt_plot.main").main()


def main() -> int:
    """Run the node."""
    return run_node(PlotNode, PlotNode.show)
