"""Waits for a node's messages and requests, at a fraction of an executor's cost."""

from collections.abc import Collection

from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node


class Loop:
    """One wait set, as `rclpy.wait_for_message` uses it.

    An executor builds its wait set anew twice for each message, and hands them over one by one,
    which hides a backlog. Here it serves only the rare service requests.
    """

    def __init__(self, node: Node) -> None:
        self._node, self._executor = node, SingleThreadedExecutor()
        self._executor.add_node(node)
        self._services = [service.handle for service in node.services]
        self._size = -1

    def wait(self, seconds: float, own: Collection[int]) -> list[int]:
        """Sleep until something comes. Serve it, but for the `own` subscriptions: return those."""
        subscriptions = list(self._node.subscriptions)
        if len(subscriptions) != self._size:
            self._size = len(subscriptions)
            self._set = rclpy_implementation.WaitSet(
                self._size, 0, 0, 0, len(self._services), 0, self._node.context.handle
            )
        self._set.clear_entities()
        for subscription in subscriptions:
            self._set.add_subscription(subscription.handle)
        for service in self._services:
            self._set.add_service(service)
        self._set.wait(max(0, int(seconds * 1e9)))
        ready = self._set.get_ready_entities("subscription")
        for subscription in subscriptions:  # /clock
            if (pointer := subscription.handle.pointer) in ready and pointer not in own:
                taken = subscription.handle.take_message(subscription.msg_type, False)
                if taken is not None:
                    subscription.callback(taken[0])
        if self._set.get_ready_entities("service"):
            self._executor.spin_once(timeout_sec=0)
            return list(own)  # the request may have changed them, or taken long
        return [pointer for pointer in ready if pointer in own]
