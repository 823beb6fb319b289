"""A fault is remembered until there is evidence that it has ended."""

import math

import pytest
from loops import BASE, CART, DRIFTER, T, inside, monitor_of, under_policy
from support import ROOT, simulated_run

from nnmon_ros import Monitor, load_config
from nnmon_ros.monitor import Session
from nnmon_ros.offline.replay import misses, replay, simulated_messages
from nnmon_ros.simulation.run import Scenario

TWINS = DRIFTER | {"outputs": ["x", "twin"], "output.twin.equals": "x"}
TWINS |= {"output.twin.noise": [-0.01, 0.01]}
PLANE = BASE | {"states": ["p", "q"], "outputs": ["p", "q"], "isolation.window": 1.0}
for _name in "pq":
    PLANE |= {f"state.{_name}.dynamics": f"w{_name}", f"disturbance.w{_name}.range": [-0.1, 0.1]}
    PLANE |= {f"output.{_name}.noise": [-0.01, 0.01]}
INTERRUPTIONS = {  # each cycle's number as a stamp
    "none": lambda k: k,
    "a short pause": lambda k: k + 8 * (k >= 30),
    "a long pause": lambda k: k + 500 * (k >= 30),
    "a step back": lambda k: k - 100 * (k >= 30),
}


def traffic(keys):
    return load_config(ROOT / "config" / "stop_and_go.yaml", {"lookahead.horizon": 0} | keys)


def last_stop(reports):
    return max(k for k, report in enumerate(reports) if report.stop)


@pytest.mark.parametrize("onset", [3, 15], ids=["in the first window", "later"])
@pytest.mark.parametrize("interruption", INTERRUPTIONS)
def test_a_large_offset_stays_suspect_until_a_reset(interruption, onset):
    monitor, stamp = monitor_of(DRIFTER), INTERRUPTIONS[interruption]
    for k in range(120):
        report = monitor.step(stamp(k) * T, {"x": 3.0 * (k >= onset)})
        assert report.stop == (k >= onset) and inside(report.state["x"], 0.0)
    assert report.suspects == ("x",) and "`~/reset`" in report.reasons[0]
    monitor.reset()
    assert not monitor.step(stamp(120) * T, {"x": 3.0}).stop


@pytest.mark.parametrize("interruption", INTERRUPTIONS)
def test_an_offset_that_is_seen_to_go_away_clears(interruption):
    monitor, stamp = monitor_of(DRIFTER), INTERRUPTIONS[interruption]
    reports = [monitor.step(stamp(k) * T, {"x": 3.0 * (15 <= k < 80)}) for k in range(100)]
    assert all(report.stop for report in reports[15:90]) and last_stop(reports) == 89
    assert reports[-1].state["x"] == pytest.approx((-0.01, 0.01))


def test_an_offset_that_goes_half_away_does_not():
    monitor = monitor_of(DRIFTER)
    reports = [monitor.step(k * T, {"x": 6.0 * (k >= 15) - 3.0 * (k >= 60)}) for k in range(100)]
    assert all(report.stop for report in reports[15:])


def test_agreement_with_another_sensor_clears_an_offset_that_fades():
    monitor = monitor_of(TWINS)
    offsets = [0.0] * 15 + [3.0 - 0.05 * k for k in range(60)] + [0.0] * 25
    reports = [monitor.step(k * T, {"x": x, "twin": 0.0}) for k, x in enumerate(offsets)]
    assert {report.suspects for report in reports[15:85]} == {("x",)} and last_stop(reports) == 84


def test_an_offset_that_creeps_in_is_not_absorbed_although_two_sensors_can_explain_it():
    config = traffic({"isolation.window": 2.0})
    cycles = simulated_run(config, 22, faults={"output.gap": "0.8*min(max(t - 2, 0), 8)"})
    assert {"gap", "relative_speed"} <= set(cycles[60][0].suspects)
    assert all(r.stop and "gap" in r.suspects and not misses(r, x) for r, x in cycles[40:])


@pytest.mark.parametrize("errors", [[-1.2, 0.4, -0.8], [0.9] * 99], ids=["glitches", "an offset"])
def test_a_small_fault_of_one_sensor_latches_no_other(errors):
    noise = {f"output.{n}.noise": [-0.12, 0.12] for n in ("gap", "lead_speed", "ego_speed")}
    keys = noise | {"isolation.recovery": 1.0, "lookahead.horizon": 0}
    monitor = Monitor(load_config(ROOT / "cases" / "car_following.yaml", keys))
    for k, error in enumerate([0.0, *errors, *[0.0] * 40][:40]):
        report = monitor.step(k * T, {"gap": 30 + error, "lead_speed": 12.0, "ego_speed": 12.0})
        assert report.fault or k != 1
    assert not report.stop


@pytest.mark.parametrize(("recovery", "cycles"), [(None, 10), (0.4, 4), (2.5, 25)])
def test_a_small_offset_is_absorbed_after_the_time_of_recovery(recovery, cycles):
    monitor = monitor_of(DRIFTER | ({"isolation.recovery": recovery} if recovery else {}))
    reports = [monitor.step(k * T, {"x": 0.13 * (k >= 15)}) for k in range(50)]
    assert [k for k, report in enumerate(reports) if report.stop] == [*range(15, 15 + cycles)]


def test_silence_is_no_agreement(tmp_path):
    config, policy = under_policy(tmp_path, CART | {"isolation.recovery": 1.0}, -1.0)
    monitor = Monitor(config)
    for k in range(6):
        report = monitor.step(k * T, {"x": 0.0}, {"u": policy(0.0) + (k == 5)})
    assert report.failed == ("u",) and "u" in monitor.step(3.0, {"x": 0.0}, {"u": 0.0}).suspects


def test_two_offsets_outlast_lost_and_clear_when_they_end():
    monitor = monitor_of(PLANE | {"alarm.trigger": 3})
    reports = [monitor.step(k * T, dict.fromkeys("pq", 5.0 * (15 <= k < 60))) for k in range(80)]
    assert reports[15].status == "lost" and reports[15].alarm  # whatever the trigger
    assert all(r.stop and set(r.suspects) == {"p", "q"} for r in reports[15:70])
    assert all(inside(report.state["p"], 0.0) for report in reports[16:])
    assert reports[-1].status == "running" and not reports[-1].stop


def test_a_restart_does_not_invent_a_headings_turns():
    keys = {"state.x.initial": [-0.1, 0.1], "output.x.wraps": True, "constraint.cable": "x <= 5"}
    monitor = monitor_of(DRIFTER | keys)
    for k in [*range(81), *range(190, 200)]:
        heading = 0.9 * min(k * T, 8.0)
        report = monitor.step(k * T, {"x": math.remainder(heading, math.tau)})
        assert inside(report.state["x"], heading)
    assert report.safety["cable"].now == "unknown"


def test_a_radar_offset_is_never_absorbed():
    cycles = simulated_run(traffic({}), 70, faults={"output.gap": "15*(t >= 2)"})
    assert all(r.stop and "gap" in r.suspects and not misses(r, x) for r, x in cycles[20:])


@pytest.mark.parametrize("trouble", [15.0, math.nan], ids=["suspect", "silent"])
def test_a_car_rides_through_a_bad_sensor_while_its_constraints_are_proved(trouble):
    keys = {"isolation.window": 1.0, "output.relative_speed.noise": [-0.5, 0.5]}
    config = traffic(keys | {"alarm.causes": ["unsafe", "unknown", "lost"]})
    scenario = Scenario(disturbances={"lead_accel": "-2*(t > 12)"}, states={"lead_speed": "speed"})
    messages = [
        (
            now,
            [
                s._replace(value=s.value + trouble) if k >= 20 and s.name == "gap" else s
                for s in row
            ],
        )
        for k, (now, row) in enumerate(simulated_messages(config, scenario, 30))
    ]
    cycles = list(replay(Session(config), messages))
    assert not any(misses(report, truth) for report, truth in cycles)
    assert [report.warning for report, _ in cycles[5:20]] == [False] * 15
    for report, _ in cycles[23:]:
        proved = all(verdict[:2] == ("safe", "safe") for verdict in report.safety.values())
        assert report.warning and report.stop != proved
    assert not any(report.stop for report, _ in cycles[5:120]) and cycles[-1][0].stop


def test_an_actuator_fault_that_comes_back_is_no_jump_of_the_sensor_that_it_left_suspect():
    keys = {"commands": ["u"], "command.u.limits": [-20.0, 20.0], "state.x.dynamics": "u + w"}
    monitor, x, reports = monitor_of(DRIFTER | keys), 0.0, []
    for k in range(70):
        reports.append(monitor.step(k * T, {"x": x}, {"u": 0.0}))
        assert inside(reports[-1].state["x"], x)
        x += 15 * T * (15 <= k < 18 or k >= 50)
    assert reports[50].suspects == ("x",)
    assert all({"x", "u"} <= set(report.suspects) for report in reports[51:])
