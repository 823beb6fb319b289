"""Says in words what a fit found, and what it rests on."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nnmon_ros.io.stretch import Stretch, time_text
from nnmon_ros.offline.fit.agreement import Replayed
from nnmon_ros.offline.fit.fitting import HELD_BACK, Fit, Request
from nnmon_ros.offline.summary import counted

_LISTED = 5
_DOUBTFUL = 0.1  # of a large change: a standard error above this settles nothing


def _line(key: str, value: Any) -> str:
    if isinstance(value, list):
        return f"  {key}: [{', '.join(f'{item:.10g}' for item in value)}]"
    return f"  {key}: {value:.10g}"


def _alarms(opening: str, replayed: Replayed) -> Iterator[str]:
    share, episodes = replayed.alarms / max(replayed.cycles, 1), replayed.episodes
    yield (
        f"{opening} the alarm is up in {share:.2%} of {counted(replayed.cycles, 'cycle')}, "
        f"in {counted(len(episodes), 'episode')}."
    )
    yield from (f"  {stretch.log.path}: {episode}" for stretch, episode in episodes[:_LISTED])


def _unknowns(request: Request, fit: Fit) -> Iterator[str]:
    unknowns, estimate = request.unknowns, fit.estimate
    doubtful = estimate.errors > _DOUBTFUL * unknowns.sizes(estimate.values)
    for key in np.array(unknowns.constants + unknowns.delays)[doubtful]:
        yield f"The logs do not settle `{key}`: it has little effect, or others stand in for it."
    if unknowns.relative:
        yield "Only differences of delays show in a log, so the freshest output keeps its own."
    if len(estimate.values) and not estimate.settled:
        yield "The constants and delays were still moving; fit again, starting from the result."


def account(request: Request, fit: Fit, stretches: Sequence[Stretch]) -> Iterator[str]:
    """Yield the lines that `nnmon fit` prints."""
    record = fit.estimate.problem.record

    def place(cycle: int) -> str:
        number, _, stamp = record.places[cycle].tolist()
        return f"{stretches[number].log.path.name} at {time_text(stamp)} s"

    if names := request.guesses.inferred:
        yield f"Taken for disturbances, since nothing defines them: {', '.join(names)}."
    yield f"From {counted(len(record), 'cycle')}, with the margin of {request.margin:g}:"
    yield from (_line(key, value) for key, value in fit.changes.items())
    yield from _unknowns(request, fit)
    fitted = {source: found for source, found in fit.ranges.items() if source.key in fit.changes}
    if fitted:
        yield "Each range is set by this residual:"
    for source, found in fitted.items():
        if found is None:
            yield f"  {source.name}: your guess; the logs say nothing of it"
            continue
        line = f"  {source.name}: {found.value:.3g}, in {place(found.cycle)}"
        if found.glitches:
            line += f"; {counted(found.glitches, 'outlier')} left to the budget"
        if found.is_lone:
            line += f"; this moment makes it {found.reach / found.usual:.1f} times as wide"
        yield line
    if any(found and found.is_lone for found in fitted.values()):
        yield f"If such a moment was not healthy, add --ignore-worst {request.ignored + 1}."
    yield from (f"Ignored: {place(cycle)}" for cycle in fit.ignored)
    for first, second in fit.alike:
        yield (
            f"The ranges of `{first.name}` and `{second.name}` cannot be told apart: the logs "
            "show only their sum. If you know one, give it and name it in --keep."
        )
    if fit.widened:
        keys = ", ".join(fit.widened)
        yield f"For the monitor to agree, these are {fit.factor:g} times as wide: {keys}."
    yield from _alarms(
        f"Fitted without the last {HELD_BACK:.0%}, which was held back, there", fit.held_back
    )
    yield from _alarms("Fitted on all, as written,", fit.whole)
    if len(fit.whole.episodes) > request.ignored:
        yield "Wider ranges do not mend that: check the model, `initial`, `range` and the units."
