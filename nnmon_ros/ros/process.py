"""Starts a node's process. It imports little, so that Ctrl-C is clean from the first moment."""

import ctypes
import gc
import importlib
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

_PR_SET_PDEATHSIG = 1
_MODULES = {
    "monitor": "monitor_node",
    "plant": "demo.plant_node",
    "controller": "demo.controller_node",
    "plot": "demo.plot_node",
    "gazebo_link": "demo.gazebo.link_node",
}


@contextmanager
def on_signals(action: Callable[[], object]) -> Iterator[None]:
    """Call `action` on Ctrl-C and SIGTERM until the block ends."""
    numbers = (signal.SIGINT, signal.SIGTERM)
    previous = [signal.signal(number, lambda *_: action()) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)


@contextmanager
def child_process(
    command: Sequence[str], log: IO[str] | None = None, feed: IO[str] | None = None
) -> Iterator["subprocess.Popen[bytes]"]:
    """Run a command until the block ends. On Linux it ends even if this process is killed."""
    prctl = getattr(ctypes.CDLL(None), "prctl", lambda *_: None)
    process = subprocess.Popen(
        command,
        stdin=feed,
        stdout=log,
        stderr=log,
        start_new_session=True,  # Ctrl-C is for this process, which then ends its children
        preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM),
    )
    try:
        yield process
    finally:
        process.send_signal(signal.SIGTERM)
        try:
            process.wait(5)
        except (subprocess.TimeoutExpired, KeyboardInterrupt):
            process.kill()
            process.wait()


def leave_at_once() -> None:
    """End the process while it imports or compiles, where an exception could be swallowed."""
    os._exit(0)


def settle_memory() -> None:
    """Give back what compiling took, and exempt the rest from garbage collection.

    A full collection of all that was imported would take several cycles.
    """
    gc.unfreeze()
    gc.collect()
    gc.freeze()
    getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)


def enter_environment() -> None:
    """Start this program again on the Python of the environment that the build has noted, if any.

    No variable is changed, so what the program starts is not in that environment.
    """
    note = Path(__file__).with_name("environment")
    if note.is_file():
        venv = Path(os.fsdecode(note.read_bytes()))
        python = venv / "bin" / "python"
        is_inside = Path(sys.prefix).resolve() == venv or Path(sys.executable) == python
        if not is_inside and os.access(python, os.X_OK):
            os.execv(python, [str(python), *sys.orig_argv[1:]])


def run(name: str) -> int:
    """Run the node of that name, and return its exit status."""
    enter_environment()
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")  # the matrices are tiny
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: leave_at_once())
    try:
        module = importlib.import_module(f"nnmon_ros.ros.{_MODULES[name]}")
    except ModuleNotFoundError as error:
        print(
            f"nnmon: the node needs the Python module `{error.name}`; source ROS 2 and the built "
            "workspace, or run `make setup-robot` and build again, as docs/install.md says",
            file=sys.stderr,
        )
        return 2
    status = int(module.main())
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # a second Ctrl-C must not change the status
    gc.freeze()  # or tearing the imports down takes seconds
    return status


if __name__ == "__main__":
    sys.exit(run(sys.argv.pop(1)))
