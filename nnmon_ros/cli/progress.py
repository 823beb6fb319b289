"""A progress bar, shown only on a terminal."""

import sys
import time
from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

Item = TypeVar("Item")
_WIDTH = 30
_INTERVAL = 0.1


def with_progress(
    items: Iterable[Item], label: str, fraction: Callable[[], float]
) -> Generator[Item, None, None]:
    """Yield the items, and meanwhile show on standard error how far they have come."""
    if not sys.stderr.isatty():
        yield from items
        return
    due = 0.0
    try:
        for item in items:
            if (now := time.monotonic()) >= due:
                due, done = now + _INTERVAL, min(fraction(), 1.0)
                bar = ("#" * round(done * _WIDTH)).ljust(_WIDTH, ".")
                print(f"\r{label} [{bar}] {done:4.0%}", end="", file=sys.stderr, flush=True)
            yield item
    finally:
        print("\r\033[K", end="", file=sys.stderr, flush=True)
