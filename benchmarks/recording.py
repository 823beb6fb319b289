"""Records the boxes on which a monitor bounds its controller in a closed-loop run."""

import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.harness import optional
from nnmon_ros.config import Config, load_config
from nnmon_ros.monitor import Session
from nnmon_ros.network import Network, RangeFinder
from nnmon_ros.offline.replay import replay, simulated_messages
from nnmon_ros.sets.interval import Array
from nnmon_ros.simulation.run import Scenario
from public_data import case

PAPER_SCENARIO = Scenario(disturbances={"lead_command": "sin(0.3*t)"})
PAPER_SECONDS = 30.0


def paper_config(overrides: Mapping[str, Any] | None = None) -> Config | None:
    """Return the paper's cruise control with its gain designed, if the public files are there."""
    source = optional(case, "acc_paper")
    if source is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / source.name
        # In its own process: cvxpy's HiGHS can clash with that of OR-Tools.
        command = [sys.executable, "-m", "nnmon_ros.cli", "design", str(source), "-o", str(path)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return load_config(path, dict(overrides or {}))


def record_boxes(config: Config, scenario: Scenario, seconds: float) -> tuple[Network, list[Array]]:
    """Return the controller, and the boxes of its inputs in a simulated run."""
    assert config.controller is not None
    session = Session(config)
    boxes = []
    find = RangeFinder.find

    def recording(finder: RangeFinder, box: Array, *rest: Any) -> tuple[Array, bool]:
        boxes.append(box.copy())
        return find(finder, box, *rest)

    with mock.patch.object(RangeFinder, "find", recording):
        for _ in replay(session, simulated_messages(config, scenario, seconds)):
            pass
    return config.controller.network, boxes


def paper_boxes() -> tuple[Network, list[Array]] | None:
    """Return `acc_3_20` and the 300 boxes of the paper's healthy run."""
    config = paper_config()
    return record_boxes(config, PAPER_SCENARIO, PAPER_SECONDS) if config else None
