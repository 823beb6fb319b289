"""Field expressions and stamps, on the message objects of both rclpy and rosbags."""

import importlib
import math
import re

import numpy as np
import pytest
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation
from support import ACC

from nnmon_ros.config import load_config
from nnmon_ros.errors import InputError
from nnmon_ros.io.bindings.fields import Field
from nnmon_ros.io.bindings.paths import Absent
from nnmon_ros.io.bindings.reader import Bindings, full_type_name

STORE = get_typestore(Stores.ROS2_HUMBLE)
ARRIVAL = 77_000_000_001


@pytest.fixture(params=["rclpy", "rosbags"])
def make(request):
    """Build a message from dotted fields; for rosbags, by way of its bytes."""
    serialize = pytest.importorskip("rclpy.serialization", reason="needs ROS 2").serialize_message

    def build(kind, **fields):
        package, name = kind.split("/")
        message = getattr(importlib.import_module(f"{package}.msg"), name)()
        for path, value in fields.items():
            *parents, last = path.split("__")
            holder = message
            for parent in parents:
                holder = getattr(holder, parent)
            setattr(holder, last, value)
        if request.param == "rclpy":
            return message
        # `deserialize_cdr` refuses the padding that rclpy leaves after an empty array.
        definition, raw = STORE.get_msgdef(full_type_name(kind)), serialize(message)
        return definition.deserialize_cdr_le(raw[4:], 0, definition.cls, STORE)[0]

    return build


JOINTS = {"name": ["left-wheel", "arm", "in"], "position": [1.0, 2.0, 3.0], "velocity": [5.0]}
ARRAY = {"data": [0.0, 1.0, 2.0, 36.0, 4.0]}


@pytest.mark.parametrize(
    ("kind", "fields", "text", "value"),
    [
        ("nav_msgs/Odometry", {"twist__twist__linear__x": 1.5}, "twist.twist.linear.x", 1.5),
        ("geometry_msgs/Vector3", {"x": 3.0, "y": 4.0}, "hypot(x, y)*pi", 5 * math.pi),
        ("std_msgs/Float64MultiArray", ARRAY, "data[3]/3.6", 10.0),
        ("std_msgs/Float32MultiArray", ARRAY, "data[-1] - data[1]", 3.0),
        ("sensor_msgs/JointState", JOINTS, "position[arm]", 2.0),
        ("sensor_msgs/JointState", JOINTS, 'position["left-wheel"] + position[in]', 4.0),
        ("sensor_msgs/Imu", {}, "orientation_covariance[8]", 0.0),
        ("std_msgs/Bool", {"data": True}, "data", 1.0),
        ("std_msgs/Bool", {"data": True}, "not data", 0.0),
        ("std_msgs/Int8", {"data": -3}, "data", -3.0),
        ("std_msgs/Byte", {"data": b"\x07"}, "data", 7.0),
        ("std_msgs/UInt8MultiArray", {"data": [200, 100]}, "data[0] + data[1]", 300.0),
        ("std_msgs/String", {"data": "auto"}, 'data == "auto"', 1.0),
        ("std_msgs/String", {"data": "auto"}, 'data != "auto"', 0.0),
        ("std_msgs/Float64", {"data": math.nan}, "data > 0", math.nan),
        ("geometry_msgs/Pose", {"orientation__w": 0.0}, "yaw(orientation)", math.nan),
    ],
)
def test_a_field_expression_gives_its_value(make, kind, fields, text, value):
    result = Field(text)(make(kind, **fields))
    assert type(result) is float
    assert result == pytest.approx(value, rel=1e-15, nan_ok=True)


def test_yaw_ignores_roll_pitch_sign_and_length(make):
    random, read = np.random.default_rng(0), Field("yaw(orientation)")
    for yaw, pitch, roll, length in random.uniform([-3.1, -1, -3, -2], [3.1, 1, 3, 2], (20, 4)):
        parts = (length * Rotation.from_euler("ZYX", [yaw, pitch, roll]).as_quat()).tolist()
        fields = {f"orientation__{axis}": part for axis, part in zip("xyzw", parts, strict=True)}
        assert read(make("geometry_msgs/Pose", **fields)) == pytest.approx(yaw, abs=1e-12)


@pytest.mark.parametrize(
    ("kind", "fields", "text", "element", "joint", "value"),
    [
        ("std_msgs/Float64MultiArray", ARRAY, "data", 3, None, 36.0),
        ("std_msgs/Float64MultiArray", ARRAY, "data[2:5]*data[4]", 1, None, 144.0),
        ("sensor_msgs/JointState", JOINTS, "position - 0.5", 0, "arm", 1.5),
        ("sensor_msgs/JointState", JOINTS, "position[1:]", 0, "arm", 2.0),
        ("sensor_msgs/Imu", {"angular_velocity__y": 0.25}, "angular_velocity", 1, None, 0.25),
    ],
)
def test_a_vector_takes_its_element(make, kind, fields, text, element, joint, value):
    assert Field(text, element, joint)(make(kind, **fields)) == value


@pytest.mark.parametrize("text", ["position[leg]", "velocity[arm]", "effort[0]"])
def test_a_missing_joint_or_element_is_absent(make, text):
    with pytest.raises(Absent):
        Field(text)(make("sensor_msgs/JointState", **JOINTS))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("twist.linear.x", "fields are twist, covariance; did you mean `twist.twist.linear.x`?"),
        ("speed", "has no field `speed`; its fields are header, child_frame_id, pose, twist"),
        ("twist.twist.linear", "is not a number; its fields are x, y, z"),
        ("pose.covariance", "is an array; take one element"),
        ("pose.covariance.x", "give an index"),
        ("pose.covariance[x]", "has no array name"),
        ("pose.pose[0]", "is not an array; its fields are position, orientation"),
        ("child_frame_id", "is text"),
        ('pose.pose.position.x == "a"', "is not text"),
        ("yaw(pose.pose.position)", "needs a quaternion"),
        ("jaw(pose.pose.orientation)", "did you mean `yaw`?"),
        ("pose.__class__", "is not a field"),
        ("pose.covariance[0.5]", "is not a whole number"),
        ("pose.covariance[::0]", "step of 0"),
        ("(1 + 2).x", "is not a field"),
        ("3", "names no field"),
    ],
)
def test_a_wrong_field_is_named_with_those_that_exist(make, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Field(text)(make("nav_msgs/Odometry"))


def gap_bindings(**keys):
    keys = {f"output.gap.{key}": value for key, value in {"topic": "radar", **keys}.items()}
    return Bindings(load_config(ACC, keys))


@pytest.mark.parametrize(
    ("stamp", "expected"),
    [
        (None, 1_700_000_000_123_456_789),
        ("header", 1_700_000_000_123_456_789),
        ("time_ref", 5_000_000_000),
        ("time_ref.sec*0.5", 2_500_000_000),
        ("arrival", ARRIVAL),
    ],
)
def test_the_stamp_is_the_headers_or_the_named_one(make, stamp, expected):
    header = {"header__stamp__sec": 1_700_000_000, "header__stamp__nanosec": 123_456_789}
    message = make("sensor_msgs/TimeReference", time_ref__sec=5, **header)
    bindings = gap_bindings(field="time_ref.sec", stamp=stamp)
    assert bindings.samples("radar", message, ARRIVAL) == [("gap", expected, 5.0)]


def test_a_message_with_no_header_is_stamped_on_arrival(make):
    message = make("std_msgs/Float64", data=2.0)
    assert gap_bindings(field="data").samples("radar", message, ARRIVAL) == [("gap", ARRIVAL, 2.0)]
    with pytest.raises(InputError, match=r"output\.gap: on `radar`.*add a `field`.*are data"):
        gap_bindings().samples("radar", message, ARRIVAL)
    with pytest.raises(InputError, match="too large for seconds"):
        gap_bindings(field="data", stamp="data*1e15").samples("radar", message, ARRIVAL)


def test_a_joint_that_never_came_is_explained_until_it_comes(make):
    bindings = gap_bindings(field="position[leg]", type="sensor_msgs/JointState")
    assert bindings.topics["radar"] == "sensor_msgs/msg/JointState"
    others = make("sensor_msgs/JointState", **JOINTS)
    assert bindings.samples("radar", others, ARRIVAL) == []
    assert "no `leg` among the names: left-wheel, arm, in" in bindings.absences()["gap"]
    own = make("sensor_msgs/JointState", name=["leg"], position=[9.0])
    assert bindings.samples("radar", own, ARRIVAL) == [("gap", 0, 9.0)]
    assert bindings.samples("radar", others, ARRIVAL) == []
    assert bindings.absences() == {}
