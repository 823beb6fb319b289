"""Reads logs from bags, through the bindings that the node uses."""

import math
import struct
from collections import Counter
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from rosbags.serde import SerdeError
from rosbags.typesys.store import Typestore

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError, located
from nnmon_ros.io.bag.clock import CLOCK, Decoded, is_recorded_on_wall_time, on_clock
from nnmon_ros.io.bag.recording import Bag
from nnmon_ros.io.bag.storage import ZSTD_MAGIC, Channel, zstd
from nnmon_ros.io.bag.types import INITIAL, SAMPLES_TOPIC, SIGNALS, TRUTH_TOPIC, Definitions
from nnmon_ros.io.bindings.reader import Bindings, fits
from nnmon_ros.io.log import TRUE, Log, Message, optional_names, reference_names
from nnmon_ros.monitor.inputs.sample import SECOND, Sample

_MAX_TOGETHER = 10_000  # samples with one time of arrival that are handed on as one message
_UNDECODABLE = (SerdeError, zstd.ZstdError, struct.error, ValueError, LookupError, AssertionError)
_SAMPLES = Channel(SAMPLES_TOPIC, SIGNALS)
_OTHER_CLOCK = 3600 * SECOND  # between a stamp and its reception
_MAX_SPARE = 19  # bytes after a message that are padding: rclpy leaves 4 for each empty array


def absolute(topic: str) -> str:
    """Return a topic's name as the node `/nnmon` resolves it."""
    return f"/nnmon{topic[1:]}" if topic.startswith("~") else f"/{topic.lstrip('/')}"


def _decode(store: Typestore, kind: str, data: bytes) -> tuple[Any, int]:
    """Return a message and how many bytes follow it. `deserialize_cdr` would refuse any."""
    definition = store.get_msgdef(kind)
    read = {b"\0\0": definition.deserialize_cdr_be, b"\0\1": definition.deserialize_cdr_le}
    data = zstd.decompress(data) if data.startswith(ZSTD_MAGIC) else data
    message, end = read[data[:2]](data[4:], 0, definition.cls, store)
    return message, len(data) - 4 - end


def _carried(message: Any) -> list[Sample]:
    stamp = message.header.stamp.sec * SECOND + message.header.stamp.nanosec
    pairs = zip(message.names, message.values.tolist(), strict=False)
    return [Sample(name, stamp, value) for name, value in pairs]


def _truth(message: Any) -> list[Sample]:
    return [Sample(TRUE + s.name, *s[1:]) for s in _carried(message) if math.isfinite(s.value)]


class BagLog(Log):
    """A rosbag2 recording. `msg_paths` are folders with users' own message definitions."""

    def __init__(self, path: Path, config: Config, msg_paths: Sequence[Path]) -> None:
        super().__init__(path)
        self._config = config
        self._notes: list[str] = []
        self._overlong: set[Channel] = set()
        self._read: Counter[Channel] = Counter()
        self._broken: Counter[Channel] = Counter()
        self._bound: dict[Channel, list[str]] = {}  # the configured topics, by what is recorded
        with located(path):
            self._bag = Bag(path)
            try:
                self._bind(Bindings(config))
                truth = Channel(TRUTH_TOPIC, SIGNALS)
                channels = [*self._bound, *(c for c in (truth, CLOCK) if self._bag.counts[c])]
                definitions = Definitions(self._bag.definitions, msg_paths)
                self._stores = {channel: definitions.store(channel.kind) for channel in channels}
                self._simulated = self._runs_on_clock()
                if config.shielded and _SAMPLES in self._bound:
                    self.unshielded = not self._has_samples_of(config.shielded)
                if not (self._simulated or CLOCK in self._bound):
                    self._stores.pop(CLOCK, None)
            except InputError:
                self.close()
                raise

    def _recorded_name(self, topic: str) -> str | None:
        """Find a topic; one with a relative name may have been recorded in a namespace."""
        heard = dict.fromkeys(channel.topic for channel in +self._bag.counts)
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
        if bag.counts[_SAMPLES]:  # a flight recording needs no bindings
            self._bound[_SAMPLES] = []
            return
        own = {s.topic for s in self._config.inputs if s.name in self._config.shielded}
        self.unshielded = bool(own) and not any(map(self._recorded_name, own))
        self._notes.clear()
        for topic, kind in bindings.topics.items():
            if self.unshielded and topic in own:
                continue
            sources = [source for source in self._config.inputs if source.topic == topic]
            needed = [source for source in sources if source.name not in optional]
            name, key = self._recorded_name(topic), (needed or sources)[0].key
            if name is None and needed:
                topic_key = f"{key}.topic".replace(".shielded.", ".shield_")
                raise InputError(
                    f"has no messages on `{topic}` (see `{topic_key}`); "
                    + "; ".join([bag.listing(), *bag.warnings()])
                )
            if name is None:
                if f"{key}.topic" in self._config.parameters:
                    self._notes.append(f"`{topic}` has no messages, so `{key}.value` holds")
                continue
            recorded = [channel for channel in +bag.counts if channel.topic == name]
            kinds = " and ".join(channel.kind for channel in recorded)
            if not (chosen := [channel for channel in recorded if fits(kind, channel.kind)]):
                raise InputError(f"`{name}` is {kinds}, and `{key}.type` says {kind}")
            if len(recorded) > 1:
                how = "each is read as what it is" if chosen == recorded else f"only {kind} is read"
                self._notes.append(f"`{name}` has {kinds}; {how}")
            for channel in chosen:
                if channel.format != "cdr":
                    raise InputError(f"`{name}` is stored as `{channel.format}`; record it as cdr")
                self._bound.setdefault(channel, []).append(topic)

    def _has_samples_of(self, names: Collection[str]) -> bool:
        with closing(self._decoded([_SAMPLES])) as records:
            return any(name in names for *_, message in records for name in message.names)

    def _runs_on_clock(self) -> bool:
        """Say whether the times of reception are a wall clock's, and the run's are /clock's."""
        wanted = self._config.parameters.get("use_sim_time")
        if CLOCK not in self._stores or wanted is False:
            return False
        with closing(self._decoded([CLOCK])) as ticks, closing(self._decoded(self._bound)) as rest:
            found = is_recorded_on_wall_time(ticks, () if wanted else rest)
        if found and not wanted:
            self._notes.append("it is a simulation's, so its /clock gives the times of arrival")
        return found

    def _decoded(self, channels: Collection[Channel]) -> Generator[Decoded, None, None]:
        read, broken = Counter[Channel](), Counter[Channel]()
        self._read, self._broken = read, broken
        for received, channel, data in self._bag.records(channels):
            read[channel] += 1
            try:
                message, spare = _decode(self._stores[channel], channel.kind, data)
            except _UNDECODABLE:
                broken[channel] += 1
                if broken[channel] == read[channel] == min(10, self._bag.counts[channel]):
                    raise InputError(
                        f"the messages of `{channel.topic}` do not fit the definition of "
                        f"{channel.kind}; give the recorder's with --msg-path DIR"
                    ) from None
            else:
                if spare > _MAX_SPARE:
                    self._overlong.add(channel)
                yield received, channel, message

    def _samples(self, bindings: Bindings, channel: Channel, message: Any, at: int) -> list[Sample]:
        if channel == _SAMPLES:
            return self._without_initial(_carried(message))
        if channel not in self._bound:
            return [] if channel == CLOCK else _truth(message)
        try:
            return [
                s for topic in self._bound[channel] for s in bindings.samples(topic, message, at)
            ]
        except InputError as error:
            kinds = [other.kind for other in self._bound if other.topic == channel.topic]
            mend = f" (in {channel.kind}; the topic has {' and '.join(kinds)}: choose with `type`)"
            raise InputError(f"{error}{mend * (len(kinds) > 1)}") from None

    def _without_initial(self, samples: list[Sample]) -> list[Sample]:
        for name, _, value in samples:
            if name.startswith(INITIAL):
                self.initial.setdefault(name.removeprefix(INITIAL), value)
        return [sample for sample in samples if not sample.name.startswith(INITIAL)]

    def messages(self) -> Iterator[Message]:
        """Yield the samples by their arrival, on the recorder's clock or the bag's /clock."""
        bindings, references = Bindings(self._config), reference_names(self._config)
        arrival, samples = 0, list[Sample]()
        self._warnings, stamped_apart = self._notes + self._bag.warnings(), False
        records = self._decoded(self._stores)
        with located(self.path):
            for received, channel, message in on_clock(records) if self._simulated else records:
                at = received or 0
                if samples and (at != arrival or len(samples) > _MAX_TOGETHER):
                    yield arrival, samples
                    samples = []
                arrival, found = at, self._samples(bindings, channel, message, at)
                if received is None:  # before the first /clock, only what holds on is of use
                    found = [sample for sample in found if sample.name in references]
                samples += found
                if found and found[0].name not in references:
                    stamped_apart |= abs(found[0].stamp - at) > _OTHER_CLOCK
            optional = optional_names(self._config)
            for signal, absence in bindings.absences().items():
                if signal not in optional:
                    raise InputError(absence)
        self._warnings = self._notes + self._bag.warnings() + bindings.flaws()
        if stamped_apart and CLOCK not in self._stores:
            self._warnings.append(
                "its stamps are on another clock than its times of reception; if it is a "
                "simulation's, record /clock too, or record with --use-sim-time"
            )
        self._account()
        if samples:
            yield arrival, samples

    def _account(self) -> None:
        """Warn of the messages that were not read, or not to their ends."""
        self.shortfall = ""
        for channel in self._stores:
            if channel in self._overlong:
                self._warnings.append(
                    f"messages of `{channel.topic}` are longer than their type; if its definition "
                    "has changed, give the recorder's with --msg-path DIR"
                )
            read = self._read[channel] - self._broken[channel]
            recorded = max(self._bag.recorded[channel], self._bag.counts[channel])
            if read < recorded:
                text = f"only {read} of the {recorded} messages of `{channel.topic}` were read"
                self._warnings.append(text)
                if 3 * read < recorded and channel in self._bound:
                    self.shortfall = "most of its messages are lost or damaged"

    def fraction(self) -> float:
        """Say how much has been read, from 0 to 1."""
        return self._read.total() / max(1, sum(self._bag.counts[own] for own in self._stores))

    def close(self) -> None:
        """Remove the unpacked copies."""
        self._bag.close()
