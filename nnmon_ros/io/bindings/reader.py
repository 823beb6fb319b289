"""Turns messages into samples. The node and bag replay both go this way, with no ROS here."""

import ast
import math
from collections.abc import Callable
from typing import Any

from nnmon_ros.config import Config
from nnmon_ros.config.schema import Input
from nnmon_ros.errors import InputError, located
from nnmon_ros.io.bindings.fields import Absent, FieldPath, Reader, field_reader, fields_of
from nnmon_ros.model.expressions.syntax import parse
from nnmon_ros.monitor.inputs.sample import SECOND, Sample, nanoseconds

ARRIVAL = "arrival"  # as a `stamp`: ignore the header's

_Stamper = Callable[[Any, int], int]


def full_type_name(name: str) -> str:
    """Write `nav_msgs/Odometry` and `nav_msgs.msg.Odometry` as `nav_msgs/msg/Odometry`."""
    parts = name.strip().replace("::", "/").replace(".", "/").split("/")
    if len(parts) == 2:
        parts.insert(1, "msg")
    if len(parts) != 3 or not all(part.isidentifier() for part in parts):
        raise InputError(f"`{name}` is not a message type; write one like `nav_msgs/msg/Odometry`")
    return "/".join(parts)


def _header_stamp(message: Any, arrival: int) -> int:
    try:
        stamp = message.header.stamp
        return int(stamp.sec) * SECOND + int(stamp.nanosec)
    except AttributeError:
        return arrival


def _stamper(text: str | None) -> _Stamper:
    if text is None:
        return _header_stamp
    if text == ARRIVAL:
        return lambda _, arrival: arrival
    tree, seconds = parse(text), field_reader(text)
    path = FieldPath(tree) if isinstance(tree, ast.Name | ast.Attribute | ast.Subscript) else None

    def stamp(message: Any, _: int) -> int:
        value = path and path.read(message)
        time: Any = getattr(value, "stamp", value)  # a header stands for its stamp
        if hasattr(time, "nanosec"):
            return int(time.sec) * SECOND + int(time.nanosec)
        number = seconds(message)
        if not math.isfinite(number):
            raise Absent(f"the stamp `{text}` is {number}")
        if abs(number) >= 2**32:
            raise InputError(
                f"its stamp `{text}` is {number:.4g}, too large for seconds; scale it, as in "
                f"`{text}*1e-6`"
            )
        return nanoseconds(number)

    return stamp


class _Binding:
    """One signal's way out of its topic's messages."""

    def __init__(self, source: Input) -> None:
        self.name, self.key, self.topic = source.name, source.key, source.topic
        self.carried_as = source.name.removeprefix("applied.")  # in a Signals message
        self.read: Reader | None = None
        self.seen = False
        self.absence = ""  # why the last message gave no sample, while none has
        if source.field is not None:
            with located(f"{source.key}.field"):
                self.read = field_reader(source.field, source.element, source.joint)
        with located(f"{source.key}.stamp"):
            self.stamp = _stamper(source.stamp)


def _carried(message: Any) -> dict[str, float]:
    try:
        return dict(zip(message.names, message.values.tolist(), strict=False))
    except AttributeError:
        raise InputError(
            "the message is not nnmon_ros/msg/Signals, so add a `field`; its fields are "
            f"{', '.join(fields_of(message))}"
        ) from None


class Bindings:
    """Where each signal of a configuration comes from."""

    def __init__(self, config: Config) -> None:
        self.topics: dict[str, str | None] = {}  # as configured, with the type if one is given
        self._bindings: dict[str, list[_Binding]] = {}
        for source in config.inputs:
            self._bindings.setdefault(source.topic, []).append(_Binding(source))
            known = self.topics.setdefault(source.topic, None)
            if source.type is not None:
                with located(f"{source.key}.type"):
                    given = self.topics[source.topic] = full_type_name(source.type)
                    if known not in (None, given):
                        raise InputError(f"`{source.topic}` is {known} elsewhere; give one type")

    def keys(self, topic: str) -> list[str]:
        """Return the keys, such as `output.gap`, of the signals that a topic carries."""
        return list(dict.fromkeys(binding.key for binding in self._bindings[topic]))

    def samples(self, topic: str, message: Any, arrival: int) -> list[Sample]:
        """Return what a message carries. `arrival` is the receiver's time in nanoseconds.

        A message that lacks a joint or is too short gives no sample of that signal. A field that
        its type does not have is an `InputError`.
        """
        samples = []
        carried: dict[str, float] | None = None
        header_stamp = _header_stamp(message, arrival)
        for binding in self._bindings[topic]:
            try:
                if binding.read is not None:
                    value = binding.read(message)
                else:
                    carried = _carried(message) if carried is None else carried
                    if binding.carried_as not in carried:
                        if not binding.seen:
                            binding.absence = _not_carried(binding.carried_as, carried)
                        continue
                    value = carried[binding.carried_as]
                own_stamp = binding.stamp is not _header_stamp
                stamp = binding.stamp(message, arrival) if own_stamp else header_stamp
            except Absent as absence:
                binding.absence = str(absence)
                continue
            except InputError as error:
                raise InputError(f"{binding.key}: on `{topic}`, {error}") from None
            binding.seen = True
            samples.append(Sample(binding.name, stamp, value))
        return samples

    def absences(self) -> dict[str, str]:
        """Say, by signal, why one has had no sample although its topic has had messages."""
        return {
            binding.name: f"{binding.key}: on `{topic}`, {binding.absence}"
            for topic, bindings in self._bindings.items()
            for binding in bindings
            if binding.absence and not binding.seen
        }


def _not_carried(name: str, carried: dict[str, float]) -> str:
    return f"there is no `{name}` among the names: {', '.join(list(carried)[:40])}"
