"""Predictions rest on the whole history of the timing, and old data are not fresh."""

import math

import pytest
from loops import CART, DRIFTER, T, inside, under_policy
from support import ROOT

from nnmon_ros import Monitor
from nnmon_ros.config import build_config
from nnmon_ros.monitor import Sample, Session
from nnmon_ros.monitor.cycle import Cycle
from nnmon_ros.monitor.inputs.sample import nanoseconds


def assert_no_promise_reaches(cycles, broken, since=0):
    """Cycles are (report, x). `broken` says where the constraint `wall` fails."""
    time = next(report.time for report, x in cycles if broken(x))
    assert all(not report.fault and inside(report.state["x"], x) for report, x in cycles)
    for report, _ in cycles[since:]:
        assert report.time >= time or report.time + report.safety["wall"].safe_for < time - 1e-9


def test_the_first_stamp_off_the_tick_widens_the_prediction(tmp_path):
    config, policy = under_policy(tmp_path, CART, -8.0)
    monitor, time, x = Monitor(config), 0.0, 2.0
    for k, gap in enumerate([0.11, 0.08, 0.11, 0.08]):
        u = policy(x)
        report = monitor.step(time, {"x": x}, {"u": u})
        then = x + min(gap, T) * u + max(T - gap, 0) * policy(x + gap * u)
        assert not k or inside(report.next_state["x"], then)
        time, x = time + gap, x + gap * u


def test_safe_for_remembers_jitter(tmp_path):
    keys = {"command.u.limits": [0.0, 1.0], "constraint.wall": "x <= 1.06"}
    config, policy = under_policy(tmp_path, CART | keys, -1000.0, 1000.0)
    monitor, time, x, cycles = Monitor(config), 0.0, 0.01, []
    for gap in [0.11, 0.09, 0.11, 0.09, 0.1, 0.1, 0.1, 0.1, 0.09, 0.08, 0.11, 0.1, 0.1]:
        cycles.append((monitor.step(time, {"x": x}, {"u": policy(x)}), x))
        time, x = time + gap, x + gap * policy(x)
    assert_no_promise_reaches(cycles, lambda x: x > 1.06, since=1)


def test_safe_for_allows_for_an_applied_command_that_differs(tmp_path):
    keys = {"command.u.limits": [-1.0, 1.0], "command.u.applied.topic": "smoothed"}
    config, policy = under_policy(tmp_path, CART | keys | {"constraint.wall": "x <= 1.2"}, -5, 5)
    monitor, x, applied, cycles = Monitor(config), 0.0, 0.9, []
    for k in range(25):
        applied += min(max(policy(x) - applied, -0.05), 0.05)
        cycles.append((monitor.step(k * T, {"x": x}, {"u": policy(x), "applied.u": applied}), x))
        x += T * applied
    assert_no_promise_reaches(cycles, lambda x: x > 1.2)
    assert cycles[3][0].safety["wall"].safe_for >= 0.8  # at full speed


def test_safe_for_allows_for_a_sensor_that_can_drop_out(tmp_path):
    keys = {"command.u.limits": [-2.0, 2.0], "output.x.valid_when": "x > 0"}
    config, policy = under_policy(tmp_path, CART | keys | {"constraint.wall": "x <= 1.1"}, -2, 2)
    monitor, x, cycles = Monitor(config), 1.0, []
    for k in range(13):
        reading = -1.0 if k == 10 else x
        cycles.append((monitor.step(k * T, {"x": reading}, {"u": policy(reading)}), x))
        x += T * policy(reading)
    assert_no_promise_reaches(cycles, lambda x: x > 1.1)


def test_safe_for_takes_delayed_readings_under_the_old_reference(tmp_path):
    keys = {"state.x.dynamics": "u + wind", "reference.wind.value": 0.0}
    keys |= {"output.x.delay": [0.5, 0.5], "constraint.wall": "x >= -0.14"}
    config, policy = under_policy(tmp_path, CART | keys, -2.0)
    monitor, path, cycles = Monitor(config), [0.0] * 6, []
    for k in range(35):
        u, wind = policy(path[-6]), 4.0 * (k == 20) - 4.0 * (k == 22)
        cycles.append((monitor.step(k * T, {"x": path[-6]}, {"u": u}, {"wind": wind}), path[-1]))
        path.append(path[-1] + T * (u + wind))
    assert_no_promise_reaches(cycles, lambda x: x < -0.14, since=23)


def test_a_lost_second_command_is_not_taken_for_a_slow_controller(tmp_path):
    config, policy = under_policy(tmp_path, CART | {"command.u.timeout": 1.0}, -5.0)
    monitor, x = Monitor(config), 1.0
    for k in range(12):
        report = monitor.step(k * T, {"x": x}, {} if k == 1 else {"u": policy(x)})
        assert not report.fault and inside(report.state["x"], x)
        x += T * policy(x)


def test_safe_for_allows_for_slow_commands_before_their_interval_is_known(tmp_path):
    keys = {"command.u.limits": [0.0, 1.0], "command.u.timeout": 1.2, "constraint.wall": "x <= 0.3"}
    config, policy = under_policy(tmp_path, CART | keys, -100.0, 15.0)
    monitor, x, cycles = Monitor(config), 0.0, []
    for k in range(6):
        commands = {} if k % 4 else {"u": (u := policy(x))}
        cycles.append((monitor.step(k * T, {"x": x}, commands), x))
        x += T * u
    assert_no_promise_reaches(cycles, lambda x: x > 0.31)


def test_a_lost_reading_does_not_zero_the_latency(tmp_path):
    keys = {"states": ["x", "v"], "state.x.dynamics": "v", "state.v.dynamics": "-9*x"}
    config, policy = under_policy(tmp_path, CART | keys, 1.0)
    session, reports = Session(config), []
    for k in range(45):
        x, read, sent = math.cos(3 * k * T), nanoseconds(k * T), nanoseconds(k * T + 0.04)
        reports += [] if k in (32, 42) else session.push([Sample("x", read, x)], read)
        reports += session.push([Sample("u", sent, policy(x))], sent)
    assert len(reports) >= 44 and not any(report.fault for report in reports)


def test_a_late_controller_has_read_what_was_valid_then(tmp_path):
    keys = {"reference.seen.value": 1.0, "output.x.valid_when": "seen > 0", "commands": ["u"]}
    keys |= {"controller.inputs": ["min(x, 10)"], "controller.latency": [T, T]}
    config, policy = under_policy(tmp_path, DRIFTER | keys, 1.0)
    monitor, ranges = Monitor(config), [2.0] * 10 + [math.inf] * 5 + [2.0] * 5
    for k, x in enumerate(ranges):
        u = policy(min(ranges[k - 1], 10))
        assert not monitor.step(k * T, {"x": x}, {"u": u}, {"seen": x < math.inf}).fault


def silent_cycles(lag, count, keys=None, stamp=lambda k: k * T):
    """Return the cycles with the cause `silent`, where sample k comes `lag(k)` seconds late."""
    session, reports = Session(build_config(DRIFTER | (keys or {}), ROOT)), []
    for k in range(count):
        sample = Sample("x", nanoseconds(1000 + stamp(k)), 0.0)
        reports += session.push([sample], nanoseconds(1000 + k * T + lag(k)))
    assert len(reports) >= count - 2
    silent = [k for k, report in enumerate(reports) if "silent" in report.causes]
    assert all(reports[k].stop for k in silent)
    return silent


@pytest.mark.parametrize("clocks_apart", [0.0, 500.0, -500.0])
def test_a_link_that_falls_behind_is_silent(clocks_apart):
    """At half speed from cycle 10 on; the timeout is three periods."""
    assert silent_cycles(lambda k: clocks_apart + T * max(k - 10, 0), 30) == [*range(14, 30)]


def test_a_link_that_catches_up_is_heard_again():
    assert silent_cycles(lambda k: max(0.55 - T * (k - 10), 0) * (k >= 10), 30) == [10, 11, 12]


def test_clocks_may_drift_by_a_millisecond_a_second():
    keys = {"output.x.timeout": 0.11, "lookahead.horizon": 0}
    assert not silent_cycles(lambda k: 0.0009 * k * T, 1500, keys)
    assert silent_cycles(lambda k: 0.003 * k * T, 600, keys)[0] == pytest.approx(551, abs=2)


def test_a_lone_early_stamp_does_not_make_the_others_old():
    assert not silent_cycles(lambda k: 0.5 * (k != 0), 30, {"isolation.window": 5.0})


def test_the_least_lag_restarts_with_the_clock():
    assert not silent_cycles(lambda k: 0.0, 40, stamp=lambda k: k * T - 50 * (k >= 20))


@pytest.mark.parametrize(("lag", "silent"), [(0.4, []), (0.6, [*range(10)])])
def test_max_age_finds_a_lag_that_was_always_there(lag, silent):
    assert silent_cycles(lambda k: lag, 10, {"alarm.max_age": 0.5}) == silent
    assert not silent_cycles(lambda k: lag, 10)


def test_a_long_gap_at_a_high_rate_is_crossed_in_a_few_steps(monkeypatch):
    keys = {"period": 0.001, "isolation.window": 10.0}
    monitor, steps, step = Monitor(build_config(DRIFTER | keys, ROOT)), [], Cycle.step
    monitor.step(0.0, {"x": 0.0})
    monkeypatch.setattr(Cycle, "step", lambda *given: steps.append(1) or step(*given))
    report = monitor.step(9.0, {"x": 8.9})
    assert len(steps) <= 6 and report.status == "running" and inside(report.state["x"], 8.9)
