"""A healthy cycle beside that of the first release, which is taken from the git history."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.cycle import steps_of
from benchmarks.harness import ROOT, duration, print_table, ratio
from nnmon_ros import load_config
from nnmon_ros.simulation.run import Scenario

RELEASE = "93ee6f7"
CYCLES, TURNS = 200, 15
# Runs in either tree, so it uses only what is public.
STEPPER = """
import pickle, sys, time
from nnmon_ros import Monitor, load_config
while sys.stdin.buffer.peek(1):
    file, changes, steps = pickle.load(sys.stdin.buffer)
    monitor, seconds = Monitor(load_config(file, changes)), []
    for arguments in steps:
        started = time.perf_counter()
        report = monitor.step(*arguments)
        seconds.append(time.perf_counter() - started)
        assert not report.fault
    pickle.dump(seconds, sys.stdout.buffer)
    sys.stdout.buffer.flush()
"""


def _median(stepper: subprocess.Popen[bytes], job: object) -> float:
    assert stepper.stdin and stepper.stdout
    pickle.dump(job, stepper.stdin)
    stepper.stdin.flush()
    return float(np.median(pickle.load(stepper.stdout)))


def _rows(steppers: list[subprocess.Popen[bytes]]) -> Iterator[list[str]]:
    for name in ("acc", "pendulum"):
        for ahead, horizon in (("no", {"lookahead.horizon": 0}), ("yes", {})):
            file, changes = ROOT / "config" / f"{name}.yaml", {"bounds.method": "split"} | horizon
            config = load_config(file, changes)
            job = file, changes, steps_of(config, Scenario(), CYCLES * config.period)
            # In turns, since a shared host's speed drifts.
            then, now = np.array([[_median(s, job) for s in steppers] for _ in range(TURNS)]).T
            times = (duration(np.median(seconds)) for seconds in (then, now))
            yield [f"`{name}`", ahead, *times, ratio(np.median(then / now))]


def main() -> None:
    """Print the table."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"Left out: this copy lacks the commit {RELEASE}.\n")
        return
    with ExitStack() as stack:
        old = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=old, check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        steppers = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-c", STEPPER],
                    cwd=tree,
                    env=os.environ | {"PYTHONPATH": str(tree)},
                    **pipes,
                )
            )
            for tree in (old, ROOT)
        ]
        header = ["", "look-ahead", RELEASE, "now", "faster"]
        print_table("The median healthy cycle under `split`", header, _rows(steppers))


if __name__ == "__main__":
    main()
