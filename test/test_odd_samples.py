"""Samples that contradict each other, readings beyond range, and warnings that end."""

import math
from pathlib import Path

import pytest
from support import contains
from test_session import cart, feed, steady, ticks

from nnmon_ros import Monitor
from nnmon_ros.config import build_config
from nnmon_ros.monitor import Sample, Session
from nnmon_ros.monitor.inputs.sample import Unstamped, nanoseconds

INF = math.inf


def plain(**keys):
    return build_config({"period": 0.1, "outputs": ["x"], **keys}, Path())


def test_a_second_publisher_is_a_fault_and_the_estimate_trusts_neither():
    session = Session(cart(**{"isolation.recovery": 1.0, "constraint.wall": "x <= 0.25"}))
    events = []
    for t in ticks(1, 40):  # an idle publisher, whose zero comes first, ends at 2 s
        events += [(t, "x", t, 0.0)] * int(t < 2) + [(t, "x", t, t), (t, "u", t, 1.0)]
    reports = feed(session, events)
    assert [r.failed for r in reports] == [("x",)] * 19 + [()] * 20
    assert [r.suspects for r in reports] == [("x",)] * 28 + [()] * 11
    assert "x was both 0 and 0.3 at 0.300 s" in reports[2].reasons[0]
    assert all(contains(r.state["x"], r.time) and r.stop for r in reports[2:])
    assert not any(r.safety["wall"].now == "safe" for r in reports[2:])


def test_a_conflict_that_comes_after_its_cycle_takes_back_what_was_trusted():
    session = Session(cart())
    feed(session, [*steady(ticks(1, 5)), (0.41, "x", 0.4, 7.0)])
    (report,) = feed(session, steady([0.5]))
    assert report.failed == ("x",) and contains(report.state["x"], 7.1)
    session.reset()
    assert feed(session, steady(ticks(6, 8)))[-1].status == "running"
    assert not feed(session, [(0.71, "x", 0.7, 7.0)]) and session.finish()[0].failed == ("x",)


@pytest.mark.parametrize("name", ["u", "applied.u"])
def test_either_of_two_commands_may_act(name):
    session = Session(cart(**({"command.u.applied.topic": "base"} if "." in name else {})))
    events = []
    for t in ticks(1, 9):
        events += [(t, "x", t, -t), (t, name, t, 1.0), (t, name, t, -1.0)]
    reports = feed(session, events) + session.finish()
    assert {r.failed for r in reports[1:]} == {("u",)}
    assert all(contains(r.state["x"], -r.time) for r in reports)


@pytest.mark.parametrize(
    ("keys", "values", "fault"),
    [
        ({}, [1.0, 1.0], False),
        ({}, [1.0, 1.0001], True),
        ({}, [1.0, math.nan, INF], False),
        ({"noise": [-0.25, 0.25]}, [1.0, 1.5], False),
        ({"noise": [-0.25, 0.25]}, [1.0, 1.51], True),
        ({"noise": [-0.25, 0.25]}, [1.0, 1.4, 0.6], True),
        ({"relative_noise": [-0.1, 0.1]}, [90.0, 110.0], False),
        ({"relative_noise": [-0.1, 0.1]}, [90.0, 111.0], True),
        ({"noise": [-0.01, 0.01], "wraps": True}, [3.14, -3.14], False),
        ({"noise": [-0.01, 0.01], "wraps": True}, [3.1, -3.1], True),
    ],
)
def test_two_samples_may_differ_by_their_noise(keys, values, fault):
    for kind, stamp in [(Sample, 10**9), (Unstamped, 10**9), (Sample, 0)]:
        session = Session(plain(**{f"output.x.{key}": value for key, value in keys.items()}))
        (report,) = session.push([kind("x", stamp, value) for value in values], stamp)
        assert report.fault == (fault and kind is Sample and stamp > 0)


@pytest.mark.parametrize(("every", "fault"), [(10, False), (2, True)])
def test_declared_outliers_may_share_a_stamp(every, fault):
    twins = [(t, "x", t, 50.0) for t in ticks(1, 40)[::every]]
    events = sorted(steady(ticks(1, 40)) + twins, key=lambda event: event[0])
    reports = feed(Session(cart(**{"output.x.outliers": [1, 10]})), events)
    assert any(report.fault for report in reports) == fault


@pytest.mark.parametrize(("other", "fault"), [([0, 0, -0.6, -0.8], False), ([0, 0, 0, 1], True)])
def test_a_quaternion_may_come_with_either_sign(other, fault):
    session = Session(plain(**{"output.x.size": 4, "output.x.quaternion": True}))
    both = [
        Sample(f"x[{k}]", 5, float(v)) for q in ([0, 0, 0.6, 0.8], other) for k, v in enumerate(q)
    ]
    assert [report.fault for report in session.push(both, 5)] == [fault]


def test_a_new_run_may_use_the_stamps_again():
    again = [(3 + t, name, t, value) for t, name, _, value in steady(ticks(1, 30), start=5.0)]
    reports = feed(Session(cart()), steady(ticks(1, 30)) + again)
    assert len(reports) == 58 and not any(report.fault for report in reports)


SONAR = {
    "time_model": "continuous",
    "states": ["x"],
    "state.x.dynamics": "w",
    "disturbance.w.range": [-1.0, 1.0],
    "output.x.noise": [-0.02, 0.02],
    "constraint.clear": "x >= 0.3",
}


def readings(config, values, by_step):
    if by_step:
        monitor = Monitor(config)
        return [monitor.step(k / 10, {"x": value}) for k, value in enumerate(values)]
    return feed(Session(config), [(k / 10, "x", k / 10, v) for k, v in enumerate(values)])


@pytest.mark.parametrize("by_step", [False, True])
@pytest.mark.parametrize(
    ("keys", "status"), [({}, "degraded"), ({"output.x.valid_when": "x < 4"}, "running")]
)
def test_nothing_in_range_is_no_silence(keys, status, by_step):
    reports = readings(plain(**SONAR, **keys), [3.9] + [INF] * 10 + [3.9], by_step)
    assert [r.status for r in reports] == ["running", *[status] * 10, "running"]
    assert not any(r.stop for r in reports) and reports[10].readings["x"] == INF
    assert reports[10].state["x"] == pytest.approx((2.88, 4.92))


@pytest.mark.parametrize("by_step", [False, True])
@pytest.mark.parametrize("keys", [{}, {"output.x.valid_when": "0.2 < x < 4"}])
def test_too_close_is_never_safe(keys, by_step):
    first, *close, last = readings(plain(**SONAR, **keys), [3.0] + [-INF] * 6 + [3.0], by_step)
    assert first.safety["clear"].now == last.safety["clear"].now == "safe" and not last.stop
    for report in close:
        assert report.safety["clear"] == ("unknown", "unknown", -INF, 0)
        assert "unsafe: x reads -inf: too close" in report.reasons
        assert (report.causes, report.fault, report.stop) == (("unsafe",), False, True)


def test_without_a_model_a_constraint_is_judged_at_the_reading():
    config = plain(**{"constraint.clear": "x >= 0.3", "constraint.near": "x <= 9"})
    reports = readings(config, [INF, -INF, 1.0], False)
    assert [[v.now for v in r.safety.values()] for r in reports] == [
        ["safe", "unsafe"],
        ["unsafe", "unknown"],
        ["safe", "safe"],
    ]


def test_too_close_counts_between_ticks_and_holds_for_a_slow_sensor():
    fast = [(k / 50, "x", k / 50, -INF if k == 11 else 3.0) for k in range(26)]
    assert sum(r.stop for r in feed(Session(plain(**SONAR)), fast)) == 1
    slow = [(t, "x", t, -INF if t == 0.5 else t) for t in (0.0, 0.5, 1.0)]
    events = sorted(steady(ticks(0, 12), "u") + slow, key=lambda event: event[0])
    reports = feed(Session(cart(**{"output.x.timeout": 1.5})), events)
    assert [r.safety["wall"].now for r in reports[:11]] == ["safe"] * 5 + ["unknown"] * 5 + ["safe"]


def test_a_warning_ends_when_its_cause_has():
    session = Session(cart())
    feed(session, [*steady(ticks(30, 35)), (3.41, "x", 1.4, 1.4), *steady(ticks(35, 40))])
    assert not session.health(nanoseconds(4)).warnings  # one late sample blames no clock
    feed(session, [(t + 2, name, t, value) for t, name, _, value in steady(ticks(40, 50))])
    assert "2 s behind" in session.health(nanoseconds(7)).lasting_warnings[0]
    feed(session, steady(ticks(70, 85)))
    health = session.health(nanoseconds(8.5))
    assert health.warnings and not health.lasting_warnings
