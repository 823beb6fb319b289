"""Outliers, a heading from motion, and quaternions, against the independent world."""

import math
from itertools import pairwise

import numpy as np
import pytest
import systems
from support import ROOT, simulated_run, write_network
from world import System, Timing, World, time_of

from nnmon_ros import InputError, Monitor, load_config
from nnmon_ros.config import build_config
from nnmon_ros.observer.thinning import thinned
from public_data import case

BUDGETS = {"output.gx.outliers": [2, 10], "output.gy.outliers": [2, 10]}
ANY_HEADING = {"state.psi.initial": None}
ROUGH = {"output.gx.noise": [-0.3, 0.3], "output.gy.noise": [-0.3, 0.3]}
PATTERNS = {  # whether a sample is to be bad, if the budget allows
    "bursts": lambda random, count: True,
    "spread": lambda random, count: count % 3 == 0,
    "random": lambda random, count: random.random() < 0.3,
}
SIZES = {  # of an outlier, in widths of the noise
    "unseen": lambda random: random.uniform(-2, 2),
    "one side": lambda random: random.uniform(0.5, 4),
    "any": lambda random: random.choice([-1, 1]) * 10 ** random.uniform(-1, 4),
    "vast": lambda random: random.choice([-1, 1]) * 10 ** random.uniform(4, 300),
}
TIMINGS = {
    "on the tick": None,
    "jitter": Timing(jitter=0.2, transport=0.3),
    "loss": Timing(loss=0.3),
    "fast": Timing(interval=0.4, phase=0.37, jitter=0.05, transport=0.2, loss=0.1, joins=3.3),
    "slow": Timing(interval=1.7, phase=0.6, jitter=0.05, loss=0.1),
}


class Glitchy(World):
    """Its sensors use their whole budgets of the samples that they send, and flip quaternions."""

    def __init__(self, system, seed, cycles, timing=None, pattern="random", size="any", **more):
        self._wanted, self._size, self._sending = PATTERNS[pattern], SIZES[size], False
        self.bad = []  # of each message: the sensors that were spoilt
        super().__init__(system, seed, cycles, timing, **more)

    def _sense(self, time):
        self._sending = True
        super()._sense(time)
        self._sending = False

    def read(self, time, *options):
        readings = super().read(time, *options)
        if not self._sending:
            return readings
        sensors, spoilt = {}, set()
        for k, output in enumerate(self.config.outputs):
            sensors.setdefault(output.name.partition("[")[0], (output, []))[1].append(k)
        for name, (output, rows) in sensors.items():
            allowed, among = output.outliers or (0, 1)
            used = sum(name in names for names in self.bad[max(len(self.bad) - among + 1, 0) :])
            if used < allowed and self._wanted(self.random, len(self.bad)):
                readings[rows] += [np.ptp(output.noise) * self._size(self.random) for _ in rows]
                spoilt.add(name)
            if output.quaternion:
                readings[rows] *= self.random.choice([-1, 1])
        self.bad.append(spoilt)
        return readings


def car(overrides=None, heading=0.1):
    return System(
        load_config(case("gps_car"), overrides),
        start=[3.0, -4.0, heading, 8.0],
        dynamics=lambda v: [v.v * math.cos(v.psi), v.v * math.sin(v.psi), v.w, v.a],
        measure=lambda v: [v.x, v.y, v.v],
        observe=None,
    )


def widths(reports, name):
    return np.array([np.ptp(report.state[name]) for report in reports])


def checked(world, turns=()):
    reports = world.reports()
    world.check(reports, turns)
    return reports


def spring(folder, seed, features, budgets):
    system = systems.spring(folder, seed, features)
    keys = {f"output.y{name}.outliers": b for name, b in zip("abc", budgets, strict=True) if b}
    system.config = build_config({**system.config.parameters, **keys}, folder)
    return system


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("pattern", PATTERNS)
def test_outliers_within_the_budget_are_no_fault(pattern, size):
    world = Glitchy(car(BUDGETS), len(pattern + size), 50, pattern=pattern, size=size)
    reports = checked(world)
    assert sum("gx" in names for names in world.bad) >= 6
    assert widths(reports[20:], "y").max() < 0.8


@pytest.mark.parametrize("seed", range(20))
def test_outliers_with_other_keys_and_off_the_tick(tmp_path, seed):
    random = np.random.default_rng([seed, 7])
    features = {name for name in systems.FEATURES if random.random() < 0.25} - {"multiplexer"}
    timing = list(TIMINGS)[seed % len(TIMINGS)]
    if "discrete" in features and timing != "loss":
        timing = "on the tick"
    budgets = [[None, [1, 8], [2, 12], [3, 30]][k] for k in random.permutation(4)[:3]]
    system = spring(tmp_path, seed, features | {"no_controller"}, budgets)
    pattern, size = random.choice(list(PATTERNS)), random.choice(list(SIZES))
    world = Glitchy(system, seed, 50, TIMINGS[timing], pattern, size)
    world.add_tripwires(4)
    valid = [report for report in checked(world) if report.valid]
    restarts = "reset_when" in features  # perhaps before there are k + 1 samples
    assert len(valid) > 30 and (restarts or np.median(widths(valid, "a")) < 0.5)


def test_lost_samples_count_towards_the_budget():
    """Only every tenth fix is bad, and all between two of them are lost."""
    monitor = Monitor(load_config(case("gps_car"), {"output.gx.outliers": [1, 10]}))
    for cycle in range(45):
        x, values = 0.8 * cycle, {"gy": 0.0, "wheel": 8.0}
        if not 20 < cycle < 30:
            values["gx"] = x + 5.0 * (cycle % 10 == 0)
        report = monitor.step(cycle / 10, values, {})
        assert not report.fault and report.state["x"][0] <= x <= report.state["x"][1]


@pytest.mark.parametrize("bad", [0, 2])
def test_a_budget_costs_at_most_three_times_the_width(bad):
    def mean_widths(overrides, bad):
        monitor, random = Monitor(car(overrides).config), np.random.default_rng(0)
        reports = []
        for cycle in range(100):
            errors = random.uniform(-0.05, 0.05, 2) + (cycle % 10 < bad) * random.normal(0, 0.2, 2)
            fix = {"gx": 0.8 * cycle + errors[0], "gy": errors[1]}
            reports.append(monitor.step(cycle / 10, fix | {"wheel": random.uniform(7.9, 8.1)}, {}))
        return np.array([widths(reports[30:], name).mean() for name in "xy"])

    assert (mean_widths(BUDGETS, bad) <= 3 * mean_widths(None, 0)).all()


@pytest.mark.parametrize(("sensor", "jump"), [("gx", 3.0), ("gx", -3.0), ("gy", 3.0)])
def test_a_lasting_jump_is_caught_by_its_third_sample(sensor, jump):
    world = World(car(BUDGETS), 1, 40, bias=lambda time: {sensor: jump * (time > 2.95)})
    reports = world.reports()
    assert [report.fault for report in reports[:33]] == [False] * 32 + [True]
    assert sensor in reports[32].failed


def test_a_rate_is_found_from_nothing_through_outliers():
    parameters = {
        "period": 0.02,
        "time_model": "continuous",
        "states": ["z", "climb"],
        "state.z.dynamics": "climb",
        "state.climb.dynamics": "push",
        "disturbance.push.range": [-0.5, 0.5],
        "outputs": ["z"],
        "output.z.noise": [-0.01, 0.01],
        "output.z.outliers": [2, 10],
    }
    config = build_config(parameters, ROOT)
    system = System(config, [50.0, -3.0], lambda v: [v.climb, v.push], lambda v: [v.z], None)
    assert widths(checked(Glitchy(system, 0, 60))[40:], "climb").max() < 1.5


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"output.gx.outliers": [3, 3]}, "below n"),
        ({"output.gx.outliers": [0.5, 3]}, "whole number"),
        ({"output.gx.outliers": 2}, r"\[k, n\]"),
        ({"output.gx.outliers": [1, 5], "observer.mode": "paper"}, "observer.mode: tight"),
        ({"output.gx.quaternion": True}, "size: 4"),
    ],
)
def test_bad_keys_are_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        car(overrides)


def test_outliers_need_a_model():
    with pytest.raises(InputError, match="needs `states`"):
        build_config({"period": 0.1, "outputs": ["a"], "output.a.outliers": [1, 5]}, ROOT)


@pytest.mark.parametrize("heading", [-3.14, -2.0, -0.785, 0.0, 1.2, 2.4, 3.1, 40.0])
def test_a_heading_is_found_from_motion(heading):
    reports = checked(World(car(ANY_HEADING | ROUGH, heading), 2, 60), ["psi"])
    assert widths(reports[50:], "psi").max() < 0.4


@pytest.mark.parametrize("timing", TIMINGS)
def test_a_heading_is_found_through_outliers(timing):
    budgets = dict.fromkeys(BUDGETS, (2, 30))
    system = car(ANY_HEADING | budgets, heading=len(timing))
    reports = checked(Glitchy(system, 3, 50, TIMINGS[timing]), ["psi"])
    assert widths(reports[-3:], "psi").min() < 0.4


def test_a_heading_is_found_again_after_a_restart():
    def bad_fix(time):
        return dict.fromkeys(["gx", "gy"], 30.0 * (1.95 < time < 2.05))

    world = World(car({"isolation.recovery": 2.0}), 4, 70, bias=bad_fix)
    reports = world.reports()
    low, high = reports[-1].state["psi"]
    assert reports[20].fault and high - low < 0.4
    assert low <= world.at(time_of(reports[-1].stamp)).psi <= high


def test_a_heading_whose_turns_matter_is_not_moved():
    """Both ends of the start are the same direction, and only one keeps the constraint."""
    system = car({"state.psi.initial": [-7.0, 1.0], "constraint.turns": "psi >= -3"}, -6.0)
    system.constraints = {"turns": lambda v: v.psi >= -3}
    assert checked(World(system, 5, 30))[-1].safety["turns"].now == "unknown"


@pytest.mark.parametrize("seed", range(10))
def test_a_thinned_zonotope_reaches_as_far_in_every_direction(seed):
    random = np.random.default_rng(seed)
    mixing = random.normal(size=(5, 5)) * 10.0 ** random.integers(-3, 3, 5)
    zonotope = mixing @ (random.normal(size=(5, 90)) * 10 ** random.uniform(-3, 0, 90))
    zonotope[0] *= seed % 2  # a state that is known exactly
    thin, directions = thinned(zonotope, 30), random.normal(size=(200, 5)) @ np.linalg.inv(mixing)
    before, after = (np.abs(directions @ z[:, 1:]).sum(axis=1) for z in (zonotope, thin))
    assert thin.shape == (5, 36) and (thin[:, 0] == zonotope[:, 0]).all()
    assert (before <= after).all()


def test_the_example_finds_heading_and_bias():
    config = load_config(systems.EXAMPLES / "gps_car.yaml")
    run = simulated_run(config, 40.0, states={"heading": "2.5", "bias": "0.03"})
    for report, truth in run:
        assert not report.fault
        turns = round((np.mean(report.state["heading"]) - truth["heading"]) / math.tau)
        truth["heading"] += math.tau * turns
        assert all(low <= truth[name] <= high for name, (low, high) in report.state.items())
    assert np.ptp(report.state["heading"]) < 0.3 and np.ptp(report.state["bias"]) < 0.15
    errors = np.array([abs(report.readings["east"] - truth["x"]) > 0.3 for report, truth in run])
    assert errors.sum() > 10 and np.convolve(errors, np.ones(10)).max() == 2


def spinner(overrides=None):
    """A body that turns about a fixed axis at a measured rate."""
    axis, names = np.array([0.6, 0.0, 0.8]), ["qx", "qy", "qz", "qw"]
    slopes = ["0.4*qy + 0.3*qw", "0.3*qz - 0.4*qx", "0.4*qw - 0.3*qy", "-0.3*qx - 0.4*qz"]
    parameters = {
        "period": 0.05,
        "time_model": "continuous",
        "states": [*names, "rate"],
        "state.rate.dynamics": "torque",
        "disturbance.torque.range": [-1.0, 1.0],
        "disturbance.creep.range": [-0.01, 0.01],
        "outputs": ["q", "rate"],
        "output.rate.noise": [-0.01, 0.01],
        "output.q.size": 4,
        "output.q.equals": names,
        "output.q.noise": [-0.002, 0.003],
        "output.q.quaternion": True,
    }
    for name, slope in zip(names, slopes, strict=True):
        parameters[f"state.{name}.dynamics"] = f"rate*({slope}) + creep"
        parameters[f"state.{name}.range"] = [-1.1, 1.1]

    def dynamics(v):
        vector = np.array([v.qx, v.qy, v.qz])
        slope = np.array([*(v.qw * axis + np.cross(vector, axis)), -vector @ axis])
        return [*(v.rate * slope / 2 + v.creep), v.torque]

    config = build_config(parameters | (overrides or {}), ROOT)
    start = [0.1, 0.7, -0.1, -0.7, 3.0]
    return System(config, start, dynamics, lambda v: [v.qx, v.qy, v.qz, v.qw, v.rate], None)


@pytest.mark.parametrize(
    "keys",
    [{}, {"output.q.outliers": [1, 8]}, {"output.q.delay": [0.02, 0.03]}],
    ids=["plain", "outliers", "delay"],
)
@pytest.mark.parametrize("seed", range(2))
def test_a_quaternion_is_followed_up_to_its_sign(keys, seed):
    world = Glitchy(spinner(keys), seed, 60)
    reports, signs = world.reports(), []
    for report in reports:
        truth = np.array(world.system.measure(world.at(time_of(report.stamp))))[:4]
        low, high = np.array(list(report.state.values()))[:4].T
        signs.append({s for s in (-1, 1) if ((low <= s * truth) & (s * truth <= high)).all()})
        assert signs[-1] and not report.fault
    assert all(a == b for a, b in pairwise(signs[10:])) and widths(reports[10:], "qw").max() < 0.1


def test_a_quaternion_whose_sign_matters_keeps_it():
    for initial, verdict in ((None, "unknown"), ([-1.0, 0.0], "safe")):
        keys = {"constraint.side": "qw <= 0"} | ({"state.qw.initial": initial} if initial else {})
        reports = Glitchy(spinner(keys), 1, 4).reports()
        assert {report.safety["side"].now for report in reports} == {verdict}


def test_a_wrong_quaternion_is_still_a_fault():
    world = Glitchy(spinner(), 0, 25, bias=lambda time: {"q[1]": 0.1 * (time > 0.99)})
    assert [report.fault for report in world.reports()[:21]] == [False] * 20 + [True]


@pytest.mark.parametrize("heading", [0.3, 3.1, -2.0])
def test_a_heading_is_found_from_a_quaternion(heading):
    keys = {
        "outputs": ["q", "wheel"],
        "output.q.size": 4,
        "output.q.equals": ["0", "0", "sin(psi/2)", "cos(psi/2)"],
        "output.q.noise": [-0.005, 0.005],
        "output.q.quaternion": True,
    }
    unused = [f"output.{name}.{key}" for name in ("gx", "gy") for key in ("equals", "noise")]
    system = car(ANY_HEADING | keys | dict.fromkeys(unused), heading)
    system.measure = lambda v: [0, 0, math.sin(v.psi / 2), math.cos(v.psi / 2), v.v]
    world = Glitchy(system, 0, 20)
    reports = world.reports()
    low, high = reports[-1].state["psi"]
    error = math.remainder(world.at(time_of(reports[-1].stamp)).psi - (low + high) / 2, math.tau)
    assert not any(report.fault for report in reports) and abs(error) <= (high - low) / 2 < 0.03


@pytest.mark.parametrize("shared_inputs", [False, True])
@pytest.mark.parametrize("even", [False, True])
def test_a_controller_may_read_either_sign(tmp_path, even, shared_inputs):
    write_network(tmp_path / "n.onnx", [(np.array([[1.0, 0.5]]), np.zeros(1))])
    keys = {
        "commands": ["u"],
        "controller.model": str(tmp_path / "n.onnx"),
        "controller.inputs": ["q[2]*q[3]" if even else "q[2]", "rate"],
        "controller.shared_inputs": shared_inputs,
        "constraint.first": "q[2] >= 0.1",
    }
    system = spinner(keys)
    monitor = Monitor(system.config)
    for cycle in range(12):
        sign, angle = (-1) ** (cycle // 3), 0.1 * cycle / 20
        q = sign * np.array([0.6 * math.sin(angle + 1), 0, 0.8 * math.sin(angle + 1), 0])
        q[3] = sign * math.cos(angle + 1)
        readings = {f"q[{k}]": value for k, value in enumerate(q)} | {"rate": 0.2}
        command = (q[2] * q[3] if even else q[2]) + 0.1 + 0.1 * (cycle == 11)
        report = monitor.step(cycle / 20, readings, {"u": command})
        assert report.fault == (cycle == 11 and (even or shared_inputs))
        assert report.safety["first"].now == report.safety["first"].next == "unknown"
        if 2 < cycle < 11:
            assert abs(np.mean(report.next_output["q[3]"]) - q[3]) < 0.05


def test_a_controller_may_have_read_the_outlier(tmp_path):
    system = spring(tmp_path, 3, {"shared_inputs"}, [[2, 10], None, [1, 8]])
    world = Glitchy(system, 3, 50)
    reports = world.reports()
    assert not any(report.fault for report in reports)
    for report in reports:
        truth = vars(world.at(time_of(report.stamp)))
        assert all(low <= truth[name] <= high for name, (low, high) in report.state.items())


def test_a_dropped_outlier_is_named_and_warned_of():
    world = World(car(BUDGETS), 1, 25, bias=lambda time: {"gy": 9.0 * (1.95 < time < 2.05)})
    reports = world.reports()
    assert [(r.dropped, r.warning) for r in reports[19:22]] == [((), 0), (("gy",), 1), ((), 0)]
    assert not any(report.alarm for report in reports[5:])


@pytest.mark.parametrize("timing", ["on the tick", "jitter", "loss"])
@pytest.mark.parametrize(("sensor", "fault"), [("wheel", 4.0), ("gx", -6.0)])
def test_intervals_hold_through_outliers_while_a_fault_is_under_way(sensor, fault, timing):
    def bias(time):
        return {sensor: fault * (2.95 < time < 4.45)}

    world = Glitchy(car(BUDGETS), 6, 70, TIMINGS[timing], bias=bias)
    reports = world.reports()
    first = next(k for k, report in enumerate(reports) if report.fault)
    assert 2.95 < time_of(reports[first].stamp) < 3.8
    for report in reports[first:-1]:
        truth = vars(world.at(time_of(report.stamp)))
        assert report.status != "lost" and (sensor in report.suspects or truth["t"] > 4.45)
        assert all(low <= truth[name] <= high for name, (low, high) in report.state.items())
