"""Turns messages into samples. The node and bag replay both go this way, with no ROS here."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from nnmon_ros.config import Config
from nnmon_ros.config.schema import Input
from nnmon_ros.errors import InputError, located, printable
from nnmon_ros.io.bindings.fields import Field
from nnmon_ros.io.bindings.paths import Absent, Memo, fields_of, is_path, listed
from nnmon_ros.model.expressions.syntax import parse
from nnmon_ros.monitor.inputs.sample import SECOND, Sample, Unstamped, nanoseconds

ARRIVAL = "arrival"  # as a `stamp`: ignore the header's

_INVALID_RUN = 10  # values of NaN in a row that are more than a dropout

_Stamper = Callable[[Any], int | None]


def full_type_name(name: str) -> str:
    """Write `nav_msgs/Odometry` and `nav_msgs.msg.Odometry` as `nav_msgs/msg/Odometry`."""
    parts = name.strip().replace("::", "/").replace(".", "/").split("/")
    if len(parts) == 2:
        parts.insert(1, "msg")
    if len(parts) != 3 or not all(part.isidentifier() for part in parts):
        raise InputError(f"`{name}` is not a message type; write one like `nav_msgs/msg/Odometry`")
    return "/".join(parts)


def fits(given: str | None, kind: str) -> bool:
    """Say whether a `type` allows a message's type: itself, with or without `Stamped`."""
    return given is None or given.removesuffix("Stamped") == kind.removesuffix("Stamped")


def header_stamp(message: Any) -> int | None:
    """Return the time in a message's header, if it has one."""
    try:
        stamp = message.header.stamp
        return int(stamp.sec) * SECOND + int(stamp.nanosec)
    except AttributeError:
        return None


def _stamper(text: str) -> _Stamper:
    if text == ARRIVAL:
        return lambda _: None
    seconds = Field(text)
    path = seconds.path if is_path(parse(text)) else None

    def stamp(message: Any) -> int:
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

    def __init__(self, source: Input, joints: Sequence[str]) -> None:
        self.name, self.key = source.name, source.key
        self.carried_as = source.name.rpartition(".")[2]  # in a Signals message
        self.field: Field | None = None
        self.seen = self.had_value = False
        self.absence = ""  # why the last message gave no sample, while none has
        self.invalid, self.flaw = 0, ""  # the last values that were NaN, and why
        self._frames: list[str] = []  # of the transforms that were found at one index
        if source.field is not None:
            with located(f"{source.key}.field"):
                self.field = Field(source.field, source.element, source.joint, joints)
        with located(f"{source.key}.stamp"):
            self._stamper = None if source.stamp is None else _stamper(source.stamp)

    def stamp(self, message: Any, memo: Memo, header: int | None) -> int | None:
        """Return the sample's own time: the named one, the header's, or its record's header's."""
        if header is None and self.field and (record := self.field.record(message, memo)):
            header = header_stamp(record)
            if self.field.path.by_position and hasattr(record, "child_frame_id"):
                self._check_frame(record.child_frame_id)
        return self._stamper(message) if self._stamper else header

    def _check_frame(self, frame: str) -> None:
        if frame not in self._frames and len(self._frames) < 2:
            self._frames.append(frame)
        if len(self._frames) > 1:
            raise InputError(
                f"the transforms at that index are of several frames ({listed(self._frames)}); "
                f"choose one, as in `transforms['{self._frames[0][:80]}']`"
            )

    def note(self, value: float, message: Any) -> None:
        """Keep track of values that are NaN."""
        self.seen = True
        if value == value:
            self.invalid, self.had_value = 0, True
            return
        if not self.invalid:
            self.flaw = self.field.why_nan(message) if self.field else "its value is NaN"
        self.invalid += 1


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
        joints: dict[str, list[str]] = {}
        for source in config.inputs:
            joints.setdefault(source.key, []).extend(filter(None, [source.joint]))
        for source in config.inputs:
            self._bindings.setdefault(source.topic, []).append(_Binding(source, joints[source.key]))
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
        samples: list[Sample] = []
        carried: dict[str, float] | None = None
        header = header_stamp(message)
        memo: Memo = {}
        for binding in self._bindings[topic]:
            try:
                if binding.field is not None:
                    value = binding.field(message, memo)
                else:
                    carried = _carried(message) if carried is None else carried
                    if binding.carried_as not in carried:
                        if not binding.seen:
                            binding.absence = _not_carried(binding.carried_as, carried)
                        continue
                    value = carried[binding.carried_as]
                stamp = binding.stamp(message, memo, header)
            except Absent as absence:
                binding.absence = str(absence)
                continue
            except InputError as error:
                raise InputError(f"{binding.key}: on `{topic}`, {error}") from None
            binding.note(value, message)
            if stamp is None:
                samples.append(Unstamped(binding.name, arrival, value))
            else:
                samples.append(Sample(binding.name, stamp, value))
        return samples

    def absences(self) -> dict[str, str]:
        """Say, by signal, why one has had no sample although its topic has had messages."""
        return {
            binding.name: printable(f"{binding.key}: on `{topic}`, {binding.absence}")
            for topic, bindings in self._bindings.items()
            for binding in bindings
            if binding.absence and not binding.seen
        }

    def flaws(self) -> list[str]:
        """Say which signals give only NaN, from the start or of late, and why."""
        found = (
            printable(f"{binding.key}: on `{topic}`, {binding.flaw}, so it gives no value")
            for topic, bindings in self._bindings.items()
            for binding in bindings
            if binding.invalid >= (_INVALID_RUN if binding.had_value else 1)
        )
        return list(dict.fromkeys(found))


def _not_carried(name: str, carried: dict[str, float]) -> str:
    return f"there is no `{name}` among the names: {listed(list(carried))}"
