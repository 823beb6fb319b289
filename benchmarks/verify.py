"""`nnmon verify` on twelve problems of ARCH-COMP 2025, on one core and by CPU time."""

import argparse
import re
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import embedding
from benchmarks.harness import ROOT, duration, optional, print_table
from nnmon_ros.config import load_config
from nnmon_ros.offline.verify.decision import PROVED, Decision
from nnmon_ros.offline.verify.question import Question, question_of
from nnmon_ros.sets.interval import INF
from public_data import case, lookup

SLOW = True  # about two minutes, and as long again with immrax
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


def questions(names: list[str]) -> Iterator[tuple[str, Question]]:
    """Load each problem, with the horizon that its file's heading gives."""
    for name in names:
        if path := optional(case, f"arch/{name}"):
            (horizon,) = re.findall(r"--horizon (\S+)", path.read_text(encoding="utf-8"))
            yield name, question_of(load_config(path), float(horizon))


def own_row(name: str, question: Question, limit: float, runs: int) -> list[object]:
    """Decide a problem, and check the answer."""
    decision = Decision(question)
    for _ in decision.steps(limit, time.process_time):
        pass
    evidence = f"{decision.proof.percent} proved"
    if decision.answer == PROVED:
        evidence = f"{contradictions(decision, runs)} of {runs} runs contradict it"
    elif decision.shown is not None:
        evidence = f"`unsafe` at {decision.shown * question.config.period:g} s"
    elif decision.violation:
        evidence = "a replay does not show it"
    return [name, decision.answer, duration(decision.seconds), decision.proof.pieces, evidence]


def immrax_row(name: str, question: Question) -> list[object]:
    """Say how far immrax's boxes keep the constraints."""
    try:
        reach, seconds = embedding.proved_for(question)
    except NotImplementedError as error:
        return [name, str(error).splitlines()[0], ""]
    return [name, f"{reach:.3g} of {question.horizon:g} s", duration(seconds)]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help=", ".join(NAMES))
    parser.add_argument("--limit", type=float, default=60.0, help="CPU seconds per problem")
    parser.add_argument("--runs", type=int, default=20, help="simulations against each proof")
    parser.add_argument("--data", type=Path, help="one more folder with public files")
    options = parser.parse_args()
    if options.data:
        lookup.FOLDERS += (options.data,)
    problems = list(questions(options.names or NAMES))
    print_table(
        "ARCH-COMP 2025",
        ["problem", "answer", "CPU time", "pieces", "evidence"],
        (own_row(*problem, options.limit, options.runs) for problem in problems),
    )
    if not embedding.installed():
        print("Left out: immrax, which is not installed.\n")
        return
    rows = (immrax_row(*problem) for problem in problems)
    print_table("immrax, without splitting", ["problem", "constraints kept for", "CPU time"], rows)


if __name__ == "__main__":
    main()
