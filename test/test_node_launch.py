"""The launch files, under the real `ros2 launch`."""

import importlib.util
import shutil
import signal
import subprocess
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from node_rig import PATIENCE, peer_of
from support import ACC, ROOT, nnmon

from nnmon_ros.errors import InputError
from nnmon_ros.ros.demo.plot_node import curves
from nnmon_ros.ros.process import child_process

needs_launch = pytest.mark.skipif(
    not (importlib.util.find_spec("launch_ros") and shutil.which("ros2")),
    reason="needs launch_ros and `ros2 launch`, which the ROS wheels lack",
)


@contextmanager
def launched(peer, log, name, **arguments):
    given = [f"{key}:={value}" for key, value in arguments.items()]
    command = ["ros2", "launch", "--noninteractive", str(ROOT / "launch" / name), *given]
    with open(log, "w") as file, child_process(command, file) as peer.process:
        try:
            yield
        finally:
            peer.process.send_signal(signal.SIGINT)
            peer.process.wait(60)
    assert "Traceback" not in log.read_text() and "has died" not in log.read_text()


@needs_launch
def test_the_monitor_launches_with_each_argument_and_finds_its_model(tmp_path):
    (tmp_path / "my config").mkdir()
    config = tmp_path / "my config" / "car.yaml"
    config.write_text(ACC.read_text().replace("acc.onnx", "policy.onnx"))
    shutil.copy(ACC.with_suffix(".onnx"), config.with_name("policy.onnx"))
    given = {"namespace": "car", "use_sim_time": True, "autostart": False, "log_level": "warn"}
    log = tmp_path / "log"
    with (
        peer_of("/car/nnmon") as peer,
        launched(peer, log, "monitor.launch.py", params_file=config, **given),
    ):
        assert peer.lifecycle_state() == "unconfigured"
        assert peer.transition("configure") and peer.transition("activate")
        peer.until(lambda: "no /clock" in " ".join(peer.diagnosis().values()))
    assert "[INFO] [1" not in log.read_text()  # a node's lines have a time


@needs_launch
def test_the_demo_launches_and_raises_its_first_alarm(tmp_path):
    with peer_of() as peer, launched(peer, tmp_path / "log", "demo.launch.py"):
        peer.until(lambda: peer.heard["faults"] and peer.last("faults").fault)
        assert peer.last("faults").failed[-1]
        assert not all(stop.data for stop in peer.heard["stop"])


@needs_launch
def test_a_bag_is_played_to_the_monitor(tmp_path):
    if subprocess.run(["ros2", "bag", "-h"], capture_output=True, timeout=PATIENCE).returncode:
        pytest.skip("needs `ros2 bag`")
    bag = tmp_path / "drive.mcap"
    assert nnmon("simulate", ACC, "-o", bag, "--duration", 3) == 0
    with (
        peer_of() as peer,
        launched(peer, tmp_path / "log", "bag.launch.py", params_file=ACC, bag=bag),
    ):
        peer.until(lambda: sum(state.valid for state in peer.heard["state"]) >= 20)
        assert peer.process.wait(60) == 0
        assert not any(message.fault for message in peer.heard["faults"])


CYCLE = {
    "state": SimpleNamespace(names=["x", "v"]),
    "command": SimpleNamespace(names=["u"]),
    "prediction": SimpleNamespace(output_names=["gap", "v"]),
    "faults": SimpleNamespace(names=["gap", "v", "u"]),
}


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("", "state/lower[1] state/upper[1] faults/values[1]"),
        ("x", "state/lower[0] state/upper[0]"),
        ("x,gap", "state/lower[0] state/upper[0] faults/values[0]"),
        ("u", "command/lower[0] command/upper[0] faults/values[2]"),
        ("gap", "prediction/output_lower[0] prediction/output_upper[0] faults/values[0]"),
    ],
)
def test_a_signals_name_becomes_the_fields_to_plot(text, fields):
    assert " ".join("/".join(curve) for curve in curves(text, CYCLE)) == fields


def test_a_wrong_signal_is_named():
    with pytest.raises(InputError, match="cannot plot `gapp`; did you mean `gap`"):
        curves("gapp", CYCLE)
