"""Further processes for work on all cores. They share no lock, so each can be ended at any time."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection

ENDED = "a process was ended; if memory is short, use `--jobs 1`"


def cores() -> int:
    """Return how many processors this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)


def _main(serve: Callable[[Connection], None], parent: Connection) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        serve(parent)


@contextmanager
def team(serve: Callable[[Connection], None], count: int) -> Iterator[list[Connection]]:
    """Run `serve` in so many processes, and yield a connection to each. Ctrl-C is the caller's."""
    context = multiprocessing.get_context("spawn")
    pipes = [context.Pipe() for _ in range(count)]
    processes = [context.Process(target=_main, args=[serve, end], daemon=True) for _, end in pipes]
    on_interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)  # they inherit this
    try:
        for process, (_, end) in zip(processes, pipes, strict=True):
            process.start()
            end.close()
        signal.signal(signal.SIGINT, on_interrupt)
        yield [own for own, _ in pipes]
    finally:
        signal.signal(signal.SIGINT, on_interrupt)
        for process in processes:
            if process.is_alive():
                process.kill()
                process.join()
