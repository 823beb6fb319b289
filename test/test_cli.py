"""The command line, as a user runs it."""

import hashlib
import os
import re
import shutil
import sys

import numpy as np
import onnx
import pytest
from support import ACC, ROOT, nnmon, random_layers, read_rows, write_network

from nnmon_ros import load_config


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.csv"
    lead = "lead_command=sin(0.3*t)"
    assert nnmon("simulate", ACC, "-o", path, "--duration", 3, "--disturbance", lead) == 0
    return path


def test_a_healthy_log_replays_with_status_0(tmp_path, log):
    assert nnmon("replay", ACC, log, "-o", tmp_path / "result.csv") == 0
    rows = read_rows(tmp_path / "result.csv")
    assert len(rows) == 30
    for row, given in zip(rows, read_rows(log), strict=True):
        assert (row["time"], row["status"], row["fault"]) == (given["time"], "running", "0")
        ends = (float(row[f"state.lead_accel.{end}"]) for end in ("lower", "upper"))
        assert next(ends) <= float(given["true.lead_accel"]) <= next(ends)
        assert row["command.accel_command.expected"] == given["accel_command"]


def test_a_fault_gives_status_1(tmp_path):
    log, result = tmp_path / "log.csv", tmp_path / "result.csv"
    nnmon("simulate", ACC, "-o", log, "--duration", 3, "--fault", "output.gap=3*(t >= 2)")
    assert nnmon("replay", ACC, log, "-o", result) == 1
    rows = read_rows(result)
    assert [row["alarm"] for row in rows] == ["0"] * 20 + ["1"] * 10
    assert (rows[20]["fault.gap"], rows[20]["fault.speed"]) == ("1", "0")


def test_design_keeps_comments_and_order_and_works_from_another_folder(tmp_path):
    out = tmp_path / "designed.yaml"
    assert nnmon("design", ACC, "-o", out, "--set", "constant.lag=0.4") == 0
    before, after = (
        re.sub(r"(?s)gain: \[.*?\]", "gain", p.read_text()).splitlines() for p in (ACC, out)
    )
    changed = [
        old.split(":")[0].strip() for old, new in zip(before, after, strict=True) if old != new
    ]
    assert changed == ["lag", "model", "gamma"]
    gain = re.search(r"(?s)gain: \[\n(.*?)\n *\]", out.read_text())[1]
    assert [len(row.strip(" ,").split(",")) for row in gain.splitlines()] == [4] * 6
    assert load_config(out).controller.network.inputs == 5


def test_demo_draws_its_figures(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert nnmon("demo") == 0
    assert "healthy, paper, OP: 0 faults, 0 misses" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "nnmon_faults.png",
        "nnmon_intervals.png",
    ]


def refusal(capsys, out, *arguments):
    out.write_text("precious")
    capsys.readouterr()
    assert nnmon(*arguments, "-o", out) == 2
    assert out.read_text() == "precious"
    (message,) = capsys.readouterr().err.splitlines()
    return message


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        (
            "observer.gain=[1.0, 2.0]",
            "`observer.gain` has 2 numbers; 6 states and 4 outputs need 24",
        ),
        (f"observer.gain={[3.0] * 24}", "observer.gain: is unstable"),
        ("output.gap.noise=[0.1, -0.1]", "output.gap.noise: lower (0.1) is above upper (-0.1)"),
        ("output.gap.nosie=[0, 1]", "did you mean `output.gap.noise`?"),
        ("output.gab.noise=[0, 1]", "`gab` is not in `outputs`; did you mean `gap`?"),
        ("state.ego_speed.dynamics=ego_sped", "did you mean `ego_speed`?"),
        ("controller.inputs=[speed]", "has 1 entries; the network has 5 inputs"),
        ("controller.model=none.onnx", "none.onnx: cannot read the model"),
        ("controller.model=acc.yaml", "not an ONNX model"),
        ("controller.sha256=abc", "SHA-256"),
        ("constraint.c=gap", "is not an inequality"),
        ("constant.gap=1", "also the name of"),
        ("period=0", "period: is 0, and must be above 0"),
        ("format_version=2", "upgrade nnmon_ros"),
        ("bounds.method=mlip", "did you mean `milp`?"),
        ("matrix.A=[1.0]", "keep one of the two"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_configurations(tmp_path, log, capsys, setting, cause):
    message = refusal(capsys, tmp_path / "out", "replay", ACC, log, "--set", setting)
    assert cause in message and str(ACC) in message


def test_bad_files(tmp_path, log, capsys):
    out, broken = tmp_path / "out", tmp_path / "broken"
    assert "cannot read" in refusal(capsys, out, "replay", tmp_path / "none.yaml", log)
    assert "none.csv" in refusal(capsys, out, "replay", ACC, tmp_path / "none.csv")
    broken.write_text("/**:\n  ros__parameters:\n    a: [1,\n")
    assert "line 4: not valid YAML" in refusal(capsys, out, "replay", broken, log)
    shutil.copy(ROOT / "config" / "acc.onnx", broken)
    assert "broken" in refusal(capsys, out, "replay", broken, log)
    layers = random_layers(np.random.default_rng(0), [5, 3, 1])
    model = f"controller.model={write_network(tmp_path / 'n.onnx', layers, 'Tan')}"
    message = refusal(capsys, out, "replay", ACC, log, "--set", model)
    assert "act0" in message and "Tan" in message
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "broken",
        "log.csv",
        "n.onnx",
        "out",
    ]


def test_a_bad_row_late_in_the_log_leaves_no_output(tmp_path, log, capsys):
    lines = log.read_text().splitlines()
    lines[25] = lines[25].replace(",", ",x", 1)
    log.write_text("\n".join(lines))
    page = tmp_path / "report.html"
    assert "line 26" in refusal(capsys, tmp_path / "out", "replay", ACC, log, "--report", page)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "out"]


def test_empty_rows_are_cycles_of_silence(tmp_path, log, capsys):
    header, *lines = log.read_text().splitlines()
    empty = [line.partition(",")[0] + "," * line.count(",") for line in lines]
    log.write_text("\n".join([header, *lines[:20], *empty[20:], ""]))
    quick = ("--set", "bounds.method=split")
    assert nnmon("replay", ACC, log, "-o", tmp_path / "result.csv", *quick) == 0
    rows = read_rows(tmp_path / "result.csv")
    assert (len(rows), rows[-1]["status"], rows[-1]["alarm"]) == (30, "stale", "1")
    log.write_text("\n".join([header, *empty, ""]))
    assert "has no samples" in refusal(capsys, tmp_path / "out", "replay", ACC, log, *quick)


def test_progress_is_shown_only_on_a_terminal(tmp_path, log, capsys, monkeypatch):
    assert nnmon("replay", ACC, log, "-o", tmp_path / "result.csv") == 0
    assert capsys.readouterr().err == ""
    screen, terminal = os.openpty()
    with open(terminal, "w") as stream, open(screen, "rb", buffering=0) as shown:
        monkeypatch.setattr(sys, "stderr", stream)
        nnmon("replay", ACC, log, "-o", tmp_path / "result.csv")
        assert re.match(rb"\rreplaying \[#+\.*\] +\d+%", shown.read(1000))


def test_a_true_heading_counts_modulo_a_turn(tmp_path, capsys):
    config, log = ROOT / "config" / "diff_drive.yaml", tmp_path / "log.csv"
    assert nnmon("simulate", config, "-o", log, "--duration", 0.5, "--state", "heading=4") == 0
    replay = ("replay", config, log, "-o", tmp_path / "out.csv", "--set", "lookahead.horizon=0")
    assert nnmon(*replay) == 0 and "\n0 of 10 cycles miss" in capsys.readouterr().out
    nnmon(*replay, "--map", "true.heading=true.heading + pi")
    assert "10 of 10 cycles miss" in capsys.readouterr().out


def test_an_infeasible_design(tmp_path, capsys):
    unseen = "output.position.equals=ego_speed"
    assert "infeasible" in refusal(capsys, tmp_path / "out", "design", ACC, "--set", unseen)


def test_bounds_takes_one_number_for_all_inputs(capsys):
    printed = []
    for lower in ("-1", "-1,-1,-1,-1,-1"):
        model = ACC.with_suffix(".onnx")
        assert nnmon("bounds", model, f"--lower={lower}", "--upper=2", "--method=linear") == 0
        printed.append(capsys.readouterr().out.splitlines()[0])
    assert printed[0] == printed[1]
    assert nnmon("bounds", model, "--lower=0,0", "--upper=2") == 2


def test_weights_that_sha256_leaves_unpinned_are_warned_of(tmp_path, log, capsys):
    model, weights = tmp_path / "acc.onnx", tmp_path / "weights"
    onnx.save(
        onnx.load(ACC.with_suffix(".onnx")),
        model,
        save_as_external_data=True,
        location=weights.name,
        size_threshold=0,
    )
    first, second = (hashlib.sha256(file.read_bytes()).hexdigest() for file in (model, weights))
    replay = ["replay", ACC, log, "-o", tmp_path / "out.csv", "--set", f"controller.model={model}"]
    replay += ["--set", f"controller.sha256={first}"]
    assert nnmon(*replay) == 0 and "does not cover the weights" in capsys.readouterr().err
    assert nnmon(*replay, "--set", f"controller.weights_sha256={second}") == 0
    assert "weights" not in capsys.readouterr().err
    assert nnmon(*replay, "--set", f"controller.weights_sha256={first}") == 2
