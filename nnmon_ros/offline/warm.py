"""Fills the kernel cache, by running monitors in a process per core."""

from collections import deque
from collections.abc import Generator, Mapping, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnmon_ros.config import load_config
from nnmon_ros.config.paths import share_folder
from nnmon_ros.errors import InputError, located
from nnmon_ros.io.bindings.reader import Bindings
from nnmon_ros.monitor import Session
from nnmon_ros.network.bounds import METHODS
from nnmon_ros.network.relax.first import compile_wide
from nnmon_ros.offline.fit.smoothing.points import PointModel
from nnmon_ros.offline.replay import replay, simulated_messages
from nnmon_ros.offline.team import ENDED, team
from nnmon_ros.sets import cache
from nnmon_ros.simulation.run import Scenario

# What no example does as it stands: an example, and the keys to change in it.
VARIANTS: list[tuple[str, dict[str, Any]]] = [
    ("acc", {"observer.mode": "paper"}),
    ("acc", {"controller.latency": [0.0, 0.2]}),
    ("pendulum", {"controller.inputs": ["angle", "rate + 0.01*previous(torque)"]}),
]
_CYCLES = 3


class Job(NamedTuple):
    """A configuration whose monitor to build. An example is also simulated."""

    file: Path
    changes: Mapping[str, Any] = {}
    simulated: bool = False


def shipped_jobs() -> list[Job]:
    """Return the jobs that reach every kernel: each example, method of bounds and variant."""
    folder = share_folder("nnmon_ros") / "config"
    names = sorted(file.stem for file in folder.glob("*.yaml"))
    runs: list[tuple[str, dict[str, Any]]] = [
        # The search is half of the work: one process takes it, while the others do without it.
        ("acc", {"bounds.method": "split"}),
        *((name, {"bounds.method": "linear"}) for name in reversed(names)),
        *(("acc", {"bounds.method": m, "controller.shared_inputs": True}) for m in METHODS),
        *VARIANTS,
        *((name, {}) for name in names),
    ]
    return [Job(folder / f"{name}.yaml", changes, simulated=True) for name, changes in runs]


def run_job(job: Job) -> None:
    """Compile all that a job needs."""
    config = load_config(job.file, job.changes)
    with located(job.file):
        Bindings(config)
        session = Session(config)
    if job.simulated:
        deque(replay(session, simulated_messages(config, Scenario(), _CYCLES * config.period)))
        PointModel(config.plant).outputs(np.zeros((1, config.plant.layout.plant_size)))  # of `fit`
    if job.changes.get("bounds.method") == "interval":  # one job takes this along
        compile_wide()


def _serve(parent: Connection) -> None:
    """Answer each job with None, or with what is wrong."""
    cache.filler = parent.send
    while True:
        try:
            run_job(parent.recv())
            parent.send(None)
        except InputError as error:
            parent.send(str(error))


def fill_cache(jobs: Sequence[Job], processes: int) -> Generator[float, None, None]:
    """Run the jobs. Yield about what share of the work is done, several times a second."""
    waiting, done = deque(jobs), 0
    sources = Path(__file__).parents[1].rglob("*.py")
    counts = {file: count for file in sources if (count := file.read_bytes().count(b"\n@kernel"))}
    with team(_serve, min(processes, len(jobs))) as workers:
        for worker in workers:
            worker.send(waiting.popleft())
        while done < len(jobs):
            ready = wait(workers, 0.1)
            for worker in (worker for worker in workers if worker in ready):
                try:
                    problem = worker.recv()
                except (EOFError, ConnectionError):
                    problem = ENDED
                if problem:
                    raise InputError(problem)
                done += 1
                if waiting:
                    worker.send(waiting.popleft())
            stored = sum(min(count, len(cache.names(file))) for file, count in counts.items())
            yield 0.9 * stored / sum(counts.values()) + 0.1 * done / len(jobs)
