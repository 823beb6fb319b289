"""A release of rclpy without a private name that the node uses is refused by name."""

import pytest

from nnmon_ros.errors import InputError

pytest.importorskip("rclpy", reason="needs ROS 2")
from nnmon_ros.ros import compat


def test_a_missing_name_is_refused_at_the_start(monkeypatch):
    compat.check()
    monkeypatch.setitem(compat._NEEDED, "WaitSet", "wait gone")
    with pytest.raises(InputError, match=r"rclpy lacks `WaitSet\.gone`"):
        compat.check()


def test_a_node_that_hides_its_overrides_is_refused():
    with pytest.raises(InputError, match="_parameter_overrides"):
        compat.parameter_overrides(object())
