"""pip installs into clean environments. They need the network: run `make test-install`."""

import os
import sys
import zipfile

import pytest
from installing import copy_of_sources, run
from support import ROOT, read_rows

from nnmon_ros import __version__

_OF_ROS = ("AMENT", "CMAKE", "COLCON", "LD_LIBRARY_PATH", "PYTHONPATH", "ROS_", "_ROS", "VIRTUAL")
CLEAN = {name: value for name, value in os.environ.items() if not name.startswith(_OF_ROS)}


def wheel(source):
    """With no option, `build` makes the sdist, and the wheel from that."""
    run([sys.executable, "-m", "build"], source, CLEAN)
    (built,) = (source / "dist").glob("*.whl")
    with zipfile.ZipFile(built) as archive:
        packed = set(archive.namelist())
    code = [path for path in (ROOT / "nnmon_ros").rglob("*.*") if path.suffix != ".pyc"]
    assert packed >= {str(path.relative_to(ROOT)) for path in code}
    assert packed >= {f"nnmon_ros/share/config/{path.name}" for path in ROOT.glob("config/*")}
    return built


def repository(source):
    who = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=no"]
    for step in (["init"], ["add", "."], [*who, "commit", "-m", "Test"]):
        run(["git", *step], source, CLEAN)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("make", [wheel, repository])
def test_an_installation_without_ros_runs_the_examples(make, tmp_path):
    tools, work = tmp_path / "venv" / "bin", tmp_path / "work"
    work.mkdir()
    package = make(source := copy_of_sources(tmp_path / "source"))
    run([sys.executable, "-m", "venv", tools.parent], work, CLEAN)
    run([tools / "pip", "install", "--no-compile", package], work, CLEAN)
    source.rename(tmp_path / "gone")

    def nnmon(line):
        return run([tools / "nnmon", *line.split()], work, CLEAN)

    assert __version__ in nnmon("--version")
    nnmon("demo")
    assert list(work.glob("*.png"))
    nnmon("init acc")
    assert "gamma" in nnmon("design acc.yaml -o designed.yaml")
    nnmon("simulate designed.yaml -o drive.mcap --duration 3")
    nnmon("replay designed.yaml drive.mcap -o result.csv --report report.html")
    assert [row["status"] for row in read_rows(work / "result.csv")] == ["running"] * 30
    assert "<script" in (work / "report.html").read_text(encoding="utf-8")
    node = [tools / "python", "-m", "nnmon_ros.ros.process", "monitor"]
    assert "rclpy" in run(node, work, CLEAN, status=2)
