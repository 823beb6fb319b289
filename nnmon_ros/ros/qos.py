"""`qos_overrides.TOPIC.publisher.POLICY`, and the same for a subscription, as ROS defines them."""

from collections.abc import Iterable, Mapping
from typing import Any

from rclpy import qos
from rclpy.duration import Duration
from rclpy.lifecycle import LifecycleNode

from nnmon_ros.errors import InputError, located, suggest

PREFIX = "qos_overrides."
_CHOICES = {
    "history": (qos.HistoryPolicy, ("keep_last", "keep_all")),
    "reliability": (qos.ReliabilityPolicy, ("reliable", "best_effort")),
    "durability": (qos.DurabilityPolicy, ("volatile", "transient_local")),
    "liveliness": (qos.LivelinessPolicy, ("automatic", "manual_by_topic")),
}
_DURATIONS = ("deadline", "lifespan", "liveliness_lease_duration")  # in nanoseconds
_POLICIES = (*_CHOICES, "depth", *_DURATIONS)
_DEEPEST = 5000  # what Fast DDS keeps of a topic by default

End = tuple[str, str]  # a topic's full name, and `publisher` or `subscription`


def _value(role: str, policy: str, value: Any) -> Any:
    policies = [name for name in _POLICIES if role == "publisher" or name != "lifespan"]
    if policy not in policies:
        raise InputError(f"a {role} has no policy `{policy}` to set; {suggest(policy, policies)}")
    if policy in _CHOICES:
        kind, names = _CHOICES[policy]
        if str(value).lower() not in (*names, "system_default"):
            raise InputError(f"is `{value}`; {suggest(str(value), names)}")
        return kind[value.upper()]
    low, high = (1, _DEEPEST) if policy == "depth" else (0, 2**63 - 1)
    if type(value) is not int or not low <= value <= high:
        raise InputError(f"is `{value}`; give a whole number from {low} to {high}")
    return value if policy == "depth" else Duration(nanoseconds=value)


def _overrides(parameters: Mapping[str, Any]) -> dict[End, dict[str, Any]]:
    policies: dict[End, dict[str, Any]] = {}
    for name in filter(lambda name: name.startswith(PREFIX), parameters):
        with located(name):
            parts = name.split(".")
            if len(parts) != 4 or not parts[2].startswith(("publisher", "subscription")):
                raise InputError(f"write {PREFIX}/TOPIC.publisher.POLICY, or .subscription.")
            _, topic, role, policy = parts
            if policy != "avoid_ros_namespace_conventions" or parameters[name] is not False:
                value = _value(role.partition("_")[0], policy, parameters[name])
                policies.setdefault((topic, role), {})[policy] = value
    return policies


class OverridableNode(LifecycleNode):
    """A node all of whose topics take overrides, once `override_qos` has been called."""

    def __init__(self, name: str) -> None:
        self._policies: dict[End, dict[str, Any]] = {}
        self._lasting: set[End] = set()  # ends that are made only once
        super().__init__(name)
        self._lasting.clear()  # those of ROS itself, which came too early

    def override_qos(self, parameters: Mapping[str, Any]) -> None:
        """Take the overrides for the publishers and subscriptions that are made from now on."""
        policies = _overrides(parameters)
        for end in self._lasting:
            if policies.get(end) != self._policies.get(end):
                raise InputError(f"{PREFIX}{'.'.join(end)}: restart the node to change it")
        self._policies = policies

    def warn_of_unused_qos(self, inputs: Iterable[str]) -> None:
        """Name overrides for other topics than these and ours. They may be another node's."""
        ends = self._lasting | {(self.resolve_topic_name(name), "subscription") for name in inputs}
        names = sorted(".".join(end) for end in ends)
        for name in map(".".join, self._policies.keys() - ends):
            self.get_logger().warning(f"`{PREFIX}{name}` has no effect; {suggest(name, names)}")

    def _profile(self, topic: str, role: str, usual: Any) -> Any:
        end = (self.resolve_topic_name(topic), role)
        if role == "publisher" or topic == "/clock":
            self._lasting.add(end)
        if end not in self._policies:
            return usual
        usual = qos.QoSProfile(depth=usual) if isinstance(usual, int) else usual
        kept = {policy: getattr(usual, policy) for policy in _POLICIES}
        return qos.QoSProfile(**(kept | self._policies[end]))

    def create_publisher(self, msg_type: Any, topic: str, qos_profile: Any, **more: Any) -> Any:
        """As rclpy's."""
        profile = self._profile(topic, "publisher", qos_profile)
        return super().create_publisher(msg_type, topic, profile, **more)

    def create_subscription(
        self, msg_type: Any, topic: str, callback: Any, qos_profile: Any, **more: Any
    ) -> Any:
        """As rclpy's."""
        profile = self._profile(topic, "subscription", qos_profile)
        return super().create_subscription(msg_type, topic, callback, profile, **more)
