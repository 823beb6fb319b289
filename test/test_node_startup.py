"""How the node's process ends: on a bad or ignored parameter file, and on a signal."""

import signal
import subprocess
import time
from pathlib import Path

import pytest
from node_rig import PATIENCE, rclpy
from support import ACC

from nnmon_ros.config.file.parameter_file import is_for_node
from nnmon_ros.ros.demo.loopback import confine_to_loopback, node_command
from nnmon_ros.ros.process import child_process


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("/**:", "monitor:", "ROS ignored its keys, which are for `/monitor` while this node is"),
        ("period: 0.1", "periode: 0.1", "car.yaml: unknown key `periode`; did you mean `period`?"),
        ("[49.0, 51.0]", "[49.0, 51]", "ROS cannot read the arguments"),
        ("acc.onnx", "gone.onnx", "gone.onnx"),
        ("position: {equals", 'position: {topic: "a b", equals', "`a b` is not a topic's name"),
        (None, None, "car.yaml: there is no such parameter file"),
    ],
)
def test_a_bad_parameter_file_ends_the_process_with_the_cause(tmp_path, old, new, cause):
    confine_to_loopback()
    if old:
        assert old in ACC.read_text()
        (tmp_path / "car.yaml").write_text(ACC.read_text().replace(old, new))
    (tmp_path / "acc.onnx").symlink_to(ACC.with_suffix(".onnx"))
    command = node_command("monitor", ["--params-file", str(tmp_path / "car.yaml")])
    ended = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert ended.returncode == 2
    assert cause in ended.stderr and "Traceback" not in ended.stderr


@pytest.mark.parametrize(
    ("pattern", "applies"),
    [
        ("/**", True),
        ("/**/nnmon", True),
        ("/*/nnmon", True),
        ("/car/nnmon", True),
        ("/car/**", True),
        ("/nnmon", False),
        ("/*", False),
        ("/bus/**", False),
    ],
)
def test_sections_apply_to_the_nodes_that_rcl_gives_them_to(tmp_path, pattern, applies):
    confine_to_loopback()
    (file := tmp_path / "p.yaml").write_text(f"{pattern}:\n  ros__parameters:\n    period: 0.1\n")
    rclpy.init(args=["--ros-args", "--params-file", str(file)])
    try:
        node = rclpy.create_node("nnmon", namespace="car")
        assert (node.declare_parameter("period", 1.0).value == 0.1) == applies
        assert is_for_node(pattern, node.get_fully_qualified_name()) == applies
    finally:
        rclpy.shutdown()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_start_up_ends_it_cleanly(tmp_path, number):
    confine_to_loopback()
    command = node_command("monitor", ["--params-file", str(ACC)])
    with open(tmp_path / "log", "w") as log, child_process(command, log) as process:
        while "numpy" not in Path(f"/proc/{process.pid}/maps").read_text():  # amid its imports
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(number)
        assert process.wait(30) == 0
    assert (tmp_path / "log").read_text() == ""
