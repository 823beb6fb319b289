"""When a rollout's controller reads, and when each of its commands acts.

Commands are grouped in slots, one per period. A slot begins at its anchor; its commands are issued
up to `spread` later, and each acts from its shortest delay until the next has surely replaced it.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from nnmon_ros.config import Config
from nnmon_ros.monitor.inputs.timing import Timing
from nnmon_ros.monitor.proof.kernels.plan import Schedule
from nnmon_ros.sets.interval import Array, Flags, make_box

_SLIP = 1e-7  # of a period: times this close are the same


def schedule_of(config: Config, timing: Timing, reads: list[int], pieces: int = 1) -> Schedule:
    """Plan a period. A continuous model's is cut into at least `pieces` segments."""
    period, continuous = config.period, config.plant.continuous
    first = min(timing.phase[0], 0.0) / period
    anchor, spread = 1 + first, timing.phase[1] / period - first
    delays = make_box([command.delay for command in config.commands]) / period
    starts, ends = delays[:, :1], spread + 1 + timing.hold / period + delays[:, 1:]

    def overlap(anchors: Array, start: float, end: float) -> Flags:
        return np.asarray((anchors + starts < end - _SLIP) & (anchors + ends > start + _SLIP))

    cuts = [0.0, anchor, 1.0]
    more = [*((anchor + np.append(starts, ends)) % 1), *np.arange(pieces) / pieces]
    for time in more if continuous else ():
        cuts += [time] if min(abs(time - cut) for cut in cuts) > 4 * _SLIP else []
    cuts = sorted(set(cuts))
    ages: Array = np.arange(math.ceil(ends.max(initial=1.0) - _SLIP), dtype=np.float64)
    segments = list(itertools.pairwise(cuts))
    acting = [overlap(anchor - ages - (start < anchor), start, end) for start, end in segments]

    youngest, oldest = np.array(timing.latency) / period
    true = np.array([-oldest, spread - youngest]) - config.sensors.delays[:, ::-1] / period
    true[~np.isin(np.arange(len(true)), reads)] = 0.0
    lags = np.maximum(np.floor(-true[:, ::-1] + _SLIP), 0).astype(np.int64)
    if continuous:
        lags[:, 1] = lags[:, 0]
        rest = np.where(abs(true + lags) > _SLIP, true + lags, 0.0)
    else:
        lags[:, 1], rest = np.maximum(np.ceil(-true[:, 0] - _SLIP), 0), np.zeros_like(true)
    windows, group = np.unique(rest, axis=0, return_inverse=True)
    earliest, latest = min(windows.min(), 0.0), max(windows.max(), 0.0)
    anchors = np.arange(0, -len(ages) - 1 - math.ceil(-earliest), -1, dtype=np.float64)
    felt = overlap(anchors, earliest - 2 * _SLIP, latest)
    felt[:, 0] &= not timing.steady
    return Schedule(
        np.diff(cuts) * period,
        np.array(acting).reshape(len(segments), len(delays), len(ages)),
        cuts.index(anchor) - 1,
        timing.steady,
        np.ascontiguousarray(windows * period),
        group.ravel().astype(np.int64),
        np.ascontiguousarray(lags),
        int(lags.max()),
        np.flatnonzero(lags[:, 1]),
        np.ascontiguousarray(felt),
        1 + round(timing.hold / period),
        anchor * period,
        spread * period,
        float(max(-true.min(), 0.0)) * period,
        len(ages),
    )


def shortened(plan: Schedule, share: float) -> Schedule:
    """Return the first part of a period, in which no new slot may begin."""
    ends = np.cumsum(plan.lengths)
    last = min(int(np.searchsorted(ends, share * ends[-1])), len(ends) - 1)
    lengths = np.diff([0.0, *ends[:last], share * ends[-1]])
    return replace(plan, lengths=lengths, acting=plan.acting[: last + 1], issue=-1)
