"""Real recordings after `nnmon fit`: alarms and the smallest faults, beside a Kalman filter."""

import bisect
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import optional, print_table
from benchmarks.kalman import kalman_alarms
from nnmon_ros.config import Config, build_config
from nnmon_ros.io.log import Message
from nnmon_ros.io.logs import open_log
from nnmon_ros.io.stretch import Stretch
from nnmon_ros.monitor import Session
from nnmon_ros.offline.fit.fitting import Request, fit
from nnmon_ros.offline.fit.guesses import kept_keys, kept_ranges, load_guesses, sources_of
from nnmon_ros.offline.fit.smoothing.estimate import Estimate
from nnmon_ros.offline.fit.smoothing.problem import Problem
from nnmon_ros.offline.fit.smoothing.record import Record, read_record
from nnmon_ros.offline.fit.smoothing.unknowns import Unknowns
from nnmon_ros.offline.replay import replay
from public_data import case, public

SIZES = (0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10, 20)  # metres
MOMENTS, LEAD_IN, WITHIN = 3, 30, 1.0  # planted jumps; cycles before each; seconds to catch it
RACE = "driving/indy/Putnam_park2023_run4_2.csv"
RACE_MAPS = {"v": "vx", "r": "omega", "wheel": "(wheel_rl + wheel_rr)/7.2"}
OPENACC = ("dynamic_part16", "dynamic_part7", "handling_part45")
I24 = "driving/vanderbilt_i24/2021-03-18-12-42-14_masterArray_0_4059.csv"
I24_MAPS = {
    "gap": "SpaceGap",
    "relative_speed": "RelativeVelocity",
    "ego_speed": "Velocity/3.6",
    "track_id": "TrackID",
}
BRAKES = ("lead_accel", "ego_accel")  # what a car can do is known; calm logs do not show it

Detector = Callable[[Sequence[Message]], list[bool]]


class Part(NamedTuple):
    """A stretch of a recording."""

    name: str
    path: Path
    maps: dict[str, str]
    start: str | None = None
    end: str | None = None

    def stretch(self, config: Config) -> Stretch:
        """Open it."""
        return Stretch(open_log(self.path, config, self.maps), self.start, self.end)


def pairs(name: str) -> Iterator[Part]:
    """Yield each pair of cars in a platoon."""
    path = public(f"driving/openacc/{name}.csv")
    header = path.read_text(encoding="utf-8").splitlines()[5]
    for k in map(int, re.findall(r"IVS(\d+)", header)):
        maps = {"lead_speed": f"Speed{k}", "ego_speed": f"Speed{k + 1}", "gap": f"IVS{k}"}
        yield Part(f"{name}, pair {k}", path, maps)


def trained(name: str, parts: Sequence[Part], keep: Sequence[str]) -> tuple[Config, list[Detector]]:
    """Return the monitor and the filter, each tuned to raise no alarm on these parts."""
    guesses = load_guesses(
        case(name), {"alarm.causes": ["fault", "lost"], "constraint.headway": None}
    )
    config, unknowns = guesses.config, Unknowns(guesses.config, (), delays=False)
    request = Request(guesses, unknowns, kept_keys(guesses, (), keep))
    result = fit(request, [part.stretch(config) for part in parts], lambda items, *_: items)
    fitted = build_config({**config.parameters, **result.changes}, config.folder)
    anything = kept_ranges(sources_of(config), set())
    likeliest = Estimate(config, result.estimate.problem.record, unknowns, anything)
    list(likeliest.learn())
    problem, sizes, means = likeliest.problem, likeliest.sizes, likeliest.means
    scales = (2.0**power for power in itertools.count())
    scale = next(s for s in scales if not any(kalman_alarms(problem, sizes, means, s)))

    def monitor(messages: Sequence[Message]) -> list[bool]:
        return [report.alarm for report, _ in replay(Session(fitted), messages)]

    def kalman(messages: Sequence[Message]) -> list[bool]:
        own = Problem(config, read_record(config, [messages]), problem.model, problem.delays)
        return list(kalman_alarms(own, sizes, means, 1.6**2 * scale))  # the same margin

    return fitted, [monitor, kalman]


def smallest(
    detector: Detector, messages: Sequence[Message], starts: Sequence[int], name: str, cycles: int
) -> str:
    """Return the least lasting jump in a reading that is caught from each of the starts."""

    def caught(size: float, start: int) -> bool:
        jumped = [
            (arrival, [s._replace(value=s.value + size * (s.name == name)) for s in samples])
            for arrival, samples in messages[start : start + cycles]
        ]
        return any(detector([*messages[start - LEAD_IN : start], *jumped])[LEAD_IN:])

    if not starts:
        return "no whole stretch"
    place = bisect.bisect(SIZES, False, key=lambda size: all(caught(size, k) for k in starts))
    return "none" if place == len(SIZES) else f"{SIZES[place]:g} m"


def disagreement(record: Record, config: Config, first: int, last: int) -> float:
    """Return by how much, at most, the logged gap parts from the logged speeds around a stretch."""
    names = config.plant.layout.outputs
    span = slice(max(first - 20, 0), last + 1)
    logged = dict(zip(names, record.readings[span].T, strict=True))
    if "gap" not in logged:
        return math.nan
    rate = (
        logged["lead_speed"] - logged["ego_speed"] if "lead_speed" in logged else logged[names[1]]
    )
    steps = np.diff(logged["gap"]) - config.period * (rate[1:] + rate[:-1]) / 2
    steps[record.restarts[span][1:].any(axis=1)] = 0.0
    return float(np.ptp(np.append(0.0, np.nancumsum(steps))))


def rows(
    name: str, training: Sequence[Part], tried: Sequence[Part], keep: Sequence[str], episodes: list
) -> Iterator[list[object]]:
    """Yield a row per part that is tried, and note the episodes of either."""
    config, detectors = trained(name, training, keep)
    reading, cycles = config.plant.layout.outputs[0], round(WITHIN / config.period)
    for part in tried:
        messages = list(part.stretch(config).messages(config))
        record = read_record(config, [messages])
        alarms = np.array([detector(messages) for detector in detectors])
        unfit = alarms.any(axis=0) | np.isnan(record.readings).any(axis=1)
        unfit |= record.restarts.any(axis=1)
        ends = range(LEAD_IN, len(record) - cycles)
        calm = [k for k in ends if not unfit[k - LEAD_IN : k + cycles].any()]
        starts = [
            calm[(2 * k + 1) * len(calm) // (2 * MOMENTS)] for k in range(MOMENTS * bool(calm))
        ]
        starts = [int(record.places[k, 1]) for k in starts]
        sizes = [smallest(detector, messages, starts, reading, cycles) for detector in detectors]
        yield [part.name, len(record), *(f"{a.mean():.1%}" for a in alarms), reading, *sizes]
        either = np.flatnonzero(alarms.any(axis=0))
        for run in np.split(either, np.flatnonzero(np.diff(either) > LEAD_IN) + 1):
            if len(run):
                span = f"{record.times[run[0]]:.1f} to {record.times[run[-1]]:.1f} s"
                size = f"{disagreement(record, config, run[0], run[-1]):.1f} m"
                seen = ["yes" if own.any() else "no" for own in alarms[:, run]]
                episodes.append([part.name, span, size, *seen])


def all_rows(episodes: list) -> Iterator[list[object]]:
    """Fit on a healthy part of each kind of recording, and try the rest."""
    if race := optional(public, RACE):
        first, rest = (
            Part("Putnam, from 330 s", race, RACE_MAPS, *s) for s in (("60", "330"), ("330",))
        )
        yield from rows("race_car", [first], [rest], (), episodes)
    if platoons := optional(lambda names: [list(pairs(name)) for name in names], OPENACC):
        clean = [platoons[0][0], platoons[1][0]]
        tried = [
            p._replace(name=p.name + " (fitted)" * (p in clean)) for ps in platoons for p in ps
        ]
        yield from rows("car_following", clean, tried, BRAKES, episodes)
    if radar := optional(public, I24):
        first, rest = (
            Part("I-24, from 245 s", radar, I24_MAPS, *s) for s in ((None, "+245"), ("+245",))
        )
        yield from rows("radar", [first], [rest], BRAKES, episodes)


def main() -> None:
    """Print the two tables."""
    episodes: list[list[object]] = []
    header = ["recording", "cycles", "in alarm", "Kalman", "jump in", "smallest caught", "Kalman"]
    print_table("Real recordings", header, all_rows(episodes))
    header = ["recording", "from its start", "gap against speeds", "monitor", "Kalman"]
    print_table("Episodes, and how far the log contradicts itself there", header, episodes)


if __name__ == "__main__":
    main()
