"""Publishes what the shield has decided: its commands, in the policy's own messages."""

import array
import re
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from rclpy.node import Node
from std_msgs.msg import String

from nnmon_ros.config import Config
from nnmon_ros.config.schema import Command, Input
from nnmon_ros.errors import InputError, located
from nnmon_ros.io.bindings.fields import Field
from nnmon_ros.io.bindings.paths import is_path
from nnmon_ros.io.bindings.reader import full_type_name
from nnmon_ros.io.bindings.slots import Slots
from nnmon_ros.model.expressions.syntax import parse
from nnmon_ros.monitor.alarm import UNPROVED
from nnmon_ros.monitor.proof.shield import fallback
from nnmon_ros.ros.inlets import SIGNALS, Inlets, message_class, resolved
from nnmon_ros.ros.messages import DEPTH, header_at

_COMMAND_DEPTH = 10
_UNFIT = (InputError, AttributeError, LookupError, TypeError, ValueError, AssertionError)
_NEEDS = "with `shield.mode: enforce` the node writes this message, so"


def _type_of(owner: Any, field: str) -> str:
    """Return the type of a field, or of its elements."""
    text = owner.get_fields_and_field_types()[field].removeprefix("sequence<")
    return str(re.split(r"[\[,>]", text)[0])


def _grow(owner: Any, field: str, length: int) -> None:
    values = getattr(owner, field)
    for _ in range(length - len(values)):
        is_number = isinstance(values, array.array)
        values.append(0 if is_number else message_class(full_type_name(_type_of(owner, field)))())


def _check_precision(kind: str, command: Command, key: str) -> None:
    """The proof is for the command and its `noise`, which must cover the field's rounding."""
    if kind not in ("double", "float"):
        raise InputError(f"{key}.field: is of the type {kind}; {_NEEDS} it must be a float")
    size = max(map(abs, command.limits))
    rounding = 2.0**-24 * size if kind == "float" else 0.0
    if min(-command.noise[0], command.noise[1]) < rounding:
        ends = f"[{-2 * rounding:.1e}, {2 * rounding:.1e}]"
        mend = ends if size < np.finfo(np.float32).max else "`limits`, and a range"
        raise InputError(f"{key}.noise: the shield's command is rounded to float32; give {mend}")


class Mould:
    """Puts the commands of one topic into a message of the policy's type."""

    def __init__(self, config: Config, topic: str) -> None:
        commands = [(config.inputs[config.places[c.name]], c) for c in config.commands]
        own = {k: pair for k, pair in enumerate(commands) if pair[0].topic == topic}
        self._sources = {k: source for k, (source, _) in own.items()}
        self._paths = {k: parse(s.field) for k, s in self._sources.items() if s.field}
        first = next(iter(self._sources.values()))
        typed = next((source for source in self._sources.values() if source.type), first)
        with located(f"{typed.key}.type"):
            if typed.type is None:
                raise InputError(f"{_NEEDS} give its type" + f", {SIGNALS}" * (not first.field))
            self.kind = message_class(name := full_type_name(typed.type))
        for k, (source, command) in own.items():
            if k in self._paths:
                _check_precision(self._field_type(k, source), command, source.key)
            elif name != SIGNALS:
                raise InputError(f"{source.key}.field: is needed, since the type is not {SIGNALS}")
        message = self.fill(None, 0, range(len(commands)))
        for k in self._paths:
            if _read(self._sources[k], message) != k:
                raise InputError(f"{self._sources[k].key}.field: is another command's too")

    def _field_type(self, place: int, source: Input) -> str:
        """Refuse a field from which a value does not read back."""
        message, path = self.kind(), self._paths[place]
        with suppress(*_UNFIT):
            if is_path(path):
                owner, field, index = Slots(message, _grow).find(path, source)
                if (kind := _type_of(owner, field)) not in ("double", "float") and "/" not in kind:
                    return kind
                _put(owner, field, index, 0.25)
                if _read(source, message) == 0.25:
                    return kind
        raise InputError(
            f"{source.key}.field: {_NEEDS} `{source.field}` must be a plain field of "
            f"{self.kind.__name__}, like `linear.x` or `data[2]`"
        )

    def fill(self, latest: Any, stamp: int, commands: Sequence[float]) -> Any:
        """Return the policy's `latest` message, or else a new one, with these commands."""
        if type(latest) is self.kind:
            with suppress(*_UNFIT):
                return self._filled(latest, stamp, commands)
        return self._filled(self.kind(), stamp, commands)

    def _filled(self, message: Any, stamp: int, commands: Sequence[float]) -> Any:
        slots, named = Slots(message, _grow), dict[str, float]()
        for place, source in self._sources.items():
            if place in self._paths:
                _put(*slots.find(self._paths[place], source), float(commands[place]))
            else:
                named[source.name] = float(commands[place])
        if named:
            named = dict(zip(message.names, message.values, strict=False)) | named
            message.names, message.values = list(named), list(named.values())
        if hasattr(getattr(message, "header", None), "stamp"):
            message.header.stamp = header_at(stamp).stamp
        return message


def _read(source: Input, message: Any) -> float:
    return Field(str(source.field), source.element, source.joint)(message)


def _put(owner: Any, field: str, index: int | None, value: float) -> None:
    if index is None:
        setattr(owner, field, value)
    else:
        getattr(owner, field)[index] = value


class Relay:
    """The shield's publishers. Without a shield there are none; in `advise`, only `~/shield`."""

    def __init__(self, node: Node) -> None:
        self._node, self._lock = node, threading.Lock()
        self._publishers: dict[tuple[str, Any], Any] = {}  # by topic and type
        self._routes: list[tuple[str, Mould, Any]] = []  # from a topic of the policy's
        self._latest: Mapping[str, Any] = {}
        self.resting: list[float] = []  # the commands while the node is not active

    def follow(self, config: Config, inlets: Inlets) -> None:
        """Take a new configuration. If it is refused, the last one's fallback goes on."""
        targets = [config.inputs[config.places[name]] for name in config.shielded]
        sources = (config.inputs[config.places[command.name]] for command in config.commands)
        topics = {source.topic: target for source, target in zip(sources, targets, strict=False)}
        moulds = {topic: Mould(config, topic) for topic in topics}
        for target in topics.values():
            self._check_topic(target, inlets)
        resting = fallback(config).tolist() if targets else []
        ends = {topic: (topics[topic].topic, mould.kind) for topic, mould in moulds.items()}
        depths = dict.fromkeys(ends.values(), _COMMAND_DEPTH)
        depths |= {("~/shield", String): DEPTH} if config.shield else {}
        with self._lock:
            for end in self._publishers.keys() - depths:
                self._node.destroy_publisher(self._publishers.pop(end))
            for topic, kind in depths.keys() - self._publishers:
                publisher = self._node.create_publisher(kind, topic, depths[topic, kind])
                self._publishers[topic, kind] = publisher
            self._routes = [(t, mould, self._publishers[ends[t]]) for t, mould in moulds.items()]
            self._latest, self.resting = inlets.latest, resting

    def _check_topic(self, target: Input, inlets: Inlets) -> None:
        with located(target.key.replace(".shielded", ".shield_topic")):
            if (name := resolved(self._node, target.topic)) in inlets.topics:
                raise InputError(f"`{name}` is an input of the monitor; give another topic")

    def send(self, stamp: int, action: str, commands: Sequence[float]) -> None:
        """Publish the commands, and then the action."""
        for topic, mould, publisher in self._routes:
            publisher.publish(mould.fill(self._latest.get(topic), stamp, commands))
        if publisher := self._publishers.get(("~/shield", String)):
            publisher.publish(String(data=action))

    def fall_back(self, now: int) -> None:
        """Publish the backup, or `on_timeout`. Another thread may call this during `follow`."""
        with self._lock:
            self.send(now, UNPROVED, self.resting)
