"""Whether a monitor grows over a million cycles."""

import itertools
import resource
from collections.abc import Iterator
from pathlib import Path

from benchmarks.cycle import TIGHT, steps_of
from benchmarks.harness import ROOT, print_table
from nnmon_ros import Monitor, load_config
from nnmon_ros.simulation.run import Scenario

SLOW = True
MEMORY_CYCLES = 1_000_000


def _memory() -> Iterator[list[str]]:
    """The cars stand still, so that one monitor can run for ever on the same readings."""
    still = {"state.lead_speed.initial": [0, 0], "state.ego_speed.initial": [0, 0]}
    still |= {"command.accel_command.limits": [0, 0]}
    config = load_config(ROOT / "config" / "acc.yaml", TIGHT | still | {"lookahead.horizon": 0})
    steps = itertools.cycle(steps_of(config, Scenario(disturbances={"lead_command": "0"}), 100))
    monitor = Monitor(config)
    for cycle in range(1, MEMORY_CYCLES + 1):
        assert monitor.step(cycle * config.period, *next(steps)[1:]).status == "running"
        if cycle in (MEMORY_CYCLES // 100, MEMORY_CYCLES // 10, MEMORY_CYCLES):
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            yield [f"{cycle:,}", f"{pages * resource.getpagesize() / 1e6:.1f} MB"]


def main() -> None:
    """Print the table."""
    print_table("Memory of one monitor's process", ["after cycles", "resident"], _memory())


if __name__ == "__main__":
    main()
