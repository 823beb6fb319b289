"""Which value a parameter gets, reading the file again, and `qos_overrides`."""

import subprocess

import pytest
from node_rig import PATIENCE, message_type, peer_of
from rclpy.parameter import parameter_value_to_python
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from support import ACC
from test_node import ONE_TOPIC, UNHURRIED, Player, simulated_rows

from nnmon_ros.errors import InputError
from nnmon_ros.ros.demo.loopback import confine_to_loopback, node_command
from nnmon_ros.ros.qos import _overrides


def section(node, *lines):
    return f"{node}:\n  ros__parameters:\n" + "".join(f"    {line}\n" for line in lines)


@pytest.fixture
def config(tmp_path):
    (tmp_path / "acc.onnx").symlink_to(ACC.with_suffix(".onnx"))
    (tmp_path / "car.yaml").write_text(ACC.read_text())
    return tmp_path / "car.yaml"


def value_of(peer, name):
    service = message_type("rcl_interfaces.srv.GetParameters")
    values = peer.call("get_parameters", service, names=[name]).values
    return parameter_value_to_python(values[0]) if values else None


def test_later_arguments_beat_the_nodes_section_and_qos_is_overridden(config, tmp_path):
    own = [
        "autostart: true",
        "use_sim_time: false",
        "alarm.trigger: 2",
        "alarm.release: 4",
        "qos_overrides./measurement.subscription.reliability: reliable",
        "qos_overrides./clock.subscription.reliability: reliable",
        "qos_overrides./nnmon/stop.publisher: {durability: transient_local, depth: 1}",
        "qos_overrides./nnmon/stp.publisher.depth: 1",
    ]
    config.write_text(ACC.read_text() + section("nnmon", *own))
    launch = tmp_path / "launch_params"  # as launch_ros hands over a dictionary
    launch.write_text(section("/**", "autostart: false", "use_sim_time: true"))
    later = ["--params-file", str(launch), "-p", "alarm.trigger:=3", "-p", "bus:alarm.release:=5"]
    with (
        open(tmp_path / "log", "w") as log,
        peer_of() as peer,
        peer.running(config, arguments=later, log=log),
    ):
        assert peer.lifecycle_state() == "unconfigured"
        launch.unlink()
        assert peer.transition("configure") and peer.transition("activate")
        names = ["use_sim_time", "alarm.trigger", "alarm.release"]
        assert [value_of(peer, name) for name in names] == [True, 3, 4]
        assert value_of(peer, "qos_overrides./nnmon/stop.publisher.depth") == 1

        def offered(find, topic):
            peer.until(lambda: find(topic), 30)
            return find(topic)[0].qos_profile

        heard = peer.node.get_subscriptions_info_by_topic
        said = peer.node.get_publishers_info_by_topic
        assert offered(heard, "/measurement").reliability == ReliabilityPolicy.RELIABLE
        assert offered(heard, "/clock").reliability == ReliabilityPolicy.RELIABLE
        assert offered(heard, "/command").reliability == ReliabilityPolicy.BEST_EFFORT
        assert offered(said, "/nnmon/stop").durability == DurabilityPolicy.TRANSIENT_LOCAL
        assert offered(said, "/nnmon/state").durability == DurabilityPolicy.VOLATILE

        config.write_text(config.read_text().replace("transient_local", "volatile"))
        assert peer.transition("deactivate") and peer.transition("cleanup")
        assert not peer.transition("configure")
    said = (tmp_path / "log").read_text()
    assert "/nnmon/stp.publisher` has no effect; did you mean `/nnmon/stop.publisher`?" in said
    assert said.count("has no effect") == 1
    assert "/nnmon/stop.publisher: restart the node to change it" in said


def test_configure_reads_the_file_again_and_survives_a_bad_one(config, tmp_path):
    rows = simulated_rows(tmp_path, ACC, 2)
    text, limit = ACC.read_text(), '"0 <= ego_speed <= 33"'
    config.write_text(text + section("nnmon", "constraint.spare: 'ego_speed <= 99'"))
    with (
        open(tmp_path / "log", "w") as log,
        peer_of() as peer,
        peer.running(config, UNHURRIED | ONE_TOPIC, log=log),
    ):
        player = Player(peer)
        peer.connected(player.inlet)
        before = [player.cycle(row) for row in rows[:5]][-1]["safety"]
        assert before.names[1:] == ["speed_limit", "spare"] and before.now[1] == before.SAFE
        assert peer.transition("deactivate") and peer.transition("cleanup")
        for old, new in (("period:", "periode:"), ("[49.0, 51.0]", "[49.0, 51]"), ("]", "")):
            config.write_text(text.replace(old, new, 1))
            assert not peer.transition("configure") and peer.lifecycle_state() == "unconfigured"
        config.write_text(text.replace(limit, '"ego_speed <= 1"'))
        assert peer.transition("configure") and peer.transition("activate")
        peer.forget()
        peer.connected(player.inlet)
        after = [player.cycle(row) for row in rows[10:15]][-1]["safety"]
        assert after.names[1:] == ["speed_limit"] and after.now[1] == after.UNSAFE
        assert value_of(peer, "constraint.speed_limit") == "ego_speed <= 1"
        assert value_of(peer, "constraint.spare") is None
        assert value_of(peer, "bounds.deadline") == 100.0  # from the command line
    said = (tmp_path / "log").read_text()
    assert said.count("cannot configure: ") == 3 and "did you mean `period`?" in said


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("/odom.subscription.reliability", "reliabel", "did you mean `reliable`"),
        ("/odom.subscription.reliability", True, "is `True`"),
        ("/odom.subscription.lifespan", 5, "a subscription has no policy `lifespan`"),
        ("/odom.subscription.depth", 0, "from 1 to"),
        ("/odom.publisher.deadline", 0.1, "a whole number"),
        ("/odom.publisher.avoid_ros_namespace_conventions", True, "has no policy"),
        ("/odom.subscriber.depth", 1, "TOPIC.publisher.POLICY"),
        ("/odom.depth", 1, "TOPIC.publisher.POLICY"),
    ],
)
def test_a_wrong_override_is_refused(name, value, cause):
    with pytest.raises(InputError, match=f"qos_overrides.{name}: .*{cause}"):
        _overrides({f"qos_overrides.{name}": value})


def test_a_wrong_override_ends_the_node():
    confine_to_loopback()
    wrong = "qos_overrides./nnmon/stop.publisher.durability:=latched"
    command = node_command("monitor", ["--params-file", str(ACC), "-p", wrong])
    ended = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert ended.returncode == 2 and "volatile, transient_local" in ended.stderr
