"""Time, silence and the alarm, on a cart whose speed follows its command."""

import math
from pathlib import Path

import numpy as np
import pytest
from support import ACC, LEAD, ROOT, contains, write_network

from nnmon_ros import InputError, Monitor, load_config
from nnmon_ros.config import build_config
from nnmon_ros.config.manual import page
from nnmon_ros.monitor import Sample, Session
from nnmon_ros.monitor.inputs.sample import nanoseconds
from nnmon_ros.offline.replay import misses, replay, simulated_messages
from nnmon_ros.simulation.run import Scenario

CART = {
    "period": 0.1,
    "time_model": "continuous",
    "states": ["x"],
    "state.x.dynamics": "u",
    "outputs": ["x"],
    "output.x.noise": [-0.001, 0.001],
    "commands": ["u"],
    "command.u.limits": [-2.0, 2.0],
    "constraint.wall": "x <= 100",
    "lookahead.horizon": 0.5,
}


def cart(**changes):
    return build_config(CART | changes, Path())


def feed(session, events):
    """Push (arrival, name, stamp, value), in seconds."""
    reports = []
    for arrival, name, stamp, value in events:
        reports += session.push([Sample(name, nanoseconds(stamp), value)], nanoseconds(arrival))
    return reports


def steady(times, names="xu", start=0.0):
    """The cart moves at 1 m/s."""
    return [(t, name, t, start + t if name == "x" else 1.0) for t in times for name in names]


def ticks(first, last):
    return np.arange(first, last) / 10


def test_a_cycle_runs_when_complete_or_after_half_a_period():
    session = Session(cart())
    assert feed(session, steady([0.0], "x")) == []
    assert [r.status for r in feed(session, steady([0.0], "u"))] == ["running"]
    assert feed(session, steady([0.1], "x")) == [] == session.poll(nanoseconds(0.149))
    assert session.aligner.due() == nanoseconds(0.15)
    (report,) = session.poll(session.aligner.due())
    assert (report.status, report.detail, report.stop) == ("degraded", "missing: u", False)


def test_samples_off_the_tick_widen_and_never_fault():
    random, events, time, x, u, path = np.random.default_rng(0), [], 0.0, 0.0, 0.0, []
    readings = np.arange(0, 8, 0.02) + random.uniform(0, 0.005, 400)
    commands = np.arange(0, 8, 0.1) + 0.03 + random.uniform(-0.02, 0.02, 80)
    for stamp, name in sorted([(t, "x") for t in readings] + [(t, "u") for t in commands]):
        x, time = x + u * (stamp - time), stamp
        u = random.choice([-2.0, 2.0]) if name == "u" else u
        path.append((stamp, x))
        if random.random() > 0.2:
            events.append(
                (stamp, name, stamp, x + random.choice([-9e-4, 9e-4]) if name == "x" else u)
            )
    reports = feed(Session(cart()), events)
    assert len(reports) >= 78 and not any(report.fault for report in reports)
    for report in reports[:-1]:
        assert contains(report.state["x"], np.interp(report.time, *np.transpose(path)))
        assert contains(report.next_state["x"], np.interp(report.time + 0.1, *np.transpose(path)))
    assert np.median([np.diff(report.state["x"]) for report in reports]) < 0.03


def test_a_slow_sensor_is_not_missing_between_its_samples():
    events = sorted(steady(ticks(0, 60), "u") + steady(ticks(0, 60)[::5], "x"))
    reports = feed(Session(cart(**{"output.x.timeout": 1.5})), events)
    assert {report.status for report in reports[10:]} == {"running"} and len(reports) == 60


def test_duplicates_and_stragglers_are_counted_and_dropped():
    session = Session(cart())
    feed(session, steady(ticks(0, 9)))
    feed(session, [(0.85, "x", 0.8, 0.801), (0.85, "x", 0.25, 50.0), (0.85, "u", 0.15, -2.0)])
    assert not any(report.fault for report in feed(session, steady(ticks(9, 12))))
    counts = session.health(0).counts
    assert (counts["duplicates"], counts["stragglers"], counts["restarts"]) == (1, 2, 0)


def test_a_command_that_comes_after_its_cycle_is_worked_in():
    session = Session(cart())
    feed(session, [*steady(ticks(0, 5)), (0.5, "x", 0.5, math.nan), (0.5, "u", 0.5, 1.0)])
    events = [(0.52, "u", 0.46, -2.0), (0.6, "x", 0.6, 0.48), (0.6, "u", 0.6, 1.0)]
    (report,) = feed(session, events)
    assert not report.fault and contains(report.state["x"], 0.48)


@pytest.mark.parametrize("jump", [-2.9, 60.0])
def test_a_jump_of_the_clock_restarts_cleanly(jump):
    session = Session(cart(**{"state.x.initial": [0.0, 0.0]}))
    feed(session, steady(ticks(0, 30)))
    later = steady(ticks(30, 40) + jump, start=7.0 - jump)
    reports = feed(session, [(t - jump, name, t, value) for t, name, _, value in later])
    assert [report.status for report in reports] == ["running"] * 10
    assert contains(reports[0].state["x"], 10.0) and session.health(0).counts["restarts"] == 1


@pytest.mark.parametrize(
    ("stamp", "word"), [(lambda t: 0.0, "zero"), (lambda t: t + 500, "ahead of")]
)
def test_a_topic_on_another_clock_is_named_and_counts_as_silent(stamp, word):
    session = Session(cart())
    events = [(t, n, stamp(t) if n == "u" else t, v) for t, n, _, v in steady(50 + ticks(0, 20))]
    assert feed(session, events)[-1].causes == ("silent",)
    assert any("`u`" in text and word in text for text in session.health(0).warnings)


def test_a_discrete_model_warns_of_samples_far_off_the_tick():
    session = Session(cart(time_model="discrete", **{"state.x.dynamics": "x + period*u"}))
    feed(session, [*steady([0.0]), (0.14, "x", 0.14, 0.1)])
    assert "far off the tick" in session.health(0).warnings[0]


def test_silence_never_looks_like_safety():
    session = Session(cart())
    assert session.idle_report(0).status == "waiting" and session.idle_report(0).stop
    feed(session, steady(ticks(0, 5)))
    assert session.idle_report(nanoseconds(0.5)) is None
    idle = session.idle_report(nanoseconds(0.9))
    assert (idle.status, idle.stop, idle.safety["wall"].now) == ("stale", True, "unknown")
    coasted = feed(session, steady(ticks(12, 15)))
    statuses = [report.status for report in coasted]
    assert statuses == ["degraded"] * 3 + ["stale"] * 4 + ["running"] * 3
    assert all(contains(report.state["x"], report.time) for report in coasted)
    only_nan = feed(session, [(t, n, t, math.nan) for t, n, _, _ in steady(ticks(15, 22))])
    assert only_nan[-1].status == "stale" and only_nan[-1].safety["wall"].safe_for == 0


def test_hurrying_skips_reports_but_not_evidence():
    calm, hurried = Session(cart()), Session(cart())
    for _, name, stamp, value in steady(ticks(0, 9)):
        hurried.aligner.add([Sample(name, nanoseconds(stamp), value)], 0)
    (report,) = hurried.poll(0, hurry=True)
    assert report.state == feed(calm, steady(ticks(0, 9)))[-1].state
    assert hurried.health(0).counts["skipped"] == 8


def test_a_reference_without_a_value_is_waited_for():
    session = Session(cart(**{"reference.wall.topic": "wall", "constraint.wall": "x <= wall"}))
    before = feed(session, steady(5000 + ticks(0, 3), start=-5000))
    assert [(r.status, r.stop) for r in before] == [("waiting", True)] * 3
    latched = [(5000.25, "wall", 12.0, 0.35)]
    after = feed(session, latched + steady(5000 + ticks(3, 5), start=-5000))
    assert [report.safety["wall"].now for report in after] == ["safe", "unsafe"]


def test_trigger_release_and_latch():
    def alarms(pattern, **settings):
        changes = {f"alarm.{key}": value for key, value in settings.items()}
        monitor = Monitor(cart(**changes, **{"reference.r.value": 0, "constraint.wall": "r <= 0"}))
        steps = [(k / 10, {"x": 0}, {"u": 0}, {"r": int(bit)}) for k, bit in enumerate(pattern)]
        return monitor, "".join(str(int(monitor.step(*step).alarm)) for step in steps)

    assert alarms("0101100")[1] == "0101100"
    assert alarms("010110100", trigger=2, release=2)[1] == "000011110"
    assert alarms("0110", causes=["fault"])[1] == "0000"
    monitor, latched = alarms("01000", latch=True)
    monitor.reset()
    assert latched == "01111" and not monitor.step(0.5, {"x": 0}, {"u": 0}).alarm


def test_min_safe_for():
    monitor = Monitor(cart(**{"alarm.min_safe_for": 0.5, "constraint.wall": "x <= 1.25"}))
    reports = [monitor.step(t, {"x": t}, {"u": 1.0}) for t in ticks(0, 6)]
    assert [report.causes for report in reports] == [()] * 4 + [("safe_for",)] * 2


def test_step_coasts_through_skipped_periods_and_names_bad_calls():
    monitor = Monitor(cart())
    monitor.step(1.7e9, {"x": 0.0}, {"u": 1.0})
    report = monitor.step(1.7e9 + 0.3, {"x": -0.09}, {"u": None})
    assert (report.fault, report.status, report.time) == (False, "degraded", 1.7e9 + 0.3)
    for stamp, outputs, cause in (
        (1.7e9 + 0.3, {}, "once per period"),
        (math.nan, {}, "the stamp is nan"),
        (1.7e9 + 0.4, {"xx": 0}, "did you mean `x`"),
        (1.7e9 + 0.4, {"x": [1, 2]}, "takes 1 number"),
    ):
        with pytest.raises(InputError, match=cause):
            monitor.step(stamp, outputs)


@pytest.mark.parametrize("mode", ["tight", "paper"])
def test_the_cruise_control_survives_losses_and_a_looping_log(mode):
    config, random = load_config(ACC, {"observer.mode": mode}), np.random.default_rng(0)
    run = list(simulated_messages(config, Scenario(disturbances=LEAD), 8))
    lossy = run[:1] + [
        (stamp, [s for s in samples if s.name.startswith("true.") or random.random() > 0.1])
        for stamp, samples in run[1:] + run[20:]
    ]
    cycles = list(replay(Session(config), lossy))
    assert len(cycles) == 140
    assert all(report.valid and not report.fault and not misses(report, x) for report, x in cycles)
    assert np.diff(cycles[-1][0].state["lead_speed"]) < 2


def still(**changes):
    """A state that stays where it is, and a limit on it that can change."""
    base = {
        "time_model": "discrete",
        "state.x.dynamics": "x",
        "commands": [],
        "constraint.wall": "x <= r",
    }
    parameters = {key: value for key, value in CART.items() if not key.startswith("command.")}
    return build_config(parameters | base | {"reference.r.value": 10.0} | changes, Path())


def rest(times, value=5.0):
    return [(t, "x", t, value) for t in times]


@pytest.mark.parametrize("stamps", [(0.38, 0.43), (0.4, 0.4), (0.0, 0.0)])
def test_the_newest_value_of_a_reference_holds(stamps):
    changes = [
        (0.38, "r", 70 * bool(stamps[0]) + stamps[0], 8.0),
        (0.39, "r", 70 * bool(stamps[1]) + stamps[1], 2.0),
    ]
    events = sorted([(t - 70, n, t, v) for t, n, _, v in rest(70 + ticks(0, 9))] + changes)
    assert feed(Session(still()), events)[-1].safety["wall"].now == "unsafe"


def test_a_reference_outlasts_a_restart_but_not_its_timeout():
    monitor = Monitor(still())
    monitor.step(0.0, {"x": 5.0}, references={"r": 2.0})
    assert monitor.step(60.0, {"x": 5.0}).safety["wall"].now == "unsafe"
    monitor = Monitor(still(**{"reference.r.timeout": 0.3}))
    reports = [monitor.step(t, {"x": 5.0}) for t in ticks(0, 6)]
    assert [report.safety["wall"].now for report in (reports[0], reports[-1])] == [
        "safe",
        "unknown",
    ]


@pytest.mark.parametrize("mode", ["tight", "paper"])
def test_an_output_may_read_a_reference_that_changes(mode):
    changes = {"output.x.equals": "x - r", "state.x.initial": [4, 6], "observer.gain": [1.0]}
    monitor = Monitor(still(**changes, **{"observer.mode": mode}))
    assert not any(
        monitor.step(r / 10, {"x": 5.0 - r}, references={"r": r}).fault for r in range(5)
    )


@pytest.mark.parametrize(
    ("condition", "changes"),
    [
        ("changed(r)", [(0.47, "r", 0.4, 11.0)]),
        ("r > 10", [(0.42, "r", 0.42, 11.0), (0.44, "r", 0.44, 10.0)]),
    ],
)
def test_a_late_or_short_reset_is_not_missed(condition, changes):
    config = still(
        time_model="continuous", **{"state.x.dynamics": "0", "state.x.reset_when": condition}
    )
    reports = feed(Session(config), rest(ticks(0, 5)) + changes + rest(ticks(5, 9), 7.0))
    assert not any(report.fault for report in reports) and contains(reports[-1].state["x"], 7.0)


def test_nothing_is_safe_before_the_first_sample_or_while_stamps_creep():
    report = Monitor(still(**{"state.x.initial": [0, 1]})).step(0.0, {"x": math.nan})
    assert (report.status, report.stop, report.safety["wall"].now) == ("waiting", True, "unknown")
    session = Session(still())
    feed(session, [(t, "x", t / 1000, 5.0) for t in ticks(0, 20)])
    assert session.idle_report(nanoseconds(1.9)).status == "stale"


def test_a_straggler_or_a_late_command_does_not_end_an_alarm():
    session = Session(cart())
    feed(session, steady(ticks(0, 20)) + steady(ticks(20, 36), start=10.0))
    feed(session, [(3.55, "x", 2.0, 12.0), (3.56, "u", 3.44, 0.9)])
    for report in feed(session, steady(ticks(36, 40), start=10.0)):
        assert report.suspects == ("x",) and contains(report.state["x"], report.time)


@pytest.mark.parametrize("text", ["x^r >= 0", "sqrt(x) <= 9", "tanh(log(x)) <= 2", "asin(x) <= 4"])
def test_an_undefined_term_proves_nothing(text):
    config = still(**{"constraint.wall": text, "reference.r.value": 3})
    verdicts = [Monitor(config).step(0.0, {"x": x}).safety["wall"].now for x in (0.5, -2.0)]
    assert verdicts == ["safe", "unknown"]


def test_a_heading_keeps_its_turns_if_a_constraint_counts_them():
    changes = {"state.x.initial": [0, 0], "output.x.wraps": True, "command.u.limits": [-30, 30]}
    monitor = Monitor(cart(**changes, **{"constraint.wall": "-7 <= x <= 7"}))
    monitor.step(0.0, {"x": 0.0}, {"u": 21.0})
    report = monitor.step(0.5, {"x": math.remainder(10.5, math.tau)}, {"u": 0.0})
    assert contains(report.state["x"], 10.5) and report.safety["wall"].now != "safe"


def test_a_command_beyond_its_limits_may_be_clipped():
    report = Monitor(cart()).step(0.0, {"x": 0.0}, {"u": 5.0})
    assert contains(report.next_state["x"], 0.2) and contains(report.next_state["x"], 0.5)


@pytest.mark.parametrize("period", [0.099, 0.101])
def test_a_discrete_step_follows_a_clock_that_drifts(period):
    monitor = Monitor(cart(time_model="discrete", **{"state.x.dynamics": "x + period*u"}))
    assert not any(monitor.step(k * period, {"x": k / 10}, {"u": 1.0}).stop for k in range(80))


def test_the_unseen_end_of_a_fault_does_not_outlive_the_alarm():
    """The fault's last cycles are too weak for a test, but not for the hidden state z."""
    changes = {
        "states": ["x", "z"],
        "state.x.dynamics": "x + 0.01*u",
        "state.z.dynamics": "z/5 + u",
    }
    changes |= {"state.z.initial": [0, 0], "isolation.window": 1.0, "time_model": "discrete"}
    monitor, x, z, statuses = Monitor(cart(**changes)), 0.0, 0.0, []
    for cycle, bias in enumerate([0.0] * 5 + [1.0] + [0.02] * 4 + [0.0] * 10):
        report = monitor.step(cycle / 10, {"x": x}, {"u": 0.0})
        assert contains(report.state["z"], z)
        statuses.append(report.status)
        x, z = x + 0.01 * bias, z / 5 + bias
    assert statuses == ["running"] * 6 + ["degraded"] * 10 + ["running"] * 4


@pytest.mark.parametrize(("trigger", "calls"), [(1, 1), (2, 0)])
def test_a_certain_alarm_is_announced_before_isolation(trigger, calls):
    session = Session(cart(**{"alarm.trigger": trigger}))
    for _, name, stamp, value in steady(ticks(0, 5)) + steady(ticks(5, 9), start=3.0):
        session.aligner.add([Sample(name, nanoseconds(stamp), value)], 0)
    announced = [k for k, report in enumerate(session.cycles(0)) if report is None]
    assert announced == [5] * calls


@pytest.mark.parametrize("start", [0.0, 8.0])
def test_a_first_command_at_its_limit_neither_blinds_nor_trips_the_test(tmp_path, start):
    """raw = y + previous_raw/2, and the monitor may join when that is no longer zero."""
    write_network(tmp_path / "n.onnx", [([[1.0, 0.5]], [0.0])])
    parameters = {"period": 0.1, "outputs": ["y"], "commands": ["u"], "command.u.limits": [-1, 1]}
    parameters |= {"controller.model": "n.onnx", "controller.inputs": ["y", "previous_raw(u)"]}
    monitor, raw, reports = Monitor(build_config(parameters, tmp_path)), start, []
    for cycle, y in enumerate([3.0, -1.25, -1.0, 0.0, 0.0]):
        raw = y + raw / 2
        reports.append(monitor.step(cycle / 10, {"y": y}, {"u": min(raw, 1.0)}))
    assert not any(report.fault for report in reports)
    assert np.diff(reports[-1 if start else 1].command["u"]) < 1e-4


def test_the_configuration_page_is_up_to_date():
    assert (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8") == page()
