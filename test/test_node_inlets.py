"""The node's subscriptions over real DDS, in this process: several types, and times of arrival."""

import time
from pathlib import Path

import pytest
from node_rig import LATCHED, message_type, peer_of, rclpy

from nnmon_ros.config import build_config
from nnmon_ros.ros import inlets as module
from nnmon_ros.ros.inlets import Inlets, arrival_of
from nnmon_ros.ros.loop import Loop

Twist, TwistStamped, Point = (
    message_type(f"geometry_msgs.msg.{name}") for name in ("Twist", "TwistStamped", "Point")
)
KEYS = {"period": 0.1, "outputs": ["v"], "output.v.topic": "cmd", "output.v.field": "linear.x"}


class Rig:
    def __init__(self, node):
        self.node, self.others = node, []
        self.inlets, self.loop = Inlets(node, build_config(KEYS, Path())), Loop(node)
        self.inlets.open()

    def publisher(self, kind):
        """Each has a participant of its own, as another process would."""
        context = rclpy.Context()
        context.init(args=[], initialize_logging=False)
        self.others.append(rclpy.create_node("other", context=context))
        return self.others[-1].create_publisher(kind, "cmd", LATCHED)

    def take(self):
        ready = self.loop.wait(0.05, self.inlets.pointers, self.inlets.guests)
        return [s for got in self.inlets.take(ready, time.time_ns(), True) for s in got.samples]

    def until(self, done, *sent):
        """Send (publisher, message) pairs until the values that are heard satisfy `done`."""
        heard, limit = set(), time.monotonic() + 60
        while not done(heard):
            assert time.monotonic() < limit, (heard, self.inlets.problems())
            self.inlets.discover()
            for publisher, message in sent:
                publisher.publish(message)
            heard |= {sample.value for sample in self.take()}


@pytest.fixture
def rig():
    with peer_of():
        node = rclpy.create_node("listener")
        rig = Rig(node)
        yield rig
        rig.inlets.close()
        for other in rig.others:
            other.destroy_node()
            other.context.try_shutdown()
        node.destroy_node()


def test_a_later_publisher_of_another_type_is_heard_too(rig):
    plain, stamped = Twist(), TwistStamped()
    plain.linear.x, stamped.twist.linear.x = 0.5, 5.0
    first = rig.publisher(Twist), plain
    rig.until(lambda heard: heard == {0.5}, first)
    second = rig.publisher(TwistStamped), stamped
    rig.until(lambda heard: heard == {0.5, 5.0}, first, second)
    assert "Twist and geometry_msgs/msg/TwistStamped" in rig.inlets.warnings()[0]
    assert not rig.inlets.problems()
    third = rig.publisher(Point), Point()
    rig.until(lambda heard: len(heard) == 2 and rig.inlets.problems(), first, second, third)
    assert "has no field `linear`" in rig.inlets.problems()[0]
    for node, (publisher, _) in zip(rig.others[::2], (first, third), strict=True):
        node.destroy_publisher(publisher)
    rig.until(lambda heard: heard and not (rig.inlets.problems() + rig.inlets.warnings()), second)


@pytest.mark.parametrize("reception", [lambda: 0, time.time_ns], ids=["humble", "jazzy"])
def test_without_a_time_of_reception_a_long_cycle_does_not_move_a_stamp(
    rig, monkeypatch, reception
):
    """Fast DDS carries the message, and its time of reception is replaced by Cyclone DDS's."""
    publisher, taker = rig.publisher(Twist), module.taker

    def as_cyclone(subscription):
        take = taker(subscription)
        return lambda: (got := take()) and (got[0], got[1] | {"received_timestamp": reception()})

    rig.until(bool, (publisher, Twist()))
    while rig.take():
        pass
    monkeypatch.setattr(module, "taker", as_cyclone)
    before = time.time_ns()
    publisher.publish(Twist())
    after = time.time_ns()
    time.sleep(0.04)
    while not (samples := rig.take()):
        assert time.time_ns() < after + 10**10
    assert before <= samples[0].stamp <= after


@pytest.mark.parametrize(
    ("received", "sent", "arrival"),
    [(120, 110, 120), (0, 110, 110), (141, 110, 110), (0, 20, 140), (0, 900, 140), (141, 20, 141)],
)
def test_the_time_of_sending_counts_only_if_it_fits_our_clock(received, sent, arrival):
    info = {"received_timestamp": received * 10**6, "source_timestamp": sent * 10**6}
    assert arrival_of(info, 100 * 10**6, 140 * 10**6) == arrival * 10**6
