"""The node on a robot's own topics, while the world misbehaves."""

from contextlib import ExitStack

import numpy as np
import pytest
from node_rig import peer_of
from node_robot import CONFIG, Robot, perfect

SIMULATED = {"use_sim_time": "true", "isolation.window": 2.0}


@pytest.fixture(scope="module")
def monitors():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(scope="module")
def watched(monitors):
    with peer_of() as peer:
        robot = Robot(peer)
        monitors.enter_context(peer.running(CONFIG, SIMULATED))
        robot.drive_until_heard()
        yield robot


@pytest.fixture
def robot(watched):
    """A healthy robot under a running monitor. Whatever a test does, the promise must hold."""
    watched.link, watched.spoiled = perfect, None
    watched.drive(1.0)
    watched.peer.forget()
    watched.drive(0.2)
    assert not stopped(watched)
    yield watched
    assert (watched.misses(), watched.faults()) == ([], [])


def stopped(robot):
    """Say whether `~/stop` is true, but not merely because this machine stalled the clock."""
    for _ in range(20):
        if "stands still" not in robot.peer.last("status").detail:
            break
        robot.drive(0.05)
    return robot.peer.last("stop").data


def count(robot, name):
    robot.peer.heard["diagnostics"].clear()
    robot.peer.until(lambda: len(robot.peer.heard["diagnostics"]) > 1)
    return int(robot.peer.diagnosis()[name])


def test_it_coasts_through_30_percent_loss(robot):
    start, robot.link = robot.now, lambda topic: [0.0] * (robot.random.random() >= 0.3)
    robot.drive(10.0)
    assert robot.valid_share(start) >= 0.95


def test_reordered_readings_do_no_harm(robot):
    start, delays = robot.now, [0.0, 0.0, 0.03, 0.05, 0.3]
    robot.link = lambda topic: [robot.random.choice(delays) if topic == "odom" else 0.0]
    robot.drive(4.0)
    assert robot.valid_share(start) >= 0.95
    assert count(robot, "stragglers") > 0


def test_duplicates_are_counted_and_dropped(robot):
    start, robot.link = robot.now, lambda topic: [0.0, 0.0]
    robot.drive(2.0)
    assert robot.valid_share(start) >= 0.95 and not stopped(robot)
    assert count(robot, "duplicates") >= 90


def test_nan_is_a_missing_value(robot):
    start = robot.now
    robot.spoiled = lambda reading: np.where(robot.random.random(5) < 0.2, np.nan, reading)
    robot.drive(3.0)
    assert robot.valid_share(start) >= 0.95
    robot.spoiled = lambda reading: reading * np.nan
    robot.drive(0.4)
    assert robot.peer.last("stop").data


@pytest.mark.parametrize("dead", [{"odom"}, {"cmd_vel"}, {"odom", "cmd_vel"}], ids=" ".join)
def test_a_dead_input_stops_the_robot_until_it_is_back(robot, dead):
    peer, robot.link = robot.peer, lambda topic: [] if topic in dead else [0.0]
    robot.drive(0.3)
    peer.until(lambda: peer.last("stop").data, 10)
    silent_from = len(peer.heard["stop"])
    robot.drive(1.0)
    assert len(peer.heard["stop"]) > silent_from
    assert all(stop.data for stop in peer.heard["stop"][silent_from:])
    assert "silent" in peer.last("faults").causes
    if len(dead) == 2:
        assert peer.status() == "stale" and not peer.last("state").valid
        assert set(peer.last("safety").now) == {peer.last("safety").UNKNOWN}
    robot.link = perfect
    robot.drive(1.0)
    assert not stopped(robot)


def test_a_paused_clock_does_not_look_like_safety(robot):
    peer = robot.peer
    peer.until(lambda: peer.status() == "stale", 10)
    paused_from = len(peer.heard["stop"]) + 1
    peer.until(lambda: len(peer.heard["stop"]) > paused_from + 5, 10)
    assert all(stop.data for stop in peer.heard["stop"][paused_from:])
    assert "stands still" in peer.last("status").detail
    robot.drive(0.3)
    assert not stopped(robot)


def caught_up(robot):
    """Say whether all cycles are in: the report of the paused clock has followed them."""
    status, *others = (robot.peer.last(topic) for topic in ("status", "state", "faults"))
    return "stands still" in status.detail and all(m.header == status.header for m in others)


def test_a_looping_clock_restarts_cleanly(robot):
    restarts = count(robot, "restarts")
    for _ in range(2):
        robot.peer.until(lambda: caught_up(robot), 10)
        assert (robot.misses(), robot.faults()) == ([], [])
        robot.peer.forget()
        robot.restart()
        robot.drive(2.0)
        assert robot.valid_share(0.5) >= 0.95 and not stopped(robot)
    assert count(robot, "restarts") == restarts + 2


def test_a_killed_monitor_falls_silent_and_a_new_one_takes_over(robot, monitors):
    peer = robot.peer
    peer.process.kill()
    monitors.close()
    peer.until_quiet()
    peer.forget()
    robot.in_step, robot.link = False, lambda topic: []
    robot.drive(0.5)
    assert not peer.heard["stop"]  # which the timeout of a twist_mux lock takes for true
    monitors.enter_context(peer.running(CONFIG, SIMULATED))
    peer.until(lambda: robot.drive(0.01) or peer.status() == "waiting")
    peer.until(lambda: robot.drive(0.01) or peer.heard["stop"])  # each topic connects on its own
    assert all(stop.data for stop in peer.heard["stop"])
    robot.link = perfect
    robot.drive_until_heard()
    start = robot.now
    robot.drive(2.0)
    assert robot.valid_share(start + 0.5) >= 0.95 and not stopped(robot)
