"""Logs with known noise, constants and delays, from plants that share no code with the product."""

import numpy as np
from scipy.signal import lfilter

HEAD = "/**:\n  ros__parameters:\n    time_model: continuous\n"


def save(path, period, columns):
    count = len(next(iter(columns.values())))
    table = np.column_stack([period * np.arange(count), *columns.values()])
    np.savetxt(path, table, "%.10g", ",", header=",".join(["time", *columns]), comments="")
    return path


def sensed(random, truth, sigma, share=0.01):
    """Add Gaussian noise, and to a share of the samples 10 to 100 times as much."""
    size = random.choice([-1, 1], len(truth)) * random.uniform(10, 100, len(truth))
    bad = random.random(len(truth)) < share
    return truth + sigma * np.where(bad, size, random.normal(size=len(truth)))


def gusts(random, count, sigma, cycles):
    """Return a signal that forgets itself in so many cycles."""
    keep = np.exp(-1 / cycles)
    return lfilter([sigma * np.sqrt(1 - keep**2)], [1, -keep], random.normal(size=count))


CART = (
    HEAD
    + """    period: 0.05
    states: [p, v]
    state:
      p: {dynamics: "v"}
      v: {dynamics: "gain*u - drag*v - spring*sin(p) + push"}  # a sprung cart
    constant: {gain: 1.2, drag: 1.5, spring: 2.0}
    disturbance:
      push: {range: [-2.0, 2.0]}
    outputs: [p, v]
    output:
      p: {noise: [-0.001, 0.001]}
      v: {noise: [-1.0, 1.0]}
    commands: [u]
    command:
      u: {limits: [-2.0, 2.0]}
"""
)
CART_CONSTANTS = {"gain": 2.0, "drag": 0.8, "spring": 3.0}
CART_SIGMAS = {"p": 0.01, "v": 0.03, "push": 0.2}


def cart(seed, count=1200, dead_time=0.0, lag=0.0, share=0.01):
    """`dead_time` delays the command and `lag` the speed's reading, in steps of 0.005 s."""
    random, (gain, drag, spring) = np.random.default_rng(seed), CART_CONSTANTS.values()
    u = np.repeat(random.uniform(-1, 1, count), random.integers(2, 15, count))[:count]
    acting = np.append(np.zeros(round(dead_time / 0.005)), np.repeat(u, 10))
    push = np.repeat(random.normal(0, CART_SIGMAS["push"], count), 10)
    p, v, path = 0.0, 0.0, []
    for force in (gain * acting[: len(push)] + push).tolist():
        path.append((p, v))
        half = v + 0.0025 * (force - drag * v - spring * np.sin(p))
        v += 0.005 * (force - drag * half - spring * np.sin(p + 0.0025 * v))
        p += 0.005 * half
    p, v = np.transpose(path)
    late = np.append(np.zeros(round(lag / 0.005)), v)[: len(v)]
    return {
        "p": sensed(random, p[::10], CART_SIGMAS["p"], share),
        "v": sensed(random, late[::10], CART_SIGMAS["v"], share),
        "u": u,
        "true.p": p[::10],
        "true.v": v[::10],
    }


DRONE = (
    HEAD
    + """    period: 0.02
    states: [x, "y", z, vx, vy, vz]
    state:
      x: {dynamics: "vx + dx"}
      "y": {dynamics: "vy + dy"}
      z: {dynamics: "vz + dz"}
      vx: {dynamics: "thrust/mass*sin(pitch) + ax"}
      vy: {dynamics: "-thrust/mass*sin(roll)*cos(pitch) + ay"}
      vz: {dynamics: "thrust/mass*cos(roll)*cos(pitch) - 9.81 + az"}
    constant: {mass: 2.0}
    outputs: [x, "y", z, vx, vy, vz]
    commands: [thrust, roll, pitch]
    command:
      thrust: {limits: [0.0, 40.0]}
      roll: {limits: [-0.6, 0.6]}
      pitch: {limits: [-0.6, 0.6]}
"""
)


def drone(seed, count=2000, loss_at=np.inf, gust=0.2):
    """It flies a figure in gusts, with a drag and a motor lag that the model lacks."""
    random, times = np.random.default_rng(seed), 0.02 * np.arange(count)
    wind = np.transpose([gusts(random, count, gust, 50) for _ in range(3)])
    goals = np.transpose([4 * np.sin(0.5 * times), 3 * np.sin(0.7 * times), np.sin(0.4 * times)])
    place, speed, motor, rows = np.zeros(3), np.zeros(3), 19.62, []
    for time, goal, gusting in zip(times, goals, wind, strict=True):
        wish = np.clip(2 * (goal - place) - 2.5 * speed, -4, 4) + np.array([0, 0, 9.81])
        thrust = 2 * np.linalg.norm(wish)
        pitch, roll = np.arcsin(2 * wish[0] / thrust), np.arctan2(-wish[1], wish[2])
        rows.append([*place, *speed, thrust, roll, pitch])
        motor += 0.5 * (thrust - motor)
        force = motor * (0.75 if time >= loss_at else 1.0) * wish / thrust
        change = 0.02 * (force - 0.1 * speed + gusting - [0, 0, 9.81])
        place, speed = place + 0.02 * (speed + change / 2), speed + change
    names = ("x", "y", "z", "vx", "vy", "vz", "thrust", "roll", "pitch")
    log = dict(zip(names, np.transpose(rows), strict=True))
    for name, sigma in zip(names, (0.02, 0.02, 0.03, 0.05, 0.05, 0.05), strict=False):
        log[name] = sensed(random, log[name], sigma, share=0.002 * (name == "z"))
    return log


def oval(seed, count=6000, tails=1.0):
    """The race car of cases/ stands for a third of the time, and then laps at up to 60 m/s.

    Its fixes are early or late by some milliseconds, and its errors have Student's tails.
    What is beyond three times their scale is stretched by `tails`.
    """
    random, times = np.random.default_rng(seed), 0.04 * np.arange(count)
    run = np.maximum(times - times[-1] / 3, 0.0)
    v = np.minimum(3 * run, 45 + 15 * np.sin(0.13 * run))
    moving = np.minimum(v / 10, 1.0) + 0.01
    delta = 0.03 * np.clip(2 * np.sin(0.25 * run), 0, 1) + gusts(random, count, 0.002, 10) * moving
    r = lfilter([0, 0.33], [1, -0.67], v * delta / (3.0 + 0.0016 * v**2))
    r += gusts(random, count, 0.01, 5) * moving

    def integral(rate):
        return 0.04 * (np.cumsum(rate) - rate / 2)

    def tailed(sigma):
        errors = random.standard_t(3, count)
        return sigma * moving * errors * np.where(np.abs(errors) > 3, tails, 1.0)

    phi = integral(r)
    velocity = (v - 1j * (0.1 * v * r + gusts(random, count, 0.1, 8) * moving)) * np.exp(1j * phi)
    fix = integral(velocity) + velocity * (tailed(0.001) - 0.006 * (np.arange(count) % 23 == 0))
    spin = np.convolve(random.random(count) < 0.002, [1, 3, 2, 1], "same") * moving
    return {
        "x": fix.real + tailed(0.01),
        "y": fix.imag + tailed(0.01),
        "phi": np.angle(np.exp(1j * (phi + tailed(0.001)))),
        "v": v + tailed(0.03) + gusts(random, count, 0.05, 100) * moving,
        "wheel": 1.01 * v + tailed(0.08) + spin,
        "r": r + tailed(0.004),
        "delta": delta,
    }


def gps_car(seed, count=600):
    """The car of cases/, which reads no heading, and starts in an unknown one."""
    random = np.random.default_rng(seed)
    psi = 2.5 + 0.1 * np.cumsum(gusts(random, count, 0.1, 30))
    v = 8 + 0.1 * np.cumsum(gusts(random, count, 0.1, 10))
    velocity = v * np.exp(1j * psi)
    place = 0.1 * (np.cumsum(velocity) - velocity / 2)
    truths = {"gx": (place.real, 0.1), "gy": (place.imag, 0.1), "wheel": (v, 0.03)}
    return {name: sensed(random, *pair) for name, pair in truths.items()}
