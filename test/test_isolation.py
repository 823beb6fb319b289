"""Who is among the suspects, and that no sample goes untested."""

import math

import pytest
from loops import BASE, CART, DRIFTER, T, inside, monitor_of, under_policy
from support import LEAD, ROOT, nnmon, read_rows, simulated_run

from nnmon_ros import Monitor, load_config
from nnmon_ros.config import build_config
from nnmon_ros.monitor import Sample, Session
from nnmon_ros.monitor.inputs.sample import nanoseconds
from nnmon_ros.offline.replay import misses

DIFF_DRIVE = ROOT / "config" / "diff_drive.yaml"


@pytest.mark.parametrize(("limits", "suspects"), [(None, {"x"}), ([-80.0, 80.0], {"x", "w"})])
def test_a_disturbance_is_a_suspect_within_its_limits(limits, suspects):
    monitor = monitor_of(DRIFTER | ({"disturbance.w.limits": limits} if limits else {}))
    report = [monitor.step(k * T, {"x": 5.0 * (k == 15)}) for k in range(16)][-1]
    assert set(report.suspects) == suspects and inside(report.state["x"], 5.0) == bool(limits)


def test_a_part_is_one_culprit():
    config = load_config(DIFF_DRIVE, {"part.gps": ["x", "y"], "lookahead.horizon": 0})
    cycles = simulated_run(config, 3, faults={"output.x": "t >= 2", "output.y": "-(t >= 2)"})
    assert not any(report.status == "lost" or misses(report, x) for report, x in cycles)
    assert all("gps" in report.suspects for report, _ in cycles if report.time >= 2)
    assert cycles[-1][0].suspects == ("gps",)


def test_a_second_culprit_is_found_after_a_glitch():
    keys = {"outputs": ["x", "twin"], "output.twin.equals": "x", "isolation.window": 10.0}
    monitor = monitor_of(DRIFTER | keys | {"output.twin.noise": [-0.01, 0.01]})
    for k in range(90):
        x = -0.05 * max(k - 50, 0)
        report = monitor.step(k * T, {"x": x + 5 * (k == 10), "twin": 0.0})  # the twin freezes
        assert k < 51 or ("twin" in report.suspects and inside(report.state["x"], x))


@pytest.mark.parametrize("shared", [False, True], ids=["a drift", "a glitch that we missed"])
def test_a_sensor_is_a_suspect_when_only_the_command_test_fails(tmp_path, shared):
    keys = {"state.x.dynamics": "u + w", "disturbance.w.range": [-0.3, 0.3]}
    keys |= {"output.x.noise": [-0.01, 0.01], "controller.shared_inputs": shared}
    (config, policy), x = under_policy(tmp_path, CART | keys, -1.0, 1.0), 1.0
    monitor = Monitor(config)
    for k in range(50):
        glitch, drift = shared and k == 20, 0.02 * max(k - 20, 0) * (not shared)
        u = policy(x + 0.5 * glitch)
        report = monitor.step(k * T, {} if glitch else {"x": x - drift}, {"u": u})
        assert k < 25 or ("x" in report.suspects and inside(report.state["x"], x))
        x += T * u


@pytest.mark.parametrize(
    ("fault", "size"), [("output.gap", 3), ("output.gap", 0.2), ("command.accel_command", 0.5)]
)
def test_a_lasting_fault_of_the_papers_case_has_one_suspect_within_4_s(paper_case, fault, size):
    keys = {"observer.mode": "tight", "bounds.method": "split", "lookahead.horizon": 0}
    faults = {fault: f"{size}*(t >= 11)"}
    cycles = simulated_run(load_config(paper_case, keys), 16, disturbances=LEAD, faults=faults)
    assert {r.suspects for r, _ in cycles if r.time >= 15} == {(fault.partition(".")[2],)}


def test_a_start_outside_initial_names_it():
    report = monitor_of(DRIFTER | {"state.x.initial": [-0.1, 0.1]}).step(0.0, {"x": 4.0})
    assert "initial" in report.suspects and "state.x.initial" in report.reasons[0]
    assert inside(report.state["x"], 4.0)


def test_a_state_that_provably_leaves_its_range_is_a_fault():
    keys = {"states": ["x", "fuel"], "state.fuel.dynamics": "-1", "state.fuel.range": [0.0, 9.0]}
    monitor = monitor_of(DRIFTER | keys | {"state.fuel.initial": [0.95, 0.95]})
    reports = [monitor.step(k * T, {"x": 0.0}) for k in range(11)]
    assert [report.fault for report in reports] == [False] * 10 + [True]
    assert "fuel has left its `range`" in reports[-1].reasons[0]


@pytest.mark.parametrize("model", [True, False])
@pytest.mark.parametrize("value", [math.inf, -math.inf])
def test_an_infinite_command_is_a_fault(tmp_path, model, value):
    keys = {k: v for k, v in CART.items() if model or not k.startswith("state")}
    monitor = Monitor(under_policy(tmp_path, keys, -1.0)[0])
    reports = [monitor.step(k * T, {"x": 0.0}, {"u": value if k == 3 else 0.0}) for k in range(4)]
    assert [report.failed for report in reports] == [(), (), (), ("u",)]


@pytest.mark.parametrize("time_model", ["discrete", "continuous"])
@pytest.mark.parametrize("late", [0.06, 0.16])
def test_a_late_command_is_tested_late(tmp_path, time_model, late):
    keys = {"state.x.dynamics": "x + period*u"} if time_model == "discrete" else {}
    config, policy = under_policy(tmp_path, CART | keys | {"time_model": time_model}, -1.0)
    session, x, events = Session(config), 1.0, []
    for k in range(20):
        u = policy(x) + 3.0 * (k == 10)
        events += [(k * T, "x", k * T, x), (k * T + late, "u", k * T, u)]
        x += T * u
    reports = []
    for arrival, name, stamp, value in sorted(events):
        reports += session.push([Sample(name, nanoseconds(stamp), value)], nanoseconds(arrival))
    failures = [report for report in reports if "u" in report.failed]
    assert 1.0 < failures[0].time < 1.25 and "u" in failures[0].suspects
    assert not any(report.fault for report in reports[:11])


def test_catching_up_reports_an_unsafe_cycle():
    keys = {"period": T, "outputs": ["x"], "constraint.wall": "x <= 1"}
    session = Session(build_config(keys, ROOT))
    for k in range(15):
        session.aligner.add([Sample("x", nanoseconds(k * T), 2.0 * (k == 8))], nanoseconds(1.4))
    reports = session.poll(nanoseconds(1.4), hurry=True)
    assert [(report.time, report.causes) for report in reports] == [(0.8, ("unsafe",)), (1.4, ())]


def test_a_replay_from_mid_run_still_tests_the_commands(tmp_path):
    log, out = tmp_path / "log.csv", tmp_path / "out.csv"
    faults = ("output.heading=0.3*(20<t<22)", "command.angular=0.5*(40<t<42)")
    flags = (part for fault in faults for part in ("--fault", fault))
    assert nnmon("simulate", DIFF_DRIVE, "--duration", 43, *flags, "-o", log) == 0
    assert nnmon("replay", DIFF_DRIVE, log, "--start", 36, "-o", out) == 1
    failed = [row for row in read_rows(out) if row["fault"] == "1"]
    assert 40 < float(failed[0]["time"]) < 40.2 and "angular" in failed[-1]["suspects"].split()


def test_many_rivals_are_narrowed_down_within_a_window_and_valid_meanwhile():
    names = [f"x{k}" for k in range(30)]
    keys = BASE | {"period": 0.02, "states": names, "outputs": names, "isolation.window": 2.0}
    for name in names:
        keys |= {f"state.{name}.dynamics": f"-{name}", f"output.{name}.noise": [-0.01, 0.01]}
        keys[f"state.{name}.initial"] = [-0.01, 0.01]
    monitor = monitor_of(keys)
    for k in range(120):
        report = monitor.step(0.02 * k, dict.fromkeys(names, 0.0) | {"x29": float(k >= 20)})
        assert report.valid and all(inside(ends, 0.0) for ends in report.state.values())
        assert k != 20 or len(report.suspects) > 20  # the work is spread
    assert report.suspects == ("x29",) and report.state["x29"][1] < 0.01
