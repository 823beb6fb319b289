"""Public robots' policies, in pipelines of their kind and on logs from MuJoCo."""

import pytest
import robots
from support import ROOT

from benchmarks.policy import POLICY, go1_config
from nnmon_ros import load_config
from nnmon_ros.io.logs import open_log
from nnmon_ros.monitor import Session
from nnmon_ros.offline.replay import replay
from public_data import case, public

FILES = sorted((ROOT / "cases" / "policies").glob("*.yaml"))
JOIN = 117


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_policy_that_is_joined_in_mid_run_is_tested(file):
    config = load_config(case(f"policies/{file.stem}"))
    onset = JOIN + config.controller.pipeline.depth + 50
    step, wire = getattr(robots.Loop(config), file.stem), robots.offset_at(onset)
    reports = robots.monitored(config, robots.messages(config, step, onset + 2, JOIN, wire=wire))
    assert not any(reports[cycle].fault for cycle in range(JOIN, onset))
    assert all(robots.is_armed(reports[cycle]) for cycle in range(onset - 10, onset))
    assert reports[onset].failed == (config.commands[-1].name,)
    assert len(file.read_text(encoding="utf-8").splitlines()) < 60


def first_alarm(config, log, start, end):
    """Replay these seconds of a log, whose fault starts at 4 s."""
    messages = open_log(public(f"legged/{log}.csv.gz"), config, {}).messages()
    stretch = (message for message in messages if start <= message[0] / 1e9 < end)
    reports = [report for report, _ in replay(Session(config), stretch)]
    assert robots.is_armed(reports[20])
    return next((report.time for report in reports if report.alarm or report.fault), None)


@pytest.fixture(scope="module")
def configs():
    files = {name: load_config(case(name)) for name in ("g1", "go1")}
    return files | {"manual": go1_config(public(POLICY))}


@pytest.mark.parametrize(
    ("file", "log"), [("g1", "g1_healthy"), ("go1", "go1_healthy_a"), ("manual", "go1_healthy_b")]
)
def test_a_healthy_robot_raises_nothing(configs, file, log):
    assert first_alarm(configs[file], log, 1.0, 5.0) is None


@pytest.mark.parametrize(
    ("file", "log", "seconds"),
    [
        ("g1", "g1_knees_swapped", 0.1),
        ("manual", "go1_legs_swapped_in_policy", 0.1),
        ("manual", "go1_stale_observation", 0.1),
        ("go1", "go1_attitude_step", 0.1),
        ("go1", "go1_dead_motor", 0.5),
        ("go1", "go1_encoder_step", 0.1),
        ("go1", "go1_frozen_imu", 0.1),
        ("go1", "go1_frozen_joints", 0.1),
        ("go1", "go1_legs_swapped_in_driver", 0.1),
    ],
)
def test_a_fault_is_caught_in_time(configs, file, log, seconds):
    assert 4.0 <= first_alarm(configs[file], log, 3.5, 4.0 + seconds) < 4.0 + seconds
