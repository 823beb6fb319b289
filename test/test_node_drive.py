"""A whole drive of the differential-drive example, from Odometry and an unstamped Twist."""

import math
import warnings
from types import SimpleNamespace

import pytest
from node_rig import peer_of
from node_robot import BEHIND_A_MULTIPLEXER, CONFIG, Robot

ATTEMPTS = 3


def drive(wall_time):
    """Return what the monitor said of the healthy part, and then of a stuck wheel."""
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
            sticks, cruising = robot.now, robot.truth(robot.now - 0.01)
            assert cruising[2] - robot.truth(joined)[2] > 2.5 * math.tau and cruising[3] > 0.3
            run = SimpleNamespace(
                misses=robot.misses(),
                faults=robot.faults(),
                share=robot.valid_share(joined + 0.5),
                was_stopped=peer.last("stop").data,
                punctual_until=robot.punctual_until,
            )
            robot.stuck = True
            robot.drive(0.5)
            run.caught_after = [time - sticks for time in robot.faults()[len(run.faults) :]]
            run.stopped = peer.last("stop").data
    return run


@pytest.mark.parametrize("wall_time", [False, True], ids=["simulated time", "wall time"])
def test_a_late_monitor_follows_turns_and_teleoperation_and_catches_a_stuck_wheel(wall_time):
    # A robot that broke its configured delays was not healthy. That excuses nothing that came
    # before, and earns only another drive: one drive must meet every demand.
    for _ in range(ATTEMPTS):
        run = drive(wall_time)
        lies = [time for time, _ in run.misses] + run.faults
        assert all(time >= run.punctual_until for time in lies), run
        if run.punctual_until == math.inf or not (lies or run.was_stopped or run.share < 0.95):
            break
        warnings.warn(f"this machine was late from {run.punctual_until:.2f} s on", stacklevel=1)
    assert (run.misses, run.faults) == ([], [])
    assert run.share >= 0.95 and not run.was_stopped
    assert run.caught_after and run.caught_after[0] <= 0.5 and run.stopped
