"""The shipped examples and the public benchmarks, in closed loop against scipy."""

import numpy as np
import pytest
import systems
from support import nnmon, read_rows, simulated_run
from world import Timing, World, time_of

from benchmarks import promise
from nnmon_ros import load_config
from nnmon_ros.offline.replay import misses

SMOOTH = {"pendulum": 60, "cart_pole": 60, "tora": 12}  # cycles
QUICK = {"bounds.method": "linear", "lookahead.horizon": 0.0}
STOP_AND_GO = systems.EXAMPLES / "stop_and_go.yaml"


def first_fault(reports):
    return next(report for report in reports if report.fault)


@pytest.mark.parametrize("name", SMOOTH)
def test_closed_loops_keep_the_promise(name):
    world = World(getattr(systems, name)(), 1, SMOOTH[name])
    shipped = list(world.system.constraints)
    world.add_tripwires(6)
    reports = world.reports()
    world.check(reports)
    assert [report.status for report in reports] == ["running"] * SMOOTH[name]
    assert {reports[-1].safety[constraint][:2] for constraint in shipped} == {("safe", "safe")}


@pytest.mark.parametrize(
    ("name", "sensor"),
    [
        *(("pendulum", sensor) for sensor in ("angle", "rate")),
        *(("cart_pole", sensor) for sensor in ("p", "v", "angle", "rate")),
        *(("tora", sensor) for sensor in ("cart", "cart_rate", "angle", "angle_rate")),
    ],
)
def test_a_sudden_bias_is_caught_in_its_first_cycle(name, sensor):
    system = getattr(systems, name)(QUICK)
    start = 5.5 * system.config.period
    reports = World(system, 2, 8, bias=lambda time: {sensor: 0.3 * (time > start)}).reports()
    assert first_fault(reports) is reports[6]
    assert sensor in reports[6].failed and reports[6].alarm


def test_the_pendulum_runs_in_paper_mode_with_a_designed_gain(tmp_path):
    designed = tmp_path / "designed.yaml"
    assert nnmon("design", systems.EXAMPLES / "pendulum.yaml", "-o", designed) == 0
    system = systems.pendulum()
    system.config = load_config(designed, {"observer.mode": "paper"})
    world = World(system, 3, 60)
    reports = world.reports()
    world.check(reports)
    assert reports[-1].status == "running" and np.ptp(reports[-1].state["angle"]) < 0.01


def test_the_robot_is_followed_from_odometry_through_a_wrap():
    timing = Timing(interval=0.4, phase=0.3, jitter=0.1, transport=0.2, joins=2.5)
    world = World(systems.diff_drive(), 4, 50, timing)
    reports = world.reports()
    world.check(reports, turns=["heading"])
    assert world.at(0.2).heading < np.pi < world.at(2.0).heading
    for report in reports[3:-2]:
        assert report.status == "running"
        assert max(np.ptp(report.state[name]) for name in ("x", "y", "heading")) < 0.05
        assert report.safety["room_x"].next == "safe"


def test_a_stuck_wheel_is_caught_within_half_a_second():
    lost_speed = "(t > 2)*(linear + 0.2*angular)"  # of the right wheel, on a track of 0.4 m
    faults = {"actuator.linear": f"-{lost_speed}/2", "actuator.angular": f"-{lost_speed}/0.4"}
    run = simulated_run(systems.diff_drive(QUICK).config, 2.6, faults=faults)
    assert 2.0 < first_fault(report for report, _ in run).time <= 2.5


def test_stop_and_go_against_scipy():
    world = World(systems.stop_and_go(), 5, 300)
    reports = world.reports()
    world.check(reports)
    assert {report.status for report in reports[1:]} == {"running"}
    assert len(world.jumps) == 3 and world.at(11.0).lead_speed == 0
    empty_road = [r for r in reports if 16 <= time_of(r.stamp) < 19.9]
    assert {report.safety["headway"].now for report in empty_road} == {"safe"}


@pytest.mark.parametrize("example", sorted(systems.EXAMPLES.glob("*.yaml")), ids=lambda p: p.stem)
def test_an_example_drives_sensibly_by_default(tmp_path, example):
    """The end of a drive is replayed. Cars could drift, so they get ten minutes, if unshielded."""
    log, config = tmp_path / "log.csv", load_config(example)
    duration = 600 if config.period >= 0.1 and not config.shield else 150 * config.period
    assert nnmon("simulate", example, "-o", log, "--duration", duration) == 0
    quick = [f"--set={key}={value}" for key, value in QUICK.items()]
    end = ("--start", duration - 100 * config.period)
    assert nnmon("replay", example, log, "-o", tmp_path / "out.csv", *end, *quick) == 0
    for row in read_rows(log):
        assert all(float(row.get(f"true.{name}", 9)) > 5 for name in ("lead_speed", "gap"))


def test_ten_minutes_of_stop_and_go():
    """In each minute the lead halts and leaves, the road is empty, and two cars cut in."""
    second = "(30 + 30*wrap(2*pi*t/60 - pi + 0.001)/pi)"
    run = simulated_run(
        load_config(STOP_AND_GO, QUICK),
        600.0,
        corners=True,
        disturbances={"lead_accel": f"1.5 - 5.4*(5 < {second} < 30)"},
        references={"track_id": f"({second} < 42) + 2*({second} > 50) + ({second} > 55)"},
        states={"gap": "20 + 1.5*speed", "lead_speed": "0.9*speed"},
    )
    assert len(run) == 6000
    assert not any(report.fault or misses(report, truth) for report, truth in run)
    assert {report.status for report, _ in run} == {"running"}
    speeds = np.array([truth["speed"] for _, truth in run]).reshape(10, -1)
    assert (speeds.min(axis=1) == 0).sum() >= 5 and (speeds.max(axis=1) > 20).all()


@pytest.mark.parametrize("jump", [2.0, -2.0])
@pytest.mark.parametrize("gap", [25, 100])
def test_a_jump_in_the_gap_is_caught_in_its_first_cycle(gap, jump):
    scenario = {"states": {"gap": str(gap)}, "faults": {"output.gap": f"{jump}*(t >= 2)"}}
    run = simulated_run(load_config(STOP_AND_GO, QUICK), 2.3, **scenario)
    report = first_fault(report for report, _ in run)
    assert report.time == 2.0 and "gap" in report.failed


@pytest.mark.parametrize("mass", [1360.0, 1840.0])
def test_brakes_at_half_strength_are_caught_within_two_seconds(mass):
    system = systems.stop_and_go(QUICK)
    system.start, system.references = [56.0, 27.0, 27.0, 0.0], lambda t: {}
    system.disturbances = lambda t: {"lead_accel": -3.999 * (t > 3)}
    system.dynamics = lambda v: [
        v.lead_speed - v.speed,
        v.lead_accel,
        (1600 * max(v.drive, v.drive / 2) - 0.4 * v.speed**2) / mass - 0.199,  # uphill helps them
        (v.accel_command - v.drive) / 0.3,
    ]
    reports = World(system, 6, 75).reports()
    hard = next(report for report in reports if report.readings["accel_command"] <= -3)
    assert 3 < time_of(first_fault(reports).stamp) <= time_of(hard.stamp) + 2


@pytest.mark.parametrize("name", promise.PLANTS)
def test_a_sample_of_the_million_healthy_cycles(name):
    plant = promise.PLANTS[name]
    config = plant.load()
    for seed in (0, 1):
        assert +promise.episode(plant, config, seed) == {"cycles": plant.episode}
