"""The recorder's process: reads frames until the node has gone, and answers in lines of text.

A line starts with `+` for good news, or `-` for bad.
"""

import os
import pickle
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress

from nnmon_ros.io.flight import files
from nnmon_ros.io.flight.ring import Recording, Ring, Setup


def _pickles() -> Iterator[bytes]:
    read = sys.stdin.buffer.read
    while (size := int.from_bytes(read(4), "little")) and len(data := read(size)) == size:
        yield data


def _say(line: str) -> None:
    with suppress(OSError):  # the node may have gone
        os.write(sys.stdout.fileno(), f"{line}\n".encode(errors="replace"))


def _save(setup: Setup, recordings: Iterator[Recording]) -> None:
    for recording in recordings:
        try:
            _say(f"+recorded {files.write(setup, recording)}")
        except OSError as error:
            _say(f"-a recording is lost: cannot write to {setup.folder}: {error.strerror}")


def main() -> None:
    """Serve one node. If that is stopped or killed, the recording under way is still written."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    pickles = _pickles()
    setup: Setup = pickle.loads(next(pickles))
    try:
        files.check(setup)
    except OSError as error:
        _say(f"-recorder.folder: cannot write to {setup.folder}: {error.strerror}")
    ring = Ring(setup)
    for data in pickles:
        _save(setup, ring.add(data))
    _save(setup, ring.finish())


if __name__ == "__main__":
    main()
