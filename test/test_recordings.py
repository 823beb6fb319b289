"""The commands of docs/fit.md and docs/replay.md as written, on recordings of real vehicles."""

import csv
import re
import shlex

import numpy as np
import pytest
from support import ROOT, nnmon, read_rows

from nnmon_ros import load_config
from public_data import case, public

PAGE = (ROOT / "docs" / "replay.md").read_text(encoding="utf-8")
I24 = "driving/vanderbilt_i24/2021-03-18-12-42-14_masterArray_0_4059.csv"
WINDOW = 100  # cycles of isolation.window


def follow(heading, page=PAGE):
    """Save a section's files in the current folder, run its commands, and return the statuses."""
    section = page.partition(f"## {heading}")[2].partition("\n## ")[0]
    for text, name in re.findall(r"(?s)```yaml\n(# (\S+).*?)```", section):
        with open(name, "w", encoding="utf-8") as file:
            file.write(text)
    script = "".join(re.findall(r"(?s)```sh\n(.*?)```", section)).replace("\\\n", "")
    return [nnmon(*shlex.split(line)[1:]) for line in script.splitlines()]


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def fault_times(path):
    return [float(row["time"]) for row in read_rows(path) if row["fault"] == "1"]


def pair(k, **others):
    maps = {"lead_speed": f"Speed{k}", "ego_speed": f"Speed{k + 1}", "gap": f"IVS{k}"} | others
    return [part for name, text in maps.items() for part in ("--map", f"{name}={text}")]


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    out, log = (
        tmp_path_factory.mktemp("cars") / "out.yaml",
        "driving/openacc/dynamic_part16.csv",
    )
    assert nnmon("calibrate", case("car_following"), public(log), "-o", out, *pair(1)) == 0
    return out


def test_the_walk_through_on_the_race_track(here):
    (here / "putnam.csv").symlink_to(public("driving/indy/Putnam_park2023_run4_2.csv"))
    (here / "cases").symlink_to(ROOT / "cases")
    page = (ROOT / "docs" / "fit.md").read_text(encoding="utf-8")
    assert follow("Walk-through: a race car", page) == [0, 0, 1]
    assert not column(read_rows("rest.csv"), "alarm").any()
    assert 0 < fault_times("jump.csv")[0] - 1692117587.45 <= 0.5


def test_the_walk_through_on_the_test_track(here):
    for name in ("dynamic_part16.csv", "dynamic_part7.csv"):
        (here / name).symlink_to(public(f"driving/openacc/{name}"))
    assert follow("Walk-through: two cars") == [0, 0, 1, 1]
    assert fault_times("jump.csv")[0] == 830 and read_rows("jump.csv")[550]["suspects"] == "gap"
    assert 860 < fault_times("frozen.csv")[0] < 870


def test_noise_learned_on_one_run_holds_on_another_and_hides_no_fault(here, fitted):
    assert load_config(fitted).parameters["output.gap.noise"][1] <= 1.6 * 0.12
    replay = ("replay", fitted, public("driving/openacc/dynamic_part7.csv"), "-o", "out.csv")
    assert nnmon(*replay, *pair(1)) == 0
    for jump in ("+", "-"):
        nnmon(*replay, *pair(1, gap=f"IVS1 {jump} (Time >= 790)"), "--end", 791)
        assert fault_times("out.csv")[0] == 790
    nnmon(
        *replay, *pair(1, lead_speed="Speed1*(Time < 860) + 8.137615*(Time >= 860)"), "--end", 870
    )
    assert fault_times("out.csv")[0] > 860


def assert_recovers(rows):
    """A window after the last failed test, there are no suspects, and the monitor is not lost."""
    quiet = WINDOW + 1
    for row in rows:
        quiet = 0 if row["fault"] == "1" or row["status"] == "stale" else quiet + 1
        assert quiet <= WINDOW + 1 or (not row["suspects"] and row["status"] != "lost"), row["time"]


@pytest.mark.parametrize("name", ["dynamic_part16", "dynamic_part7", "handling_part45"])
def test_every_pair_of_cars_replays_and_its_glitches_are_alarms(here, fitted, name):
    log, glitches = public(f"driving/openacc/{name}.csv"), 0
    given = list(csv.DictReader(log.read_text().splitlines()[5:]))
    for k in (int(key[3:]) for key in given[0] if key.startswith("IVS")):
        assert nnmon("replay", fitted, log, "-o", "out.csv", *pair(k)) in (0, 1)
        rows = read_rows("out.csv")
        assert np.array_equal(column(rows, "time"), column(given, "Time"))
        closing = column(given, f"Speed{k}") - column(given, f"Speed{k + 1}")
        jumps = np.abs(np.diff(column(given, f"IVS{k}")) - 0.1 * closing[1:]) > 0.7
        assert column(rows, "alarm")[1:][jumps].all()
        assert_recovers(rows)
        glitches += jumps.sum()
    assert glitches


def test_the_walk_through_on_the_motorway(here):
    (here / "i24.csv").symlink_to(public(I24))
    assert follow("Walk-through: a radar") == [0, 1]
    assert load_config("radar_fitted.yaml").parameters["output.gap.noise"][1] < 1
    given, rows = read_rows("i24.csv"), read_rows("i24_result.csv")
    gap, alarm = column(given, "SpaceGap"), column(rows, "alarm")
    assert np.abs(np.diff(gap)).max() > 10
    assert np.diff(alarm)[np.diff(alarm) != 0].tolist() == [1]
    # Every failed test is where the log's gap falls along a straight line, against its own speed.
    faults = np.flatnonzero(column(rows, "fault"))
    line = slice(faults[0], faults[-1] + 1)
    assert np.allclose(np.diff(gap[line]), -0.089, atol=0.001)
    assert (column(given, "RelativeVelocity")[line] > 0.5).all()
    assert "gap" in rows[faults[-1]]["suspects"].split()
    assert rows[-1]["suspects"] == "gap"  # it was tens of metres off, and never seen to come back


def test_pairs_tracked_from_video_restart_with_their_time(here, fitted, capsys):
    log = public("driving/ngsim/NGSIM.csv")
    maps = pair(
        0,
        gap="leader_position - follower_position",
        lead_speed="leader_speed",
        ego_speed="follower_speed",
    )
    assert nnmon("replay", fitted, log, "-o", "out.csv", *maps, "--end", 15) == 1
    given, rows = (
        list(csv.DictReader(log.read_text("utf-8-sig").splitlines())),
        read_rows("out.csv"),
    )
    given = [row for row in given if float(row["Time"]) <= 15]
    assert np.array_equal(column(rows, "time"), column(given, "Time"))
    starts = np.flatnonzero(np.diff(column(given, "trajectory_number"))) + 1
    assert f"{len(starts)} restarts" in capsys.readouterr().out
    for k in starts:  # a restart is no fault, and clears no suspect
        assert rows[k]["fault"] == "0" and bool(rows[k]["suspects"]) == bool(
            rows[k - 1]["suspects"]
        )
    assert_recovers(rows)


ODOMETRY = """/**:
  ros__parameters:
    period: 0.025
    time_model: continuous
    states: [x, y, yaw, speed]
    state:
      x: {dynamics: "speed*cos(yaw) + slip_x"}
      y: {dynamics: "speed*sin(yaw) + slip_y"}
      yaw: {dynamics: "turn"}
      speed: {dynamics: "accel"}
    disturbance:
      slip_x: {range: [-0.1, 0.1]}
      slip_y: {range: [-0.1, 0.1]}
      turn: {range: [-1, 1]}
      accel: {range: [-3, 3]}
    outputs: [x, y, yaw, speed]
    output:
      x: &odom
        topic: /localization/kinematic_state
        field: pose.pose.position.x
        noise: [-0.01, 0.01]
      y: {<<: *odom, field: pose.pose.position.y}
      yaw: {<<: *odom, field: yaw(pose.pose.orientation), wraps: true}
      speed: {<<: *odom, field: twist.twist.linear.x}
"""


def test_an_autoware_run(here):
    (here / "odometry.yaml").write_text(ODOMETRY)
    replay = ("replay", "odometry.yaml", public("bags/nometa_autoware_ego"), "-o", "out.csv")
    assert nnmon(*replay) == 0
    rows = read_rows("out.csv")
    assert [row["status"] for row in rows] == ["running"] * 2130
    assert float(rows[-1]["state.x.lower"]) == pytest.approx(1091.8, abs=0.1)
    wrong = ("--set", "output.speed.field=3.6*twist.twist.linear.x", "--start", 10, "--end", 11)
    assert nnmon(*replay, *wrong) == 1


def test_the_commands_for_bags(here):
    (here / "config").symlink_to(ROOT / "config")
    assert follow("Bags") == [0, 0]
    assert len(read_rows("run.csv")) == 40
