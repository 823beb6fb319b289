"""The monitor's subscriptions: finds each topic's types and quality of service, and drains it."""

import difflib
import importlib
import time
from collections import deque
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.context import Context
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError, located, printable
from nnmon_ros.io.bindings.reader import Bindings, fits
from nnmon_ros.monitor import Sample
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.ros.compat import load_type_support, pointer_of, taker

SIGNALS = "nnmon_ros/msg/Signals"
DEPTH = 100  # messages per topic; beyond it DDS drops the oldest, and the cycles coast
DISCOVERY_TIME = 3.0  # seconds before a topic without a publisher is a problem
MAX_TYPES = 4  # on one topic at one time
_TRANSIT = SECOND // 50  # the longest that a message is taken to be on its way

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


def message_class(name: str) -> Any:
    """Return the class of an installed type."""
    module, _, kind = name.replace("/", ".").rpartition(".")
    try:
        found = getattr(importlib.import_module(module), kind)
        load_type_support(found)
    except Exception:  # also rosidl's own, for a library that is not found
        raise InputError(
            f"the type {name} is not installed; mend its name, or source the workspace that has it"
        ) from None
    return found


def resolved(node: Node, topic: str) -> str:
    """Return a topic's full name, after remapping."""
    try:
        return str(node.resolve_topic_name(topic))
    except Exception:  # rclpy's errors have no public base class
        raise InputError(f"`{topic}` is not a topic's name; use letters, digits, _ and /") from None


def arrival_of(info: Mapping[str, Any], looked: int, taken: int) -> int:
    """Return when a message came that was not there at `looked`, and was taken from `taken` on.

    Cyclone DDS gives no time of reception: 0, or the time of the take. Then the time of sending
    stands in for it, if that fits this machine's clock.
    """
    received, sent = int(info["received_timestamp"]), int(info["source_timestamp"])
    if 0 < received < taken:
        return received
    return min(sent, taken) if looked - _TRANSIT <= sent <= taken + _TRANSIT else received or taken


class _Participants:
    """A DDS participant takes one type per topic, so a further type needs one of its own."""

    def __init__(self, node: Node) -> None:
        self._nodes, self._group = [node], _HiddenFromExecutors()
        self._hosts: dict[Any, Node] = {}  # by subscription

    @property
    def guests(self) -> list[Any]:
        """The subscriptions that are not the monitor node's own."""
        return [own for node in self._nodes[1:] for own in node.subscriptions]

    def subscribe(self, topic: "_Topic", kind: str, qos: QoSProfile) -> Any:
        wanted, main = message_class(kind), self._nodes[0]
        for place in range(MAX_TYPES):
            if place == len(self._nodes):
                context = Context()
                context.init(initialize_logging=False, domain_id=main.context.get_domain_id())
                quiet = ("use_global_arguments", "enable_rosout", "start_parameter_services")
                name, options = f"_{main.get_name()}_inlet{place}", dict.fromkeys(quiet, False)
                self._nodes.append(
                    Node(name, context=context, namespace=main.get_namespace(), **options)
                )
            node = self._nodes[place]
            uses = (
                u for u in (*node.subscriptions, *node.publishers) if u.topic_name == topic.resolved
            )
            if all(use.msg_type is wanted for use in uses):
                name = topic.resolved if place else topic.name  # only the monitor's node remaps
                with suppress(RuntimeError):
                    own = node.create_subscription(
                        wanted, name, lambda _: None, qos, callback_group=self._group
                    )
                    self._hosts[own] = node
                    return own
        raise InputError(f"{kind} clashes with other uses of that topic")

    def unsubscribe(self, subscription: Any) -> None:
        self._hosts.pop(subscription).destroy_subscription(subscription)

    def close(self) -> None:
        for node in self._nodes[1:]:
            node.destroy_node()
            node.context.try_shutdown()
        del self._nodes[1:]


class _Topic:
    def __init__(self, node: Node, config: Config, bindings: Bindings, name: str) -> None:
        sources = [source for source in config.inputs if source.topic == name]
        self.name, self.keys = name, ", ".join(bindings.keys(name))
        with located(f"{sources[0].key}.topic"):
            self.resolved = resolved(node, name)
        self.given_type = bindings.topics[name]
        if self.given_type is None and all(source.field is None for source in sources):
            self.given_type = SIGNALS
        self.only_references = all(source.kind == "reference" for source in sources)
        self.optional = all(_is_optional(config, source.key) for source in sources)
        self.subscriptions: dict[tuple[str, Any, Any], Any] = {}  # by type and quality
        self.sent: deque[int] = deque(maxlen=DEPTH)  # when the last messages were
        self.link_problem = self.remark = ""
        self.field_problems: dict[str, str] = {}  # by type


def _is_optional(config: Config, key: str) -> bool:
    """Say whether this is a reference that has its value, and no topic of its own."""
    return f"{key}.value" in config.parameters and f"{key}.topic" not in config.parameters


class Inlets:
    """Subscriptions that no executor serves: the node's loop takes all that waits, at once."""

    def __init__(self, node: Node, config: Config) -> None:
        heard = tuple(source for source in config.inputs if source.name not in config.shielded)
        self._node, self._bindings = node, Bindings(replace(config, inputs=heard))
        self.latest: dict[str, Any] = {}  # the last message that could be read, by topic
        self._topics = [
            _Topic(node, config, self._bindings, name) for name in self._bindings.topics
        ]
        self._optional = {s.name for s in config.inputs if _is_optional(config, s.key)}
        self._participants = _Participants(node)
        self._opened = time.monotonic()
        self._last_arrival = self._looked = 0
        self._owners: dict[int, tuple[_Topic, str, Any]] = {}  # by the handle's pointer

    @property
    def topics(self) -> list[str]:
        """The full names."""
        return [topic.resolved for topic in self._topics]

    @property
    def pointers(self) -> Collection[int]:
        """Identify the subscriptions, as a wait set does."""
        return self._owners.keys()

    @property
    def guests(self) -> list[Any]:
        """Those of the subscriptions that the node does not list."""
        return self._participants.guests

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
        self._opened, self._looked = time.monotonic(), time.time_ns()
        self.discover()

    def close(self) -> None:
        """End all subscriptions."""
        for topic in self._topics:
            self._unsubscribe(topic, keep=())
            topic.link_problem = topic.remark = ""
            topic.sent.clear()  # a latched message must count again
        self._participants.close()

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
        given, topic.remark = topic.given_type, ""
        kinds = [kind for kind in offered if fits(given, kind)] or [*filter(None, [given])]
        if offered:
            self._unsubscribe(topic, keep=kinds)
        if len(offered) > 1:
            how = "each is read as what it is" if kinds == offered else f"only {given} is read"
            topic.remark = f"`{topic.resolved}` has {' and '.join(offered)}; {how}"
        refusals = []
        for kind in kinds if offered or not topic.subscriptions else ():
            qualities = {_LIVE}
            if topic.only_references:  # sent once, perhaps long ago, and must not be lost
                profiles = (p.qos_profile for p in publishers if p.topic_type == kind)
                qualities |= {(own.reliability, own.durability) for own in profiles}
            try:
                for quality in qualities:
                    self._add(topic, kind, *quality)
            except InputError as error:
                refusals.append(error)
        if refusals:
            raise refusals[0]
        if offered and kinds[0] not in offered:
            fields = ", ".join(message_class(offered[0]).get_fields_and_field_types())
            mend = f"add a `field`, from {fields}" if given == SIGNALS else "mend `type`"
            raise InputError(f"the type is {offered[0]}, not {given}; {mend}")

    def _add(self, topic: _Topic, kind: str, reliability: Any, durability: Any) -> None:
        if (kind, reliability, durability) not in topic.subscriptions:
            qos = QoSProfile(depth=DEPTH, reliability=reliability, durability=durability)
            subscription = self._participants.subscribe(topic, kind, qos)
            topic.subscriptions[kind, reliability, durability] = subscription
            self._owners[pointer_of(subscription)] = topic, kind, subscription

    def _unsubscribe(self, topic: _Topic, keep: Collection[str]) -> None:
        for key in [key for key in topic.subscriptions if key[0] not in keep]:
            subscription = topic.subscriptions.pop(key)
            del self._owners[pointer_of(subscription)]
            self._participants.unsubscribe(subscription)
            topic.field_problems.pop(key[0], None)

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
        found = [
            text for t in self._topics for text in (t.link_problem, *t.field_problems.values())
        ]
        found += [
            text for name, text in self._bindings.absences().items() if name not in self._optional
        ]
        return [printable(text) for text in dict.fromkeys(found) if text]

    def warnings(self) -> list[str]:
        """Say which topics have several types, and which fields give no value."""
        return [printable(t.remark) for t in self._topics if t.remark] + self._bindings.flaws()

    def take(self, pointers: Collection[int], now: int, wall_time: bool) -> list[Received]:
        """Return what waits in these subscriptions, in the order of arrival.

        On `wall_time` a message arrived when DDS received it, however busy the node was then.
        """
        waiting, looked, self._looked = [], self._looked, time.time_ns()
        for pointer in pointers:
            topic, kind, subscription = self._owners[pointer]
            take = taker(subscription)
            for _ in range(DEPTH):
                before = time.time_ns()
                if (taken := take()) is None:
                    break
                message, info = taken
                if topic.only_references and (sent := info["source_timestamp"]):
                    if sent in topic.sent:  # each subscription gets a copy
                        continue
                    topic.sent.append(sent)
                waiting.append((arrival_of(info, looked, before), topic, kind, message))
        waiting.sort(key=lambda entry: entry[0])
        received = []
        for when, topic, kind, message in waiting:
            arrival = when if wall_time else now
            if 0 < self._last_arrival - arrival < SECOND:  # it was on its way at the last take
                arrival = self._last_arrival
            self._last_arrival = arrival
            try:
                samples = self._bindings.samples(topic.name, message, arrival)
            except InputError as error:
                topic.field_problems.setdefault(
                    kind, f"{error} ({kind})" if topic.remark else str(error)
                )
                continue
            topic.field_problems.pop(kind, None)
            self.latest[topic.name] = message
            received.append(Received(arrival, topic.name, samples))
        return received
