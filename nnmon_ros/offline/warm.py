"""Fills the kernel cache, by running monitors in a process per core."""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NamedTuple

from nnmon_ros.config import load_config
from nnmon_ros.config.paths import share_folder
from nnmon_ros.errors import InputError
from nnmon_ros.io.bindings.reader import Bindings
from nnmon_ros.monitor import Session
from nnmon_ros.network import RangeFinder
from nnmon_ros.network.bounds import METHODS
from nnmon_ros.offline.replay import replay, simulated_messages
from nnmon_ros.sets import cache
from nnmon_ros.simulation.run import Scenario

# What no example does as it stands: an example, and the keys to change in it.
VARIANTS: list[tuple[str, dict[str, Any]]] = [
    ("acc", {"observer.mode": "paper"}),
]
_CYCLES = 3


class Job(NamedTuple):
    """A configuration to run: its monitor and a simulation, or only one method of bounds."""

    file: Path
    changes: Mapping[str, Any] = {}
    method: str | None = None


def shipped_jobs() -> list[Job]:
    """Return the jobs that reach every kernel: each method of bounds, example and variant."""
    folder = share_folder("nnmon_ros") / "config"
    examples = [Job(file) for file in sorted(folder.glob("*.yaml"))]
    variants = [Job(folder / f"{name}.yaml", changes) for name, changes in VARIANTS]
    first, *others = (Job(folder / "acc.yaml", method=method) for method in reversed(METHODS))
    return [first, *reversed(examples), *variants, *others]  # the searches take longest


def run_job(job: Job) -> None:
    """Compile all that a job needs."""
    config = load_config(job.file, job.changes)
    if job.method is None:
        Bindings(config)
        session = Session(config)
        if job.file.parent == share_folder("nnmon_ros") / "config":  # others may lack a script
            deque(replay(session, simulated_messages(config, Scenario(), _CYCLES * config.period)))
    elif config.controller is not None:
        RangeFinder(config.controller.network, job.method).warm_up()
    if cache.failures:
        raise InputError(cache.failures[0])


def _serve(parent: Connection) -> None:
    """Answer each job with None, or with what is wrong. End when the parent has."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    cache.take_turns = True
    while True:
        try:
            run_job(parent.recv())
            parent.send(None)
        except InputError as error:
            parent.send(str(error))
        except (EOFError, ConnectionError):
            return


@contextmanager
def _workers(count: int) -> Iterator[list[Connection]]:
    context = multiprocessing.get_context("spawn")
    pipes = [context.Pipe() for _ in range(count)]
    processes = [context.Process(target=_serve, args=[end], daemon=True) for _, end in pipes]
    try:
        for process, (_, end) in zip(processes, pipes, strict=True):
            process.start()
            end.close()
        yield [own for own, _ in pipes]
    finally:
        for process in processes:
            if process.is_alive():
                process.kill()
                process.join()


def cores() -> int:
    """Return how many processors this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def fill_cache(jobs: Sequence[Job], processes: int) -> Iterator[int]:
    """Run the jobs. Yield how many are done, several times a second."""
    waiting, done = deque(jobs), 0
    with _workers(min(processes, len(jobs))) as workers:
        for worker in workers:
            worker.send(waiting.popleft())
        while done < len(jobs):
            ready = wait(workers, 0.1)
            for worker in (worker for worker in workers if worker in ready):
                try:
                    problem = worker.recv()
                except (EOFError, ConnectionError):
                    problem = "a compiling process was ended; if memory is short, use `--jobs 1`"
                if problem:
                    raise InputError(problem)
                done += 1
                if waiting:
                    worker.send(waiting.popleft())
            yield done
