"""Puts fitted ranges to the monitor itself."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nnmon_ros.config import Config
from nnmon_ros.io.log import Message, reference_names
from nnmon_ros.io.stretch import Stretch
from nnmon_ros.monitor import Sample, Session
from nnmon_ros.offline.episodes import Episode
from nnmon_ros.offline.fit.calibrate import Progress, afresh, scaled, trial_config
from nnmon_ros.offline.fit.guesses import within_limits
from nnmon_ros.offline.replay import in_mid_run, replay
from nnmon_ros.offline.summary import Summary

_FACTORS = (1.3, 2.0, 3.0)
_CAUSES = ("fault", "lost")
_PLAIN_ALARM = {"alarm.causes": _CAUSES, "alarm.latch": False, "alarm.min_safe_for": 0.0}


@dataclass
class Replayed:
    """How the monitor fared."""

    cycles: int = 0
    alarms: int = 0  # cycles with the alarm up for a fault
    episodes: list[tuple[Stretch, Episode]] = field(default_factory=list)


def _from_message(config: Config, messages: Iterable[Message], first: int) -> Iterator[Message]:
    """Skip some messages. References keep the values that they had."""
    references, held, rest = reference_names(config), dict[str, float](), iter(messages)
    for _, samples in itertools.islice(rest, first):
        held |= {s.name: s.value for s in samples if s.name in references and s.value == s.value}
    for arrival, samples in rest:
        if held and (own := [s for s in samples if s.name not in references]):
            samples = [*(Sample(n, own[0].stamp, v) for n, v in held.items()), *samples]
            held = {}
        held = {n: v for n, v in held.items() if all(s.name != n for s in samples)}
        yield arrival, samples


def _faults(summary: Summary) -> list[Episode]:
    return [episode for episode in summary.episodes.listed(alarms=True) if episode.cause in _CAUSES]


class Judge:
    """Replays the logs under changed keys."""

    def __init__(self, config: Config, stretches: Sequence[Stretch], progress: Progress) -> None:
        self._config, self._stretches, self._progress = config, stretches, progress

    def replay(
        self,
        changes: Mapping[str, Any],
        label: str,
        first: int = 0,
        skip: int = 0,
        most: float = math.inf,
    ) -> Replayed:
        """Start at message `skip` of the stretch `first`, and give up beyond `most` episodes."""
        config, result = trial_config(self._config, {**changes, **_PLAIN_ALARM}), Replayed()
        for stretch in self._stretches[first:]:
            messages = self._progress(stretch.messages(config), label, stretch.log.fraction)
            later = in_mid_run(config) if stretch.skipped else config
            session = Session(afresh(in_mid_run(config)) if skip else later)
            summary = Summary(config)
            for report, _ in replay(session, _from_message(config, messages, skip)):
                summary.add(report, {})
                result.alarms += report.alarm
                if summary.is_news and len(result.episodes) + len(_faults(summary)) > most:
                    break
            result.cycles, skip = result.cycles + summary.cycles, 0
            result.episodes += [(stretch, episode) for episode in _faults(summary)]
            if len(result.episodes) > most:
                break
        return result

    def agreed(
        self, changes: Mapping[str, Any], ranges: dict[str, list[float]], ignored: int
    ) -> tuple[Replayed, float, dict[str, Any]]:
        """Scale the `ranges` of the signals that alarm, until all but `ignored` episodes go.

        Returns the last replay, the factor and the scaled ranges: none, if scaling does not help.
        """
        first = trial = self.replay(changes, "checking")
        names: set[str] = set()
        commands = self._config.plant.layout.commands
        for factor in _FACTORS if len(first.episodes) > ignored else ():
            for _, episode in trial.episodes:
                names |= {*episode.names, *episode.suspects}
            stems = {name.partition("[")[0] for name in names}
            # A controller reads noisy copies of the outputs, so its test rests on those too.
            everything = not names or not names.isdisjoint(commands)
            chosen = {k: v for k, v in ranges.items() if everything or k.split(".")[1] in stems}
            wider = within_limits(
                self._config.parameters, scaled(chosen or ranges, factor, tidy=True)
            )
            trial = self.replay({**changes, **wider}, f"trying {factor:g}", most=ignored)
            if len(trial.episodes) <= ignored:
                return trial, factor, wider
        return first, 1.0, {}
