"""`observer.mode: tight` on the cruise control: widths, detection, isolation and recovery."""

import numpy as np
import pytest
from support import ACC, LEAD, nnmon, simulated_run

from nnmon_ros import load_config
from nnmon_ros.offline.check import detectable_faults
from nnmon_ros.offline.demo import FAULTS
from nnmon_ros.offline.replay import misses

QUICK = {"observer.mode": "tight", "bounds.method": "split", "lookahead.horizon": 0}
STATES = ["lead_position", "lead_speed", "lead_accel", "ego_position", "ego_speed", "ego_accel"]


@pytest.fixture(params=["ours", "public"])
def case(request):
    return ACC if request.param == "ours" else request.getfixturevalue("paper_case")


def run(path, duration, faults=None, lead=LEAD, **overrides):
    config = load_config(path, QUICK | overrides)
    return simulated_run(config, duration, disturbances=lead, faults=faults or {})


def first_fault(cycles):
    return next(report.time for report, _ in cycles if report.fault)


def widths(cycles):
    groups = [(r.state, r.next_state, r.next_output, r.command) for r, _ in cycles]
    return np.array([np.concatenate([g.upper - g.lower for g in group]) for group in groups])


def test_no_interval_is_wider_than_the_papers(paper_case):
    tight = run(paper_case, 30, **{"bounds.method": "milp"})
    paper = run(paper_case, 30, **{"bounds.method": "milp", "observer.mode": "paper"})
    assert all(report.status == "running" and not misses(report, x) for report, x in tight)
    assert (widths(tight) <= widths(paper) + 1e-9).all()
    assert np.median(widths(paper)[:, -1]) >= 70 * np.median(widths(tight)[:, -1])


@pytest.mark.parametrize(
    ("fault", "size", "shared_inputs", "within"),
    [
        ("command", 0.01, False, 0),
        ("command", 0.001, True, 0),
        ("actuator", 0.3, False, 0.3),
        ("actuator", 0.01, False, 1),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_small_faults_are_caught(case, fault, size, shared_inputs, within, sign):
    faults = {f"{fault}.accel_command": f"{sign * size}*(t >= 7)"}
    cycles = run(case, 8.1, faults, **{"controller.shared_inputs": shared_inputs})
    assert 7 <= first_fault(cycles) <= 7 + within


@pytest.mark.parametrize(
    ("target", "signal", "culprit", "alone"),
    [
        *(
            (fault, text, fault.split(".")[1], "speed" not in fault)
            for fault, text in FAULTS.items()
        ),
        ("actuator.accel_command", "0.3", "accel_command", False),
        ("output.speed", "(last - value)", "speed", False),
        ("output.position", "(last - value)", "position", True),
        (None, None, "lead_command", False),
    ],
)
def test_the_culprit_is_named_and_the_intervals_stay_valid(case, target, signal, culprit, alone):
    start, end = (12.3, 18.3) if target else (12.3, 14.3)
    spell = f"({start} <= t < {end})"
    lead = LEAD if target else {"lead_command": f"sin(0.3*t)*(1 - {spell}) - 6*{spell}"}
    cycles = run(case, end + 12, {target: f"{spell}*{signal}"} if target else {}, lead)
    first = first_fault(cycles)
    assert start <= first <= start + 0.3
    after = [(report, truth) for report, truth in cycles if report.time >= first]
    assert all(report.valid and not misses(report, truth) for report, truth in after)
    episode = [report for report, _ in after if report.status != "running"]
    assert episode[-1].time < end + 10 + 1.0
    for report in episode:
        assert culprit in report.suspects and report.alarm and report.stop
        assert report.safety["speed_limit"].safe_for == 0
    assert not alone or episode[-1].suspects == (culprit,)
    assert widths(cycles)[-1].max() < 2


def test_a_jump_in_the_gap_is_dead_reckoned():
    report, _ = run(ACC, 16, {"output.gap": "3*(t >= 15)"})[-1]
    assert (report.suspects, report.failed, report.status) == (("gap",), ("gap",), "degraded")
    assert np.diff(report.state["lead_position"]) < 0.05
    assert report.safety["speed_limit"].now == "safe"


def test_two_faults_at_once_are_lost_and_stay_suspect():
    cycles = run(ACC, 8, {"output.gap": "30*(t >= 5)", "output.position": "30*(t >= 5)"})
    assert [report.time for report, _ in cycles if report.status == "lost"] == [5.0]
    for report, truth in cycles[51:]:
        assert report.stop and set(report.suspects) == {"gap", "position"}
        assert not misses(report, truth) and report.safety["safe_distance"].now == "unknown"
    assert cycles[50][0].status == "lost" and cycles[50][0].safety["speed_limit"].now == "unknown"


def test_catching_up_is_spread_over_cycles_and_valid_meanwhile():
    cycles = run(ACC, 3.5, {"output.gap": "3*(t >= 2)"}, period=0.005)
    after = [cycle for cycle in cycles if cycle[0].time >= 2]
    assert all("gap" in report.suspects and not misses(report, x) for report, x in after)
    assert np.isinf(after[0][0].state.upper).all() and len(after[0][0].suspects) == 7
    assert after[-1][0].suspects == ("gap",) and np.isfinite(after[-1][0].state.upper).all()


@pytest.mark.parametrize("time_model", ["discrete", "continuous"])
@pytest.mark.parametrize("initial", [None, [-1e9, 1e9]])
def test_it_starts_from_nothing_with_no_gain(time_model, initial):
    overrides = {f"state.{name}.initial": initial for name in STATES} | {"observer.gain": None}
    if time_model == "continuous":
        rates = ["lead_speed", "lead_accel", "2*(lead_command - lead_accel)"]
        rates += ["ego_speed", "ego_accel", "2*(accel_command - ego_accel)"]
        overrides |= {f"state.{name}.dynamics": f for name, f in zip(STATES, rates, strict=True)}
    cycles = run(ACC, 2, time_model=time_model, **overrides)
    assert all(report.status == "running" and not misses(report, x) for report, x in cycles)
    assert widths(cycles)[8:].max() < 2.5


def test_a_fault_of_the_size_that_check_gives_is_caught_at_once():
    sizes = detectable_faults(load_config(ACC, QUICK))
    assert sizes["gap"] < 0.01 and sizes["accel_command"] < 0.01
    for name, size in sizes.items():
        kind = "command" if name == "accel_command" else "output"
        for sign in (1, -1):
            faults = {f"{kind}.{name}": f"{sign * size}*(t >= 7)"}
            report, _ = run(ACC, 7.1, faults, {"lead_command": "0"})[-1]
            assert name in report.failed


def test_check_says_what_the_readings_cannot_tell(capsys):
    assert nnmon("check", ACC) == 0
    assert "warning" not in capsys.readouterr().out
    blind = ["--set", "output.position.equals=ego_speed", "--set", "observer.gain="]
    wind = "state.ego_accel.dynamics=0.8*ego_accel + 0.2*accel_command + wind"
    blind += ["--set", wind, "--set", "disturbance.wind.range=[-0.01, 0.01]"]
    assert nnmon("check", ACC, *blind) == 0
    warnings = [line for line in capsys.readouterr().out.splitlines() if "warning" in line]
    assert [line.split("`")[1::2] for line in warnings] == [
        ["lead_position"],
        ["ego_position"],
        ["accel_command", "wind"],
    ]
