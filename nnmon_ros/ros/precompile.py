"""Leaves a first start's compiling to a child process, which fills the cache of kernels.

The compiler never gives its memory back: the node would stay larger by some 200 MB.
"""

import json
import os
import sys
import tempfile
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from nnmon_ros.config import build_config
from nnmon_ros.io.bindings.reader import Bindings
from nnmon_ros.monitor import Session
from nnmon_ros.ros.process import child_process
from nnmon_ros.sets import cache
from nnmon_ros.sets.jit import before_compiling


class Precompiler:
    """While `listening`, builds this monitor in a child once a kernel is not in the cache."""

    def __init__(self, parameters: Mapping[str, Any], folder: Path) -> None:
        self._job: str | None = json.dumps([dict(parameters), str(folder)], default=repr)

    def listening(self) -> AbstractContextManager[object]:
        """Return the context in which it acts."""
        return before_compiling(self._run_child)

    def _run_child(self) -> None:
        """If the child fails, this process compiles, and meets the same error."""
        job, self._job = self._job, None
        if job is None or not cache.is_writable():
            return
        # The file has no name, so it goes with this process, however that ends.
        with (
            suppress(OSError),
            tempfile.TemporaryFile("w+", dir=cache.folder()) as file,
            open(os.devnull, "w") as silence,
        ):
            file.write(job)
            file.seek(0)
            with child_process([sys.executable, "-m", __name__], silence, file) as child:
                child.wait()


if __name__ == "__main__":
    parameters, folder = json.load(sys.stdin)
    config = build_config(parameters, Path(folder))
    Bindings(config)
    Session(config)
