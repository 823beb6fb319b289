"""Bags of what real stacks send, and their replay."""

import math

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

STORE, START = get_typestore(Stores.ROS2_JAZZY), 1_700_000_000
for _name, _text in {
    "legs/msg/Motor": "float32 q\nfloat32 dq",
    "legs/msg/Low": "float32[4] quaternion\nMotor[20] motor_state",
    "control_msgs/msg/InterfaceValue": "string[] interface_names\nfloat64[] values",
    "control_msgs/msg/DynamicJointState": (
        "std_msgs/Header header\nstring[] joint_names\nInterfaceValue[] interface_values"
    ),
}.items():
    STORE.register(get_types_from_msg(_text, _name))


def new(kind, *fields):
    return STORE.types[kind.replace("/", "/msg/")](*fields)


def header(seconds, frame=""):
    time = new("builtin_interfaces/Time", *divmod(round(seconds * 1e6) * 1000, 10**9))
    return new("std_msgs/Header", time, frame)


def vector(x=0.0, y=0.0, z=0.0):
    return new("geometry_msgs/Vector3", x, y, z)


def twist(speed, seconds=None):
    plain = new("geometry_msgs/Twist", vector(speed), vector())
    return plain if seconds is None else new("geometry_msgs/TwistStamped", header(seconds), plain)


def scan(ranges, seconds=0.0):
    parts = -math.pi, math.pi, 0.01, 0.0, 0.1, 0.05, 30.0, np.float32(ranges), np.float32([])
    return new("sensor_msgs/LaserScan", header(seconds), *parts)


def transforms(*entries):
    """Entries are (seconds, parent, child, x)."""
    turn = new("geometry_msgs/Quaternion", 0.0, 0.0, 0.6, 0.8)
    stamped = [
        new(
            "geometry_msgs/TransformStamped",
            header(seconds, parent),
            child,
            new("geometry_msgs/Transform", vector(x), turn),
        )
        for seconds, parent, child, x in entries
    ]
    return new("tf2_msgs/TFMessage", stamped)


def write_bag(path, rows, plugin=StoragePlugin.MCAP):
    """Rows are (seconds of reception, topic, message)."""
    with Writer(path, version=8, storage_plugin=plugin) as writer:
        known = {}
        for received, topic, message in sorted(rows, key=lambda row: row[0]):
            if (key := (topic, message.__msgtype__)) not in known:
                known[key] = writer.add_connection(*key, typestore=STORE)
            writer.write(
                known[key], round(received * 1e6) * 1000, STORE.serialize_cdr(message, key[1])
            )
    return path
