"""Output files that appear whole or not at all."""

import csv
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nnmon_ros.errors import InputError


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a scratch path, and move it to `path` if the block succeeds."""
    if path.exists() and not path.is_file() and not path.is_dir():
        yield path  # a device or a pipe cannot be replaced
        return
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file to write")
    real = Path(os.path.realpath(path))  # a link stays a link
    scratch = real.with_name(f".{real.stem[:50]}.{os.getpid()}{path.suffix}")
    try:
        scratch.touch()
        yield scratch
        if real.exists():
            shutil.copymode(real, scratch)
        scratch.replace(real)
    except OSError as error:
        raise InputError(f"{path}: cannot write the file: {error.strerror}") from None
    finally:
        if scratch.exists():
            scratch.unlink()


@contextmanager
def csv_file(path: Path, header: Iterable[str]) -> Iterator[Callable[[Iterable[object]], object]]:
    """As `whole_file`, for a table: yield a function that writes a row."""
    with whole_file(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        write = csv.writer(file, lineterminator="\n").writerow
        write(header)
        yield write
