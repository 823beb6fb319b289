"""The shield, against a closed loop that shares no code with it."""

import math

import numpy as np
import pytest
from guarded import Car, Corners, Pendulum, Robot, config_of, drive
from support import ROOT, write_network

from nnmon_ros import InputError, Monitor
from nnmon_ros.config import build_config

CART = {
    "period": 0.1,
    "time_model": "continuous",
    "states": ["x", "v"],
    "state.x.dynamics": "v",
    "state.v.dynamics": "u",
    "state.v.range": [0.0, 50.0],
    "state.v.saturates": True,
    "outputs": ["x", "v"],
    "output.x.noise": [-0.001, 0.001],
    "output.v.noise": [-0.001, 0.001],
    "commands": ["u"],
    "command.u.limits": [-2.0, 1.0],
    "command.u.backup": "-2",
    "reference.wall.value": 10.0,
    "constraint.wall": "x <= wall",
    "shield.until": "v <= 0",
    "shield.mode": "enforce",
}


def cart(**keys):
    given = CART | {key.replace("__", "."): value for key, value in keys.items()}
    return Monitor(build_config({k: v for k, v in given.items() if v is not None}, ROOT))


def actions(reports):
    return [report.shield for report in reports]


def roll(monitor, cycles, x, v, wanted=lambda k: 1.0, heard=lambda k: True, wall=lambda k: 10.0):
    reports = []
    for k in range(cycles):
        read = {"x": x, "v": v} if heard(k) else {}
        reports.append(monitor.step(k / 10, read, {"u": wanted(k)}, {"wall": wall(k)}))
        u = reports[-1].shielded["u"]
        time = min(0.1, v / -u) if u < 0 else 0.1
        x, v = x + v * time + u * time**2 / 2, max(v + u * time, 0.0)
    return reports, x


@pytest.mark.parametrize("policy", ["reckless", "random"])
@pytest.mark.parametrize(("kind", "seconds"), [(Car, 9), (Pendulum, 1.2), (Robot, 3)])
def test_no_constraint_is_ever_broken(kind, seconds, policy):
    episode = drive(config_of(kind), kind(Corners(5)), seconds, policy)
    assert not episode.broken and not any(report.fault for report in episode.reports)
    assert "unproved" not in actions(episode.reports[10:])
    if policy == "reckless":
        assert drive(None, kind(Corners(5)), 2 * seconds, shielded=False).broken
        assert {"pass", "adjust"} <= set(actions(episode.reports))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda t, read: read | {"gap": read["gap"] + 15 * (t >= 3)},
        lambda t, read: read if t < 3 else {},
    ],
    ids=["the radar jumps", "all sensors die"],
)
def test_the_car_survives_its_sensors(spoil):
    car = Car(Corners(3), [24.0, 25.0, 25.0, 0.0], lambda t: -3.999 * (t >= 3))
    episode = drive(config_of(Car), car, 12, spoil=spoil)
    assert not episode.broken and episode.states[-1][2] < 0.5
    assert all(report.stop for report in episode.reports[35:])


def test_it_is_not_timid():
    following = drive(config_of(Car), Car(Corners(1), [22.0, 25.0, 25.0, 0.0], lambda t: 0), 12)
    assert np.mean([x[0] for x in following.states[-40:]]) < 1.1 * 17.1 + 3
    parked = drive(config_of(Car), Car(Corners(1), [150.0, 0.0, 29.9, 0.0], lambda t: 0), 12)
    assert not parked.broken and parked.states[-1][0] < 5


def test_the_command_moves_only_as_far_as_needed():
    """After 0.1 s at u from 6 m/s, the brake needs 0.6 + 0.005·u + (6 + 0.1·u)²/4 metres."""
    report = cart().step(0.0, {"x": 0.4, "v": 6.0}, {"u": 1.0})
    assert report.shield == "adjust" and report.warning and not report.stop
    assert -0.25 < report.shielded["u"] <= 0.0
    assert cart().step(0.0, {"x": 0.0, "v": 6.0}, {"u": 0.37}).shielded == {"u": 0.37}


def test_it_hands_back_by_itself():
    reports, x = roll(cart(), 60, 5.0, 4.0, wall=lambda k: 10.0 if k < 45 else 30.0)
    assert "adjust" in actions(reports[:45]) and set(actions(reports[45:])) == {"pass"} and x > 10
    assert not reports[-1].warning and reports[-1].safety["wall"].safe_for == 2.0


def test_with_no_proof_it_brakes_and_raises_the_alarm():
    report = cart().step(0.0, {"x": 5.0, "v": 6.0}, {"u": 1.0})
    assert (report.shield, report.shielded, report.causes) == (
        "unproved",
        {"u": -2.0},
        ("unproved",),
    )
    assert report.stop and "wall is proved for only" in report.reasons[0]


def test_the_time_between_ticks_counts():
    """At 5 m/s the ticks jump over a ditch."""
    ditch = "x <= 0.7 or x >= 0.8"
    report = cart(constraint__wall=ditch).step(0.0, {"x": 0.0, "v": 5.0}, {"u": 0.0})
    assert report.shield == "unproved"


def test_a_range_is_not_taken_as_proof():
    report = cart(state__x__range=[-10.0, 10.0]).step(0.0, {"x": 5.0, "v": 6.0}, {"u": 1.0})
    assert report.shield == "unproved"


@pytest.mark.parametrize("lost", ["sensors", "policy"])
def test_silence_falls_back_on_the_backup(lost):
    gone = (
        {"heard": lambda k: k < 5}
        if lost == "sensors"
        else {"wanted": lambda k: 1.0 if k < 5 else None}
    )
    reports, x = roll(cart(), 40, 0.0, 3.0, **gone)
    assert (
        set(actions(reports[:7])) == {"pass"} and set(actions(reports[9:])) == {"backup"} and x < 10
    )


def test_an_infinite_command_is_replaced():
    report = cart().step(0.0, {"x": 0.0, "v": 1.0}, {"u": math.inf})
    assert (report.shield, report.shielded, report.fault) == ("backup", {"u": -2.0}, True)


def test_a_changed_reference_voids_the_kept_proof():
    reports, _ = roll(
        cart(), 12, 0.0, 4.0, heard=lambda k: k < 3, wall=lambda k: 10.0 if k < 10 else 4.0
    )
    assert actions(reports[9:]) == ["backup", "unproved", "unproved"]


def test_without_until_the_proof_covers_its_horizon():
    monitor = cart(shield__until=None, shield__horizon=1.0)
    report = monitor.step(0.0, {"x": 0.0, "v": 8.0}, {"u": 0.0})
    assert report.shield == "pass" and report.safety["wall"].safe_for == 1.0


def test_until_counts_only_once_the_backup_alone_acts():
    """It stands now, but the command that is on its way will start it."""
    monitor = cart(command__u__delay=[0.3, 0.3], command__u__limits=[-2.0, 20.0])
    for k in range(6):
        monitor.step(k / 10, {"x": 9.5, "v": 0.0}, {"u": -2.0})
    assert monitor.step(0.6, {"x": 9.5, "v": 0.0}, {"u": 20.0}).shielded["u"] < 14


def test_advice_does_not_drive_the_model():
    monitor, x = cart(shield__mode="advise"), 0.0
    reports = [monitor.step(k / 10, {"x": x + 0.4 * k, "v": 4.0}, {"u": 0.0}) for k in range(20)]
    assert not any(report.fault for report in reports)
    assert list(dict.fromkeys(actions(reports))) == ["pass", "adjust", "unproved"]


def test_a_feedback_backup_needs_its_sensors():
    monitor = cart(command__u__backup="-2 - v", command__u__on_timeout=-1.5)
    reports, _ = roll(monitor, 12, 0.0, 1.0, heard=lambda k: k < 5)
    assert (reports[-1].shield, reports[-1].shielded) == ("unproved", {"u": -1.5})


def test_jittering_cycles_are_covered():
    monitor, random, x, v, time = cart(), np.random.default_rng(0), 0.0, 2.0, 0.0
    for _ in range(70):
        report = monitor.step(time, {"x": x, "v": v}, {"u": 1.0})
        gap, u = random.uniform(0.08, 0.14), report.shielded["u"]
        moving = min(gap, v / -u) if u < 0 else gap
        x, v, time = x + v * moving + u * moving**2 / 2, max(v + u * moving, 0.0), time + gap
        assert x <= 10 and not report.fault
    assert x > 8


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"command__u__backup": None}, "needs a `command.N.backup`"),
        ({"command__u__backup": "-v"}, "command.u.on_timeout"),
        ({"command__u__backup": "-speed"}, "command.u.backup"),
        ({"constraint__wall": None}, "`constraint.N`"),
        ({"command__u__applied__topic": "muxed"}, "multiplexer"),
        ({"shield__until": "v"}, "shield.until"),
        ({"shield__horizon": 0.01}, "shield.horizon"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(InputError, match=words):
        cart(**keys)


@pytest.mark.parametrize(
    "lag",
    [
        {"controller.latency": [0.0, 0.001]},
        {"command.u.delay": [0.0, 0.001]},
        {"output.y.delay": [0.1, 0.101]},
    ],
)
def test_a_little_delay_costs_a_linear_loop_little_of_safe_for(tmp_path, lag):
    write_network(tmp_path / "n.onnx", [([[-4.0, -3.0]], [0.0])])
    keys = {"period": 0.05, "time_model": "continuous", "states": ["y", "s"], "outputs": ["y", "s"]}
    keys |= {
        "state.y.dynamics": "s",
        "state.s.dynamics": "u + w",
        "disturbance.w.range": [-0.1, 0.1],
    }
    keys |= {"output.y.noise": [-0.01, 0.01], "output.s.noise": [-0.01, 0.01], "commands": ["u"]}
    keys |= {
        "controller.model": "n.onnx",
        "controller.inputs": ["y", "s"],
        "command.u.limits": [-5.0, 5.0],
    }
    keys |= {"constraint.lane": "-0.15 <= y <= 0.15", "lookahead.horizon": 3.0}
    monitor = Monitor(build_config(keys | lag, tmp_path))
    reports = [monitor.step(k * 0.05, {"y": 0.0, "s": 0.0}, {"u": 0.0}) for k in range(20)]
    assert reports[-1].safety["lane"].safe_for == 3.0
