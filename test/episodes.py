"""Random plants under random timing, each with one random fault, and what must hold through it."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
from support import random_layers, write_network
from systems import FEATURES, arbitrary, joints, spring
from world import Fault, System, Timing, World, place, time_of

from nnmon_ros.config import build_config

CYCLES, WINDOW = 56, 12  # periods
SMALL = 5  # widths of a prediction
KINDS = ("output", "output", "output", "command", "actuator", "disturbance")


def cart(folder, random):
    """A cart in the wind. Without a sensor its position is soon anywhere, as a radar's gap is."""
    write_network(folder / "cart.onnx", random_layers(random, [2, 6, 1]))
    sensors = ["a", *(name for name in ("speed", "twin") if random.random() < 0.35)]
    size, reads = 10.0 ** -random.uniform(1.5, 3), ["a", sensors[-1]]
    parameters = {
        "period": 0.05,
        "time_model": "continuous",
        "states": ["x", "v"],
        "state.x.dynamics": "v + slip",
        "state.v.dynamics": "u + w",
        "state.v.initial": [-1.0, 1.0],
        "disturbance.slip.range": [-1.0, 1.0],
        "disturbance.w.range": [-0.5, 0.5],
        "outputs": sensors,
        **{f"output.{name}.equals": "v" if name == "speed" else "x" for name in sensors},
        **{f"output.{name}.noise": [-size, size] for name in sensors},
        "commands": ["u"],
        "command.u.limits": [-2.0, 2.0],
        "controller.model": "cart.onnx",
        "controller.inputs": reads,
        "controller.shared_inputs": bool(random.integers(2)),
        "constraint.near": "x <= 1",
        "bounds.method": "linear",
        "lookahead.horizon": 0.3,
    }
    parameters |= {"output.a.outliers": [1, 4]} if random.random() < 0.25 else {}
    return System(
        build_config(parameters, folder),
        start=random.uniform(-0.5, 0.5, 2),
        dynamics=lambda v: [v.v + v.slip, v.u + v.w],
        measure=lambda v: [v.v if name == "speed" else v.x for name in sensors],
        observe=lambda y, *_: [y[0], y[-1]],
        constraints={"near": lambda v: v.x <= 1},
    )


def _system(folder, seed, random):
    kind = random.choice(["spring", "cart", "arbitrary", "joints"], p=[0.42, 0.42, 0.1, 0.06])
    if kind == "spring":
        features = {name for name in FEATURES if random.random() < 0.2}
        features -= {"multiplexer"} if "no_controller" in features else set()
        return spring(folder, seed, features)
    if kind == "joints":
        return joints(folder, seed, {})
    return cart(folder, random) if kind == "cart" else arbitrary(seed)


def _timing(random, continuous):
    """Commands keep within a quarter of their interval, as the method assumes."""
    outage = random.integers(10, 40)
    choices = {
        "loss": random.uniform(0, 0.3),
        "transport": random.uniform(0, 0.9),
        "lag": random.uniform(0, 15),
        "burst": int(random.integers(2, 5)),
        "outage": (outage, outage + random.choice([3, 6, WINDOW + 3])),
    }
    if continuous:
        choices |= {
            "jitter": random.uniform(0, 0.12),
            "phase": random.uniform(0, 0.9),
            "interval": random.choice([0.5, 0.7, 1.7]),
            "commanding": random.choice([2.0, 3.0]),
        }
    return Timing(**{key: value for key, value in choices.items() if random.random() < 0.2})


def _keys(config, timing):
    """Declare what a user of such a system would."""
    period, keys = config.period, {"isolation.window": WINDOW * config.period}
    if config.controller and (timing.jitter or timing.phase or timing.interval != 1):
        keys["controller.latency"] = [0.0, 2 * period]
    if timing.commanding > 1:
        for name in (command.name.partition("[")[0] for command in config.commands):
            keys[f"command.{name}.timeout"] = 3 * timing.commanding * period
    return keys


def _fault(random, config):
    layout, period, kind = config.plant.layout, config.period, random.choice(KINDS)
    if random.random() < 0.25:  # large for the cart, but soon inside its dead reckoning
        size, start = random.uniform(0.6, 1.0), (random.integers(2, 16) + 0.5) * period
        return Fault("output", layout.outputs[0], size * random.choice([-1, 1]), start)
    kind = "output" if kind == "disturbance" and not layout.disturbances else kind
    kind = "actuator" if kind == "command" and not config.controller else kind
    names = {"output": layout.outputs, "disturbance": layout.disturbances}.get(
        kind, layout.commands
    )
    k, size = random.integers(len(names)), 10 ** random.uniform(-3, 1)
    if kind == "disturbance":  # within its default limits
        size = random.uniform(1, 8) * np.abs(config.plant.disturbances[k]).min()
    start = (random.integers(0, 24) + 0.5) * period
    return Fault(
        *(kind, names[k], size * random.choice([-1, 1]), start),
        end=start + random.choice([1, 3, 8, 16, math.inf, math.inf]) * period,
        ramp=random.choice([0, 0, 0, 8]) * period,
        private=bool(random.integers(2)),
    )


def drawn(folder, seed):
    """Return an episode's world."""
    random = np.random.default_rng([seed, 13])
    system = _system(folder, seed, random)
    config, timing = system.config, _timing(random, system.config.plant.continuous)
    if any(command.on_timeout is not None for command in config.commands):
        timing = replace(timing, commanding=1.0)
    system.config = build_config({**config.parameters, **_keys(config, timing)}, config.folder)
    fault, controller = _fault(random, system.config), system.config.controller
    # A sensor that is read at instants of its own is another sensor, and would be a second culprit.
    delayed = any(output.delay[1] for output in system.config.outputs)
    fault.private |= bool(delayed or (controller and controller.latency))
    world = World(system, seed, CYCLES, timing, fault=fault)
    world.add_tripwires(4)
    return world


def _is_large(world, reports):
    """Say whether a constant offset must not be absorbed, from the cycles up to its detection."""
    fault, before = world.fault, reports[:-1]
    if fault.kind != "output" or fault.ramp or not before:
        return False
    if np.diff([report.time for report in reports]).max() > world.config.window:
        return False  # a restart predicts nothing
    wraps = world.config.outputs[world.layout.outputs.index(fault.name)].wraps
    size = math.remainder(fault.size, math.tau) if wraps else fault.size
    return abs(size) > SMALL * max(np.ptp(report.next_output[fault.name]) for report in before)


def check(world, reports):
    """Assert every claim of docs/method.md, and count the cycles of each phase."""
    fault, period = world.fault, world.config.period
    # A cycle takes samples from up to half a period after its tick.
    onset = sum(time_of(report.stamp) + period / 2 < fault.start for report in reports)
    world.check(reports[:onset], until=fault.start)
    counts = Counter(healthy=int(onset))
    first = next((k for k, report in enumerate(reports) if report.fault), None)
    if first is None or time_of(reports[first].stamp) > fault.start + (WINDOW - 1) * period:
        return counts  # unnoticed, or too late for isolation
    large = _is_large(world, reports[max(onset - 1, 0) : first + 1])
    # An actuator holds a wrong value until the next command, and a sample may be delayed.
    over, failed = fault.end + (world.timing.commanding + 4) * period, -math.inf
    counts["detected"] += 1
    for report in reports[first:]:
        time = time_of(report.stamp)
        failed = time if report.fault else failed
        if large and time + period < fault.end:
            assert report.stop and fault.name in report.suspects, f"absorbed {place(report)}"
            counts["held"] += 1
        elif time < failed + (WINDOW - 1) * period and report.suspects:
            assert fault.name in report.suspects, f"{fault.name} is no suspect {place(report)}"
            assert report.stop, place(report)
        elif over > failed + (WINDOW / 2 - 1) * period:
            break  # it may have been absorbed, and its end is then a new fault of unknown age
        world.check_claims(report)
        assert not report.suspects or all(v.safe_for == 0 for v in report.safety.values())
        counts["suspect" if report.suspects else "recovered"] += 1
    return counts


def episode(folder, seed):
    """Run and check one episode."""
    world = drawn(folder, seed)
    try:
        return check(world, world.reports())
    except AssertionError as error:
        raise AssertionError(f"seed {seed}: {error}; {world.fault}, {world.timing}") from error
