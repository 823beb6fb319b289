"""When the live monitor speaks, on a clock that the test sets."""

import time

import node_rig  # noqa: F401  (skips without ROS)
import pytest
from support import ACC

from nnmon_ros.config import load_config
from nnmon_ros.monitor import Sample
from nnmon_ros.monitor.cycle import Cycle
from nnmon_ros.ros.inlets import Received
from nnmon_ros.ros.journal import BURST, Journal
from nnmon_ros.ros.watch import Watch

SECOND = 10**9
READINGS = {"position": 10.0, "speed": 20.0, "gap": 40.0, "relative_speed": 0.0}


@pytest.fixture
def steady(monkeypatch):
    """The steady clock, as a list of one number."""
    seconds = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: seconds[0])
    return seconds


def reports(watch, received, now):
    return [report for _, report in watch.words(received, now)]


def test_the_first_message_after_a_long_wait_raises_no_alarm(steady):
    watch = Watch(load_config(ACC, {"alarm.latch": True}), 0)
    for step in range(1, 20):
        steady[0] = step * 0.11
        assert [r.status for r in reports(watch, [], round(steady[0] * SECOND))] == ["waiting"]
    steady[0] += 0.11
    now = round(steady[0] * SECOND)
    samples = [Sample(name, now, value) for name, value in READINGS.items()]
    assert reports(watch, [Received(now, "measurement", samples)], now) == []  # no command yet
    steady[0] += 0.06
    (report,) = reports(watch, [], round(steady[0] * SECOND))
    assert report.valid and not report.alarm


@pytest.mark.parametrize(("stall", "stop"), [(0.01, False), (2.0, True)])
def test_a_node_that_is_held_up_inside_a_cycle_does_not_say_go(steady, monkeypatch, stall, stop):
    watch, conclude = Watch(load_config(ACC), 0), Cycle.conclude

    def slowly(*arguments):
        steady[0] += stall
        return conclude(*arguments)

    monkeypatch.setattr(Cycle, "conclude", slowly)
    samples = [Sample(name, 1, value) for name, value in READINGS.items()]
    assert not list(watch.words([Received(1, "measurement", samples)], 1))[1:]
    steady[0] += 0.06
    ((said, report),) = watch.words([], round(0.06 * SECOND))
    assert said == stop and (report.detail == "the node was held up") == stop


class Lines(list):
    info = warning = error = list.append


def test_a_flickering_alarm_is_logged_in_a_burst_and_its_last_state_later(steady):
    watch, lines = Watch(load_config(ACC), 0), Lines()
    calm, alarmed, journal = watch.last, watch.session.stale_report(0, "why"), Journal(lines)
    for _ in range(100):
        journal.change(calm)
        journal.change(alarmed)
    journal.change(calm)
    assert len(lines) == BURST and "ALARM" in lines[-1]
    steady[0] += 3.0
    journal.flush()
    assert lines[BURST:] == [f"alarm cleared; waiting: {calm.detail} (after 188 more changes)"]
