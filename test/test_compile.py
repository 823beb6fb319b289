"""`nnmon compile` reaches every kernel, and says what keeps it from storing them."""

import os
import pty
import signal
import subprocess
import sys

from installing import run
from support import ACC, ROOT, nnmon

from nnmon_ros.sets import cache


def test_every_kernel_is_reached():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    unreached = run(
        [sys.executable, "-W", "ignore", "-m", "unreached_kernels"], ROOT / "test", environment
    )
    assert not unreached.split(), "reach them with a row of VARIANTS, in offline/warm.py"


def test_own_configurations_are_compiled(capsys):
    assert nnmon("compile", ACC, ACC.with_stem("pendulum")) == 0
    assert capsys.readouterr().out == f"the kernels are in {cache.folder()}\n"


def test_a_bad_configuration_is_named(tmp_path, capsys):
    assert nnmon("compile", ACC, tmp_path / "gone.yaml") == 2
    assert "gone.yaml: cannot read the file" in capsys.readouterr().err
    assert nnmon("compile", "--jobs", 0) == 2


def test_a_cache_that_cannot_be_written_is_an_error(tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file")}
    command = [sys.executable, "-m", "nnmon_ros.cli", "compile", "--jobs", "1"]
    (line,) = run(command, ROOT, environment, status=2).splitlines()
    assert "cannot write the kernel cache: Not a directory" in line


def test_a_terminal_gets_a_bar_and_ctrl_c_leaves_nothing_running(tmp_path):
    screen, terminal = pty.openpty()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "nnmon_ros.cli", "compile"]
    options = {"stdout": subprocess.PIPE, "stderr": terminal, "start_new_session": True}
    with subprocess.Popen(command, cwd=ROOT, env=environment, **options) as process:
        os.close(terminal)
        shown = b""
        while b"%" not in shown:
            shown += os.read(screen, 1000)
        os.killpg(process.pid, signal.SIGINT)
        assert process.stdout.read() == b""  # ends once no process has the pipe
        shown += os.read(screen, 10_000)
    os.close(screen)
    assert process.returncode == 130 and b"compiling [...." in shown and b"Traceback" not in shown
