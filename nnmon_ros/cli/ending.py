"""How the command ends. Status 1 is a finding, so no mishap may give it."""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from nnmon_ros.errors import exit_status, printable
from nnmon_ros.io.files import remove_scratch

BAD_INPUT, INTERNAL_ERROR, CLOSED_PIPE = 2, 70, 141
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")


def _leave(number: int, _: object) -> None:
    """End without an exception: raised inside a kernel's call or an import, it can crash them."""
    if processes := sys.modules.get("multiprocessing.process"):
        for child in getattr(processes, "active_children", list)():
            child.kill()
    remove_scratch()
    if os.isatty(2):
        with suppress(OSError):
            os.write(2, b"\r\033[K")  # the progress bar
    os._exit(128 + number)


@contextmanager
def _leaving_on_signals() -> Iterator[None]:
    numbers = [getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]  # nohup
    previous = {number: signal.signal(number, _leave) for number in heeded}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


def _say(text: str) -> None:
    with suppress(OSError):
        print(text, file=sys.stderr)


def _status(run: Callable[[], int]) -> int:
    try:
        try:
            return exit_status(run)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        return CLOSED_PIPE
    except OSError as error:
        place = printable(str(error.filename or "cannot write the output"))
        _say(f"nnmon: {place}: {error.strerror or error}")
    except MemoryError:
        _say("nnmon: there is not enough memory")
    except ModuleNotFoundError as error:
        _say(f"nnmon: needs the Python module `{error.name}`; see docs/install.md")
    except Exception:
        _say(f"{traceback.format_exc()}nnmon: this is an error in nnmon_ros; please report it")
        return INTERNAL_ERROR
    return BAD_INPUT


def run_to_the_end(run: Callable[[], int]) -> int:
    """Return a command's exit status, whatever happens to it or to its output."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:  # closed by the shell
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
        elif getattr(stream, "errors", None) == "strict" and hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with _leaving_on_signals():
        status = _status(run)
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:  # or Python would try again as it exits, and change the status
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    return status
