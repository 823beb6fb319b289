"""Reads MCAP files by their records, so that one without an index or an end is still read."""

import heapq
import io
import struct
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import lz4.frame

from nnmon_ros.io.bag.storage import Channel, Record, Storage, zstd

MAGIC = b"\x89MCAP0\r\n"
MAX_CHUNK = 1 << 30
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _STATISTICS = 2, 3, 4, 5, 6, 11
_RECORD = struct.Struct("<BQ")  # kind, length
_MESSAGE_HEAD = struct.Struct("<HIQQ")  # channel, sequence, received, published
_CHUNK_HEAD = struct.Struct("<QQQI")  # first and last time, unpacked size, checksum
_RUN = 1 << 20  # bytes of messages outside chunks that are loaded together
_BROKEN = (struct.error, zstd.ZstdError, RuntimeError, EOFError)


class _Block(NamedTuple):
    """A chunk, or a run of messages outside chunks."""

    first: int  # the earliest time in it
    start: int
    end: int


def _texts(body: bytes, offset: int, count: int) -> list[str]:
    texts = []
    for _ in range(count):
        (length,) = struct.unpack_from("<I", body, offset)
        texts.append(body[offset + 4 : offset + 4 + length].decode(errors="replace"))
        offset += 4 + length
    return texts


def _records_in(data: bytes) -> Iterator[tuple[int, bytes, bool]]:
    """Yield each record's kind and body, and whether the body is all there."""
    offset = 0
    while offset + _RECORD.size <= len(data):
        kind, length = _RECORD.unpack_from(data, offset)
        offset += _RECORD.size + length
        yield kind, data[offset - length : offset], offset <= len(data)


class McapFile(Storage):
    """An `.mcap` file."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self._blocks: list[_Block] = []
        self._schemas: dict[int, str] = {}
        self._channels: dict[int, Channel] = {}
        self._tally: dict[int, int] = Counter()
        with path.open("rb") as file:
            try:
                self._survey(file)
            except struct.error:
                self.damage = "it has a broken record"
            if self.damage or not self._tally or self._tally.keys() - self._channels.keys():
                self._tally = self._count(file)
        for number, channel in self._channels.items():
            self.counts[channel] += self._tally.get(number, 0)

    def _survey(self, file: IO[bytes]) -> None:
        """Find the blocks and read the summary, without unpacking anything."""
        size, start, loose = file.seek(0, io.SEEK_END), len(MAGIC), False
        while start + _RECORD.size <= size:
            file.seek(start)
            kind, length = _RECORD.unpack(file.read(_RECORD.size))
            end = min(start + _RECORD.size + length, size)
            if kind == _FOOTER:
                return
            if kind == 0 or length > MAX_CHUNK:
                break
            if kind == _CHUNK:
                self._blocks.append(_Block(_CHUNK_HEAD.unpack(file.read(28))[0], start, end))
                loose = False
            elif kind == _MESSAGE:
                block = _Block(_MESSAGE_HEAD.unpack(file.read(22))[2], start, end)
                if loose and end - self._blocks[-1].start < _RUN:
                    last = self._blocks.pop()
                    block = _Block(min(last.first, block.first), last.start, end)
                self._blocks.append(block)
                loose = True
            elif kind in (_SCHEMA, _CHANNEL, _STATISTICS) and end < size:
                self._describe(kind, file.read(length))
            start = end
        self.damage = "its end is missing"

    def _describe(self, kind: int, body: bytes) -> None:
        if kind == _SCHEMA:
            name, language, text = _texts(body, 2, 3)
            self._schemas[struct.unpack_from("<H", body)[0]] = name
            self.definitions[name] = language, text
        elif kind == _CHANNEL:
            channel, schema = struct.unpack_from("<HH", body)
            topic, encoding = _texts(body, 4, 2)
            self._channels[channel] = Channel(topic, self._schemas.get(schema, "unknown"), encoding)
        elif kind == _STATISTICS and all(own.kind != "unknown" for own in self._channels.values()):
            (length,) = struct.unpack_from("<I", body, 42)
            self._tally = dict(struct.iter_unpack("<HQ", body[46 : 46 + length]))

    def _count(self, file: IO[bytes]) -> dict[int, int]:
        tally: Counter[int] = Counter()
        for block in self._blocks:
            for kind, body in self._load(file, block):
                if kind == _MESSAGE:
                    tally[_MESSAGE_HEAD.unpack_from(body)[0]] += 1
                else:
                    try:
                        self._describe(kind, body)
                    except struct.error:
                        self.damage = "it has a broken record"
        return tally

    def _unpack(self, body: bytes, whole: bool) -> bytes:
        _, _, size, checksum = _CHUNK_HEAD.unpack_from(body)
        (method,) = _texts(body, _CHUNK_HEAD.size, 1)
        offset = _CHUNK_HEAD.size + 4 + len(method)
        (length,) = struct.unpack_from("<Q", body, offset)
        data, limit = body[offset + 8 : offset + 8 + length], min(size, MAX_CHUNK)
        if method == "zstd":
            data = zstd.ZstdDecompressor().decompress(data, limit)
        elif method == "lz4":
            data = lz4.frame.LZ4FrameDecompressor().decompress(data, limit)
        elif method:
            raise RuntimeError(f"unknown compression `{method}`")
        if whole and (len(data) != size or checksum not in (0, zlib.crc32(data))):
            raise RuntimeError("wrong size or checksum")
        return data

    def _load(self, file: IO[bytes], block: _Block) -> Iterator[tuple[int, bytes]]:
        file.seek(block.start)
        for outer in _records_in(file.read(block.end - block.start)):
            try:
                inner = _records_in(self._unpack(*outer[1:])) if outer[0] == _CHUNK else [outer]
            except _BROKEN as error:
                self.damage = self.damage or f"a chunk is broken ({error})"
                continue
            for kind, body, whole in inner:
                if whole and (kind != _MESSAGE or len(body) >= _MESSAGE_HEAD.size):
                    yield kind, body

    def records(self, channels: Collection[Channel]) -> Iterator[Record]:
        """Yield the messages of some channels, in the order in which they were received."""
        wanted = {number: own for number, own in self._channels.items() if own in channels}
        waiting: list[tuple[int, int, int, Channel, bytes]] = []  # blocks can overlap in time
        with self._path.open("rb") as file:
            for block in [*sorted(self._blocks), _Block(1 << 64, 0, 0)]:
                while waiting and waiting[0][:2] < block[:2]:
                    received, _, _, own, data = heapq.heappop(waiting)
                    yield received, own, data
                for number, (kind, body) in enumerate(self._load(file, block)):
                    if kind == _MESSAGE:
                        channel, _, received, _ = _MESSAGE_HEAD.unpack_from(body)
                        if channel in wanted:
                            entry = received, block.start, number, wanted[channel], body[22:]
                            heapq.heappush(waiting, entry)
