"""`nnmon init`, package.xml and the colcon build. clean_installs.py has the pip installs."""

import ast
import os
import re
import sys
from xml.etree import ElementTree

import pytest
from installing import copy_of_sources, run, without_checkout
from support import ACC, ROOT, nnmon

from nnmon_ros import __version__, load_config

EXAMPLES = sorted(path.stem for path in ROOT.glob("config/*.yaml"))
_DEPENDENCIES = re.search(r"(?ms)^dependencies.*?^]", (ROOT / "pyproject.toml").read_text())[0]
PIP = {*re.findall(r'"(\w+)', _DEPENDENCIES), "google"}  # onnx brings protobuf


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", EXAMPLES)
def test_init_copies_an_example_that_loads(name, here):
    assert nnmon("init", name) == 0
    has_network = load_config(here / f"{name}.yaml").controller is not None
    assert {path.suffix for path in here.iterdir()} == {".yaml", *[".onnx"] * has_network}


def test_init_lists_the_examples_and_suggests_one(here, capsys):
    assert nnmon("init") == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == EXAMPLES
    assert nnmon("init", "pendulun") == 2
    assert "did you mean `pendulum`" in capsys.readouterr().err
    assert nnmon("init", "../config/acc") == 2
    assert not list(here.iterdir())


@pytest.mark.parametrize("taken", ["acc.yaml", "acc.onnx"])
@pytest.mark.parametrize("by", ["file", "folder", "dangling link"])
def test_init_overwrites_nothing_and_leaves_nothing(taken, by, here, capsys):
    path = here / taken
    {
        "file": lambda: path.write_text("mine"),
        "folder": path.mkdir,
        "dangling link": lambda: path.symlink_to("elsewhere"),
    }[by]()
    assert nnmon("init", "acc") == 2
    assert f"{taken}: exists" in capsys.readouterr().err
    assert list(here.iterdir()) == [path]
    assert by != "file" or path.read_text() == "mine"


def test_two_examples_can_share_a_network(here):
    assert nnmon("init", "acc") == nnmon("init", "gazebo") == 0
    assert sorted(path.name for path in here.iterdir()) == ["acc.onnx", "acc.yaml", "gazebo.yaml"]


def test_package_xml_is_valid():
    module = pytest.importorskip("catkin_pkg.package", reason="needs catkin_pkg")
    package = module.parse_package(str(ROOT), warnings=(warnings := []))
    package.validate(warnings=warnings)
    assert (package.version, package.get_build_type(), warnings) == (__version__, "ament_cmake", [])


def test_all_that_is_imported_is_declared():
    imported = set()
    for file in [*ROOT.glob("nnmon_ros/**/*.py"), *ROOT.glob("launch/*.py")]:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    imported -= {*sys.stdlib_module_names, "compression", "nnmon_ros", "gz", *PIP}
    manifest = ElementTree.parse(ROOT / "package.xml").getroot()
    declared = {entry.text for entry in manifest if entry.tag in ("depend", "exec_depend")}
    assert imported | {"python3-venv"} <= declared


def test_colcon_builds_a_clone_in_a_clean_workspace(tmp_path):
    pytest.importorskip("colcon_core", reason="needs colcon and ROS 2: run `make test`")
    pytest.importorskip("nnmon_ros.msg", reason="needs ROS 2's generators: run `make test`")
    from nnmon_ros.ros.demo.loopback import confine_to_loopback

    confine_to_loopback()
    environment = without_checkout()
    source = copy_of_sources(tmp_path / "src" / "nnmon_ros")
    (source / ".venv").symlink_to(sys.prefix)
    run([sys.executable, "-m", "colcon", "build"], tmp_path, environment)
    # From here on no environment is active, and `python3` has none of our packages.
    run([sys.executable, "-m", "venv", "--without-pip", "bare"], tmp_path, environment)
    environment["PATH"] = f"{tmp_path}/bare/bin:{os.defpath}"
    environment.pop("VIRTUAL_ENV", None)
    source.rename(tmp_path / "gone")

    def sourced(line, status=0):
        script = f". install/local_setup.bash && {line}"
        return run(["bash", "-c", script], tmp_path, environment, status).strip()

    prefix = tmp_path / "install" / "nnmon_ros"
    share = prefix / "share" / "nnmon_ros"
    for folder in ("config", "launch", "worlds"):
        assert set(os.listdir(share / folder)) == set(os.listdir(tmp_path / "gone" / folder))
    assert sourced("command -v nnmon") == str(prefix / "bin" / "nnmon")
    where = "import nnmon_ros.cli as c, nnmon_ros.msg as m; print(c.__file__, m.__file__)"
    found = sourced(f"{sys.executable} -c '{where}'").split()
    assert all(path.startswith(str(prefix)) for path in found)
    # `ros2 launch` imports these on the system's Python.
    sourced("python3 -c 'import nnmon_ros.ros.demo.script, nnmon_ros.ros.demo.gazebo.script'")
    sourced("nnmon init acc && nnmon compile acc.yaml")
    assert (tmp_path / "acc.yaml").read_bytes() == ACC.read_bytes()
    # To find a misspelt key, the node has to start, with its messages, and to read the file.
    arguments = "--ros-args --params-file acc.yaml -p perod:=0.1"
    for node in ("monitor", "controller", "plant", "gazebo_link"):
        line = f"install/nnmon_ros/lib/nnmon_ros/{node} {arguments}"
        assert "did you mean `period`" in sourced(line, status=2)
    (note,) = prefix.rglob("ros/environment")
    note.write_text(str(tmp_path / "deleted"))
    for line in ("nnmon check acc.yaml", "install/nnmon_ros/lib/nnmon_ros/monitor"):
        assert "docs/install.md" in sourced(line, status=2)


@pytest.mark.parametrize(("given", "used"), [(None, "1"), ("0", "0")])
def test_onnxruntimes_telemetry_is_off_unless_the_user_says(given, used, monkeypatch):
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    if given:
        monkeypatch.setenv("ORT_DISABLE_TELEMETRY", given)
    code = "import nnmon_ros, os, sys; print(os.getenv('ORT_DISABLE_TELEMETRY'), *sys.modules)"
    value, *modules = run([sys.executable, "-c", code], ROOT, os.environ).split()
    assert value == used and "onnxruntime" not in modules


def test_setup_leaves_a_folder_with_other_files_alone(tmp_path):
    source = copy_of_sources(tmp_path / "source")
    said = run([source / "scripts/setup.sh", "robot"], source, os.environ | {"VENV": tmp_path}, 2)
    assert "has other files" in said and list(tmp_path.iterdir()) == [source]
