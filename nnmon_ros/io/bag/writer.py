"""Writes a run as a bag, on the topics and in the types that its configuration reads."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rosbags.rosbag2 import StoragePlugin, Writer

from nnmon_ros.config import Config
from nnmon_ros.config.schema import Input
from nnmon_ros.errors import InputError
from nnmon_ros.io.bag.fill import Filler
from nnmon_ros.io.bag.log import absolute
from nnmon_ros.io.bag.types import SIGNALS, TRUTH_TOPIC, Definitions
from nnmon_ros.io.bindings.reader import Bindings
from nnmon_ros.io.files import scratch_folder
from nnmon_ros.io.log import reference_names, truth_names

# For a topic without a `type`: the first of these that has its fields.
_USUAL_TYPES = (
    "std_msgs/msg/Float64",
    "std_msgs/msg/Float64MultiArray",
    "nav_msgs/msg/Odometry",
    "sensor_msgs/msg/JointState",
    "sensor_msgs/msg/Imu",
    "sensor_msgs/msg/Range",
    *(
        f"geometry_msgs/msg/{k}{end}"
        for k in ("Twist", "Pose", "Wrench")
        for end in ("", "Stamped")
    ),
    *(f"geometry_msgs/msg/{k}{end}" for k in ("Vector3", "Point") for end in ("", "Stamped")),
)
_UNFIT = (InputError, AttributeError, LookupError, TypeError, ValueError, ArithmeticError)
_MEND = "write a .csv file instead"


class _Topic:
    """Serialises one topic, and checks that each message reads back as it was meant."""

    def __init__(self, name: str, given: str | None, sources: Sequence[Input]) -> None:
        self.name, self.sources = name, sources
        plain = any(source.field is None for source in sources)
        for kind in [given] if given else [SIGNALS] if plain else _USUAL_TYPES:
            try:
                self.store = Definitions({}, ()).store(kind)
                self.filler = Filler(self.store, kind, sources)
                return
            except _UNFIT:
                continue
        raise InputError(
            f"cannot fill the messages of `{name}`: that takes a standard type (see "
            f"`{sources[0].key}.type`) and, for each signal, one field with a scale and an "
            f"offset at most; {_MEND}"
        )

    def serialise(self, stamp: int, values: Mapping[str, float]) -> Any:
        try:
            return self.store.serialize_cdr(self.filler.fill(stamp, values), self.filler.kind)
        except Exception:  # the library lets the errors of `struct` and NumPy through
            raise InputError(f"the fields of `{self.name}` cannot hold the run; {_MEND}") from None

    def verify(
        self, config: Config, bindings: Bindings, data: Any, stamp: int, values: Mapping[str, float]
    ) -> None:
        message = self.store.deserialize_cdr(data, self.filler.kind)
        found = {sample.name: sample for sample in bindings.samples(self.name, message, stamp)}
        for source in self.sources:
            sample, value = found.get(source.name), values[source.name]
            error = sample.value - value if sample else math.inf
            if sample and config.parameters.get(f"{source.key}.wraps"):
                error = math.remainder(error, math.tau)
            same = (
                sample
                and abs(error) <= 1e-12 * (1 + abs(value))
                and abs(sample.stamp - stamp) < 1000
            )
            if not (same or math.isnan(value)):
                raise InputError(
                    f"{source.key}.field: `{source.field}` of {self.filler.kind} cannot hold "
                    f"{value!r} exactly; {_MEND}"
                )


def write_bag(path: Path, config: Config, rows: Iterable[tuple[int, Mapping[str, float]]]) -> None:
    """Write one `.mcap` or `.db3` file, with the true state on its own topic."""
    bindings, references = Bindings(config), reference_names(config)
    topics = [
        _Topic(name, kind, [source for source in config.inputs if source.topic == name])
        for name, kind in bindings.topics.items()
    ]
    # A node that hears the bag must have an instant's references before its cycle is complete.
    topics.sort(key=lambda topic: not any(source.name in references for source in topic.sources))
    plain = dataclasses.replace(config.inputs[0], field=None, stamp=None)
    truth = [dataclasses.replace(plain, name=name) for name in truth_names(config)]
    if truth and TRUTH_TOPIC not in map(absolute, bindings.topics):
        topics.insert(0, _Topic(TRUTH_TOPIC, SIGNALS, truth))
    mcap = path.suffix.lower() == ".mcap"
    with scratch_folder(path.parent) as scratch:
        folder = Path(scratch, "bag")
        plugin = StoragePlugin.MCAP if mcap else StoragePlugin.SQLITE3
        with Writer(folder, version=8, storage_plugin=plugin) as writer:
            connections = [
                writer.add_connection(
                    absolute(topic.name), topic.filler.kind, typestore=topic.store
                )
                for topic in topics
            ]
            for stamp, values in rows:
                for topic, connection in zip(topics, connections, strict=True):
                    if all(math.isnan(values[source.name]) for source in topic.sources):
                        continue
                    data = topic.serialise(stamp, values)
                    if topic.filler.kind != SIGNALS:
                        topic.verify(config, bindings, data, stamp, values)
                    writer.write(connection, stamp, data)
        (folder / f"bag.{'mcap' if mcap else 'db3'}").replace(path)
