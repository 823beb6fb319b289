"""Controllers that remember, on networks made here, against loops that share no code with ours."""

import itertools
from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest
import robots
from onnx_models import Writer
from support import ROOT, nnmon, random_layers, simulated_run, write_network

from nnmon_ros import InputError, Monitor
from nnmon_ros.config import build_config
from nnmon_ros.model.expressions.tape import evaluate

ROBOT = {
    "period": 0.02,
    "outputs": ["gyro", "q"],
    "output.gyro.size": 2,
    "output.gyro.topic": "imu",
    "output.q.size": 3,
    "commands": ["target"],
    "command.target.size": 3,
    "controller.model": "policy.onnx",
    "controller.shared_inputs": True,
}
CLOCK = "2*pi*mod(cycle*period, 0.8)/0.8"
NOISE = {"command.target.noise": [-1e-4, 1e-4]}


def dense(folder, inputs, outputs=3, name="policy.onnx"):
    layers = random_layers(np.random.default_rng(inputs), [inputs, 16, outputs])
    return write_network(folder / name, layers, "Tanh")


def recurrent(folder, kind):
    g, count = Writer(), {"LSTM": 2, "GRU": 1}[kind]
    x, states = g.input([1, 1, 10]), [g.input([1, 1, 8], name) for name in "hc"[:count]]
    rows = 8 * (2 + count)
    weights = 2 * g.normal(1, rows, 10), 2 * g.normal(1, rows, 8), g.normal(1, 2 * rows)
    _, *after = getattr(g, kind)(x, *weights, "", *states, hidden_size=8, outputs=1 + count)
    g.save(folder, g.dense(after[0], 8, 3), *after)
    return {f"controller.memory.{state}": name for state, name in zip(states, after, strict=True)}


class Loop(robots.Loop):
    def history(self, s):
        return 0.5 * self.act(*self.stacked(np.hstack([s.gyro, s.q, self.action]), 4))

    def filtered(self, s):
        self.state = self.state or deque(np.zeros((2, 3)), 2)
        action = self.act(s.gyro, s.q - self.state[0], self.target)
        self.state.append(s.q)
        self.target = np.clip(0.7 * self.target + 0.3 * np.tanh(action), -0.2, 1.0)
        return self.target

    def smoothed(self, s):
        self.state = 0.5 * s.q + (0 if self.state is None else 0.5 * self.state)
        return self.act(s.gyro, self.state, round(self.time / self.period) % 7)

    def single(self, s):
        return np.clip(3 * self.act(*self.stacked(s.q, 3)), -0.5, 0.5)


KINDS = {
    "history": (
        (32, 3),
        {"controller.inputs": ["history([gyro, q, previous(action)], 4)"]}
        | {"command.target.scale": 0.5},
    ),
    "filtered": (
        (8, 3),
        {
            "controller.inputs": ["gyro", "q - previous(q, 2)", "previous(target)"],
            "command.target.equals": "0.7*previous(target) + 0.3*tanh(action)",
            "command.target.limits": [-0.2, 1.0],
        },
    ),
    "smoothed": (
        (6, 3),
        {
            "define.mean": "0.5*q + 0.5*previous(mean)",
            "controller.inputs": ["gyro", "mean", "mod(cycle, 7)"],
        },
    ),
    "single": (
        (9, 1),
        {"controller.inputs": ["history(q, 3)"], "command.target.size": 1}
        | {"command.target.scale": 3.0, "command.target.limits": [-0.5, 0.5]},
    ),
}


def robot(folder, kind, **keys):
    """Return the configuration, and a new controller's step."""
    if kind in KINDS:
        dense(folder, *KINDS[kind][0])
        config = build_config(ROBOT | KINDS[kind][1] | keys, folder)
        return config, getattr(Loop(config), kind)
    inputs = ["gyro", "q", "previous(action)", f"sin({CLOCK})", f"cos({CLOCK})"]
    own = {"controller.inputs": inputs, "command.target.scale": 0.25, "bounds.method": "run"}
    config = build_config(ROBOT | own | recurrent(folder, kind) | keys, folder)
    loop = Loop(config)
    loop.state = [np.zeros(8)] * (2 if kind == "LSTM" else 1)
    return config, loop.recurrent


@pytest.mark.parametrize("kind", [*KINDS, "LSTM", "GRU"])
@pytest.mark.parametrize("seed", [0, 1])
def test_late_joins_losses_and_older_samples_are_never_a_fault(tmp_path, kind, seed):
    """The second seed also rounds the commands on the wire."""
    config, step = robot(tmp_path, kind, **(NOISE if seed else {}))
    random = np.random.default_rng(seed)
    log = robots.messages(
        *(config, step, 330, 30 + seed, seed, 0.2),
        lost=lambda cycle, _: 120 < cycle < 200 and random.random() < 0.04,
        wire=lambda _, sent: sent + seed * random.uniform(-0.99e-4, 0.99e-4, len(sent)),
    )
    reports = robots.monitored(config, log)
    assert not any(report.fault for report in reports.values())
    assert np.mean([robots.is_armed(reports[cycle]) for cycle in range(300, 330)]) > 0.5
    for report in reports.values():
        assert not any(
            value < report.command[name][0] or value > report.command[name][1]
            for name, value in report.readings.items()
            if name in report.command
        )


@pytest.mark.parametrize("kind", ["history", "filtered", "smoothed", "LSTM", "GRU"])
def test_an_offset_is_caught_in_its_first_cycle_and_again_after_a_loss(tmp_path, kind):
    config, step = robot(tmp_path, kind, **{"isolation.recovery": 0.2})
    first, second = robots.offset_at(110, until=111), robots.offset_at(200, until=201)
    log = robots.messages(
        *(config, step, 215, 43),
        lost=lambda cycle, _: 130 <= cycle < 132,
        wire=lambda cycle, sent: second(cycle, first(cycle, sent)),
    )
    reports = robots.monitored(config, log)
    failed = {cycle: report.failed for cycle, report in reports.items() if report.fault}
    assert failed == {110: ("target[2]",), 200: ("target[2]",)}
    assert not reports[195].stop


def test_noise_that_is_declared_but_absent_does_not_keep_the_test_blind(tmp_path):
    config, step = robot(tmp_path, "GRU", **{"command.target.noise": [-2e-3, 2e-3]})
    log = robots.messages(config, step, 152, 43, wire=robots.offset_at(150))
    assert next(k for k, report in robots.monitored(config, log).items() if report.fault) == 150


def test_a_controller_that_pauses_or_restarts_is_no_fault(tmp_path):
    config, step = robot(tmp_path, "history")
    monitor, random, loop = Monitor(config), np.random.default_rng(0), step.__self__
    for cycle in (*range(15), *range(18, 33), *range(40, 55)):
        if cycle == 40:
            loop.frames, loop.action = None, np.zeros(3)
        readings = {"gyro": random.normal(size=2), "q": random.normal(size=3)}
        commands = {"target": step(SimpleNamespace(**readings))}
        report = monitor.step(0.02 * cycle, readings, commands)
        assert not report.fault and (cycle not in (14, 32, 54) or robots.is_armed(report))


def test_a_lasting_fault_does_not_clear_while_the_test_is_blind(tmp_path):
    config, step = robot(tmp_path, "history", **{"isolation.recovery": 0.2})
    log = robots.messages(config, step, 130, wire=robots.offset_at(20, until=100))
    reports = robots.monitored(config, log)
    assert all(reports[cycle].stop for cycle in range(20, 100))
    assert "blind" in reports[90].holding and not reports[128].stop


def test_a_policy_that_never_matches_is_blind_and_says_why(tmp_path):
    config, step = robot(tmp_path, "history")
    reports = robots.monitored(config, robots.messages(config, step, 60, wire=robots.offset_at(0)))
    assert not any(report.fault for report in reports.values())
    assert reports[55].reasons == ("blind: the controller's memory is not known yet",)


@pytest.mark.parametrize("kind", ["history", "filtered"])
def test_a_controller_with_sensors_of_its_own_is_bounded(tmp_path, kind):
    keys = {"controller.shared_inputs": False, "bounds.method": "linear"}
    config, step = robot(tmp_path, kind, **keys)
    log = robots.messages(
        *(config, step, 60, 7, 0, 0.5),
        lost=lambda cycle, topic: (cycle, topic) in ((20, "imu"), (30, "command")),
        wire=robots.offset_at(55, 0.7),
    )
    reports = robots.monitored(config, log)
    assert next(cycle for cycle, report in reports.items() if report.fault) == 55


@pytest.mark.parametrize("kind", [*KINDS, "LSTM"])
def test_the_simulator_runs_what_the_monitor_expects(tmp_path, kind):
    config, _ = robot(tmp_path, kind)
    run = simulated_run(config, 1.0, readings={"q": "0.1*sin(9*t)", "gyro": "cos(5*t)"})
    assert not any(report.fault for report, _ in run) and robots.is_armed(run[-1][0])


def test_networks_are_chained_before_and_after_the_main_one(tmp_path):
    paths = [dense(tmp_path, *sizes) for sizes in ((6, 2, "a.onnx"), (4, 5), (5, 3, "b.onnx"))]
    keys = {"network.encode.model": "a.onnx", "network.decode.model": "b.onnx"}
    keys |= {"controller.inputs": ["encode(q, previous(q))", "gyro"]}
    config = build_config(ROBOT | keys | {"command.target.equals": "decode(action)"}, tmp_path)
    (encode, main, decode), monitor = map(robots.network, paths), Monitor(config)
    rows = np.vstack([np.zeros(5), np.random.default_rng(0).normal(size=(4, 5))])
    for k, (before, now) in enumerate(itertools.pairwise(rows)):
        target = decode(main([encode([now[2:], before[2:]])[0], now[:2]]))[0] + 0.01 * (k == 3)
        report = monitor.step(0.02 * k, {"gyro": now[:2], "q": now[2:]}, {"target": target})
        assert report.fault == (k == 3)


def test_one_element_of_the_last_command_is_one_input(tmp_path):
    dense(tmp_path, 3)
    inputs = ["previous(target)[1]", "previous_raw(target[2])", "previous(action, 1)[0]"]
    controller = build_config(ROBOT | {"controller.inputs": inputs}, tmp_path).controller
    point, layout = np.arange(controller.layout.size, dtype=float), controller.layout
    wanted = [point[layout.previous_u][1], *point[layout.previous_raw][[2, 0]]]
    assert controller.carried and evaluate(controller.inputs.direct.tape, point).tolist() == wanted


def test_the_action_behind_commands_is_enclosed(tmp_path):
    dense(tmp_path, 5)
    equals = "where(gyro[0] > 0, q*tanh(action), clip(0.3*action[::-1] + gyro[1], q - 1, 0.4))"
    keys = {"controller.inputs": ["gyro", "q"], "command.target.equals": equals}
    pipeline, found = build_config(ROBOT | keys, tmp_path).controller.pipeline, 0
    for point in np.random.default_rng(0).normal(size=(200, pipeline.size)):
        (sign, shift), q, action = *np.split(point[pipeline.layout.y], [2]), point[pipeline.action]
        clipped = np.minimum(np.maximum(0.3 * action[::-1] + shift, q - 1), 0.4)
        sent = q * np.tanh(action) if sign > 0 else clipped
        low, high = pipeline.action_behind(np.c_[point, point], np.c_[sent, sent]).T
        assert (low <= action).all() and (action <= high).all()
        found += (high - low < 1e-3).sum()
    assert found > 350


def test_a_constraint_remembers_and_forgets_across_a_gap(tmp_path):
    keys = {"period": 0.1, "outputs": ["v"], "constraint.rate": "abs(v - previous(v, 2)) <= 1"}
    keys |= {"constraint.mean": "sum(history(v, 3)) <= 2"}
    monitor, seen = Monitor(build_config(keys, tmp_path)), {}
    for k, value in enumerate(np.random.default_rng(0).uniform(-0.5, 1.5, 40)):
        if k not in (20, 21):
            seen[k], safety = value, monitor.step(0.1 * k, {"v": value}).safety
            a, b = seen.get(k - 2, np.nan), seen.get(k - 1, np.nan)
            for name, slack in (("rate", 1 - abs(value - a)), ("mean", 2 - a - b - value)):
                wanted = "unknown" if np.isnan(slack) else "safe" if slack > 0 else "unsafe"
                assert safety[name].now == wanted


def test_check_says_that_the_look_ahead_cannot_carry_a_history(capsys):
    assert nnmon("check", ROOT / "config" / "ball_and_beam.yaml") == 0
    assert "anything within their limits" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"controller.inputs": ["history(q, 0)"]}, "from 1 to"),
        ({"controller.inputs": ["history(q, 5000)"]}, "the limit is 8192"),
        ({"controller.inputs": ["previous(q, 5000)"]}, "numbers are remembered"),
        ({"controller.inputs": ["previous(q, q[0])"]}, "fixed whole number"),
        ({"controller.inputs": ["action"]}, "`action` is not a name that can be used here"),
        ({"define.v": "[previous(v), 1]", "controller.inputs": ["v"]}, "longer than its own past"),
        ({"command.target.equals": "action[:2]"}, "must give 3 element"),
        ({"command.target.equals": "action", "command.target.scale": 2.0}, "replaces `scale`"),
        ({"bounds.method": "run", "controller.shared_inputs": False}, "needs `controller.shared"),
        ({"network.f.model": "policy.onnx", "controller.inputs": ["f(q, q)"]}, "it has 3 inputs"),
        ({"controller.memory.h": "out"}, "`h`"),
    ],
)
def test_bad_controllers(tmp_path, keys, cause):
    dense(tmp_path, 3)
    with pytest.raises(InputError, match=cause):
        build_config(ROBOT | {"controller.inputs": ["q"]} | keys, tmp_path)
