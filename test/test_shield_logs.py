"""The shield in `simulate`, and its commands in the logs that the other subcommands read."""

import csv

import pytest
from support import ROOT, nnmon, read_rows

from nnmon_ros import InputError, load_config

CAR, ROBOT = (ROOT / "config" / f"{name}_shield.yaml" for name in ("stop_and_go", "diff_drive"))
QUICK = ("--set=lookahead.horizon=0.0", "--set=bounds.method=linear")
ADVISE, NO_POLICY = "--set=shield.mode=advise", "--set=controller.active=set_speed < 0"
RECKLESS = (NO_POLICY, "--command=accel_command=2", "--disturbance=lead_accel=-3", "--duration=8")


def column(path, name):
    return [float(row[name]) for row in read_rows(path)]


def least_headway(log):
    pairs = zip(column(log, "true.gap"), column(log, "true.speed"), strict=True)
    return min(gap - 2 - 0.5 * speed for gap, speed in pairs)


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """Full throttle towards a car that stops, with the shield and without."""
    folder = tmp_path_factory.mktemp("logs")
    for name, options in (("held", ()), ("free", (ADVISE, "--duration=6.2"))):
        assert (
            nnmon("simulate", CAR, "-o", folder / f"{name}.csv", *QUICK, *RECKLESS, *options) == 0
        )
    return folder / "held.csv", folder / "free.csv"


def test_a_simulation_goes_through_the_shield_and_replays_alike(logs, tmp_path, capsys):
    (held, free), out = logs, tmp_path / "out.csv"
    assert least_headway(free) < 0 < least_headway(held)
    assert set(column(held, "accel_command")) == {2.0}
    assert nnmon("replay", CAR, held, "-o", out, *QUICK, NO_POLICY) == 0
    assert column(out, "shielded.accel_command") == column(held, "shielded.accel_command")
    assert "advise" not in capsys.readouterr().err


def test_a_replay_is_driven_by_the_logged_commands_not_by_its_own(logs, tmp_path):
    out, timid = tmp_path / "out.csv", "--set=constraint.speed_limit=speed <= 17"
    nnmon("replay", CAR, logs[0], "-o", out, *QUICK, NO_POLICY, timid)
    assert column(out, "shielded.accel_command") != column(logs[0], "shielded.accel_command")
    assert not any(column(out, "fault"))
    rows = read_rows(logs[0])
    with open(tmp_path / "wrong.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(row | {"shielded.accel_command": "2"} for row in rows)
    assert nnmon("replay", CAR, tmp_path / "wrong.csv", "-o", out, *QUICK, NO_POLICY) == 1
    assert any(column(out, "fault"))


def test_a_log_without_its_commands_shows_where_the_shield_would_have_acted(logs, tmp_path, capsys):
    nnmon("replay", CAR, logs[1], "-o", out := tmp_path / "out.csv", *QUICK, NO_POLICY)
    assert "as with `shield.mode: advise`" in capsys.readouterr().err
    actions = [row["shield"] for row in read_rows(out)]
    assert actions[5] == "pass" and actions[-1] == "unproved" and not any(column(out, "fault"))


@pytest.mark.parametrize("example", [CAR, ROBOT], ids=["Signals", "Twist"])
@pytest.mark.parametrize("options", [(), (ADVISE,)], ids=["enforce", "advise"])
def test_a_bag_has_its_commands_if_it_drove(example, options, tmp_path, capsys):
    bag, out = tmp_path / "log.mcap", tmp_path / "out.csv"
    assert nnmon("simulate", example, "-o", bag, "--duration=1", *QUICK, *options) == 0
    assert nnmon("replay", example, bag, "-o", out, *QUICK) == 0
    assert ("`shield.mode: advise`" in capsys.readouterr().err) == bool(options)
    assert {row["status"] for row in read_rows(out)} == {"running"}


@pytest.mark.parametrize("command", ["calibrate", "fit"])
def test_ranges_are_learned_from_what_drove(command, logs, tmp_path, capsys):
    def learn(*given):
        options = ("-o", tmp_path / "out.yaml", "--fit=speed", "--end=5", *QUICK, NO_POLICY)
        return nnmon(command, CAR, *given, *options)

    for log in logs[command == "calibrate" :]:  # `fit` ends with the same trials
        assert learn(log) == 0
        config = load_config(tmp_path / "out.yaml")
        assert config.shield.enforce and config.outputs[0].noise[1] < 0.1
    assert learn(*logs) == 2 and "use logs of one kind" in capsys.readouterr().err


def test_check_runs_through_the_shield(capsys):
    assert nnmon("check", ROOT / "config" / "pendulum_shield.yaml") == 0
    assert "from 100 healthy simulated cycles" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"command.linear.shield_topic": "safe"}, "must share it"),
        ({f"command.{n}.shield_topic": "cmd_vel" for n in ("linear", "angular")}, "is an input"),
    ],
)
def test_topics_that_would_bypass_or_feed_the_shield_are_refused(keys, text):
    with pytest.raises(InputError, match=text):
        load_config(ROBOT, keys)
