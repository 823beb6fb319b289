"""The monitor and controller nodes against the real Gazebo, in lockstep."""

import importlib.util
import os
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from support import ROOT, nnmon, read_rows

from nnmon_ros.ros.demo.gazebo.script import DRIVES, JUMP, WEAK

SCRIPT, CONFIG = ROOT / "scripts" / "gazebo.sh", ROOT / "config" / "gazebo.yaml"
STATES = ("gap", "lead_speed", "speed", "drive")


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def driven(name, folder):
    pytest.importorskip("nnmon_ros.msg", reason="needs the built messages: run `make test`")
    check = subprocess.run([SCRIPT, "check"], capture_output=True, text=True)
    if check.returncode:
        pytest.skip(check.stderr.strip())
    subprocess.run([SCRIPT, "run", name, folder], check=True, timeout=1200)
    path = folder / f"gazebo_{name}.csv"
    log, result = read_rows(path), read_rows(folder / f"gazebo_{name}_result.csv")
    assert len(log) == len(result) == 10 * DRIVES[name].duration
    true, lower, upper = (
        np.array([column(rows, pattern.format(state)) for state in STATES]).T
        for rows, pattern in (
            (log, "true.{}"),
            (result, "state.{}.lower"),
            (result, "state.{}.upper"),
        )
    )
    return SimpleNamespace(
        path=path,
        log=log,
        result=result,
        time=column(log, "time"),
        fault=column(result, "fault") > 0,
        alarm=column(result, "alarm") > 0,
        inside=((lower <= true) & (true <= upper)).all(axis=1),
        width=upper - lower,
    )


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    return driven("healthy", tmp_path_factory.mktemp("gazebo"))


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    return driven("faults", tmp_path_factory.mktemp("gazebo"))


def test_a_healthy_drive_has_no_fault_and_the_truth_inside_narrow_intervals(healthy):
    assert DRIVES["healthy"].pedal != DRIVES["calibration"].pedal
    assert column(healthy.log, "true.speed").max() > 12
    assert column(healthy.log, "accel_command").min() < -0.5
    assert {row["status"] for row in healthy.result} == {"running"}
    assert not healthy.fault.any() and not healthy.alarm.any()
    assert healthy.inside.all()
    assert (healthy.width[20:].max(axis=0) < [0.21, 0.4, 0.15, 0.3]).all()


def test_the_shield_keeps_full_throttle_close_to_the_safe_distance_and_outside_it(tmp_path):
    run = driven("shield", tmp_path)
    margin = column(run.log, "true.gap") - 10 - 1.4 * column(run.log, "true.speed")
    assert set(column(run.log, "accel_command")) == {3.0} and run.inside.all()
    assert not run.alarm.any() and margin.min() > 0 and margin[50:].max() < 3
    assert nnmon("replay", run.path.with_suffix(".yaml"), run.path, "-o", tmp_path / "out.csv") == 0


def test_the_log_replays_to_the_nodes_numbers(healthy, tmp_path):
    assert nnmon("replay", CONFIG, healthy.path, "-o", tmp_path / "result.csv") == 0
    for live, replayed in zip(healthy.result, read_rows(tmp_path / "result.csv"), strict=True):
        assert live.items() <= replayed.items()


def test_the_physics_is_not_the_monitors_equation(healthy, tmp_path):
    replay = ["replay", CONFIG, healthy.path, "-o", tmp_path / "result.csv", "--end", "5"]
    assert nnmon(*replay, "--set", "disturbance.mismatch.range=[-0.001, 0.001]") == 1


def test_a_jump_of_the_gap_by_a_metre_is_caught_in_its_first_cycle(faulty):
    error = column(faulty.log, "gap") - column(faulty.log, "true.gap")
    first = np.flatnonzero(error > 0.5)[0]
    assert faulty.time[first] == JUMP[0] and error[first] == pytest.approx(1, abs=0.1)
    assert np.flatnonzero(faulty.fault)[0] == np.flatnonzero(faulty.alarm)[0] == first
    assert faulty.result[first]["suspects"] == "gap"
    assert faulty.inside[faulty.time < WEAK[0]].all()


def test_a_drive_at_half_strength_is_caught_within_two_seconds_of_hard_acceleration(faulty):
    weak = faulty.time >= WEAK[0]
    assert not faulty.alarm[(faulty.time > WEAK[0] - 3) & ~weak].any()
    assert column(faulty.log, "accel_command")[weak][0] > 1.2
    caught = np.flatnonzero(weak & faulty.fault)[0]
    assert faulty.time[caught] <= WEAK[0] + 2
    assert "accel_command" in faulty.result[caught]["suspects"].split()
    assert faulty.inside[faulty.alarm].all()
    # A speed sensor that has drifted for good gives the same data, so waiting cannot clear it.
    assert faulty.alarm[-1] and faulty.result[-1]["suspects"] == "speed"


def test_the_script_says_what_is_missing(tmp_path):
    tools = tmp_path / "bin"
    tools.mkdir()
    for tool in ("bash", "cat", "dirname", "python3", "sh", "true", "unshare"):
        (tools / tool).symlink_to(shutil.which(tool) or pytest.skip(f"needs {tool}"))
    bare = os.environ | {"PATH": str(tools), "XDG_CACHE_HOME": str(tmp_path)}
    said = {}
    for action in ("check", "install"):
        done = subprocess.run([SCRIPT, action], env=bare, capture_output=True, text=True)
        assert done.returncode == 2
        said[action] = done.stderr
    assert "`make gazebo` installs it" in said["check"]
    if "network namespace" in said["install"] or "iproute2" in said["install"]:
        pytest.skip(said["install"].strip())
    assert "needs `micromamba`" in said["install"]


def test_the_launch_file_offers_its_arguments():
    pytest.importorskip("launch_ros", reason="needs launch_ros, which the ROS wheels lack")
    path = ROOT / "launch" / "gazebo.launch.py"
    spec = importlib.util.spec_from_file_location("gazebo_launch", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    arguments = module.generate_launch_description().get_launch_arguments()
    assert {argument.name for argument in arguments} == {"gui", "drive", "plot", "signal"}
