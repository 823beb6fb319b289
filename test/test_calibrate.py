"""Calibration, on logs whose smallest noise is known in closed form."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import ACC, nnmon, read_rows

from nnmon_ros import load_config
from nnmon_ros.config import build_config
from nnmon_ros.offline.fit.calibrate import ranges_to_fit, scaled

# Between two readings the level moves by at most 0.01, so a step of d needs noise of (d - 0.01)/2.
TANK = """/**:
  ros__parameters:
    period: 0.1
    states: [level]
    state:
      level: {dynamics: "level + flow", initial: [4, 6.0]}
    disturbance:
      flow: {range: [-0.01, 0.01]}
    reference:
      offset: {topic: offset}
    outputs: [level]
    output:
      level: {equals: "level + offset", noise: [-0.001, 0.001]}  # a guess
"""


@pytest.fixture
def calibrate(tmp_path, capsys):
    config, out = tmp_path / "tank.yaml", tmp_path / "out.yaml"
    config.write_text(TANK)

    def run(*logs, options=(), status=0):
        paths = [tmp_path / f"log{k}.csv" for k in range(len(logs))]
        for path, levels in zip(paths, logs, strict=True):
            rows = (f"{k / 10},{level + 1},{'' if k else 1}\n" for k, level in enumerate(levels))
            path.write_text("time,level,offset\n" + "".join(rows))
        assert nnmon("calibrate", config, *paths, "-o", out, *options) == status
        printed = capsys.readouterr()
        run.text, run.out, run.logs = printed.out + printed.err, out, paths
        return load_config(out).parameters if out.exists() else None

    return run


def zigzag(step, spikes=()):
    levels = 5 + step * (np.arange(200) % 2)
    for cycle, size in spikes:
        levels[cycle] = 5 + size
    return levels


def noise(parameters):
    low, high = parameters["output.level.noise"]
    assert low == -high
    return high


@pytest.mark.parametrize("guess", [1e-3, 10.0])
def test_the_smallest_noise_is_found_from_any_guess(calibrate, guess):
    options = ("--set", f"output.level.noise=[{-guess}, {guess}]")
    assert 0.16 <= noise(calibrate(zigzag(0.11), zigzag(0.21), options=options)) <= 0.163
    assert re.search(r"set by:\n  \S*log1.csv at 0\.[12] s: level = 6", calibrate.text)
    assert "no lone glitch" in calibrate.text and "assumptions, not proofs" in calibrate.text
    detectable = float(re.search(r"detected above.*\n  level: (.*)", calibrate.text)[1])
    assert 0.32 < detectable < 0.7  # the noise's width, plus at most that and the flow's
    assert "# a guess" in calibrate.out.read_text()
    assert "[4.0, 6.0]" in calibrate.out.read_text()


def test_without_a_margin_the_log_just_fits(calibrate, tmp_path):
    assert 0.1 <= noise(calibrate(zigzag(0.21), options=("--margin", 1))) <= 0.102
    replay = ("replay", calibrate.out, *calibrate.logs, "-o", tmp_path / "result.csv")
    assert nnmon(*replay) == 0
    assert nnmon(*replay, "--set", "output.level.noise=[-0.099, 0.099]") == 1


def test_glitches_are_named_and_can_be_ignored(calibrate):
    log = zigzag(0.21, [(51, 3.01), (151, 1.51)])
    assert noise(calibrate(log)) == pytest.approx(1.6 * 1.5, rel=0.02)
    assert re.search(r"set by:\n.* at 5\.1 s: level = 9\.01", calibrate.text)
    assert noise(calibrate(log, options=("--ignore-worst", 1))) == pytest.approx(1.2, rel=0.02)
    assert re.search(r"Ignored:\n.* 5\.1 s.*\n.*set by:\n.* 15\.1 s", calibrate.text)
    assert "add --ignore-worst 2" in calibrate.text
    assert noise(calibrate(log, options=("--ignore-worst", 2))) == pytest.approx(0.16, rel=0.02)


def test_stretches_start_afresh(calibrate):
    log = zigzag(0.21) + 10 * (np.arange(200) >= 100)  # far outside `initial`
    options = ("--start", 0, "--end", 9.9, "--start", 10, "--end", 20)
    assert noise(calibrate(log, options=options)) == pytest.approx(0.16, rel=0.02)


def test_a_disturbance_can_be_fitted_instead(calibrate):
    parameters = calibrate(zigzag(0.202), options=("--fit", "flow"))
    assert parameters["disturbance.flow.range"] == pytest.approx([-0.32, 0.32], rel=0.02)
    assert noise(parameters) == 0.001


def test_logs_that_set_no_bound_change_nothing(calibrate):
    assert noise(calibrate(zigzag(0.005))) == 0.001
    assert "set no bound" in calibrate.text


@pytest.mark.parametrize(
    ("levels", "options", "cause"),
    [
        (zigzag(0) + 5, ("--fit", "flow"), "no factor up to .* fits .*log0.csv at 0 s"),
        (zigzag(0), ("--fit", "levl"), "did you mean `level`"),
        (zigzag(0), ("--set", "output.level.noise=[0, 0]"), "give each a first guess"),
        (zigzag(0), ("--margin", 0.5), "give 1 or more"),
        (zigzag(0), ("--start", 1, "--start", 2), "each --start its --end"),
        (zigzag(0)[:1], (), "too few cycles"),
    ],
)
def test_refusals(calibrate, levels, options, cause):
    assert calibrate(levels, options=options, status=2) is None
    assert re.search(cause, calibrate.text)


def test_what_is_scaled():
    parameters = {
        "period": 0.1,
        "outputs": ["a", "b"],
        "output.a.size": 2,
        "output.a.noise": [-1, 2, 1, 3],
        "output.b.relative_noise": 0.02,
        "commands": ["u"],
        "command.u.noise": [-0.5, 0.5],
        "constant.mass": [1, 2],
    }
    assert scaled(ranges_to_fit(build_config(parameters, Path()), []), 2) == {
        "output.a.noise": [-2, 4, 0, 4],
        "output.b.relative_noise": [-0.04, 0.04],
        "command.u.noise": [-1, 1],
    }


def test_a_controlled_plant_from_a_bag(tmp_path):
    logs, out = [tmp_path / "a.mcap", tmp_path / "b.csv"], tmp_path / "out.yaml"
    names = ("position", "speed", "gap", "relative_speed")
    noisy = [part for name in names for part in ("--set", f"output.{name}.noise=[-0.05, 0.05]")]
    for seed, log in enumerate(logs):
        lead = ("--disturbance", "lead_command=sin(0.3*t)", "--seed", seed)
        assert nnmon("simulate", ACC, "-o", log, "--duration", 10, *lead, *noisy) == 0
    assert nnmon("calibrate", ACC, logs[0], "-o", out, "--set", "observer.mode=tight") == 0
    assert 0.05 < load_config(out).parameters["output.gap.noise"][1] <= 1.6 * 0.051
    quick = ("--set", "bounds.method=split", "--set", "lookahead.horizon=0")
    assert nnmon("replay", out, logs[1], "-o", tmp_path / "result.csv", *quick) == 0
    assert len(read_rows(tmp_path / "result.csv")) == 100
