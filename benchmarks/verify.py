"""`nnmon verify` on twelve problems of ARCH-COMP 2025, on one core and by CPU time."""

import argparse
import re
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import ROOT, duration, optional, print_table
from nnmon_ros.config import load_config
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.offline.verify.decision import PROVED, UNDECIDED, Decision
from nnmon_ros.offline.verify.question import question_of
from nnmon_ros.sets.interval import INF
from public_data import case, lookup

NAMES = sorted(path.stem for path in ROOT.glob("cases/arch/*.yaml"))


def contradictions(decision: Decision, runs: int) -> int:
    """Count the further simulations that violate a proved constraint, or leave the tube."""
    tube, config, count = decision.proof.tube, decision.question.config, 0
    for _ in range(runs):
        run, outside = decision.search.step(None, INF), False
        for (_, row), box in zip(run.rows[1:], tube, strict=True):
            state = row[len(config.inputs) :]
            outside |= bool(((state < box[:, 0] - 1e-9) | (state > box[:, 1] + 1e-9)).any())
        count += bool(run.broken) or outside
    return count


def rows(names: list[str], limit: float, runs: int) -> Iterator[list[object]]:
    """Decide each problem, for the horizon that its file's heading gives."""
    decided = 0
    for name in names:
        if path := optional(case, f"arch/{name}"):
            (horizon,) = re.findall(r"--horizon (\S+)", path.read_text(encoding="utf-8"))
            decision = Decision(question_of(load_config(path), float(horizon)))
            for _ in decision.steps(limit, time.process_time):
                pass
            decided += decision.answer != UNDECIDED and decision.seconds <= limit
            evidence = f"{decision.proof.percent} proved"
            if decision.answer == PROVED:
                evidence = f"{contradictions(decision, runs)} of {runs} runs contradict it"
            elif decision.violation and decision.shown is not None:
                evidence = f"`unsafe` at {decision.violation.rows[decision.shown][0] / SECOND:g} s"
            elif decision.violation:
                evidence = "a replay does not show it"
            yield [
                name,
                decision.answer,
                duration(decision.seconds),
                decision.proof.pieces,
                evidence,
            ]
    yield ["all", f"{decided} of {len(names)} decided", "", "", ""]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help=", ".join(NAMES))
    parser.add_argument("--limit", type=float, default=60.0, help="CPU seconds per problem")
    parser.add_argument("--runs", type=int, default=50, help="simulations against each proof")
    parser.add_argument("--data", type=Path, help="one more folder with public files")
    options = parser.parse_args()
    if options.data:
        lookup.FOLDERS += (options.data,)
    header = ["problem", "answer", "CPU time", "pieces", "evidence"]
    print_table("ARCH-COMP 2025", header, rows(options.names or NAMES, options.limit, options.runs))


if __name__ == "__main__":
    main()
