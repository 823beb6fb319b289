"""Checks every claim of docs/method.md on random plants, timing and faults."""

import argparse
import os
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.harness import ROOT, print_table

SLOW = True
COLUMNS = {
    "episodes": "episodes",
    "detected": "faults noticed within the window",
    "healthy": "healthy cycles",
    "suspect": "with suspects",
    "held": "of those, under a large offset",
    "recovered": "after a recovery",
    "broken": "episodes that break a claim",
}


def _run(seed: int) -> Counter[str]:
    from episodes import episode

    with tempfile.TemporaryDirectory() as folder:
        try:
            return episode(Path(folder), seed) + Counter(episodes=1)
        except AssertionError as error:
            print(error, file=sys.stderr, flush=True)
            return Counter(episodes=1, broken=1)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=10_000, help="default: 10,000")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="default: all cores")
    options, started = parser.parse_args(), time.monotonic()
    sys.path.insert(0, str(ROOT / "test"))  # the simulator is the tests'
    seeds = range(options.first, options.first + options.episodes)
    with ProcessPoolExecutor(options.jobs) as pool:
        counts = sum(pool.map(_run, seeds, chunksize=10), Counter[str]())
    title = f"Episodes with one fault each ({time.monotonic() - started:.0f} s)"
    print_table(title, list(COLUMNS.values()), [[f"{counts[key]:,}" for key in COLUMNS]])
    if counts["broken"]:
        raise SystemExit("the promise was broken")


if __name__ == "__main__":
    main()
