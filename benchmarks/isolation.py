"""The longest cycle through a fault's onset, isolation and recovery, in CPU time."""

import argparse
import gc
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from benchmarks.cycle import Arguments, springs, steps_of
from benchmarks.harness import ROOT, duration, print_table
from nnmon_ros import Monitor, load_config
from nnmon_ros.config import Config
from nnmon_ros.offline.replay import in_mid_run
from nnmon_ros.simulation.run import Scenario

SLOW = True
LASTING = 3.0  # seconds of each fault


class Case(NamedTuple):
    """A sensor that jumps, and comes back."""

    config: Config
    output: str
    size: float
    onset: float = 10.5  # after a whole window, which the hypotheses have to catch up with
    pause: float = 0.0  # seconds without data, from just after the onset

    def steps(self) -> list[Arguments]:
        """Simulate until the recovery."""
        onset, end = self.onset, self.onset + self.pause + LASTING
        scenario = Scenario(faults={f"output.{self.output}": f"{self.size}*({onset} <= t < {end})"})
        steps = steps_of(self.config, scenario, end + self.config.recovery + 0.5)
        return [step for step in steps if not 0 < step[0] - onset - 0.2 < self.pause]


def _cases() -> dict[str, Case]:
    def example(name: str, **keys: Any) -> Config:
        # The look-ahead rests while there are suspects, so it would only make the runs longer.
        return load_config(ROOT / "config" / f"{name}.yaml", {"lookahead.horizon": 0} | keys)

    with tempfile.TemporaryDirectory() as folder:
        chain = springs(30, Path(folder))
    milp = in_mid_run(example("acc", **{"bounds.method": "milp"}))
    kilohertz = example("acc", period=0.001, **{"isolation.recovery": 1.0})
    return {
        "`acc`": Case(example("acc"), "gap", 3.0),
        "`pendulum`": Case(example("pendulum"), "rate", 0.3),
        "`diff_drive`": Case(example("diff_drive"), "heading", 0.3),
        "`stop_and_go`": Case(example("stop_and_go"), "gap", 15.0),
        "`gps_car`": Case(example("gps_car"), "wheels", 8.0),
        "`acc` at 100 Hz": Case(example("acc", period=0.01), "gap", 3.0),
        "`diff_drive` at 100 Hz": Case(example("diff_drive", period=0.01), "heading", 0.3),
        "`acc`, `milp`, just after a start in mid-run": Case(milp, "gap", 3.0, onset=0.3),
        "60 states": Case(chain, "x15", 0.5),
        "60 states, then a pause of 3 s": Case(chain, "x15", 0.5, pause=3.0),
        "`acc` at 1 kHz, then a pause of 9 s": Case(kilohertz, "gap", 3.0, onset=0.3, pause=9.0),
    }


@mock.patch("time.monotonic", time.process_time)  # so that other processes do not eat the deadline
def _cells(case: Case, steps: list[Arguments], deadline: float | None) -> list[str]:
    monitor, seconds, suspects = Monitor(replace(case.config, deadline=deadline)), [], {}
    gc.collect()
    gc.freeze()  # as the node does
    for step in steps:
        started = time.process_time()
        report = monitor.step(*step)
        if report.suspects:
            seconds.append(time.process_time() - started)
            suspects[report.time] = report.suspects
    fewest = min(suspects.values(), key=len)
    narrowed = min(stamp for stamp in suspects if suspects[stamp] == fewest) - min(suspects)
    found = f"{', '.join(fewest)} after {narrowed:.2f} s" + ", not cleared" * bool(report.suspects)
    return [f"{max(seconds) / case.config.period:.2f}", found]


def _rows(word: str) -> Iterator[list[str]]:
    for name, case in _cases().items():
        if word in name:
            steps, period = case.steps(), case.config.period
            cells = (cell for limit in (None, period / 2) for cell in _cells(case, steps, limit))
            yield [name, duration(period), *cells]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the rows that have this word")
    columns = ["longest, in periods", "suspects"]
    header = ["", "period", *columns, f"with the node's deadline: {columns[0]}", columns[1]]
    print_table("Cycles with suspects", header, _rows(parser.parse_args().only))


if __name__ == "__main__":
    main()
