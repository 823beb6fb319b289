"""Runs our methods and the peers on the same boxes, and compares them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks import marabou
from benchmarks.harness import Timing, print_table, timed
from benchmarks.literal_milp import literal_range
from nnmon_ros.network import Network, RangeFinder, output_range
from nnmon_ros.sets.interval import INF, Array

PEERS = {"literal MILP, SCIP": "scip", "literal MILP, HiGHS": "highs", "Marabou": "marabou"}
OURS = {
    "`split`": ("split", "scip"),
    "`milp`, SCIP": ("milp", "scip"),
    "`milp`, CP-SAT": ("milp", "cp_sat"),
    "`linear`": ("linear", "scip"),
    "`interval`": ("interval", "scip"),
}


class Run(NamedTuple):
    """One contender's answers: ends by box, output and side; how many were exact; the times."""

    ends: Array
    exact: int
    timing: Timing


def run(name: str, network: Network, boxes: list[Array], limit: float) -> Run:
    """Solve each box afresh, for at most `limit` seconds."""
    if name in OURS:
        method, solver = OURS[name]
        RangeFinder(network, method, solver).warm_up()
        deadline, sides = limit if limit < INF else None, [tuple(box.T.copy()) for box in boxes]
        found, seconds = timed(
            lambda side: output_range(network, side[0], side[1], method, deadline, solver), sides
        )
        ends = np.array([np.stack([bounds.lower, bounds.upper], axis=1) for bounds in found])
        return Run(ends, sum(bounds.exact for bounds in found), Timing.of(seconds))
    if PEERS[name] == "marabou":
        answers, seconds = marabou.marabou_ranges(network.layers, boxes, limit)
    else:
        answers, seconds = timed(lambda b: literal_range(network, b, PEERS[name], limit), boxes)
    ends = np.array(answers)
    return Run(ends, int(np.isfinite(ends).all(axis=(1, 2)).sum()), Timing.of(seconds))


def entrants(network: Network) -> list[str]:
    """Name those who can bound this network, the baseline first."""
    if not network.piecewise_linear:
        return [name for name, (method, _) in OURS.items() if method != "milp"]
    return [name for name in (*PEERS, *OURS) if name != "Marabou" or marabou.installed()]


def compare(
    title: str, network: Network, boxes: list[Array], limit: float, names: Sequence[str] = ()
) -> None:
    """Print one table. Speed is against the first contender, and ends are against `split`."""
    names = names or entrants(network)
    split = run("`split`", network, boxes, limit)

    def rows() -> Iterator[list[str]]:
        baseline = None
        for name in names:
            result = split if name == "`split`" else run(name, network, boxes, limit)
            baseline = baseline or result.timing
            distances = np.abs(result.ends - split.ends)[np.isfinite(result.ends)]
            distance = f"{distances.max():.1e}" if distances.size else "no bound"
            speedups = result.timing.speedups(baseline)
            yield [
                name,
                f"{result.exact}/{len(boxes)}",
                distance,
                *result.timing.cells(),
                *speedups,
            ]

    header = ["method", "exact", "farthest end from `split`", "mean", "median", "p99"]
    header += ["faster in mean", "in median", "in p99"]
    print_table(title + (f" ({limit:g} s limit per box)" if limit < INF else ""), header, rows())
