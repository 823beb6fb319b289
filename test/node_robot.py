"""A differential-drive robot with its policy and a multiplexer, on real topics.

Its physics are written here, wheel by wheel, so that they owe nothing to the monitor's model.
"""

import heapq
import itertools
import math
import time

import numpy as np
import onnxruntime
from node_rig import LATCHED, message_type
from support import ROOT

from nnmon_ros.ros.messages import header_at, stamp_of

Odometry, Twist = message_type("nav_msgs.msg.Odometry"), message_type("geometry_msgs.msg.Twist")
Bool, Clock = message_type("std_msgs.msg.Bool"), message_type("rosgraph_msgs.msg.Clock")
SENSOR_QOS = message_type("rclpy.qos.qos_profile_sensor_data")

CONFIG = ROOT / "config" / "diff_drive.yaml"
BEHIND_A_MULTIPLEXER = {
    "command.linear.applied.topic": "cmd_vel_out",
    "command.angular.applied.topic": "cmd_vel_out",
    "reference.teleop.topic": "teleop",
    "reference.teleop.field": "data",
    "controller.active": "not teleop",
}
PERIOD, TICK, STEP = 0.05, 0.01, 0.001
TRACK, LAG, BEACON = 0.4, 0.2, (0.0, 0.75)
NOISE = np.array([0.005, 0.005, 0.005, 0.01, 0.02])
EPOCH = 1000 * 10**9  # of simulated time


def perfect(topic):
    return [0.0]


class Robot:
    """Drives in simulated time, in step with the monitor, or on the wall clock.

    `link(topic)` gives the extra delay of each copy of a message that reaches the monitor.
    """

    def __init__(self, peer, wall_time=False, multiplexer=False):
        self.peer, self.wall_time, self.random = peer, wall_time, np.random.default_rng(1)
        create = peer.node.create_publisher
        self.outlets = {"odom": create(Odometry, "odom", SENSOR_QOS)}
        for topic in ("cmd_vel", "cmd_vel_out")[: 1 + multiplexer]:
            self.outlets[topic] = create(Twist, topic, 10)
        self._clock, self._teleop = create(Clock, "/clock", 10), create(Bool, "teleop", LATCHED)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._policy = onnxruntime.InferenceSession(CONFIG.with_suffix(".onnx"), options)
        self.link, self.in_step, self.stuck, self.spoiled = perfect, False, False, None
        self.punctual_until = math.inf  # from then on, this machine broke the configured delays
        self._numbers = itertools.count()
        self.teleoperate(None)
        self.restart()

    def restart(self):
        """Put the robot and its clock back to the start."""
        self.origin = time.time_ns() if self.wall_time else EPOCH
        self.now, self._next_odometry, self._next_command = 0.0, 0.01, 0.03
        self._pose, self._wheels, self._target = [0.0, 0.0, 0.0], [0.0, 0.0], (0.0, 0.0)
        self._truth, self._orders, self._in_flight = [[0.0] * 5], [], []
        self._reading = None

    def teleoperate(self, command):
        self._manual = command
        self._teleop.publish(Bool(data=command is not None))

    def seconds(self, message):
        return (stamp_of(message) - self.origin) / 1e9

    def truth(self, seconds):
        """Return x, y, heading, speed and turn rate at a past time."""
        index, part = divmod(seconds / STEP, 1)
        before, after = np.array(self._truth[int(index) : int(index) + 2])
        return before + part * (after - before)

    def _integrate(self):
        while (at := (len(self._truth) - 1) * STEP) < self.now:
            while self._orders and self._orders[0][0] <= at:
                self._target = self._orders.pop(0)[1]
            linear, angular = self._target
            floor = 0.05 * math.sin(2 * at)
            for k, side in enumerate((-1, 1)):
                wanted = linear + side * angular * TRACK / 2
                self._wheels[k] += STEP * ((wanted - self._wheels[k]) / LAG + floor)
            if self.stuck:
                self._wheels[0] = 0.0
            left, right = self._wheels
            speed, turn_rate, (x, y, heading) = (
                (left + right) / 2,
                (right - left) / TRACK,
                self._pose,
            )
            self._pose = [
                x + STEP * (speed * math.cos(heading) + 0.005 * math.sin(at)),
                y + STEP * speed * math.sin(heading),
                heading + STEP * turn_rate,
            ]
            self._truth.append([*self._pose, speed, turn_rate])

    def _send(self, topic, message):
        for delay in self.link(topic):
            heapq.heappush(self._in_flight, (self.now + delay, next(self._numbers), topic, message))

    def _sense(self):
        taken = self.now - self.random.uniform(0.005, 0.009)
        reading = self.truth(taken) + NOISE * self.random.uniform(-0.99, 0.99, 5)
        self._reading = taken, reading
        stamp = self.origin + round((taken + self.random.uniform(0.0001, 0.0049)) * 1e9)
        message = Odometry(header=header_at(stamp))
        x, y, heading, speed, turn_rate = (self.spoiled or (lambda r: r))(reading).tolist()
        pose, twist = message.pose.pose, message.twist.twist
        pose.position.x, pose.position.y, twist.linear.x, twist.angular.z = x, y, speed, turn_rate
        pose.orientation.z, pose.orientation.w = math.sin(heading / 2), math.cos(heading / 2)
        self._send("odom", message)

    def _control(self):
        x, y, heading = self._reading[1][:3]
        east, north, cos, sin = BEACON[0] - x, BEACON[1] - y, math.cos(heading), math.sin(heading)
        seen = np.float32([[east * cos + north * sin, north * cos - east * sin]])
        raw = self._policy.run(None, {self._policy.get_inputs()[0].name: seen})[0].ravel()
        own = np.clip(raw, [-1, -2], [1, 2]).tolist()
        applied = self._manual or own
        for topic, command in zip(list(self.outlets)[1:], (own, applied), strict=False):
            message = Twist()
            message.linear.x, message.angular.z = command
            self._send(topic, message)
        return applied

    def _wall_seconds(self):
        return (time.time_ns() - self.origin) / 1e9

    def _tick(self):
        if self.wall_time:
            self.peer.pause(self.now + TICK - self._wall_seconds())
            self.now = self._wall_seconds()
        else:
            self.now += TICK
            self._clock.publish(Clock(clock=header_at(self.origin + round(self.now * 1e9)).stamp))
        self._integrate()
        if self.now >= self._next_odometry:
            self._next_odometry = max(self._next_odometry + 0.02, self.now)
            self._sense()
        command = None
        if self.now >= self._next_command + self.random.uniform(-0.01, 0.01):
            self._next_command = max(self._next_command + PERIOD, self.now)
            command = self._control()
        while self._in_flight and self._in_flight[0][0] <= self.now:
            _, _, topic, message = heapq.heappop(self._in_flight)
            self.outlets[topic].publish(message)
        if self.in_step and (command or not self.wall_time):
            self.peer.lifecycle_state()  # once the monitor answers, it has had the messages
        if command:
            arrived = self._wall_seconds() if self.wall_time else self.now
            acts = arrived + self.random.uniform(0.0, 0.015)
            self._orders.append((acts, command))
            if self.in_step and (acts - self.now > 0.039 or arrived - self._reading[0] > 0.06):
                self.punctual_until = min(self.punctual_until, self.now - PERIOD)

    def drive(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self._tick()

    def drive_until_heard(self):
        """Keep driving, at about the real pace, while a monitor starts."""
        self.in_step = False

        def heard():
            self.drive(TICK)
            matched = all(outlet.get_subscription_count() for outlet in self.outlets.values())
            return matched and self.peer.status() in ("running", "degraded")

        self.peer.until(heard)
        self.in_step = True

    def misses(self):
        """Return the times and names at which an interval marked valid lacks the truth."""
        found = []
        for state in self.peer.heard["state"]:
            seconds = self.seconds(state)
            if state.valid and 0 <= seconds < self.now - STEP:
                truth, lower, upper = self.truth(seconds), state.lower, state.upper
                if math.isfinite(lower[2]):  # a monitor that joins late cannot count the turns
                    truth[2] = lower[2] + (truth[2] - lower[2]) % math.tau
                inside = zip(state.names, lower, truth, upper, strict=True)
                found += [(seconds, name) for name, a, x, b in inside if not a <= x <= b]
        return found

    def faults(self):
        return [self.seconds(message) for message in self.peer.heard["faults"] if message.fault]

    def valid_share(self, start):
        """Return the share of the cycles since `start` that had valid and useful intervals."""
        times = {
            self.seconds(state)
            for state in self.peer.heard["state"]
            if state.valid and max(np.subtract(state.upper, state.lower)[:3]) < 0.3
        }
        end = self.now - 2 * PERIOD
        return sum(start <= seconds < end for seconds in times) / ((end - start) / PERIOD)
