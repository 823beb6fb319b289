"""The simulator against scipy, closed forms and exact arithmetic."""

import math
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import systems
from scipy.integrate import solve_ivp
from support import ACC, nnmon, read_rows, write_network

from nnmon_ros import load_config
from nnmon_ros.config import build_config
from nnmon_ros.errors import InputError
from nnmon_ros.io.log import log_columns
from nnmon_ros.simulation.run import Scenario, SimulatedPlant, simulate

INTEGRATOR = {
    "period": 0.1,
    "time_model": "continuous",
    "states": ["x"],
    "state.x.dynamics": "u",
    "outputs": ["x"],
    "output.x.noise": [0.0, 0.0],
    "commands": ["u"],
}
TIMES = np.arange(20) / 10


def columns(config, duration=2.0, **scenario):
    rows = [values for _, values in simulate(config, Scenario(**scenario), duration)]
    return dict(zip(log_columns(config), np.transpose(rows), strict=True))


@pytest.fixture
def run(tmp_path):
    """Simulate x' = u with some keys changed. The network `copy.onnx` returns its input."""
    write_network(tmp_path / "copy.onnx", [([[1.0]], [0.0])], dtype=np.float64)
    return lambda keys, **more: columns(build_config(INTEGRATOR | keys, tmp_path), **more)


def copying(text):
    return {"controller.model": "copy.onnx", "controller.inputs": [text]}


def test_the_flow_is_scipys_under_inputs_that_vary_inside_the_step():
    system = systems.pendulum()
    scenario = {
        "disturbances": {"push": "0.05*sin(40*t)"},
        "faults": {"actuator.torque": "-0.2*value*(t > 0.213)"},
    }
    log = columns(system.config, 0.5, **scenario)
    truth = np.column_stack([log["true.angle"], log["true.rate"]])
    for k, torque in enumerate(log["torque"][:-1]):

        def slope(t, x, torque=torque):
            acting = {"torque": torque * (0.8 if t > 0.213 else 1), "push": 0.05 * math.sin(40 * t)}
            return system.dynamics(SimpleNamespace(angle=x[0], rate=x[1], **acting))

        step = solve_ivp(slope, (0.02 * k, 0.02 * (k + 1)), truth[k], rtol=1e-13, atol=1e-13)
        assert truth[k + 1] == pytest.approx(step.y[:, -1], abs=1e-10)


def test_a_stiff_plant_and_dry_friction(run):
    stiff = run({"state.x.dynamics": "500*(u - x)"}, commands={"u": "1"}, duration=0.3)
    assert stiff["true.x"] == pytest.approx([0, 1, 1], abs=1e-10)
    sliding = run({"state.x.dynamics": "-sign(x)"}, states={"x": "0.25"}, duration=0.6)
    assert sliding["true.x"] == pytest.approx([0.25, 0.15, 0.05, 0, 0, 0], abs=1e-4)


@pytest.mark.parametrize("model", ["continuous", "discrete"])
def test_delays_shift_commands_and_readings(run, model):
    keys = {"command.u.delay": [0.3, 0.3], "output.x.delay": [0.2, 0.2], "time_model": model}
    keys["state.x.dynamics"] = "u" if model == "continuous" else "x + period*u"
    log = run(keys, commands={"u": "1"})
    assert log["true.x"] == pytest.approx(np.maximum(TIMES - 0.3, 0), abs=1e-12)
    assert np.isnan(log["x"][:2]).all()
    assert log["x"][2:] == pytest.approx(log["true.x"][:-2], abs=1e-12)


def test_random_delays_reach_both_ends_and_no_further(run):
    log = run({"output.x.delay": [0.03, 0.17]}, commands={"u": "1"}, corners=True)
    ages = (TIMES - log["x"])[2:]
    assert 0.03 <= ages.min() < 0.0301 and 0.1699 < ages.max() <= 0.17


@pytest.mark.parametrize("shared_inputs", [False, True])
def test_the_controller_reads_old_samples(run, shared_inputs):
    keys = {"controller.latency": [0.2, 0.2], "controller.shared_inputs": shared_inputs}
    log = run(copying("x") | keys | {"state.x.dynamics": "1"})
    assert np.isnan(log["u"][:2]).all()
    assert log["u"][2:] == pytest.approx(TIMES[:-2], abs=1e-12)


def test_only_a_controller_that_shares_no_inputs_has_noise_of_its_own(run):
    keys = copying("x") | {"state.x.dynamics": "0", "output.x.noise": [-1.0, 1.0]}
    own = run(keys, own_noise=True)
    assert (own["u"] != own["x"]).all() and (np.abs(own["u"]) <= 1).all()
    same = run(keys | {"controller.shared_inputs": True}, own_noise=True)
    assert (same["u"] == same["x"]).all()


def test_scale_offset_limits_and_previous_commands(run):
    keys = {"command.u.scale": 2.0, "command.u.offset": 1.0, "command.u.limits": [0.0, 10.0]}
    assert run(keys | copying("previous(u)"))["u"][:5].tolist() == [1, 3, 7, 10, 10]
    assert run(keys | copying("previous_raw(u) + 1"))["u"][:6].tolist() == [3, 5, 7, 9, 10, 10]
    noisy = run(copying("1") | {"command.u.noise": [0.1, 0.2]})["u"]
    assert 1.1 <= noisy.min() < 1.13 and 1.17 < noisy.max() <= 1.2


def test_corner_noise_is_inside_its_range_in_exact_arithmetic():
    log = columns(load_config(ACC), 5.0, corners=True)
    rows = zip(log["gap"], log["true.lead_position"], log["true.ego_position"], strict=True)
    errors = [Fraction(gap) - Fraction(lead) + Fraction(ego) for gap, lead, ego in rows]
    assert all(0.001 - 1e-12 < abs(error) <= Fraction(0.001) for error in errors)
    assert min(errors) < 0 < max(errors)


def test_relative_noise_and_wrapping(run):
    log = run({"output.x.relative_noise": [0.1, 0.2]}, states={"x": "-10"}, corners=True)
    assert set(log["x"].round(3)) == {-11, -12}
    log = run({"output.x.wraps": True}, commands={"u": "5"})
    assert log["x"] == pytest.approx(np.angle(np.exp(5j * TIMES)), abs=1e-9)


@pytest.mark.parametrize("model", ["continuous", "discrete"])
@pytest.mark.parametrize(("low", "high", "rest"), [(-3.0, 2.0, 0), (1.0, 2.0, 1.5), (1.0, 1.0, 1)])
def test_random_disturbances_fill_their_range_and_do_not_add_up(run, model, low, high, rest):
    keys = {"disturbance.w.range": [low, high], "time_model": model}
    keys["state.x.dynamics"] = f"w - {rest}" if model == "continuous" else f"x + 0.1*(w - {rest})"
    integral, width = run(keys, duration=100.0)["true.x"], high - low + 1e-9
    assert np.abs(integral).max() < 0.4 * width
    means = np.diff(integral) / 0.1 + rest
    assert -1e-9 < means.min() - low < 0.1 * width and -1e-9 < high - means.max() < 0.1 * width


def test_an_uncertain_constant_is_drawn_once(run):
    keys = {"state.x.dynamics": "rate", "constant.rate": [1.0, 2.0]}
    rates = [np.diff(run(keys, seed=seed)["true.x"]) / 0.1 for seed in (0, 1)]
    assert all(np.ptp(rate) < 1e-9 and 1 <= rate[0] <= 2 for rate in rates)
    assert abs(rates[0][0] - rates[1][0]) > 0.01


def test_a_saturating_state_stops_and_leaves_at_once(run):
    keys = {"state.x.range": [0.0, 0.55], "state.x.saturates": True}
    log = run(keys, commands={"u": "1 - 2*(t >= 1)"}, states={"x": "0"})
    expected = np.clip(np.minimum(TIMES, 1.55 - TIMES), 0, 0.55)
    assert log["true.x"] == pytest.approx(expected, abs=1e-10)


def test_resets_and_samples_that_do_not_count(run):
    keys = {"reference.track.value": 1.0, "state.x.reset_when": "changed(track)"}
    keys["output.x.valid_when"] = "track == 1"
    log = run(keys, commands={"u": "1"}, references={"track": "t < 1"}, states={"x": "5 + 20*t"})
    assert log["true.x"] == pytest.approx(np.where(TIMES < 1, 5, 24) + TIMES)
    assert log["x"] == pytest.approx(np.where(TIMES < 1, 5 + TIMES, 0))


def test_a_multiplexer_applies_the_drivers_command(run):
    keys = {"reference.auto.value": 1.0, "controller.active": "auto"}
    keys |= copying("1") | {"command.u.applied.topic": "wheels"}
    log = run(keys, references={"auto": "t < 1"}, commands={"u": "-1"})
    assert (log["u"] == 1).all() and (log["applied.u"] == np.where(TIMES < 1, 1, -1)).all()
    assert log["true.x"] == pytest.approx(np.minimum(TIMES, 2 - TIMES))


@pytest.mark.parametrize(("on_timeout", "end"), [("hold", 1.0), (0.0, 0.3)])
def test_an_actuator_in_silence(tmp_path, on_timeout, end):
    config = build_config(INTEGRATOR | {"command.u.on_timeout": on_timeout}, tmp_path)
    plant = SimulatedPlant(config, Scenario())
    plant.advance(0.0, np.array([1.0]), 0.25)
    plant.advance(0.25, np.array([math.nan]), 0.75)
    assert plant.state == pytest.approx([end])


def test_faults_can_name_the_healthy_and_the_last_value(run):
    faults = {"output.x": "(t > 1)*(last - value)", "actuator.u": "-value/2"}
    log = run({}, commands={"u": "2"}, faults=faults)
    assert log["true.x"] == pytest.approx(TIMES)
    assert log["x"] == pytest.approx(np.minimum(TIMES, 1))
    limited = run({"command.u.limits": [-1.0, 1.0]}, faults={"actuator.u": "5"})
    assert limited["true.x"] == pytest.approx(TIMES)


def test_vectors_without_a_plant(tmp_path):
    config = build_config({"period": 0.1, "outputs": ["q"], "output.q.size": 3}, tmp_path)
    log = columns(config, readings={"q": "t", "q[1]": "2*t"}, faults={"output.q[2]": "q[1]"})
    assert np.array(list(log.values())) == pytest.approx(np.outer([1, 2, 3], TIMES))


@pytest.mark.parametrize(
    ("keys", "scenario", "message"),
    [
        ({}, {"references": {"goal": "t"}}, "reference goal: there is no such name"),
        ({}, {"states": {"x": "tt"}}, "state x: `tt` is not a name"),
        ({}, {"readings": {"x": "t"}}, "add a fault"),
        (copying("x"), {"commands": {"u": "t"}}, "the controller gives the commands"),
        ({"state.x.dynamics": "1 + x^2"}, {}, "not finite at 1.6 s"),
        (
            copying("x") | {"controller.shared_inputs": True, "controller.latency": [0.01, 0.02]},
            {},
            "controller.latency: .* whole number of periods",
        ),
    ],
)
def test_bad_scenarios(run, keys, scenario, message):
    with pytest.raises(InputError, match=message):
        run(keys, **scenario)


def test_the_command_line_scripts_a_cut_in(tmp_path):
    log, options = tmp_path / "log.csv", ["--duration", 2, "--set", "output.gap.delay=[0.05, 0.05]"]
    options += ["--reference", "track_id=1 + (t >= 1)", "--state", "gap=60 - 30*t"]
    assert nnmon("simulate", systems.EXAMPLES / "stop_and_go.yaml", "-o", log, *options) == 0
    rows = read_rows(log)
    assert rows[0]["gap"] == ""  # it would have been measured before the start
    assert (rows[10]["track_id"], rows[10]["true.gap"]) == ("2.0", "30.0")
