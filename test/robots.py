"""Robots' control loops in numpy and single precision, and the logs that they would write."""

import math
from collections import deque
from types import SimpleNamespace

import numpy as np
import onnxruntime
from scipy.spatial.transform import Rotation

from nnmon_ros.monitor import Sample, Session
from nnmon_ros.offline.replay import replay

SECOND = 10**9


def network(path):
    """Return the graph as a function of its inputs in order."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(path, options)

    def run(*values):
        feeds = {}
        for source, value in zip(session.get_inputs(), values, strict=True):
            shape = [size if isinstance(size, int) else 1 for size in source.shape]
            feeds[source.name] = np.hstack(value).astype(np.float32).reshape(shape)
        return [result.ravel() for result in session.run(None, feeds)]

    return run


def gravity(s):
    return Rotation.from_quat(s.quat).inv().apply([0, 0, -1])


def angles(s):
    return Rotation.from_quat(s.quat).as_euler("xyz")


class Loop:
    """A method for each kind of pipeline: from the samples `s` to the commands."""

    def __init__(self, config):
        self.policy, self.folder = network(config.controller.path), config.controller.path.parent
        self.action, self.target = np.zeros((2, len(config.commands)), np.float32)
        self.frames, self.state, self.time, self.period = None, None, 0.0, config.period

    def act(self, *parts):
        self.action = self.policy(parts)[0]
        return self.action

    def stacked(self, frame, count):
        """The first frame fills the history."""
        self.frames = self.frames or deque([frame] * count, count)
        self.frames.append(frame)
        return self.frames

    def playground_g1(self, s):
        phase = np.fmod(math.tau * 1.5 * self.time + np.array([0, math.pi]), math.tau)
        body = s.velocity, s.gyro, gravity(s), s.joystick, s.q - 0.1, s.dq
        return 0.5 * self.act(*body, self.action, np.cos(phase), np.sin(phase)) + 0.1

    def playground_leap(self, s):
        turn = Rotation.from_quat(s.turn).as_matrix().ravel()[3:]
        action = self.act(s.q, s.q - self.target, s.cube, turn, self.action)
        self.target = np.clip(self.target + 0.5 * action, -0.5, 2.0)
        return self.target

    def tron1(self, s):
        self.state = self.state or network(self.folder / "tron1.encoder.onnx")
        phase = math.tau * (2 * self.time % 1)
        clock = math.sin(phase), math.cos(phase), 2, 0.5, 0.5, 0.1
        frame = np.hstack([0.25 * s.gyro, gravity(s), s.q, 0.05 * s.dq, self.action, clock])
        action = self.act(self.state(self.stacked(frame, 10))[0], frame, s.joystick)
        reach = ((s.q + (1.5 * s.dq + torque) / 45) / 0.25 for torque in (-20, 20))
        self.action = np.clip(action, *reach)
        return 0.25 * self.action

    def agibot_x1(self, s):
        phase = math.tau * self.time / 0.7
        head = math.sin(phase), math.cos(phase), s.joystick * [2, 2, 1]
        frame = np.hstack([*head, s.q, 0.05 * s.dq, self.action, s.gyro, angles(s)])
        self.target = 0.4 * self.target + 0.3 * self.act(*self.stacked(frame.clip(-18, 18), 66))
        return self.target

    def noetix_bumi(self, s):
        frame = np.hstack([s.joystick, s.gyro, angles(s)[:2], s.q, s.dq, self.action])
        return 0.25 * self.act(*self.stacked(frame, 5))

    def kscale_gpr(self, s):
        buffer = np.zeros(615) if self.state is None else self.state
        inputs = *s.joystick, self.time, s.q, s.dq, self.action, s.gyro, angles(s), buffer
        target, self.action, self.state = self.policy(*([part] for part in inputs))
        return target

    def holosoma_fastsac(self, s):
        phase = math.tau * self.time + np.array([0, math.pi])
        head = self.action, 0.25 * s.gyro, s.joystick[2], s.joystick[:2], np.cos(phase)
        return 0.25 * self.act(*head, s.q, 0.05 * s.dq, gravity(s), np.sin(phase))

    def unitree_rl_lab_g1(self, s):
        terms = 0.2 * s.gyro, gravity(s), s.joystick, s.q, 0.05 * s.dq, self.action
        by_term = zip(*self.stacked(terms, 5), strict=True)
        return 0.25 * self.act(*(np.hstack(frames) for frames in by_term))

    def circles_acc(self, s):
        return self.act(20 + 5 * s.speed, 20 + 5 * s.lead_speed, 40 + 20 * s.gap)

    def px4_x500(self, s):
        turn = Rotation.from_quat(s.quat).as_matrix().ravel()
        return self.act(s.position, turn, s.velocity, s.gyro)

    def recurrent(self, s):
        """Unitree's kind: a gait clock, the last action, and a state that is passed along."""
        phase = math.tau * (self.time % 0.8) / 0.8
        frame = s.gyro, s.q, self.action, math.sin(phase), math.cos(phase)
        self.action, *self.state = self.policy(frame, *([part] for part in self.state))
        return 0.25 * self.action


def sensed(config, random, cycles):
    """Return each output and reference by name, with a row per cycle: waves, and noise."""
    time, signals = config.period * np.arange(cycles)[:, None], {}
    for source in config.inputs:
        if source.kind != "command":
            signals.setdefault(source.name.partition("[")[0], []).append(source)
    rows = {}
    for name, sources in signals.items():
        size = len(sources)
        wave = 0.2 * np.sin(random.uniform(2, 12, size) * time + random.uniform(0, 7, size))
        rows[name] = wave + random.uniform(-0.01, 0.01, wave.shape)
        if sources[0].kind == "reference":
            rows[name] = wave[np.arange(cycles) // 37 * 37]
        if name in ("quat", "turn"):
            rows[name] = Rotation.from_rotvec(rows[name][:, :3]).as_quat()
    return signals, rows


def messages(config, step, cycles, join=0, seed=0, stale=0.0, lost=lambda *_: False, wire=None):
    """Yield a log from the cycle `join` on, with each command 0.5 to 2 ms after its readings.

    With the chance `stale`, the controller reads a topic's message of the cycle before.
    `lost(cycle, topic)` drops a message from the log, and `wire(cycle, commands)` changes one.
    """
    random, period = np.random.default_rng(seed), round(config.period * SECOND)
    signals, rows = sensed(config, random, cycles)
    topics = {sources[0].topic for sources in signals.values()}
    for cycle in range(cycles):
        lags = {topic: cycle > 0 and random.random() < stale for topic in sorted(topics)}
        seen = {n: rows[n][cycle - lags[sources[0].topic]] for n, sources in signals.items()}
        step.__self__.time = cycle * config.period
        commands = np.array(step(SimpleNamespace(**seen)), float)
        stamp, late = cycle * period, int(random.integers(500_000, 2_000_000))
        if cycle < join:
            continue
        yield (
            stamp,
            [
                Sample(source.name, stamp, float(value))
                for name, sources in signals.items()
                for source, value in zip(sources, rows[name][cycle], strict=True)
                if not lost(cycle, source.topic)
            ],
        )
        if not lost(cycle, "command"):
            values = (wire(cycle, commands) if wire else commands).tolist()
            pairs = zip(config.commands, values, strict=True)
            yield stamp + late, [Sample(c.name, stamp + late, value) for c, value in pairs]


def monitored(config, log):
    """Return the reports by cycle."""
    return {round(r.time / config.period): r for r, _ in replay(Session(config), log)}


def offset_at(onset, size=0.02, until=math.inf):
    """Return the wire that adds to the last command."""
    return lambda cycle, sent: sent + size * (onset <= cycle < until) * np.eye(len(sent))[-1]


def is_armed(report):
    return bool((report.command.upper - report.command.lower).max() < 0.02)
