"""Timing, tables and public files, for every topic."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from public_data import Missing

ROOT = Path(__file__).parent.parent

Item = TypeVar("Item")
Result = TypeVar("Result")


class Timing(NamedTuple):
    """Seconds per call."""

    mean: float
    median: float
    p99: float

    @classmethod
    def of(cls, seconds: Sequence[float]) -> "Timing":
        """Summarise the times of single calls."""
        median, p99 = np.percentile(seconds, [50, 99])
        return cls(float(np.mean(seconds)), float(median), float(p99))

    def cells(self) -> list[str]:
        """Return the three figures as text."""
        return [duration(seconds) for seconds in self]

    def speedups(self, baseline: "Timing") -> list[str]:
        """Say how many times faster than the baseline each figure is."""
        return [ratio(theirs / ours) for ours, theirs in zip(self, baseline, strict=True)]


def timed(
    function: Callable[[Item], Result], items: Iterable[Item]
) -> tuple[list[Result], list[float]]:
    """Call the function once on each item, and return the results and the seconds of each."""
    results, seconds = [], []
    for item in items:
        started = time.perf_counter()
        result = function(item)
        seconds.append(time.perf_counter() - started)
        results.append(result)
    return results, seconds


def duration(seconds: float) -> str:
    """Write a time with three digits and a unit."""
    for unit, size in (("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def ratio(value: float) -> str:
    """Write a factor."""
    return f"{value:,.0f}×" if value >= 100 else f"{value:.3g}×"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table under a heading, each row as soon as it is there."""
    print(f"## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print(flush=True)


def optional(lookup: Callable[[Item], Result], item: Item) -> Result | None:
    """Return `lookup(item)`, or say which public file it lacks."""
    try:
        return lookup(item)
    except Missing as error:
        print(f"Left out: what {error}.\n")
        return None
