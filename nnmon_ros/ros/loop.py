"""Waits for a node's messages and requests, at a fraction of an executor's cost."""

from collections.abc import Collection
from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from nnmon_ros.ros.compat import WaitSet, pointer_of, taker


class Loop:
    """One wait set for all that a node hears.

    An executor builds its wait set anew twice for each message, and hands them over one by one,
    which hides a backlog. Here it serves only the rare service requests.
    """

    def __init__(self, node: Node) -> None:
        self._node, self._executor = node, SingleThreadedExecutor()
        self._executor.add_node(node)
        self._set = WaitSet(node)

    def wait(self, seconds: float, own: Collection[int], guests: Collection[Any] = ()) -> list[int]:
        """Sleep until something comes. Serve it, but for the `own` subscriptions: return those.

        `guests` are those of them that belong to other nodes.
        """
        subscriptions = [*self._node.subscriptions, *guests]
        ready, requested = self._set.wait(subscriptions, seconds)
        for subscription in subscriptions:  # /clock
            pointer = pointer_of(subscription)
            if pointer in ready and pointer not in own and (taken := taker(subscription)()):
                subscription.callback(taken[0])
        if requested:
            self._executor.spin_once(timeout_sec=0)
            return list(own)  # the request may have changed them, or taken long
        return [pointer for pointer in ready if pointer in own]
