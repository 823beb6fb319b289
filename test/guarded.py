"""The three examples with a shield, in a closed loop that shares no code with the product.

Noise, disturbances, mass and delays sit at the ends of their ranges. The constraints are watched
at every sub-step, so between the ticks too.
"""

import math
import random
from dataclasses import dataclass, field
from math import cos, sin

from support import ROOT

from nnmon_ros import Monitor, load_config

SUBSTEPS = 10
INSIDE = 1e-3  # the share by which corners are pulled in, for the integrator's error


class Corners:
    """Ends of ranges, which last a while."""

    def __init__(self, seed):
        self.random, self._sides = random.Random(seed), {}

    def __call__(self, key, low, high, change=0.2):
        side = self._sides.get(key, self.random.random() < 0.5) ^ (self.random.random() < change)
        self._sides[key] = side
        return low + (high - low) * (1 - INSIDE if side else INSIDE)


class Car:
    """State: gap, the lead's speed, speed, drive."""

    file, period, commands, limits = "stop_and_go_shield", 0.1, ["accel_command"], [(-5, 2)]
    delay = 0.2, 0.3

    def __init__(self, corner, start=None, lead=None):
        speed = corner.random.uniform(0, 28)
        self.x = start or [25 + 2.5 * speed, speed, speed, 0.0]
        self.corner, self.lead, self.mass = corner, lead, corner("mass", 1360, 1840)

    def disturb(self, time):
        lead = self.corner("lead", -4, 2.5, 0.03) if self.lead is None else self.lead(time)
        self.w = lead, self.corner("slope", -0.2, 0.2, 0.02)

    def rates(self, x, u):
        _, lead, speed, drive = self.clip(x)
        pull = (1600 * drive - 0.4 * speed**2) / self.mass + self.w[1]
        return [lead - speed, self.w[0], pull, (u[0] - drive) / 0.3]

    @staticmethod
    def clip(x):
        return [x[0], min(max(x[1], 0), 40), max(x[2], 0), x[3]]

    def read(self):
        gap, lead, speed, _ = self.x
        return {
            "speed": speed + self.corner("speed", -1, 1) * (0.03 + 0.002 * speed),
            "gap": gap + self.corner("gap", -1, 1) * (0.1 + 0.002 * abs(gap)),
            "relative_speed": lead - speed + self.corner("closing", -0.1, 0.1),
        }

    def is_safe(self):
        return self.x[0] >= 2 + 0.5 * self.x[2] and self.x[2] <= 33

    def reckless(self):
        return [2.0]


class Pendulum:
    """State: angle, rate."""

    file, period, commands, limits = "pendulum_shield", 0.02, ["torque"], [(-4, 4)]
    delay = 0.0, 0.012

    def __init__(self, corner):
        self.x, self.corner = [corner.random.uniform(0.3, 0.5), corner("rate", -0.2, 0.2)], corner
        self.side = corner.random.choice([-1, 1])

    def disturb(self, time):
        self.push = self.corner("push", -0.05, 0.05, 0.05)

    def rates(self, x, u):
        return [x[1], 19.62 * sin(x[0]) + 4 * (u[0] + self.push - 0.02 * x[1])]

    @staticmethod
    def clip(x):
        return x

    def read(self):
        noise = self.corner("angle", -0.001, 0.001), self.corner("gyro", -0.01, 0.01)
        return {"angle": self.x[0] + noise[0], "rate": self.x[1] + noise[1]}

    def is_safe(self):
        return abs(self.x[0]) <= 0.8

    def reckless(self):
        return [4.0 * self.side]


class Robot:
    """State: x, y, heading, speed, turn rate. The zone is around (0, 0.75)."""

    file, period, commands = "diff_drive_shield", 0.05, ["linear", "angular"]
    limits, delay = [(-1, 1), (-2, 2)], (0.0, 0.04)

    def __init__(self, corner):
        angle, heading = (corner.random.uniform(-math.pi, math.pi) for _ in range(2))
        self.x, self.corner = [1.2 * cos(angle), 0.75 + 1.2 * sin(angle), heading, 0.0, 0.0], corner

    def disturb(self, time):
        sizes = 0.01, 0.01, 0.01, 0.1, 0.2
        self.w = [self.corner(("w", k), -size, size, 0.02) for k, size in enumerate(sizes)]

    def rates(self, x, u):
        own = x[3] * cos(x[2]), x[3] * sin(x[2]), x[4], 5 * (u[0] - x[3]), 5 * (u[1] - x[4])
        return [rate + w for rate, w in zip(own, self.w, strict=True)]

    @staticmethod
    def clip(x):
        return x

    def read(self):
        sizes = {"x": 0.005, "y": 0.005, "heading": 0.005, "speed": 0.01, "turn_rate": 0.02}
        pairs = zip(sizes.items(), self.x, strict=True)
        read = {name: value + self.corner(name, -size, size) for (name, size), value in pairs}
        return read | {"heading": math.remainder(read["heading"], math.tau)}

    def is_safe(self):
        return math.hypot(self.x[0], self.x[1] - 0.75) >= 0.3 and abs(self.x[3] * self.x[4]) <= 1.5

    def reckless(self):
        error = math.remainder(math.atan2(0.75 - self.x[1], -self.x[0]) - self.x[2], math.tau)
        return [1.0, min(max(4 * error, -2), 2)]


def config_of(kind, policy=False, **overrides):
    """Return an example's configuration; without `policy`, it knows of no network."""
    path = ROOT / "config" / f"{kind.file}.yaml"
    keys = [] if policy else [key for key in load_config(path).parameters if "controller." in key]
    keys += ["state.gap.initial"] if kind is Car else []
    return load_config(path, dict.fromkeys(keys) | overrides)


@dataclass
class Episode:
    reports: list = field(default_factory=list)
    states: list = field(default_factory=list)
    broken: bool = False


def drive(config, plant, seconds, policy="reckless", shielded=True, spoil=lambda time, read: read):
    """Run an episode. `policy` is `reckless`, `random`, or a function of the readings."""
    monitor, episode, corner = Monitor(config) if shielded else None, Episode(), plant.corner
    acting, pending, tiny = [0.0] * len(plant.commands), [], plant.period / SUBSTEPS
    for cycle in range(round(seconds / plant.period)):
        time, read = cycle * plant.period, plant.read()
        if policy == "random":
            command = [
                corner(name, *ends, 0.04)
                for name, ends in zip(plant.commands, plant.limits, strict=True)
            ]
        else:
            command = plant.reckless() if policy == "reckless" else policy(read)
        if monitor:
            report = monitor.step(
                time, spoil(time, read), dict(zip(plant.commands, command, strict=True))
            )
            episode.reports.append(report)
            command = list(report.shielded.values()) or command
        episode.states.append(plant.x)
        # On the grid of the sub-steps, and never ahead of an earlier command.
        due = cycle * SUBSTEPS + round(corner("delay", *plant.delay) / tiny)
        pending.append((max([due] + [when for when, _ in pending]), command))
        for step in range(cycle * SUBSTEPS, (cycle + 1) * SUBSTEPS):
            while pending and pending[0][0] <= step:
                acting = pending.pop(0)[1]
            if step % SUBSTEPS == 0:
                plant.disturb(time)
            plant.x = plant.clip(_runge_kutta(plant.rates, plant.x, acting, tiny))
            episode.broken |= not plant.is_safe()
    return episode


def _runge_kutta(rates, x, u, h):
    slopes = [rates(x, u)]
    for share in (0.5, 0.5, 1.0):
        slopes.append(rates([a + share * h * b for a, b in zip(x, slopes[-1], strict=True)], u))
    return [a + h / 6 * (p + 2 * q + 2 * r + s) for a, p, q, r, s in zip(x, *slopes, strict=True)]
