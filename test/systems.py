"""The shipped examples and the public benchmarks, with their equations written out by hand."""

import math
from math import cos, sin

import numpy as np
from support import ROOT, random_layers, write_network
from world import System

from nnmon_ros import load_config
from nnmon_ros.config import build_config
from public_data import case, public

EXAMPLES = ROOT / "config"


def pendulum(overrides=None):
    return System(
        load_config(EXAMPLES / "pendulum.yaml", overrides),
        start=[0.49, 0.19],
        dynamics=lambda v: [v.rate, 19.62 * sin(v.angle) + 4 * (v.torque + v.push - 0.02 * v.rate)],
        measure=lambda v: [v.angle, v.rate],
        observe=lambda y, *_: y,
        constraints={"recoverable": lambda v: abs(v.angle) <= 0.8},
    )


def cart_pole(overrides=None):
    states = ["p", "v", "angle", "rate"]
    swing = "(0.0328*(9.8*sin(angle) - 2*u*cos(angle)) - 0.0021*rate)/0.0105"
    parameters = {
        "period": 0.02,
        "time_model": "continuous",
        "states": states,
        "outputs": states,
        "commands": ["u"],
        "controller.model": str(public("networks/cartpole.onnx")),
        "controller.inputs": states,
        "constraint.upright": "-0.3 <= angle <= 0.3",
    }
    for name, slope in zip(states, ["v", "2*u", "rate", swing], strict=True):
        parameters |= {f"state.{name}.dynamics": slope, f"output.{name}.noise": [-0.001, 0.001]}

    def dynamics(v):
        torque = 0.0328 * (9.8 * sin(v.angle) - 2 * v.u * cos(v.angle)) - 0.0021 * v.rate
        return [v.v, 2 * v.u, v.rate, torque / 0.0105]

    return System(
        build_config(parameters | (overrides or {}), ROOT),
        start=[0.1, 0.05, 0.1, -0.05],
        dynamics=dynamics,
        measure=lambda v: [v.p, v.v, v.angle, v.rate],
        observe=lambda y, *_: y,
        constraints={"upright": lambda v: abs(v.angle) <= 0.3},
    )


def tora(overrides=None):
    return System(
        load_config(case("tora"), overrides),
        start=[0.69, -0.61, -0.39, 0.59],
        dynamics=lambda v: [v.cart_rate, -v.cart + 0.1 * sin(v.angle), v.angle_rate, v.torque],
        measure=lambda v: [v.cart, v.cart_rate, v.angle, v.angle_rate],
        observe=lambda y, *_: y,
        constraints={"travel": lambda v: abs(v.cart) <= 2, "swing": lambda v: abs(v.angle) <= 2},
    )


def diff_drive(overrides=None):
    def observe(y, v, *_):
        dx, dy = v.beacon_x - y[0], v.beacon_y - y[1]
        return [dx * cos(y[2]) + dy * sin(y[2]), dy * cos(y[2]) - dx * sin(y[2])]

    return System(
        load_config(EXAMPLES / "diff_drive.yaml", overrides),
        start=[0.6, 1.2, 2.4, 0.5, 0.7],  # the heading passes π within a second
        dynamics=lambda v: [
            v.speed * cos(v.heading) + v.slip_x,
            v.speed * sin(v.heading) + v.slip_y,
            v.turn_rate + v.slip_heading,
            5 * (v.linear - v.speed) + v.drag,
            5 * (v.angular - v.turn_rate) + v.twist,
        ],
        measure=lambda v: [v.x, v.y, v.heading, v.speed, v.turn_rate],
        observe=observe,
        constraints={
            "room_x": lambda v: abs(v.x) <= 3,
            "no_skid": lambda v: abs(v.speed * v.turn_rate) <= 1.5,
        },
    )


def stop_and_go(overrides=None):
    """In 30 s: the lead stops and leaves, the road is empty, and two cars cut in."""

    def observe(y, v, *_):
        return [v.set_speed, y[0], *([min(y[1], 150), y[2]] if v.track_id else [150, 0])]

    def restart(v, before):
        cuts_in = v.track_id != before.track_id
        return {"gap": 20 + v.speed, "lead_speed": v.speed + 1} if cuts_in else {}

    return System(
        load_config(EXAMPLES / "stop_and_go.yaml", overrides),
        start=[22.0, 8.0, 9.0, 0.0],
        dynamics=lambda v: [
            v.lead_speed - v.speed,
            v.lead_accel,
            (1600 * v.drive - 0.4 * v.speed**2) / v.mass + v.slope,
            (v.accel_command - v.drive) / 0.3,
        ],
        measure=lambda v: [v.speed, v.gap, v.lead_speed - v.speed],
        observe=observe,
        constraints={"headway": lambda v: not v.track_id or v.gap >= 2 + 0.5 * v.speed},
        references=lambda t: {"track_id": 1 if t < 16 else 0 if t < 20 else 2 if t < 25 else 7},
        disturbances=lambda t: {"lead_accel": -3.9999 if t < 12 or t > 26 else 2.4999},
        restart=restart,
        hidden=lambda v: () if v.track_id else ("gap", "relative_speed"),
    )


def _spring_rates(v):
    push = getattr(v, "gain", 1.0) * v.u + v.w
    return [v.b, -2 * sin(v.a) - v.b + push + 0.2 * v.c, v.a * v.b - v.c + v.s]


def spring(folder, seed, features):
    """A small nonlinear plant under a random network, with the keys that `features` name."""
    random, period = np.random.default_rng(seed), 0.05
    size = 10.0 ** -random.integers(2, 5)
    write_network(folder / "spring.onnx", random_layers(random, [5, 6, 2]))
    slopes = {"a": "b", "b": "-2*sin(a) - b + gain*u + w + 0.2*c", "c": "a*b - c + s"}
    parameters = {
        "period": period,
        "time_model": "continuous",
        "states": list(slopes),
        **{f"state.{name}.dynamics": slope for name, slope in slopes.items()},
        **{f"state.{name}.range": [-20.0, 20.0] for name in slopes},
        "constant.gain": 1.0,
        "disturbance.w.range": [-10 * size, 20 * size],
        "reference.track.value": 1.0,
        "reference.goal.value": 0.3,
        "outputs": ["ya", "yb", "yc"],
        **{f"output.y{n}.equals": h for n, h in zip("abc", ["a", "b + 0.1*a^2", "c"], strict=True)},
        **{f"output.y{name}.noise": [-size, 2 * size] for name in slopes},
        "commands": ["u", "s"],
        "command.u.limits": [-2.0, 2.0],
        "command.s.limits": [-2.0, 2.0],
        "controller.model": "spring.onnx",
        "controller.inputs": ["sin(ya) - goal", "yb", "yc", "0", "0"],
        "constraint.near": "a + c^2 <= 0.4",
        "bounds.method": "linear",
        "lookahead.horizon": 0.3,
    }
    system = System(
        None,
        start=random.uniform(-0.5, 0.5, 3),
        dynamics=_spring_rates,
        measure=lambda v: [v.a, v.b + 0.1 * v.a**2, v.c],
        observe=lambda y, v, *_: [sin(y[0]) - v.goal, y[1], y[2], 0, 0],
        constraints={"near": lambda v: v.a + v.c**2 <= 0.4},
    )
    for feature in sorted(features, key=list(FEATURES).index):
        FEATURES[feature](parameters, system, random)
    system.config = build_config(parameters, folder)
    return system


def _keys(values):
    return lambda parameters, *_: parameters.update(values)


def _switching(system, name, values, every):
    others = system.references
    system.references = lambda t: others(t) | {name: values[int(t / every) % len(values)]}


def _discrete(parameters, system, _):
    parameters["time_model"] = "discrete"
    for name in "abc":
        key = f"state.{name}.dynamics"
        parameters[key] = f"{name} + period*({parameters[key]})"
    system.dynamics = lambda v: np.array([v.a, v.b, v.c]) + 0.05 * np.array(_spring_rates(v))


def _saturates(parameters, system, _):
    for name, ends in (("b", [-0.15, 0.1]), ("c", [0.0, 20.0])):
        parameters |= {f"state.{name}.range": ends, f"state.{name}.saturates": True}
    system.start[1:] = 0.05, 0.02


def _reset_when(parameters, system, random):
    parameters["state.c.reset_when"] = "changed(track)"
    _switching(system, "track", [1, 2, 0, 3], 0.41)
    system.restart = lambda v, old: {"c": random.uniform(0, 1)} if v.track != old.track else {}


def _previous(parameters, system, _):
    parameters["controller.inputs"][3:] = "previous(u)", "previous_raw(s)"
    observe = system.observe
    system.observe = lambda y, v, last, raw: [*observe(y, v)[:3], last[0], raw[1]]


def _valid_when(parameters, system, _):
    parameters["output.yc.valid_when"] = "track > 0"
    parameters["controller.inputs"][2] = "(track > 0)*yc"
    parameters["constraint.tracked"] = "c <= 0.1 when track > 0"
    _switching(system, "track", [1, 2, 0, 3], 0.41)
    system.hidden = lambda v: () if v.track else ("yc",)
    system.constraints["tracked"] = lambda v: v.c <= 0.1 or not v.track


def _wraps(parameters, system, _):
    parameters |= {"output.ya.wraps": True, "output.ya.equals": "a + 3.1"}
    parameters["state.a.initial"] = [-1.0, 1.0]
    system.measure = lambda v: [v.a + 3.1, v.b + 0.1 * v.a**2, v.c]


def _multiplexer(parameters, system, _):
    parameters |= {"reference.auto.value": 1.0, "controller.active": "auto > 0"}
    parameters |= {f"command.{name}.applied.topic": "applied" for name in "us"}
    _switching(system, "auto", [1, 0], 0.53)
    system.manual = lambda v: not v.auto


def _no_controller(parameters, *_):
    for key in [key for key in parameters if key.startswith("controller.")]:
        del parameters[key]


FEATURES = {
    "discrete": _discrete,
    "constant": _keys({"constant.gain": [0.7, 1.3]}),
    "relative_noise": _keys(
        {"output.yb.relative_noise": 0.05, "output.yc.relative_noise": [-0.01, 0.2]}
    ),
    "scaling": _keys(
        {
            "command.u.scale": -3.0,
            "command.u.offset": 0.2,
            "command.u.limits": [-0.6, 0.7],
            "command.s.scale": 0.5,
            "command.s.noise": [-0.002, 0.001],
        }
    ),
    "output_delay": _keys({"output.ya.delay": [0.05, 0.15], "output.yb.delay": [0.0, 0.05]}),
    "command_delay": _keys({"command.u.delay": [0.1, 0.15], "command.s.delay": [0.0, 0.05]}),
    "on_timeout": _keys({"command.u.on_timeout": 1.5}),
    "latency": _keys({"controller.latency": [0.0, 0.1]}),
    "shared_inputs": _keys({"controller.shared_inputs": True}),
    "goal": lambda _, system, __: _switching(system, "goal", [0.3, -0.5, 1.0], 0.33),
    "saturates": _saturates,
    "reset_when": _reset_when,
    "previous": _previous,
    "valid_when": _valid_when,
    "wraps": _wraps,
    "multiplexer": _multiplexer,
    "no_controller": _no_controller,
}


def joints(folder, seed, keys, model=True):
    """Three joints as vectors, with each element's own numbers. Without a model, they swing."""
    random, names = np.random.default_rng(seed), ["a", "b", "c"]
    write_network(folder / "joints.onnx", random_layers(random, [6, 8, 3]), "Tanh")
    sizes = 10.0 ** -random.integers(2, 5, 3)
    parameters = {
        "period": 0.05,
        "outputs": ["q"],
        "output.q.size": 3,
        "output.q.noise": np.outer(sizes, [-1, 2]).ravel().tolist(),
        "output.q.relative_noise": 0.01,
        "commands": ["u"],
        "command.u.size": 3,
        "command.u.scale": [2.0, -1.0, 0.5],
        "command.u.offset": 0.1,
        "command.u.limits": [-0.3, 0.3, -1.0, 1.0, -2.0, 0.2],
        "controller.model": "joints.onnx",
        "controller.inputs": ["2*q - 1", "previous_raw(u)"],
        "constraint.apart": "q[0] <= q[2]",
        "lookahead.horizon": 0.3,
    }
    if model:
        parameters |= {"time_model": "continuous", "states": names, "output.q.equals": names}
        parameters |= {f"state.{n}.dynamics": f"u[{k}] - sin({n})" for k, n in enumerate(names)}

    def measure(v):
        return [vars(v)[n] if model else sin((3 + k) * v.t + seed) for k, n in enumerate(names)]

    return System(
        build_config(parameters | keys, folder),
        start=random.normal(size=3 * model),
        dynamics=lambda v: [vars(v)[f"u[{k}]"] - sin(measure(v)[k]) for k in range(3 * model)],
        measure=measure,
        observe=lambda y, _, __, raw: [*(2 * y - 1), *raw],
        constraints={"apart": lambda v: measure(v)[0] <= measure(v)[2]},
    )


_TERMS = [
    "{a}",
    "sin(3*{a})",
    "tanh({a}*{b})",
    "abs({a} - {b})",
    "{a}*{b}/(1 + {a}**2)",
    "max({a}, {b})",
    "sqrt(1 + {a}**2)",
    "exp(-{a}**2)",
    "atan2({a}, 2 + cos({b}))",
    "cos({a})*u",
    "sin({a})*w",
    "u*k",
    "w",
]


def arbitrary(seed):
    """Random equations with no controller. Python's own evaluation of their text is the oracle."""
    random = np.random.default_rng(seed)
    states, size = [f"x{i}" for i in range(random.integers(1, 5))], 10.0 ** -random.integers(1, 7)

    def terms(choices, count):
        texts = (random.choice(choices) for _ in range(count))
        pairs = ((t, dict(zip("ab", random.choice(states, 2), strict=True))) for t in texts)
        return " + ".join(f"{random.normal():.2f}*{text.format(**names)}" for text, names in pairs)

    slopes = [f"-{random.choice([1, 3, 40])}*{name} + {terms(_TERMS, 3)}" for name in states]
    sensors = [f"{name} + 0.1*({terms(_TERMS[:9], 1)})" for name in states[: random.integers(1, 5)]]
    start = random.normal(size=len(states))
    parameters = {
        "period": float(random.choice([0.01, 0.05, 0.3])),
        "time_model": "continuous",
        "states": states,
        "outputs": [f"y{k}" for k in range(len(sensors))],
        "commands": ["u"],
        "command.u.limits": [-1.0, 1.0],
        "constant.k": [1.0, 1.0 + size],
        "disturbance.w.range": [-size, 3 * size],
        "constraint.ordered": f"x0 <= {states[-1]}^2 + 0.1",
    }
    for name, slope, x in zip(states, slopes, start.tolist(), strict=True):
        parameters |= {f"state.{name}.dynamics": slope, f"state.{name}.initial": [x, x + size]}
    for k, sensor in enumerate(sensors):
        parameters |= {f"output.y{k}.equals": sensor, f"output.y{k}.noise": [-2 * size, size]}

    def by_python(texts):
        code = compile(f"[{', '.join(texts)}]", "equations", "eval")
        return lambda v: eval(code, dict(vars(math)), vars(v))

    return System(
        build_config(parameters, ROOT),
        start=start + 1e-3 * size,
        dynamics=by_python(slopes),
        measure=by_python(sensors),
        observe=None,
        constraints={"ordered": lambda v: v.x0 <= vars(v)[states[-1]] ** 2 + 0.1},
        escape=100.0,
    )
