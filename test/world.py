"""A closed loop that shares no arithmetic with the product, and the promise as assertions.

Equations are Python functions, integrated by scipy. Noise, disturbances, constants and delays sit
at the ends of their ranges. Only the numbers in those ranges are read from the configuration.
"""

import bisect
import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

from nnmon_ros.config import build_config
from nnmon_ros.monitor import Sample, Session

EPOCH = 1_700_000_000 * 10**9  # stamps are Unix times, as on a robot
ACCURACY = 1e-12  # of scipy, which cannot judge an interval more finely
LONGEST_STEP = 0.05  # seconds; scipy interpolates longer ones less accurately than that
GRID = 2e-6  # of stamps, since one within 1 µs of a tick counts as on it
INSIDE = 1e-5  # the share of a range by which corners are pulled in, for scipy's own error


@dataclass
class System:
    """A configuration, and the same equations by hand. `v` has every variable by name."""

    config: object
    start: list
    dynamics: Callable  # of v
    measure: Callable  # of v
    observe: Callable  # of the readings, the references, and the last command scaled and raw
    constraints: dict = field(default_factory=dict)  # by name: of v, true where it holds
    references: Callable = lambda time: {}  # those that differ from their `value`
    disturbances: Callable = lambda time: {}  # those that are not random
    restart: Callable = lambda v, before: {}  # the states that jump, as references change
    hidden: Callable = lambda v: ()  # the outputs whose samples do not count
    manual: Callable = lambda v: False  # whether a person drives
    escape: float = math.inf  # a state beyond this ends the run, which would take scipy for ever


@dataclass
class Timing:
    """When samples are taken and delivered, in periods."""

    interval: float = 1.0  # between readings
    phase: float = 0.0  # of the commands behind the ticks
    jitter: float = 0.0  # of each stamp
    transport: float = 0.0  # the longest way to the monitor
    loss: float = 0.0  # the share of readings and commands that it never gets
    joins: float = 0.0  # it hears nothing before this
    pause: tuple = (0, 0)  # between these two, the controller sends nothing to anyone
    outage: tuple = (0, 0)  # between these two, the monitor hears only references
    commanding: float = 1.0  # between commands
    lag: float = 0.0  # that every message has on top of its way
    burst: int = 0  # if given, messages are handed over only so often


@dataclass
class Fault:
    """An error that is added to an `output`, `command`, `actuator` or `disturbance` for a time."""

    kind: str
    name: str
    size: float
    start: float
    end: float = math.inf
    ramp: float = 0.0  # seconds in which it grows to its size
    private: bool = False  # whether a controller with sensors of its own is spared

    def on(self, kind, name, time):
        if (kind, name) != (self.kind, self.name) or not self.start <= time < self.end:
            return 0.0
        return self.size * (min((time - self.start) / self.ramp, 1.0) if self.ramp else 1.0)


HEALTHY = Fault("", "", 0.0, math.inf)


def stamp_of(time):
    return EPOCH + round(time * 1e9)


def time_of(stamp):
    return (stamp - EPOCH) / 1e9


class World:
    """Runs a system, and keeps its trajectory and its messages."""

    def __init__(self, system, seed, cycles, timing=None, bias=lambda time: {}, fault=HEALTHY):
        self.fault = fault
        self.system, self.config, self.timing = system, system.config, timing or Timing()
        self.layout, self.random = self.config.plant.layout, np.random.default_rng(seed)
        self.messages, self.jumps, self.end = [], [], round(cycles * self.config.period, 9)
        self._bias, self._sides, self._events, self._count = bias, {}, [], 0
        self._starts, self._pieces, self._published, self._known = [], [], [], {}
        self._effective, self._acted = {}, {}  # by command: the last dead time's end, the last act
        plant, layout = self.config.plant, self.layout
        unknowns = layout.disturbances + layout.constants
        self._ranges = dict(zip(unknowns, plant.disturbances, strict=True))
        self._stops = np.where(plant.saturates[:, None], plant.ranges, [-np.inf, np.inf]).T
        self._now, self._x = 0.0, np.array(system.start, float)
        self._held = {name: self.corner(name, ends) for name, ends in self._ranges.items()}
        self._held |= {c.name: np.clip(0.0, *c.limits) for c in self.config.commands}
        self._held |= {r.name: r.value for r in self.config.references}
        self._held |= system.references(0.0) | system.disturbances(0.0)
        self._previous = self._raw = np.zeros(len(layout.commands))
        self._first_command, self._shifts = math.inf, {}  # each command's jitter, by its time
        self._schedule()
        while self._events and self._events[0][0] < self.end:
            time, _, _, action = heapq.heappop(self._events)
            self._integrate(time)
            action(time)
            if np.abs(self._x).max(initial=0) > system.escape:
                self.end = time
        self._integrate(self.end)
        self.messages.sort(key=lambda message: message[0])

    def corner(self, key, ends, inside=INSIDE):
        """Return one end of a range, and mostly the same end as the last time."""
        upper = self._sides.get(key, self.random.random() < 0.5) ^ (self.random.random() < 0.3)
        self._sides[key] = upper
        return ends[0] + (ends[1] - ends[0]) * (1 - inside if upper else inside)

    def _delay(self, key, ends):
        return self.corner(key, ends, INSIDE if self.config.plant.continuous else 0.0)

    def _at(self, time, action, order=0):
        self._count += 1
        heapq.heappush(self._events, (round(time, 9), order, self._count, action))

    def _schedule(self):
        timing, period = self.timing, self.config.period
        for step, phase, action, order in (
            (timing.interval, 0.0, self._sense, 2),
            (timing.commanding, timing.phase, self._control, 3),
        ):
            for tick in np.arange(phase, self.end / period, step):
                shift = timing.jitter * self.random.uniform(-1, 1) * (tick > 0)
                time = round(GRID * round(max(tick + shift, 0.0) * period / GRID), 9)
                self._at(time, action, order)
                if action == self._control:
                    self._shifts[time] = shift
        for tick in range(round(self.end / period)):
            inside = self.random.random() if self.config.plant.continuous else 0.0
            self._at((tick + inside) * period, self._disturb)

    def _integrate(self, time):
        if time <= self._now:
            return
        held, period = dict(self._held), self.config.period

        def free(_, x):
            return self.system.dynamics(self._named(held, x.tolist()))

        def stopped(_, x):
            x = np.clip(x, *self._stops)
            rate = np.array(self.system.dynamics(self._named(held, x)), float)
            return np.where(x == np.where(rate < 0, *self._stops), 0.0, rate)

        if self.config.plant.continuous:
            span, tight = (self._now, time), {"rtol": 1e-13, "atol": ACCURACY / 100}
            slope = stopped if self.config.plant.saturates.any() else free
            tight["first_step"] = tight["max_step"] = min(time - self._now, LONGEST_STEP)
            path = solve_ivp(slope, span, self._x, "DOP853", dense_output=True, **tight).sol
            after = path(time)
        else:
            path = lambda _, x=self._x: x  # noqa: E731
            moves = round(time / period) > round(self._now / period)
            after = self.system.dynamics(self._named(held, self._x)) if moves else self._x
        self._starts.append(self._now)
        self._pieces.append((held, path))
        self._now, self._x = time, np.clip(np.array(after, float), *self._stops)

    def _named(self, held, x):
        return SimpleNamespace(**held, **dict(zip(self.layout.states, x, strict=True)))

    def at(self, time):
        """Return all true values at a time."""
        time = round(time, 9)
        if time >= self._now:
            return self._named(self._held | {"t": time}, self._x)
        if time not in self._known:
            held, path = self._pieces[bisect.bisect_right(self._starts, time) - 1]
            self._known[time] = self._named(held | {"t": time}, np.clip(path(time), *self._stops))
        return self._known[time]

    def read(self, time, healthy=False):
        """Return readings stamped `time`; NaN if they would be from before the start."""
        readings, hidden = [], self.system.hidden(self.at(time))
        for k, output in enumerate(self.config.outputs):
            taken = round(time - self._delay(("delay", k), output.delay), 9)
            value = self.system.measure(self.at(taken))[k] if taken >= 0 else math.nan
            value *= 1 + self.corner(("gain", k), output.relative_noise)
            value += self.corner(("noise", k), output.noise) + self._bias(time).get(output.name, 0)
            value += 0.0 if healthy else self.fault.on("output", output.name, time)
            value = math.remainder(value, math.tau) if output.wraps else value
            readings.append(0.0 if output.name in hidden else value)
        return np.array(readings)

    def _send(self, time, names, values, reliable=False):
        timing, period = self.timing, self.config.period
        lost = not reliable and self.random.random() < timing.loss
        lost |= not reliable and timing.outage[0] <= time / period < timing.outage[1]
        heard = time >= timing.joins * period and not (lost and time > 0)  # `initial` is for 0
        way = 0.0 if reliable else timing.transport * period * self.random.random() * (time > 0)
        way += timing.lag * period
        if timing.burst:  # in their order
            every = timing.burst * period
            way = (-(time + way) % every) + way + 1e-4 * ((time + way - 1e-9) % every)
        pairs = zip(names, map(float, values), strict=True)
        samples = [Sample(name, stamp_of(time), value) for name, value in pairs if value == value]
        if heard and samples:
            self.messages.append((stamp_of(time + way), samples))

    def _disturb(self, time):
        self._held |= {n: self.corner(n, self._ranges[n]) for n in self.layout.disturbances}
        self._held |= self.system.disturbances(time)
        for name in self.layout.disturbances:
            self._held[name] += self.fault.on("disturbance", name, time)

    def _sense(self, time):
        before = self.at(time)
        self._held |= self.system.references(time)
        if jumps := self.system.restart(self.at(time), before):
            self.jumps.append((time, set(jumps)))
            pairs = zip(self.layout.states, self._x, strict=True)
            self._x = np.array([jumps.get(name, value) for name, value in pairs])
        names = self.layout.references
        self._send(time, names, [self._held[name] for name in names], reliable=True)
        self._published.append((time, self.read(time)))
        self._send(time, self.layout.outputs, self._published[-1][1])

    def _controller_reads(self, time):
        controller = self.config.controller
        least, most = controller.latency or (0.0, 0.0)
        if controller.shared_inputs:
            usable = [p for p in self._published[-50:] if least <= round(time - p[0], 9) <= most]
            return usable[self.random.choice([0, -1])] if usable else None
        taken = round(time - self._delay("latency", (least, most)), 9)
        return (taken, self.read(taken, self.fault.private)) if taken >= 0 else None

    def _control(self, time):
        commands, names = self.config.commands, self.layout.commands
        if self.timing.pause[0] <= time / self.config.period < self.timing.pause[1]:
            return
        driven = [self.corner(("driver", c.name), np.clip(c.limits, -1, 1)) for c in commands]
        policy = driven
        if self.config.controller:
            taken, readings = self._controller_reads(time) or (time, np.array([math.nan]))
            if np.isnan(readings).any():
                return
            inputs = self.system.observe(readings, self.at(taken), self._previous, self._raw)
            self._raw = self.config.controller.network.run(np.array(inputs, float))
            pairs = zip(commands, self._raw, strict=True)
            self._previous = [np.clip(c.scale * raw + c.offset, *c.limits) for c, raw in pairs]
            pairs = zip(commands, self._previous, strict=True)
            policy = [value + self.corner(("wire", c.name), c.noise) for c, value in pairs]
        policy = [u + self.fault.on("command", n, time) for n, u in zip(names, policy, strict=True)]
        self._first_command = min(self._first_command, time)
        applied = driven if self.system.manual(self.at(time)) else policy
        if any(command.applied for command in commands):
            self._send(time, names, policy)
            names = [f"applied.{name}" for name in names]
        self._send(time, names, applied)
        for command, value in zip(commands, applied, strict=True):
            when = time + self._delay(("dead time", command.name), command.delay)
            when = self._effective[command.name] = max(when, self._effective.get(command.name, 0))
            self._at(when, partial(self._act, command, value), 4)

    def _act(self, command, value, time):
        value += self.fault.on("actuator", command.name, time)
        self._held[command.name], self._acted[command.name] = np.clip(value, *command.limits), time

        def expire(_):
            if self._acted[command.name] == time:
                self._held[command.name] = command.on_timeout

        if command.on_timeout is not None:
            self._at(time + 3 * self.config.period, expire, 5)

    def add_tripwires(self, count):
        """Add constraints that the trajectory barely breaks at some tick, to test `safe_for`."""
        config, keys = self.config, {}
        for k in range(count):
            name = self.random.choice(self.layout.states)
            tick = self.random.integers(1, round(self.end / config.period))
            before, value = (vars(self.at(t * config.period))[name] for t in (tick - 1, tick))
            sign = 1 if value > before else -1
            limit = float(sign * value - 1e-7)
            keys[f"constraint.wire{k}"] = f"{sign}*{name} <= {limit}"
            self.system.constraints[f"wire{k}"] = partial(_is_below, name, sign, limit)
        self.config = build_config({**config.parameters, **keys}, config.folder)

    def reports(self):
        """Run a monitor on the messages."""
        session = Session(self.config)
        reports = [r for arrival, samples in self.messages for r in session.push(samples, arrival)]
        return reports + session.finish()

    def _jumping(self, start, stop):
        """Name the states that jump in (start, stop]; off the tick, a period either side too."""
        slack = 0.0 if self.timing == Timing() else self.config.period
        start, stop = round(start - slack, 9), round(stop + slack, 9)
        return {name for time, names in self.jumps if start < time <= stop for name in names}

    def _is_steady(self, start, stop):
        """Say whether the references stay as they are, which predictions assume."""
        first, last = vars(self.at(start)), vars(self.at(stop))
        return all(first[name] == last[name] for name in self.layout.references)

    def check(self, reports, turns=(), until=math.inf):
        """Assert the promise for a healthy run. The states in `turns` are known only modulo 2π."""
        commanded = False
        for report in reports:
            assert not (report.fault or report.suspects), f"{report.failed} failed {place(report)}"
            # The first message sets the tick, so its command looks punctual: docs/method.md.
            misled = bool(self.timing.jitter) and report is reports[0]
            # Likewise, the look-ahead takes commands to be on the tick until one has come.
            commanded |= any(not math.isnan(report.readings[n]) for n in self.layout.commands)
            punctual = not self.timing.phase and self._first_command <= time_of(report.stamp)
            reach = 0.0 if misled else math.inf if commanded or punctual else 1.6
            last = time_of(report.stamp) + reach * self.config.period
            self.check_claims(report, turns, min(until, last))

    def check_claims(self, report, turns=(), until=math.inf):
        """Assert a report's intervals and verdicts, and its predictions for before `until`."""
        time, period, where = time_of(report.stamp), self.config.period, place(report)
        assert report.status != "lost", where
        if not report.valid or not 0 <= time <= self.end - period:
            return
        times, foresees = {"state": time}, time + 1.5 * period < until
        if foresees and self._is_steady(time, time + period - 1e-6):
            times["next_state"] = time + period
        for label, when in times.items():
            truth, jumping = vars(self.at(when)), self._jumping(time, when)
            for name, ends in getattr(report, label).items():
                inside = name in jumping or _inside(ends, truth[name], name in turns)
                assert inside, f"{label}.{name} {ends} misses {truth[name]} {where}"
        if foresees:
            self._check_readings(report, time, where)
            self._check_verdicts(report, time, where, min(until, self.end))

    def _check_readings(self, report, time, where):
        system, ahead = self.system, time + self.config.period
        steady = self._is_steady(time, ahead)
        if steady and not self._jumping(time - max(o.delay[1] for o in self.config.outputs), ahead):
            for output, value in zip(self.config.outputs, self.read(ahead, True), strict=True):
                ends = report.next_output[output.name]
                counts = value == value and output.name not in system.hidden(self.at(ahead))
                inside = not counts or _inside(ends, value, output.wraps)
                assert inside, f"next_output.{output.name} {ends} misses {value} {where}"
        if self.config.controller and steady and not system.manual(self.at(time)):
            for name, ends in report.command.items():
                value = math.nan if name in report.suspects else report.readings[name]
                assert value != value or _inside(ends, value), f"{name} {ends}, {value} {where}"

    def _worse_jitter(self, time):
        """Return when a command first jitters more than those that were heard up to a time."""
        heard = {s.stamp for _, m in self.messages for s in m[:1] if s.name in self.layout.commands}
        seen = [0.0, *(v for t, v in self._shifts.items() if t <= time and stamp_of(t) in heard)]
        least, most = min(seen), max(seen)
        worse = (t for t, v in self._shifts.items() if t > time and not least <= v <= most)
        return min(worse, default=math.inf)

    def _check_verdicts(self, report, time, where, until):
        period = self.config.period
        worse = self._worse_jitter(time) if self.timing.jitter else math.inf
        pause = np.array(self.timing.pause) * period
        for name, holds in self.system.constraints.items():
            verdict = report.safety[name]
            for k in range(max(2, round(verdict.safe_for / period) + 1)):
                when = time + k * period
                truth, changed = self.at(when), not self._is_steady(time, when)
                paused = k > 1 and time < pause[1] and when > pause[0]  # no healthy controller
                if when > until or changed or paused or self._jumping(time, when):
                    break
                if k > 1 and when > worse:  # `safe_for` assumes timing no worse than it has been
                    break
                said = (verdict.now, verdict.next)[k] if k < 2 else "safe"
                wrong = "unsafe" if holds(truth) else "safe"
                assert said != wrong, f"{name} is {said} {k} cycles ahead {where}"


def place(report):
    return f"at {time_of(report.stamp):.4f} s ({report.status}: {report.detail})"


def _is_below(name, sign, limit, v):
    return sign * vars(v)[name] <= limit


def _inside(ends, value, modulo=False):
    if modulo and math.isfinite(ends[0] + ends[1]):
        value -= math.tau * round((value - (ends[0] + ends[1]) / 2) / math.tau)
    return ends[0] - ACCURACY <= value <= ends[1] + ACCURACY
