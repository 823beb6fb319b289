"""One file of a recording, and its SQLite form. A damaged file is read as far as it goes."""

import shutil
import sqlite3
import sys
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from nnmon_ros.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["ZSTD_MAGIC", "Channel", "Record", "SqliteFile", "Storage", "zstd"]

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class Channel(NamedTuple):
    """A topic's messages of one type. A topic can have several."""

    topic: str
    kind: str
    format: str = "cdr"


Record = tuple[int, Channel, bytes]  # when it was received, on what, and the message


class Storage(ABC):
    """What a file or a whole recording holds."""

    def __init__(self) -> None:
        self.counts: Counter[Channel] = Counter()  # of every channel, also the empty ones
        self.definitions: dict[str, tuple[str, str]] = {}  # by type: the language and the text
        self.damage = ""

    @abstractmethod
    def records(self, channels: Collection[Channel]) -> Iterator[Record]:
        """Yield the messages of some channels, in the order in which they were received."""


class SqliteFile(Storage):
    """A `.db3` file. Nothing is written beside it; `scratch` is a folder to work in."""

    def __init__(self, path: Path, scratch: Path) -> None:
        super().__init__()
        journals = [path.with_name(path.name + end) for end in ("-wal", "-journal")]
        journals = [journal for journal in journals if journal.exists() and journal.stat().st_size]
        if journals:  # the recorder was killed, and SQLite has to write to recover the rest
            for source in (path, *journals):
                shutil.copyfile(source, scratch / source.name)
            self._address = (scratch / path.name).resolve().as_uri()
        else:
            self._address = f"{path.resolve().as_uri()}?immutable=1"
        try:
            topics = list(self._rows("SELECT id, name, type, serialization_format FROM topics"))
        except sqlite3.Error as error:
            raise InputError(f"is not a readable ROS 2 bag: {error}") from None
        self._channels = {number: Channel(*map(str, parts)) for number, *parts in topics}
        self.counts.update(dict.fromkeys(self._channels.values(), 0))
        with suppress(sqlite3.Error):  # Humble's bags have no such table
            query = (
                "SELECT topic_type, encoding, encoded_message_definition FROM message_definitions"
            )
            for kind, language, text in self._rows(query):
                if all(isinstance(cell, str) for cell in (kind, language, text)):  # else damaged
                    self.definitions[kind] = language, text
        try:
            for (number,) in self._rows("SELECT topic_id FROM messages"):
                if number in self._channels:
                    self.counts[self._channels[number]] += 1
            for _ in self._rows("SELECT timestamp FROM messages ORDER BY timestamp"):
                pass  # the index can be damaged on its own
        except sqlite3.Error as error:
            self.damage = str(error)

    def _rows(self, query: str) -> Iterator[Any]:
        database = sqlite3.connect(self._address, uri=True)
        try:
            # Without this, SQLite refuses all of a file that is shorter than its header says.
            database.execute("PRAGMA writable_schema = ON")
            yield from database.execute(query)
        finally:
            database.close()

    def records(self, channels: Collection[Channel]) -> Iterator[Record]:
        """Yield the messages of some channels, in the order in which they were received."""
        numbers = ", ".join(str(int(k)) for k, own in self._channels.items() if own in channels)
        order = "id" if self.damage else "timestamp, id"
        query = f"SELECT timestamp, topic_id, data FROM messages WHERE topic_id IN ({numbers})"
        try:
            for received, number, data in self._rows(f"{query} ORDER BY {order}"):
                if isinstance(received, int) and isinstance(data, bytes):
                    yield received, self._channels[number], data
        except sqlite3.Error as error:
            self.damage = str(error)
