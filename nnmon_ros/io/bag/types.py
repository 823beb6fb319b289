"""Message types without ROS: from the bag, from users' files, or the standard ones."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from rosbags.interfaces import Nodetype
from rosbags.typesys import (
    Stores,
    TypesysError,
    get_types_from_idl,
    get_types_from_msg,
    get_typestore,
)
from rosbags.typesys.store import Typestore

from nnmon_ros.errors import InputError

SIGNALS = "nnmon_ros/msg/Signals"
SIGNALS_FIELDS = "std_msgs/Header header\nstring[] names\nfloat64[] values\n"
TRUTH_TOPIC = "/truth"
SAMPLES_TOPIC = "/nnmon/samples"  # of a flight recording: every input by its own name
INITIAL = "initial."  # there, before `STATE.lower` and `STATE.upper`: the state at the start
_Types = dict[str, Any]


@cache
def _standard() -> _Types:
    """Bags that bring no definitions are Humble's or older, so its types go first."""
    types = get_typestore(Stores.LATEST).fielddefs | get_typestore(Stores.ROS2_HUMBLE).fielddefs
    return types | get_types_from_msg(SIGNALS_FIELDS, SIGNALS)


def _parse(name: str, language: str, text: str) -> _Types:
    if not language.endswith("idl"):
        return dict(get_types_from_msg(text, name))
    types: _Types = {}
    for part in re.split(r"(?m)^=+\s*IDL: .*$", text):
        if part.strip():
            types |= get_types_from_idl(re.sub(r"(?m)^\s*#.*$", "", part))
    return types


def _package(folder: Path) -> str:
    manifest = folder / "package.xml"
    text = manifest.read_text("utf-8", "replace") if manifest.is_file() else ""
    found = re.search(r"<name>\s*(\w+)\s*</name>", text)
    return found[1] if found else folder.name


class Definitions:
    """Finds types. Only those in use are parsed, so that odd ones elsewhere do no harm."""

    def __init__(self, recorded: Mapping[str, tuple[str, str]], folders: Sequence[Path]) -> None:
        self._recorded = recorded
        self._files: dict[str, list[Path]] = {}  # by the type's own name
        for folder in folders:
            if not folder.is_dir():
                raise InputError(f"--msg-path {folder}: is not a folder")
            for parent, _, names in sorted(os.walk(folder.resolve())):
                for name in sorted(names, reverse=True):  # .msg before .idl
                    if name.endswith((".msg", ".idl")):
                        self._files.setdefault(name[:-4], []).append(Path(parent, name))

    def _file(self, name: str) -> Path | None:
        paths = self._files.get(name.rpartition("/")[2], [])
        for path in paths:
            folder = path.parent.parent if path.parent.name == "msg" else path.parent
            if _package(folder) == name.partition("/")[0]:
                return path
        return paths[0] if len(paths) == 1 and name not in _standard() else None

    def _lookup(self, name: str) -> _Types:
        failure = "is not in the bag"
        if name in self._recorded:
            try:
                if name in (types := _parse(name, *self._recorded[name])):
                    return types
            except TypesysError:
                failure = "cannot be read from the bag"
        if path := self._file(name):
            try:
                types = _parse(name, path.suffix, path.read_text("utf-8-sig", "replace"))
            except (TypesysError, OSError):
                raise InputError(f"{path}: cannot be read as a message definition") from None
            if name in types:
                return types
        if name in _standard():
            return {name: _standard()[name]}
        raise InputError(
            f"the definition of {name} {failure}; give its package's folder with --msg-path DIR"
        )

    def store(self, *names: str) -> Typestore:
        """Return a store of these types and of all that they contain."""
        known: _Types = {}
        needed: _Types = {}
        waiting = list(names)
        while waiting:
            if (name := waiting.pop()) in needed:
                continue
            if name not in known:
                known = self._lookup(name) | known
            needed[name] = known[name]
            for _, (kind, detail) in known[name][1]:
                if kind in (Nodetype.ARRAY, Nodetype.SEQUENCE):
                    kind, detail = detail[0]
                if kind == Nodetype.NAME:
                    waiting.append(detail)
        store = get_typestore(Stores.EMPTY)
        store.register(needed)
        return store
