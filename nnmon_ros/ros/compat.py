"""All use of rclpy's private names. `check` refuses a release that lacks one."""

import functools
import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.node import Node

from nnmon_ros.errors import InputError

_IMPLEMENTATION = "rclpy.impl.implementation_singleton:rclpy_implementation"
_NEEDED = {
    "Subscription": "pointer take_message",
    "WaitSet": "clear_entities add_subscription add_service wait get_ready_entities",
}


def _lacking(name: str) -> InputError:
    return InputError(f"this release of rclpy lacks `{name}`; nnmon_ros is tested on Jazzy")


def check() -> None:
    """Raise at the start what would otherwise fail in mid-run."""
    for name in (f"{kind}.{part}" for kind, parts in _NEEDED.items() for part in parts.split()):
        try:
            pkgutil.resolve_name(f"{_IMPLEMENTATION}.{name}")
        except (ImportError, AttributeError):
            raise _lacking(name) from None


def parameter_overrides(node: Node) -> dict[str, Any]:
    """Return the values that were given to a node, declared or not."""
    if not hasattr(node, "_parameter_overrides"):
        raise _lacking("Node._parameter_overrides")
    return {name: parameter.value for name, parameter in node._parameter_overrides.items()}


def forget_parameter(node: Node, name: str) -> None:
    """Undeclare a parameter, even a read-only one."""
    if not hasattr(node, "_descriptors"):
        raise _lacking("Node._descriptors")
    node._descriptors[name].read_only = False
    node.undeclare_parameter(name)


def load_type_support(message_class: type) -> None:
    """Load a type's library, to fail early if it is missing. A subscription would load it too."""
    getattr(type(message_class), "__import_type_support__", lambda: None)()


def pointer_of(subscription: Any) -> int:
    """Identify a subscription, as a wait set does."""
    return int(subscription.handle.pointer)


def taker(subscription: Any) -> Callable[[], Any]:
    """Return a function that gives the next message and its info, or None."""
    return functools.partial(subscription.handle.take_message, subscription.msg_type, False)


class WaitSet:
    """Waits on a node's services and subscriptions, as `rclpy.wait_for_message` does."""

    def __init__(self, node: Node) -> None:
        self._context, self._size = node.context, -1
        self._services = [service.handle for service in node.services]

    def wait(self, subscriptions: Sequence[Any], seconds: float) -> tuple[list[int], bool]:
        """Return the pointers of the subscriptions that are ready, and whether a service is."""
        if len(subscriptions) != self._size:
            self._size, create = len(subscriptions), pkgutil.resolve_name(_IMPLEMENTATION).WaitSet
            self._set = create(self._size, 0, 0, 0, len(self._services), 0, self._context.handle)
        self._set.clear_entities()
        for subscription in subscriptions:
            self._set.add_subscription(subscription.handle)
        for service in self._services:
            self._set.add_service(service)
        self._set.wait(max(0, int(seconds * 1e9)))
        ready = self._set.get_ready_entities
        return ready("subscription"), bool(ready("service"))
