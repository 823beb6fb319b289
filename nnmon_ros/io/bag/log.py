"""Reads logs from bags, through the bindings that the node uses."""

import math
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rosbags.serde import SerdeError
from rosbags.typesys.store import Typestore

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError, located
from nnmon_ros.io.bag.recording import Bag
from nnmon_ros.io.bag.storage import ZSTD_MAGIC, zstd
from nnmon_ros.io.bag.types import SIGNALS, TRUTH_TOPIC, Definitions
from nnmon_ros.io.bindings.reader import Bindings
from nnmon_ros.io.log import TRUE, Log, Message, optional_names
from nnmon_ros.monitor.inputs.sample import SECOND, Sample

_MAX_TOGETHER = 10_000  # samples with one time of arrival that are handed on as one message
_UNDECODABLE = (SerdeError, zstd.ZstdError, struct.error, ValueError, LookupError, AssertionError)
_MAX_SPARE = 19  # bytes after a message that are padding: rclpy leaves 4 for each empty array


def absolute(topic: str) -> str:
    """Return a topic's name as the node `/nnmon` resolves it."""
    return f"/nnmon{topic[1:]}" if topic.startswith("~") else f"/{topic.lstrip('/')}"


def _decode(store: Typestore, kind: str, data: bytes) -> tuple[Any, int]:
    """Return a message and how many bytes follow it. `deserialize_cdr` would refuse any."""
    definition = store.get_msgdef(kind)
    read = {b"\0\0": definition.deserialize_cdr_be, b"\0\1": definition.deserialize_cdr_le}
    message, end = read[data[:2]](data[4:], 0, definition.cls, store)
    return message, len(data) - 4 - end


def _truth(message: Any) -> list[Sample]:
    stamp = message.header.stamp.sec * SECOND + message.header.stamp.nanosec
    pairs = zip(message.names, message.values.tolist(), strict=False)
    return [Sample(TRUE + name, stamp, value) for name, value in pairs if math.isfinite(value)]


class BagLog(Log):
    """A rosbag2 recording. `msg_paths` are folders with users' own message definitions."""

    def __init__(self, path: Path, config: Config, msg_paths: Sequence[Path]) -> None:
        super().__init__(path)
        self._config = config
        self._notes: list[str] = []
        self._overlong: set[str] = set()
        self._read: Counter[str] = Counter()
        self._bound: dict[str, list[str]] = {}  # the configured topics, by the recorded one
        with located(path):
            self._bag = Bag(path)
            try:
                self._bind(Bindings(config))
                definitions = Definitions(self._bag.definitions, msg_paths)
                self._stores = {t: definitions.store(self._bag.types[t]) for t in self._bound}
            except InputError:
                self.close()
                raise

    def _recorded_name(self, topic: str) -> str | None:
        """Find a topic; one with a relative name may have been recorded in a namespace."""
        heard = [name for name in self._bag.types if self._bag.counts[name]]
        for name in heard:
            if absolute(name) == absolute(topic):
                return name
        nested = [name for name in heard if name.endswith(absolute(topic))]
        if len(nested) == 1 and not topic.startswith("/"):
            self._notes.append(f"`{topic}` is read from `{nested[0]}`")
            return nested[0]
        return None

    def _bind(self, bindings: Bindings) -> None:
        bag, optional = self._bag, optional_names(self._config)
        for topic, kind in bindings.topics.items():
            sources = [source for source in self._config.inputs if source.topic == topic]
            needed = [source for source in sources if source.name not in optional]
            name, key = self._recorded_name(topic), (needed or sources)[0].key
            if name is None and needed:
                raise InputError(
                    f"has no messages on `{topic}` (see `{key}.topic`); "
                    + "; ".join([bag.listing(), *bag.warnings()])
                )
            if name is None:
                if f"{key}.topic" in self._config.parameters:
                    self._notes.append(f"`{topic}` has no messages, so `{key}.value` holds")
                continue
            if kind not in (None, bag.types[name]):
                raise InputError(f"`{name}` is {bag.types[name]}, and `{key}.type` says {kind}")
            if bag.formats[name] != "cdr":
                raise InputError(f"`{name}` is stored as `{bag.formats[name]}`; record it as cdr")
            self._bound.setdefault(name, []).append(topic)
        if bag.types.get(TRUTH_TOPIC) == SIGNALS:
            self._bound.setdefault(TRUTH_TOPIC, [])

    def _decoded(self, broken: Counter[str]) -> Iterator[tuple[int, str, Any]]:
        for received, name, data in self._bag.records(self._bound):
            self._read[name] += 1
            try:
                plain = zstd.decompress(data) if data.startswith(ZSTD_MAGIC) else data
                message, spare = _decode(self._stores[name], self._bag.types[name], plain)
            except _UNDECODABLE:
                broken[name] += 1
                if broken[name] == self._read[name] == min(10, self._bag.counts[name]):
                    raise InputError(
                        f"the messages of `{name}` do not fit the definition of "
                        f"{self._bag.types[name]}; give the recorder's with --msg-path DIR"
                    ) from None
            else:
                if spare > _MAX_SPARE:
                    self._overlong.add(name)
                yield received, name, message

    def messages(self) -> Iterator[Message]:
        """Yield the samples by the time at which the recorder received them."""
        bindings, broken = Bindings(self._config), Counter[str]()
        self._read.clear()
        arrival, samples = 0, list[Sample]()
        self._warnings = self._notes + self._bag.warnings()
        with located(self.path):
            for received, name, message in self._decoded(broken):
                if samples and (received != arrival or len(samples) > _MAX_TOGETHER):
                    yield arrival, samples
                    samples = []
                arrival = received
                for topic in self._bound[name]:
                    samples += bindings.samples(topic, message, received)
                if not self._bound[name]:
                    samples += _truth(message)
            optional = optional_names(self._config)
            for signal, absence in bindings.absences().items():
                if signal not in optional:
                    raise InputError(absence)
        self._warnings = self._notes + self._bag.warnings()
        for name in self._bound:
            if name in self._overlong:
                self._warnings.append(
                    f"messages of `{name}` are longer than their type; if its definition has "
                    "changed, give the recorder's with --msg-path DIR"
                )
            read = self._read[name] - broken[name]
            recorded = max(self._bag.recorded[name], self._bag.counts[name])
            if read < recorded:
                self._warnings.append(
                    f"only {read} of the {recorded} messages of `{name}` were read"
                )
        if samples:
            yield arrival, samples

    def fraction(self) -> float:
        """Say how much has been read, from 0 to 1."""
        return self._read.total() / max(1, sum(self._bag.counts[name] for name in self._bound))

    def close(self) -> None:
        """Remove the unpacked copies."""
        self._bag.close()
