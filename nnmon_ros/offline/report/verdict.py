"""The first thing that the page says."""

from collections.abc import Callable
from typing import NamedTuple

from nnmon_ros.offline.episodes import FAULT, Moment
from nnmon_ros.offline.summary import Summary, counted, share

WELL_PROVED = 0.95  # of the cycles; the first few, from a wide start, may lack a proof


class Verdict(NamedTuple):
    """A style, a headline and what it means."""

    mood: str  # good, doubt or bad
    headline: str
    meaning: str


def verdict_of(summary: Summary, time: Callable[[Moment], str]) -> Verdict:
    """Judge a replay. It is `good` only if the monitor could see, and proved the constraints."""
    count, cycles = summary.episodes.count(alarms=True), summary.cycles
    episodes = counted(count, "alarm episode")
    if summary.faults:
        headline = f"{'Faults and unsafe states' if summary.unsafe else 'Fault'}: {episodes}"
        first = next(e for e in summary.episodes.listed(alarms=True) if e.cause == FAULT)
        meaning = f"From {time(first.first)} s, the log contradicts the model or its ranges."
        suspects = f" Suspects: {', '.join(first.suspects)}." if first.suspects else ""
        return Verdict("bad", headline, meaning + suspects)
    if summary.unsafe:
        names = ", ".join(name for name, record in summary.constraints.items() if record.violated)
        return Verdict("bad", f"Unsafe: {episodes}", f"No fault, but proved violated: {names}.")
    if summary.invalid == cycles:
        return Verdict("doubt", "No verdict", "No cycle had valid intervals.")
    doubts = [episodes] if count else []
    for name, record in summary.constraints.items():
        if record.proved < WELL_PROVED * cycles:
            extent = f"only {share(record.proved, cycles)} of the cycles"
            doubts.append(f"{name} is proved in {extent if record.proved else 'no cycle'}")
    shares = {
        "the monitor was blind": summary.blind,
        "the shield acted": summary.shield_acts,
        "there were no valid intervals": summary.invalid
        * (summary.invalid > (1 - WELL_PROVED) * cycles),
    }
    doubts += [f"{what} in {share(n, cycles)} of the cycles" for what, n in shares.items() if n]
    fits = "The log fits the model and its ranges."
    if not doubts:
        return Verdict("good", "No fault and no alarm", fits)
    others = f" Also, {'; '.join(doubts[1:])}." if doubts[1:] else ""
    return Verdict("doubt", f"No fault, but {doubts[0]}", fits + others)
