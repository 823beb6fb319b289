"""Writes a recording and its parameter file, and keeps the folder within its limits."""

import itertools
import math
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer

from nnmon_ros.io.bag.types import INITIAL, SAMPLES_TOPIC, SIGNALS, Definitions
from nnmon_ros.io.flight.ring import SECOND, Message, Recording, Setup

MAX_RECORDINGS, MAX_FOLDER_BYTES = 100, 1 << 30
_NAME = re.compile(r"alarm_(\d+)_\d{8}T\d{6}Z_\w+\.mcap")


def _recordings(folder: Path) -> list[tuple[int, Path]]:
    """Return ours with their numbers, the oldest first. A robot's clock may not tell that."""
    matches = ((_NAME.fullmatch(path.name), path) for path in folder.iterdir())
    return sorted((int(match[1]), path) for match, path in matches if match)


def _initial_lines(setup: Setup, recording: Recording) -> Iterator[str]:
    rows = zip(setup.states, recording.start.state, strict=True)
    for name, own in itertools.groupby(rows, lambda row: row[0].partition("[")[0]):
        ends = [end for _, pair in own for end in pair]
        if any(map(math.isfinite, ends)):
            numbers = ", ".join(map(repr, ends)).replace("inf", ".inf")
            yield f"    state.{name}.initial: [{numbers}]\n"


def _messages(setup: Setup, recording: Recording) -> list[Message]:
    """The state at the start goes first, so that any parameter file can replay the recording."""
    (arrival, head), *rest = recording.messages
    stamps = (v[1] for _, values in recording.messages for v in values if v[0] in setup.outputs)
    stamp = next(stamps, arrival)
    state = [
        (f"{INITIAL}{name}.{side}", stamp, end)
        for name, ends in zip(setup.states, recording.start.state, strict=True)
        for side, end in zip(("lower", "upper"), ends, strict=True)
    ]
    return [(arrival, state + head), *rest]


def _write_bag(folder: Path, messages: list[Message]) -> Path:
    store = Definitions({}, ()).store(SIGNALS)
    signals, header = store.types[SIGNALS], store.types["std_msgs/msg/Header"]
    moment = store.types["builtin_interfaces/msg/Time"]
    writer = Writer(folder, version=8, storage_plugin=StoragePlugin.MCAP)
    writer.set_compression(CompressionMode.STORAGE, CompressionFormat.ZSTD)
    with writer:
        connection = writer.add_connection(SAMPLES_TOPIC, SIGNALS, typestore=store)
        for arrival, values in messages:
            for stamp, group in itertools.groupby(values, lambda value: value[1]):
                if abs(stamp) < 2**31 * SECOND:  # or no header can hold it
                    names, _, numbers = zip(*group, strict=True)
                    head = header(moment(*divmod(stamp, SECOND)), "")
                    message = signals(head, list(names), np.array(numbers, np.float64))
                    writer.write(connection, arrival, store.serialize_cdr(message, SIGNALS))
    return folder / f"{folder.name}.mcap"


def write(setup: Setup, recording: Recording) -> Path:
    """Write both files whole or not at all, and only then delete what is past the limits."""
    folder = Path(setup.folder)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".nnmon") as scratch:
        bag = _write_bag(Path(scratch, "bag"), _messages(setup, recording))
        text = Path(scratch, "parameters")
        text.write_text(setup.parameters + "".join(_initial_lines(setup, recording)), "utf-8")
        number = 1 + max((number for number, _ in _recordings(folder)), default=0)
        date = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        path = folder / f"alarm_{number:04}_{date}_{recording.cause}.mcap"
        text.replace(path.with_suffix(".yaml"))
        bag.replace(path)
    size = 0
    for count, (_, old) in enumerate(reversed(_recordings(folder))):
        pair = [file for file in (old, old.with_suffix(".yaml")) if file.exists()]
        size += sum(file.stat().st_size for file in pair)
        if count and (count >= MAX_RECORDINGS or size > MAX_FOLDER_BYTES):
            for file in pair:
                file.unlink(missing_ok=True)
    return path


def check(setup: Setup) -> None:
    """Raise `OSError` now if no recording could be written later."""
    Path(setup.folder).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=setup.folder, prefix=".nnmon"):
        pass
