"""pip installs into clean environments. They need the network: run `make test-install`."""

import os
import sys
import sysconfig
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


@pytest.fixture(scope="module")
def ubuntu(tmp_path_factory):
    """Variables under which the system's Python has the packages that break ours on Ubuntu.

    They are in the user's site folder, which an environment sees just when it sees the system's.
    """
    if sys.version_info >= (3, 12):
        pytest.skip("matplotlib 3.6.3 has no wheel for this Python")
    base = tmp_path_factory.mktemp("ubuntu")
    site = sysconfig.get_path("purelib", "posix_user", {"userbase": base})
    old = ["coverage==6.2", "matplotlib==3.6.3", "numpy<2", "setuptools==59.6.0", "wheel==0.37.1"]
    old.append("pyyaml")  # which rclpy takes from the system
    run([sys.executable, "-m", "pip", "install", "--no-compile", "-t", site, *old], base, CLEAN)
    return CLEAN | {"PYTHONUSERBASE": str(base)}


def test_the_robots_environment_works_beside_ubuntus_packages(ubuntu, tmp_path):
    source, venv = copy_of_sources(tmp_path / "source"), tmp_path / "venv"
    setup = ["make", "setup-robot", f"VENV={venv}", f"PYTHON={sys.executable}"]
    run(setup, source, ubuntu | {"PIP_NO_COMPILE": "0"})  # to pip, this means `--no-compile`
    assert (source / ".venv").resolve() == venv and "Installing" not in run(setup, source, ubuntu)
    code = "import numba, matplotlib.pyplot as p, yaml; print(p.__file__, yaml.__file__)"
    ours, systems = run([venv / "bin" / "python", "-c", code], source, ubuntu).split()
    assert ours.startswith(str(venv)) and systems.startswith(ubuntu["PYTHONUSERBASE"])


def test_pip_replaces_ubuntus_packages_or_says_that_it_is_too_old(ubuntu, tmp_path):
    source, pip = copy_of_sources(tmp_path / "source"), tmp_path / "venv" / "bin" / "pip"
    run([sys.executable, "-m", "venv", "--system-site-packages", pip.parents[1]], source, ubuntu)
    run([pip, "install", "--no-compile", "pip==22.0.2", "setuptools==59.6.0"], source, ubuntu)
    # Ubuntu 22.04's pip lets the system's setuptools into the build.
    said = run([pip, "install", "--no-build-isolation", "--no-deps", "."], source, ubuntu, status=1)
    assert "setuptools 59.6.0 is too old" in said
    run([pip, "install", "--no-compile", "--upgrade", "pip", "setuptools"], source, ubuntu)
    planned = run([pip, "install", "--dry-run", "."], source, ubuntu).partition("Would install")[2]
    assert all(f" {name}-" in planned for name in ("coverage", "matplotlib", "nnmon_ros"))
