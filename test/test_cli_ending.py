"""What the command does to other files, and its status when its output or its run is cut off."""

import os
import shutil
import signal
import subprocess
import sys
import time

import onnx
import pytest
from support import ACC, nnmon

from nnmon_ros.cli import init

COMMAND = [sys.executable, "-m", "nnmon_ros.cli"]


@pytest.fixture
def files(tmp_path):
    config, log = tmp_path / "c.yaml", tmp_path / "log.csv"
    config.write_text("/**: {ros__parameters: {period: 0.1, outputs: [gap]}}")
    log.write_text("time,gap\n0,1\n0.1,2\n")
    return config, log


@pytest.mark.parametrize("target", ["acc.onnx", "acc.weights", "link", "hard"])
@pytest.mark.parametrize("command", ["simulate", "design", "replay", "calibrate"])
def test_no_output_replaces_the_controller(tmp_path, files, capsys, command, target):
    config, model = shutil.copy(ACC, tmp_path), tmp_path / "acc.onnx"
    apart = {"save_as_external_data": True, "location": "acc.weights", "size_threshold": 0}
    onnx.save(onnx.load(ACC.with_suffix(".onnx")), model, **apart)
    (tmp_path / "link").symlink_to(model)
    os.link(model, tmp_path / "hard")
    before = (tmp_path / target).read_bytes()
    logs = files[1:] if command in ("replay", "calibrate") else ()
    assert nnmon(command, config, *logs, "-o", tmp_path / target) == 2
    assert "is also an input" in capsys.readouterr().err
    assert (tmp_path / target).read_bytes() == before


def test_an_open_file_is_written_on(tmp_path, files, capfd):
    with open(tmp_path / "all.csv", "a") as file:
        print("earlier", file=file, flush=True)
        assert nnmon("replay", *files, "-o", f"/dev/fd/{file.fileno()}") == 0
    lines = (tmp_path / "all.csv").read_text().splitlines()
    assert [line.split(",")[0] for line in lines] == ["earlier", "time", "0.0", "0.1"]
    capfd.readouterr()
    print("earlier", flush=True)
    assert nnmon("replay", *files, "-o", "/dev/stdout") == 0
    out, err = capfd.readouterr()
    assert [line.split(",")[0] for line in out.splitlines()] == ["earlier", "time", "0.0", "0.1"]
    assert "2 cycles" in err
    with open(files[1], "a") as log:
        assert nnmon("replay", *files, "-o", f"/dev/fd/{log.fileno()}") == 2


def test_a_full_device_is_status_2_and_a_closed_pipe_141(files, capsys):
    assert nnmon("replay", *files, "-o", "/dev/full") == 2
    assert "No space left" in capsys.readouterr().err
    reader, writer = os.pipe()
    os.close(reader)
    assert nnmon("replay", *files, "-o", f"/dev/fd/{writer}") == 141
    with open("/dev/full", "w") as full:
        for out, status, said in [(writer, 141, ""), (full, 2, "No space left on device\n")]:
            done = subprocess.run([*COMMAND, "init"], stdout=out, stderr=subprocess.PIPE, text=True)
            assert (done.returncode, done.stderr.rpartition(": ")[2]) == (status, said)
    os.close(writer)


def test_an_error_of_our_own_is_not_status_1(monkeypatch, capsys):
    monkeypatch.setattr(init, "run", lambda _: 1 / 0)
    assert nnmon("init") == 70
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_ctrl_c_leaves_nothing_behind(tmp_path):
    command = [*COMMAND, "simulate", ACC, "--duration", "50000", "-o", tmp_path / "log.mcap"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not list(tmp_path.glob(".nnmon*/bag")) and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == (b"", 130)
    assert not list(tmp_path.iterdir())
