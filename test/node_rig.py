"""The other side of the node's topics: a peer that keeps what the monitor says."""

import importlib
import time
from collections import defaultdict
from contextlib import contextmanager

import pytest

rclpy = pytest.importorskip("rclpy", reason="needs ROS 2: run `make test`")
pytest.importorskip("nnmon_ros.msg", reason="needs the built messages: run `make test`")

from diagnostic_msgs.msg import DiagnosticArray  # noqa: E402
from lifecycle_msgs.srv import ChangeState, GetState  # noqa: E402
from rclpy.executors import SingleThreadedExecutor  # noqa: E402
from rclpy.qos import DurabilityPolicy, QoSProfile  # noqa: E402
from rclpy.signals import SignalHandlerOptions  # noqa: E402

from nnmon_ros.ros.demo.loopback import confine_to_loopback, node_process  # noqa: E402
from nnmon_ros.ros.messages import TOPICS  # noqa: E402

PATIENCE = 300  # seconds; the first start compiles
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def message_type(name):
    module, _, kind = name.rpartition(".")
    return getattr(importlib.import_module(module), kind)


def settings(values):
    return [part for key, value in values.items() for part in ("-p", f"{key}:={value}")]


class Peer:
    """A node in the test's process. `heard[topic]` has the monitor's messages in their order."""

    def __init__(self, monitor):
        self.node, self.monitor = rclpy.create_node("peer"), monitor
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self.heard, self.process, self._clients = defaultdict(list), None, {}
        topics = {f"{monitor}/{name}": kind for name, kind in TOPICS.items()}
        for topic, kind in {**topics, "/diagnostics": DiagnosticArray}.items():
            self.listen(topic, kind)

    def listen(self, topic, kind):
        self.node.create_subscription(kind, topic, self.heard[topic.split("/")[-1]].append, 1000)

    def forget(self):
        for messages in self.heard.values():
            messages.clear()

    def until(self, done, seconds=PATIENCE):
        limit = time.monotonic() + seconds
        while not done():
            assert self.process is None or self.process.poll() is None, "the monitor has ended"
            assert time.monotonic() < limit, f"timed out; {self.last('status')} {self.diagnosis()}"
            self.executor.spin_once(0.02)

    def until_quiet(self):
        """Take in what is on its way, until the monitor has been silent for two heartbeats."""
        heard = None
        while heard != (heard := sum(map(len, self.heard.values()))):
            self.executor.spin_once(0.2)

    def pause(self, seconds):
        """Let time pass, where time is the test's input. Wait for DDS with `until`."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self.executor.spin_once(left)

    def last(self, topic):
        return self.heard[topic][-1] if self.heard[topic] else None

    def status(self):
        return self.last("status") and self.last("status").status

    def diagnosis(self):
        """Return the latest diagnostics as one mapping, with each status' message by its name."""
        found = {}
        for status in self.last("diagnostics").status if self.heard["diagnostics"] else ():
            found[status.name.rpartition(": ")[2]] = status.message
            found |= {pair.key: pair.value for pair in status.values}
        return found

    def call(self, service, kind, **fields):
        if service not in self._clients:
            self._clients[service] = self.node.create_client(kind, f"{self.monitor}/{service}")
            self.until(self._clients[service].service_is_ready)
        future = self._clients[service].call_async(kind.Request(**fields))
        self.until(future.done, 120)
        return future.result()

    def lifecycle_state(self):
        return self.call("get_state", GetState).current_state.label

    def transition(self, label=None, number=0):
        transition = message_type("lifecycle_msgs.msg.Transition")(id=number, label=label or "")
        return self.call("change_state", ChangeState, transition=transition).success

    def connected(self, *publishers):
        """Wait until these publishers have a subscriber, and every topic of the monitor is heard.

        The monitor's side of a match can come later, so repeat a first message until it answers.
        """
        self.until(lambda: all(publisher.get_subscription_count() for publisher in publishers))
        self.until(lambda: all(self.heard[name] for name in [*TOPICS, "diagnostics"]))

    @contextmanager
    def running(self, config, values=None, arguments=(), log=None):
        """Run the monitor until the block ends."""
        for client in self._clients.values():
            self.node.destroy_client(client)
        self._clients.clear()
        self.forget()
        given = ["--params-file", str(config), *settings(values or {}), *arguments]
        with node_process("monitor", given, log) as self.process:
            try:
                yield self.process
            finally:
                self.process = None


@contextmanager
def peer_of(monitor="/nnmon"):
    confine_to_loopback()
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    peer = Peer(monitor)
    try:
        yield peer
    finally:
        peer.node.destroy_node()
        rclpy.shutdown()
