"""Runs the monitor over a recording."""

import math
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from nnmon_ros.config import Config, build_config
from nnmon_ros.errors import InputError
from nnmon_ros.io.log import TRUE, Log, Message, log_columns
from nnmon_ros.monitor import Report, Sample, Session
from nnmon_ros.sets.interval import intersect, make_box
from nnmon_ros.simulation.run import Scenario, simulate

ADVISING = (
    "has none of the shield's commands, so the policy's drive the model, as with "
    "`shield.mode: advise`"
)

Truth = dict[str, float]
_MICROSECOND = 1000  # a true value counts for the cycle whose stamp is the same to this
_MAX_TRUTHS = 2000  # instants that wait for their cycle


def replay(session: Session, messages: Iterable[Message]) -> Iterator[tuple[Report, Truth]]:
    """Yield each cycle's report, with the true state if the recording has it at that stamp."""
    truths: OrderedDict[int, Truth] = OrderedDict()

    def instant(stamp: int) -> int:
        return (stamp + _MICROSECOND // 2) // _MICROSECOND

    for arrival, samples in messages:
        inputs, last = [], None
        for sample in samples:
            name, stamp, value = sample
            if not name.startswith(TRUE):
                inputs.append(sample)
                continue
            if stamp != last:
                last, truth = stamp, truths.setdefault(instant(stamp), {})
            truth[name.removeprefix(TRUE)] = value
        for report in session.push(inputs, arrival):
            yield report, truths.pop(instant(report.stamp), {})
        while len(truths) > _MAX_TRUTHS:
            truths.popitem(last=False)
    for report in session.finish():
        yield report, truths.pop(instant(report.stamp), {})


def in_mid_run(config: Config) -> Config:
    """Return the configuration for a start after the log's, where `initial` no longer holds."""
    kept = {
        name: value
        for name, value in config.parameters.items()
        if not (name.startswith("state.") and name.endswith(".initial"))
    }
    if config.mode == "paper" or len(kept) == len(config.parameters):
        return config
    return build_config(kept, config.folder)


def as_driven(config: Config, logs: Sequence[Log]) -> Config:
    """Return the configuration whose shield only advises, if it did not drive in these logs.

    Each must have been read up to its first message.
    """
    lacking = [log for log in logs if log.unshielded]
    if not lacking:
        return config
    if other := next((log for log in logs if not log.unshielded), None):
        raise InputError(
            f"{other.path} has the shield's commands and {lacking[0].path} has none; use logs of "
            "one kind"
        )
    return build_config({**config.parameters, "shield.mode": "advise"}, config.folder)


def as_recorded(config: Config, initial: Mapping[str, float]) -> Config:
    """Return the configuration with the state that a flight recording starts from, if it is one."""
    if not initial:
        return config
    ends = [
        (initial.get(f"{name}.lower", -math.inf), initial.get(f"{name}.upper", math.inf))
        for name in config.plant.layout.states
    ]
    box = intersect(make_box(ends), config.plant.ranges)
    return replace(config, initial=np.where(box[:, :1] <= box[:, 1:], box, config.plant.ranges))


def simulated_messages(config: Config, scenario: Scenario, duration: float) -> Iterator[Message]:
    """Yield a simulated run as if it were read from a log."""
    names = log_columns(config)
    for stamp, values in simulate(config, scenario, duration):
        yield stamp, [Sample(n, stamp, v) for n, v in zip(names, values.tolist(), strict=True)]


def in_same_turn(config: Config, report: Report, truth: Truth) -> Truth:
    """Move true headings by whole turns to their intervals: readings fix them only modulo 2π."""
    for state in config.plant.headings:
        if state is not None and (name := config.plant.layout.states[state]) in truth:
            turns = (sum(report.state[name]) / 2 - truth[name]) / math.tau
            if math.isfinite(turns):
                truth = truth | {name: truth[name] + round(turns) * math.tau}
    return truth


def misses(report: Report, truth: Truth) -> list[str]:
    """Name the states whose true value is outside an interval that is marked valid."""
    if not (truth and report.valid):
        return []
    return [
        name
        for name, (low, high) in zip(report.state.names, report.state.ends(), strict=True)
        if name in truth and (truth[name] < low or truth[name] > high)
    ]
