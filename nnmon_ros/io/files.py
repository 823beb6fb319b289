"""Output files that appear whole or not at all."""

import csv
import io
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from nnmon_ros.errors import InputError

_MAX_LINKS = 40
_scratch: set[Path] = set()


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def remove_scratch() -> None:
    """Remove all scratch files and folders, for a process that ends without unwinding."""
    for path in list(_scratch):
        _remove(path)


@contextmanager
def _kept_for_now(path: Path) -> Iterator[Path]:
    _scratch.add(path)
    try:
        yield path
    finally:
        _remove(path)
        _scratch.discard(path)


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """Yield a folder that is removed afterwards, by default among the temporary files."""
    with _kept_for_now(Path(tempfile.mkdtemp(prefix=".nnmon", dir=parent))) as folder:
        yield folder


def descriptor_of(path: Path) -> int | None:
    """Return the 1 of `/dev/stdout` or `/dev/fd/1`: a file that the shell has opened for us."""
    for _ in range(_MAX_LINKS):
        if path.name.isdigit() and os.path.realpath(path.parent) == os.path.realpath("/dev/fd"):
            return int(path.name)
        if not os.path.islink(path):
            break
        path = path.parent / os.readlink(path)
    return None


def _is_stream(path: Path) -> bool:
    """Say whether a path cannot be replaced, as a device or a pipe cannot."""
    return descriptor_of(path) is not None or not (
        os.path.isfile(path) or os.path.isdir(path) or not os.path.exists(path)
    )


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot write the file: {error.strerror}") from None


@contextmanager
def _stream(path: Path) -> Iterator[IO[bytes]]:
    """Write on where the shell has left off. Opening `/dev/stdout` anew would truncate its file."""
    number = descriptor_of(path)
    with _writing(path), open(path if number is None else os.dup(number), "wb") as file:
        yield file


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a scratch path, and move it to `path` if the block succeeds."""
    if os.path.isdir(path):
        raise InputError(f"{path}: is a folder; name a file to write")
    if _is_stream(path):
        with _stream(path) as target, scratch_folder() as folder:
            yield folder / path.name
            with (folder / path.name).open("rb") as source:
                shutil.copyfileobj(source, target)
        return
    real = Path(os.path.realpath(path))  # a link stays a link
    name = f".{real.stem[:50]}.{os.getpid()}{path.suffix}"
    with _writing(path), _kept_for_now(real.with_name(name)) as scratch:
        scratch.touch()
        yield scratch
        if real.exists():
            shutil.copymode(real, scratch)
        scratch.replace(real)


@contextmanager
def csv_file(path: Path, header: Iterable[str]) -> Iterator[Callable[[Iterable[object]], object]]:
    """As `whole_file`, for a table: yield a function that writes a row. A pipe gets each soon."""
    with ExitStack() as stack:
        if _is_stream(path):
            target = stack.enter_context(_stream(path))
        else:
            target = stack.enter_context(stack.enter_context(whole_file(path)).open("wb"))
        file = stack.enter_context(io.TextIOWrapper(target, "utf-8", newline=""))
        write = csv.writer(file, lineterminator="\n").writerow
        write(header)
        yield write
