"""A rosbag2 recording: a folder with or without metadata, or one of its files."""

import re
import shutil
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from pathlib import Path

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from nnmon_ros.errors import InputError, located
from nnmon_ros.io.bag import mcap
from nnmon_ros.io.bag.storage import ZSTD_MAGIC, Channel, Record, SqliteFile, Storage, zstd
from nnmon_ros.io.files import scratch_folder

METADATA = "metadata.yaml"
_SQLITE_MAGIC = b"SQLite format 3\0"
_ENDINGS = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd")


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(_SQLITE_MAGIC))


def is_bag(path: Path) -> bool:
    """Tell a recording from a table."""
    if path.is_dir() or path.name == METADATA or path.name.lower().endswith(_ENDINGS):
        return True
    try:
        return path.is_file() and _magic(path).startswith((mcap.MAGIC, _SQLITE_MAGIC))
    except OSError:
        return False


def _natural(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


class Bag(Storage):
    """The topics and messages of all of a recording's files. Call `close` at the end."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.recorded: Counter[Channel] = Counter()  # the counts, as the metadata has them
        self._warnings: list[str] = []
        self._files: dict[str, Storage] = {}
        self._scratch = ExitStack()
        try:
            self._open(path.parent if path.name == METADATA and path.exists() else path)
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise InputError(f"cannot read the bag: {error.strerror}") from None
            raise

    def close(self) -> None:
        """Remove the unpacked copies."""
        self._scratch.close()

    def _open(self, path: Path) -> None:
        paths = self._listed(path) if path.is_dir() else [path]
        for own in paths:
            try:
                with located(own.name):
                    self._files[own.name] = storage = self._storage(own)
            except InputError as error:
                if own == paths[-1] and not self._files:
                    raise
                self._warnings.append(f"{error}; it is left out")
                continue
            self.counts.update(storage.counts)
            self.definitions |= {k: v for k, v in storage.definitions.items() if v[1].strip()}

    def _listed(self, folder: Path) -> list[Path]:
        present = [path for path in folder.iterdir() if path.name.lower().endswith(_ENDINGS)]
        present = [path for path in present if path.is_file() and not path.name.startswith(".")]
        # A file that was unpacked beside its packed form counts once.
        found = {p.name.removesuffix(".zstd"): p for p in sorted(present, key=_natural)[::-1]}
        if not found:
            inner = [path.parent.name for path in sorted(folder.glob(f"*/{METADATA}"))[:10]]
            mend = (
                f"name one of its bags: {', '.join(inner)}" if inner else "give a bag or a CSV file"
            )
            raise InputError(f"is a folder with no .mcap or .db3 file; {mend}")
        names = self._metadata(folder / METADATA)
        if names and found.keys() & names:
            self._warnings += [f"{name} is missing" for name in names if name not in found]
            others = sorted(found.keys() - names)
            self._warnings += [f"{name} is not in {METADATA}; it is left out" for name in others]
            return [found[name] for name in names if name in found]
        return sorted(found.values(), key=_natural)

    def _metadata(self, path: Path) -> list[str]:
        if not path.exists():
            return []
        try:
            content = YAML(typ="safe").load(path.read_bytes())["rosbag2_bagfile_information"]
            for entry in content["topics_with_message_count"]:
                topic = entry["topic_metadata"]
                parts = topic["name"], topic["type"], topic.get("serialization_format", "cdr")
                self.recorded[Channel(*map(str, parts))] += int(entry["message_count"])
            files = content["relative_file_paths"]
            return [re.split(r"[/\\]", name)[-1].removesuffix(".zstd") for name in files]
        except (YAMLError, AttributeError, KeyError, TypeError, ValueError, RecursionError):
            self._warnings.append(f"{METADATA} cannot be read, so the counts are not checked")
            return []

    def _storage(self, path: Path) -> Storage:
        scratch, cut = self._scratch.enter_context(scratch_folder()), ""
        if _magic(path).startswith(ZSTD_MAGIC):
            with zstd.open(path) as packed, (scratch / "unpacked").open("wb") as unpacked:
                try:
                    shutil.copyfileobj(packed, unpacked, 4096)
                except (EOFError, zstd.ZstdError):
                    cut = "it cannot be unpacked to its end"
            path = scratch / "unpacked"
        storage: Storage
        if _magic(path).startswith(mcap.MAGIC):
            storage = mcap.McapFile(path)
        elif _magic(path) == _SQLITE_MAGIC:
            storage = SqliteFile(path, scratch)
        else:
            raise InputError(cut or ("is neither MCAP nor SQLite" if _magic(path) else "is empty"))
        storage.damage = cut or storage.damage
        return storage

    def warnings(self) -> list[str]:
        """Say what is wrong with the recording, as far as it has been read."""
        return self._warnings + [
            f"{name} is truncated or damaged: {storage.damage}; it is read as far as it goes"
            for name, storage in self._files.items()
            if storage.damage
        ]

    def listing(self) -> str:
        """Name the topics, with their types and counts."""
        channels = sorted({*self.counts, *self.recorded})
        listed = ", ".join(f"{c.topic} ({c.kind}, {self.counts[c]})" for c in channels)
        return f"its topics, with types and counts, are: {listed}" if listed else "it has no topics"

    def records(self, channels: Collection[Channel]) -> Iterator[Record]:
        """Yield the messages of some channels, file after file."""
        for storage in self._files.values():
            yield from storage.records(channels)
