"""Keeps compiled kernels on disk: a file for each, under a hash of its sources.

Each file starts with a checksum, so one that is damaged or half written is a miss. Nothing here
shapes a kernel's code, so this file is no part of the hash.
"""

import ast
import functools
import hashlib
import logging
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

_ROOT = Path(__file__).parents[2]  # the folder that holds the package
_CHECKSUM = hashlib.sha256().digest_size
_PATIENCE = 300.0  # seconds to wait for a kernel that another process is compiling
_PROBE = 1 << 20  # bytes: about the largest kernel

# While the cache is being filled on purpose, a miss waits for a process that is compiling the same
# kernel, and this is called with the reason if an entry cannot be written.
filler: Callable[[str], object] | None = None


@functools.cache
def _imported_files(source: Path) -> set[Path]:
    """Return the files of this package that a file imports, in any form of the statement."""
    modules = []
    for node in ast.walk(ast.parse(source.read_bytes())):
        if isinstance(node, ast.Import):
            modules += [_ROOT.joinpath(*alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = source.parents[node.level - 1] if node.level else _ROOT
            base = base.joinpath(*(node.module or "").split("."))
            modules += [base, *(base / alias.name for alias in node.names)]
    files = (file for m in modules for file in (m.with_suffix(".py"), m / "__init__.py"))
    return {file for file in files if _ROOT / "nnmon_ros" in file.parents and file.is_file()}


@functools.cache
def fingerprint(source: Path) -> str:
    """Hash a file together with all that it imports from this package."""
    seen, queue = {source}, [source]
    while queue:
        found = _imported_files(queue.pop()) - seen - {Path(__file__)}
        seen |= found
        queue += found
    digests = sorted(hashlib.sha256(file.read_bytes()).digest() for file in seen)
    return hashlib.sha256(b"".join(digests)).hexdigest()[:20]


def folder() -> Path:
    """Return where the cache is."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home) / "nnmon_ros" / "kernels"


def names(source: Path) -> set[str]:
    """Return the kernels of a file that have an entry."""
    with suppress(OSError):
        return {name.rpartition("-")[0] for name in os.listdir(folder() / fingerprint(source))}
    return set()


def is_writable() -> bool:
    """Say whether the cache has room for a kernel."""
    try:
        folder().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder()) as file:
            file.write(bytes(_PROBE))
    except OSError:
        return False
    return True


@functools.cache  # so, once
def _warn(problem: str) -> None:
    logging.getLogger("nnmon_ros").warning("nnmon: %s", problem)


class Entry:
    """One kernel, compiled for all that `key` describes."""

    def __init__(self, stamp: str, name: str, key: str) -> None:
        self._key = f"{stamp} {name} {key}".encode()
        self._path = folder() / stamp / f"{name}-{hashlib.sha256(self._key).hexdigest()[:16]}"
        self._turn: IO[bytes] | None = None

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._key + content).digest()

    def _content(self) -> bytes | None:
        try:
            stored = self._path.read_bytes()
        except OSError:
            return None
        content = stored[_CHECKSUM:]
        return content if stored[:_CHECKSUM] == self._checksum(content) else None

    def read(self) -> bytes | None:
        """Return what was written, or None. After None, the caller is expected to `write`."""
        content = self._content()
        if content is None and filler and self._turn is None:
            self._wait_for_turn()
            if (content := self._content()) is not None:
                self._end_turn()
        return content

    def write(self, content: bytes) -> None:
        """Store it if possible. If not, say why."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.unlink(missing_ok=True)  # a damaged one may be read-only
            self._path.write_bytes(self._checksum(content) + content)
        except OSError as error:
            with suppress(OSError):
                self._path.unlink()
            mend = "set NUMBA_CACHE_DIR to another folder, or each start will compile"
            (filler or _warn)(
                f"{folder()}: cannot write the kernel cache: {error.strerror}; {mend}"
            )
        finally:
            self._end_turn()

    def _wait_for_turn(self) -> None:
        import fcntl  # not on every system

        limit = time.monotonic() + _PATIENCE
        with suppress(OSError):  # without a lock, work is done twice
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._turn = self._path.open("ab")
            while time.monotonic() < limit:
                with suppress(BlockingIOError):
                    fcntl.flock(self._turn, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    return
                time.sleep(0.05)

    def _end_turn(self) -> None:
        if self._turn is not None:
            self._turn.close()
            self._turn = None
