"""A whole drive of the differential-drive example, from Odometry and an unstamped Twist."""

import math

import pytest
from node_rig import peer_of
from node_robot import BEHIND_A_MULTIPLEXER, CONFIG, Robot


@pytest.mark.parametrize("wall_time", [False, True], ids=["simulated time", "wall time"])
def test_a_late_monitor_follows_turns_and_teleoperation_and_catches_a_stuck_wheel(wall_time):
    with peer_of() as peer:
        robot = Robot(peer, wall_time, multiplexer=True)
        robot.drive(1.0)
        # A stuck wheel is two culprits, so the monitor restarts; `release` holds the alarm.
        values = {**BEHIND_A_MULTIPLEXER, "use_sim_time": not wall_time, "alarm.release": 12}
        with peer.running(CONFIG, values):
            robot.drive_until_heard()
            joined = robot.now
            robot.drive(3.0)
            robot.teleoperate((0.2, 2.0))
            robot.drive(7.0)
            robot.teleoperate(None)
            robot.drive(5.0)
            misses, faults, share = robot.misses(), robot.faults(), robot.valid_share(joined + 0.5)
            sticks, cruising = robot.now, robot.truth(robot.now - 0.01)
            overslept = robot.overslept
            robot.stuck, was_stopped = True, peer.last("stop").data
            robot.drive(0.5)
            caught, stopped = robot.faults()[len(faults) :], peer.last("stop").data
    if overslept > 0 and (misses or faults or was_stopped or share < 0.95):
        pytest.skip(f"this machine was {overslept:.3f} s late for the configured delays")
    assert cruising[2] - robot.truth(joined)[2] > 2.5 * math.tau
    assert (misses, faults) == ([], [])
    assert share >= 0.95
    assert cruising[3] > 0.3 and not was_stopped
    assert caught and caught[0] - sticks <= 0.5 and stopped
