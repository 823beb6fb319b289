"""The monitor's subscriptions: finds each topic's type and quality of service, and drains it."""

import difflib
import importlib
import time
from collections.abc import Collection
from typing import Any, NamedTuple

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError
from nnmon_ros.io.bindings.reader import Bindings
from nnmon_ros.monitor import Sample
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.ros.compat import load_type_support, pointer_of, taker

SIGNALS = "nnmon_ros/msg/Signals"
DEPTH = 100  # messages per topic; beyond it DDS drops the oldest, and the cycles coast
DISCOVERY_TIME = 3.0  # seconds before a topic without a publisher is a problem

# It matches every publisher, and never makes one wait or send again.
_LIVE = (ReliabilityPolicy.BEST_EFFORT, DurabilityPolicy.VOLATILE)


class Received(NamedTuple):
    """The samples of one message."""

    arrival: int
    topic: str
    samples: list[Sample]


class _HiddenFromExecutors(ReentrantCallbackGroup):
    def can_execute(self, entity: Any) -> bool:
        return False


def _message_class(name: str) -> Any:
    module, _, kind = name.replace("/", ".").rpartition(".")
    try:
        found = getattr(importlib.import_module(module), kind)
        load_type_support(found)
    except Exception:  # also rosidl's own, for a library that is not found
        raise InputError(
            f"the type {name} is not installed; mend its name, or source the workspace that has it"
        ) from None
    return found


class _Topic:
    def __init__(self, node: Node, config: Config, bindings: Bindings, name: str) -> None:
        sources = [source for source in config.inputs if source.topic == name]
        self.name, self.keys = name, ", ".join(bindings.keys(name))
        try:
            self.resolved: str = node.resolve_topic_name(name)
        except Exception:  # rclpy's errors have no public base class
            raise InputError(
                f"{sources[0].key}.topic: `{name}` is not a topic's name; use letters, digits, "
                "_ and /"
            ) from None
        self.given_type = bindings.topics[name]
        if self.given_type is None and all(source.field is None for source in sources):
            self.given_type = SIGNALS
        self.type: str | None = None
        self.only_references = all(source.kind == "reference" for source in sources)
        self.optional = all(_is_optional(config, source.key) for source in sources)
        self.subscriptions: dict[tuple[Any, Any], Any] = {}  # by reliability and durability
        self.last_sent = 0
        self.link_problem = ""
        self.field_problem = ""


def _is_optional(config: Config, key: str) -> bool:
    """Say whether this is a reference that has its value, and no topic of its own."""
    return f"{key}.value" in config.parameters and f"{key}.topic" not in config.parameters


class Inlets:
    """Subscriptions that no executor serves: the node's loop takes all that waits, at once."""

    def __init__(self, node: Node, config: Config) -> None:
        self._node, self._bindings = node, Bindings(config)
        self._topics = [
            _Topic(node, config, self._bindings, name) for name in self._bindings.topics
        ]
        self._optional = {s.name for s in config.inputs if _is_optional(config, s.key)}
        self._group = _HiddenFromExecutors()
        self._opened = time.monotonic()
        self._last_arrival = 0
        self._owners: dict[int, tuple[_Topic, Any]] = {}  # by the handle's pointer

    @property
    def pointers(self) -> Collection[int]:
        """Identify the subscriptions, as a wait set does."""
        return self._owners.keys()

    @property
    def incomplete(self) -> bool:
        """Whether some topic still waits for its type to be discovered."""
        return not all(topic.subscriptions for topic in self._topics)

    @property
    def settled(self) -> bool:
        """Whether DDS has had the time to find what there is."""
        return time.monotonic() - self._opened > DISCOVERY_TIME

    def open(self) -> None:
        """Subscribe to what is known by now."""
        self._opened = time.monotonic()
        self.discover()

    def close(self) -> None:
        """End all subscriptions."""
        for topic in self._topics:
            self._unsubscribe(topic)
            topic.link_problem = topic.field_problem = ""

    def discover(self) -> None:
        """Follow the graph: subscribe where a publisher has appeared, and note what is wrong."""
        for topic in self._topics:
            publishers = self._node.get_publishers_info_by_topic(topic.resolved)
            try:
                self._subscribe(topic, publishers)
                topic.link_problem = "" if publishers else self._no_publisher(topic)
            except InputError as error:
                topic.link_problem = f"{topic.keys}: on `{topic.resolved}`, {error}"

    def _subscribe(self, topic: _Topic, publishers: list[Any]) -> None:
        offered = sorted({publisher.topic_type for publisher in publishers})
        kind = topic.given_type or topic.type
        if topic.given_type is None and offered and kind not in offered:
            if len(offered) > 1:
                raise InputError(f"there are {' and '.join(offered)}; choose one with `type`")
            self._unsubscribe(topic)
            kind = offered[0]
        if kind is None:
            return
        qualities = {_LIVE}
        if topic.only_references:  # sent once, perhaps long ago, and must not be lost
            qualities |= {(p.qos_profile.reliability, p.qos_profile.durability) for p in publishers}
        for quality in qualities - topic.subscriptions.keys():
            qos = QoSProfile(depth=DEPTH, reliability=quality[0], durability=quality[1])
            message_class = _message_class(kind)
            try:
                subscription = self._node.create_subscription(
                    message_class, topic.name, lambda _: None, qos, callback_group=self._group
                )
            except RuntimeError:
                raise InputError(f"{kind} clashes with another use of that topic") from None
            topic.type, topic.subscriptions[quality] = kind, subscription
            self._owners[pointer_of(subscription)] = topic, subscription
        if offered and kind not in offered:
            fields = ", ".join(_message_class(offered[0]).get_fields_and_field_types())
            mend = f"add a `field`, from {fields}" if kind == SIGNALS else "mend `type`"
            raise InputError(f"the type is {offered[0]}, not {kind}; {mend}")

    def _unsubscribe(self, topic: _Topic) -> None:
        for subscription in topic.subscriptions.values():
            del self._owners[pointer_of(subscription)]
            self._node.destroy_subscription(subscription)
        topic.subscriptions.clear()
        topic.type = None

    def _no_publisher(self, topic: _Topic) -> str:
        if topic.optional or not self.settled:
            return ""
        own = {publisher.topic_name for publisher in self._node.publishers}
        names = [name for name, _ in self._node.get_topic_names_and_types() if name not in own]
        near = difflib.get_close_matches(topic.resolved, names, n=5)
        near = [name for name in near if self._node.count_publishers(name)]
        hint = f"; did you mean `{near[0]}`?" if near else ""
        return f"{topic.keys}: nobody publishes `{topic.resolved}`{hint}"

    def problems(self) -> list[str]:
        """Say which topics and fields are wrong."""
        found = [text for t in self._topics for text in (t.link_problem, t.field_problem) if text]
        absences = self._bindings.absences().items()
        return found + [text for name, text in absences if name not in self._optional]

    def take(self, pointers: Collection[int], now: int, wall_time: bool) -> list[Received]:
        """Return what waits in these subscriptions, in the order of arrival.

        On `wall_time` a message arrived when DDS received it, however busy the node was then.
        """
        waiting = []
        for pointer in pointers:
            topic, subscription = self._owners[pointer]
            take = taker(subscription)
            for _ in range(DEPTH):
                if (taken := take()) is None:
                    break
                message, info = taken
                if len(topic.subscriptions) > 1:  # each of them gets a copy
                    if info["source_timestamp"] == topic.last_sent != 0:
                        continue
                    topic.last_sent = info["source_timestamp"]
                waiting.append((info["received_timestamp"] or now, topic, message))
        waiting.sort(key=lambda entry: entry[0])
        received = []
        for when, topic, message in waiting:
            arrival = when if wall_time else now
            if 0 < self._last_arrival - arrival < SECOND:  # it was on its way at the last take
                arrival = self._last_arrival
            self._last_arrival = arrival
            try:
                samples = self._bindings.samples(topic.name, message, arrival)
            except InputError as error:
                topic.field_problem = topic.field_problem or str(error)
                continue
            topic.field_problem = ""
            received.append(Received(arrival, topic.name, samples))
        return received
