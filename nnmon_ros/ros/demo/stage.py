"""What the live demo and the drive in Gazebo share: running the nodes, and telling the story."""

import signal
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from nnmon_ros.ros.demo.loopback import confine_to_loopback, node_process
from nnmon_ros.sets.interval import Array

START_UP_LIMIT = 900.0  # seconds; the first run compiles the kernels
NO_ANSWER = "a node has ended or does not answer; see above"

Cycle = dict[str, Any]  # the messages of one stamp by topic, and its `time`


def take_signals() -> None:
    """Make Ctrl-C and SIGTERM raise, so that the nodes are ended too."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)


@contextmanager
def running(
    nodes: Mapping[str, Sequence[str]], own_arguments: list[str]
) -> Iterator[Callable[[], bool]]:
    """Run nodes, and ROS in this process, on loopback. Yield a test of whether all are alive."""
    confine_to_loopback()
    take_signals()
    quiet = {"monitor": [*nodes["monitor"], "--log-level", "nnmon:=fatal"]}  # `Narrator` speaks
    with ExitStack() as stack:
        started = [stack.enter_context(node_process(*node)) for node in {**nodes, **quiet}.items()]
        rclpy.init(args=own_arguments, signal_handler_options=SignalHandlerOptions.NO)
        stack.callback(rclpy.try_shutdown)
        yield lambda: all(process.poll() is None for process in started)


def spin_for(duration: float, listener: Any, alive: Callable[[], bool]) -> None:
    """Serve a node until its `elapsed` has reached a duration."""
    executor, limit = SingleThreadedExecutor(), time.monotonic() + START_UP_LIMIT + duration
    executor.add_node(listener)
    while listener.elapsed < duration:
        if time.monotonic() > limit or not alive():
            raise TimeoutError(NO_ANSWER)
        executor.spin_once(timeout_sec=0.2)


class Narrator:
    """Prints the faults, each given as (start, end, text), and the alarms as they pass."""

    def __init__(self, spells: Iterable[tuple[int, int, str]]) -> None:
        self._spells, self._told = sorted(spells), "all clear"

    def tell(self, cycle: Cycle) -> Cycle:
        """Say what is new in a cycle, and return it."""
        while self._spells and self._spells[0][0] <= cycle["time"]:
            start, end, text = self._spells.pop(0)
            print(f"{start:5.1f} s  fault: {text} until {end} s", flush=True)
        faults = cycle["faults"]
        blamed = f"suspects: {', '.join(faults.suspects)}" if faults.suspects else ""
        news = f"ALARM  {blamed or ', '.join(faults.causes)}" if faults.alarm else "all clear"
        if news != self._told:
            self._told = news
            print(f"{cycle['time']:5.1f} s  {news}", flush=True)
        return cycle


def series(cycles: list[Cycle], topic: str, name: str, field: str = "values") -> Array:
    """Return one signal over the cycles."""
    first = cycles[0][topic]
    index = (first.output_names if field.startswith("output_") else first.names).index(name)
    return np.array([getattr(cycle[topic], field)[index] for cycle in cycles])


def ends(cycles: list[Cycle], topic: str, name: str, prefix: str = "") -> Array:
    """Return one interval over the cycles."""
    return np.stack([series(cycles, topic, name, prefix + end) for end in ("lower", "upper")], 1)
