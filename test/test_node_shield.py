"""The node as a shield: what goes out on its topic, when, and in which message."""

import signal
import time

import guarded
import pytest
from node_rig import message_type, peer_of
from support import ROOT, nnmon

from nnmon_ros import InputError, load_config
from nnmon_ros.monitor import Sample
from nnmon_ros.monitor.cycle import Cycle
from nnmon_ros.msg import Signals
from nnmon_ros.ros.demo.script import NO_NETWORK, PATIENT
from nnmon_ros.ros.inlets import Received
from nnmon_ros.ros.messages import header_at, signals, stamp_of
from nnmon_ros.ros.relay import Mould
from nnmon_ros.ros.watch import Watch

CAR, ROBOT = (ROOT / "config" / f"{name}_shield.yaml" for name in ("stop_and_go", "diff_drive"))
SECOND, PERIOD, EPOCH = 10**9, 10**8, 1000 * 10**9
Clock, String = map(message_type, ("rosgraph_msgs.msg.Clock", "std_msgs.msg.String"))


class Remote:
    """A `Monitor` for `guarded.drive` that is the node. Simulated time waits for its answers."""

    def __init__(self, peer):
        self.peer, self.stamps, self.shielded = peer, [], {}
        kinds = {"/clock": Clock, "measurement": Signals, "command": Signals}
        self.out = {name: peer.node.create_publisher(kinds[name], name, 10) for name in kinds}
        peer.listen("command_shielded", Signals)
        peer.listen("/nnmon/shield", String)
        self.sent = peer.heard["command_shielded"]

    def set_clock(self, stamp):
        self.out["/clock"].publish(Clock(clock=header_at(stamp).stamp))

    def step(self, seconds, readings, commands):
        stamp, count = EPOCH + round(seconds * 10) * PERIOD, len(self.sent)
        if readings:
            self.out["measurement"].publish(signals(stamp, readings, readings.values()))
            self.out["command"].publish(signals(stamp, [*commands, "horn"], [2.0, seconds]))
        else:
            self.set_clock(stamp + PERIOD // 2)
        self.peer.until(lambda: any(stamp_of(m) >= stamp for m in self.sent[count:]), 60)
        self.stamps.append(stamp_of(self.sent[-1]) - stamp)
        self.shielded = {"accel_command": self.sent[-1].values[0]}
        self.set_clock(stamp + PERIOD)
        self.peer.pause(0.005)
        return self


def test_a_reckless_car_is_held_through_the_topic_and_stopped_when_all_falls_silent(
    monkeypatch, tmp_path, capsys
):
    keys = NO_NETWORK | dict.fromkeys(PATIENT, 2.0) | {"use_sim_time": True, "bounds.deadline": 1.5}
    with peer_of() as peer:
        remote = Remote(peer)
        monkeypatch.setattr(guarded, "Monitor", lambda _: remote)
        with peer.running(
            CAR, keys | {"isolation.window": 10.0, "recorder.folder": tmp_path}
        ) as process:
            peer.connected(*remote.out.values())
            peer.until(lambda: remote.sent and peer.heard["shield"])
            assert {(m.names[0], *m.values) for m in remote.sent} == {("accel_command", -5.0)}
            assert peer.last("shield").data == "unproved"
            assert peer.node.count_subscribers("/command_shielded") == 1  # the peer
            car = guarded.Car(guarded.Corners(1), [45.0, 12.0, 15.0, 0.0], lambda t: -4.0 * (t > 5))

            def spoil(seconds, read):
                car.delay = (0.2, 0.3) if seconds < 4.95 else (0.25, 0.35)  # the half period
                return read if seconds < 4.95 else {}

            remote.set_clock(EPOCH - 1)
            peer.until(lambda: stamp_of(remote.sent[-1]) == EPOCH - 1)
            episode = guarded.drive(None, car, 11.0, spoil=spoil)
            peer.until(lambda: stamp_of(peer.last("status")) == EPOCH + 109 * PERIOD)
            answers = [m for m in remote.sent if stamp_of(m) >= EPOCH]
            actions = [m.data for m in peer.heard["shield"]][-110:]
            assert not episode.broken and car.x[2] == 0 and episode.states[49][2] > 10
            assert len(answers) == 110 and remote.stamps == [0] * 50 + [PERIOD // 2] * 60
            assert list(answers[10].values) == [2.0, 1.0] and actions[10] == "pass"
            assert "adjust" in actions[:50] and set(actions[-38:]) == {"backup"}
            assert not any(message.fault for message in peer.heard["faults"])

            assert peer.transition("deactivate")
            peer.forget()
            peer.until(lambda: len(remote.sent) >= 3 and peer.heard["shield"])
            assert {m.values[0] for m in remote.sent} == {-5.0}
            assert peer.transition("activate")
            peer.until(lambda: all(out.get_subscription_count() for out in remote.out.values()))
            peer.until_quiet()
            steps = (remote.step(11 + k / 10, car.read(), {"accel_command": 2}) for k in range(9))
            assert any(step.shielded["accel_command"] > -5 for step in steps)
            peer.process = None
            process.send_signal(signal.SIGTERM)
            assert process.wait(30) == 0
            peer.until_quiet()
            assert remote.sent[-1].values[0] == -5.0
    bag = min(tmp_path.glob("*.mcap"))
    assert nnmon("replay", bag.with_suffix(".yaml"), bag, "-o", tmp_path / "again.csv") == 0
    assert "advise" not in capsys.readouterr().err


class Bench:
    """The car's watch, on clocks that the test sets, far behind a car of its own speed."""

    def __init__(self, monkeypatch, **keys):
        self.steady, self.sent, self.reports = 0.0, [], []
        monkeypatch.setattr(time, "monotonic", lambda: self.steady)
        config = guarded.config_of(guarded.Car, **{"lookahead.horizon": 0.0} | keys)
        self.watch = Watch(config, EPOCH, lambda *sent: self.sent.append(sent))

    def turn(self, seconds, *cycles, clock=None):
        """Let the samples of these cycles come. Return what the shield sends."""
        self.steady, count = seconds, len(self.sent)
        now = EPOCH + round((seconds if clock is None else clock) * SECOND)
        values = {"speed": 10.0, "gap": 90.0, "relative_speed": 0.0, "accel_command": 0.0}
        stamps = (EPOCH + cycle * PERIOD for cycle in cycles)
        received = [Received(now, "", [Sample(n, at, values[n]) for n in values]) for at in stamps]
        self.reports += [report for _, report in self.watch.words(received, now)]
        return [((stamp - EPOCH) / SECOND, *rest) for stamp, *rest in self.sent[count:]]

    def cruise(self, cycles):
        for cycle in range(cycles):
            assert self.turn(cycle / 10, cycle) == [(cycle / 10, "pass", [0.0])]
        return self


def test_of_a_batch_of_cycles_only_the_last_drives(monkeypatch):
    bench = Bench(monkeypatch).cruise(5)
    assert bench.turn(0.6, 5, 6) == [(0.6, "pass", [0.0])] and len(bench.reports) == 7
    assert bench.watch.answers == {EPOCH + 6 * PERIOD: EPOCH + 6 * PERIOD}


def test_in_advise_each_cycle_is_told_and_none_runs_by_the_clock(monkeypatch):
    bench = Bench(monkeypatch, **{"shield.mode": "advise"}).cruise(5)
    assert len(bench.turn(0.6, 5, 6)) == 2 and not bench.watch.answers
    assert bench.turn(0.76) == []


def test_a_node_that_is_held_up_sends_the_backup_and_not_its_old_pass(monkeypatch):
    bench, conclude = Bench(monkeypatch).cruise(5), Cycle.conclude

    def slowly(*arguments):
        result = conclude(*arguments)
        bench.steady += 2.0
        return result

    monkeypatch.setattr(Cycle, "conclude", slowly)
    assert bench.turn(0.5, 5) == [(0.500002, "unproved", [-5.0])] and not bench.watch.answers


def test_in_silence_it_answers_once_per_period_and_then_hands_back(monkeypatch):
    bench = Bench(monkeypatch, **{"isolation.window": 2.0}).cruise(5)
    sent = [one for step in range(41, 400) for one in bench.turn(step / 100)]
    assert [stamp for stamp, *_ in sent[:20]] == pytest.approx([0.55 + k / 10 for k in range(20)])
    assert all(one[1:] == ("backup", [-5.0]) for one in sent[4:]) and 33 <= len(sent) <= 35
    assert bench.reports[-1].status == "stale"
    assert [bench.turn(k / 10, k)[-1][1:] for k in range(40, 50)][-1] == ("pass", [0.0])


def test_a_backup_that_goes_out_while_the_clock_stands_is_no_fault(monkeypatch):
    """The plant brakes for the period after the pause, which the last answer did not ask for."""
    car, bench = guarded.Car(guarded.Corners(0), [90.0, 10.0, 10.0, 0.0]), Bench(monkeypatch)
    car.w, pause, sent = (0.0, 0.0), 0.0, [0.0, 0.0]
    for cycle in range(20):
        now, bench.steady = EPOCH + cycle * PERIOD, cycle / 10 + pause
        samples = [Sample(n, now, v) for n, v in (car.read() | {"accel_command": 0.0}).items()]
        ((_, report),) = bench.watch.words([Received(now, "", samples)], now)
        assert report.valid and not report.fault
        assert report.state["drive"][0] <= car.x[3] <= report.state["drive"][1]
        while cycle == 10 and bench.sent[-1][2] != [-5.0]:
            pause += 0.1
            bench.turn(1.0 + pause, clock=1.0)
        sent.append(bench.sent[-1][2][0])
        for _ in range(10):
            car.x = guarded._runge_kutta(car.rates, car.x, sent[-3:], 0.01)
    assert sent.count(-5.0) == 1


def mould_of(kind, *fields, **more):
    keys = {f"command.{key}": value for key, value in more.items()}
    for name, field in zip(("linear", "angular"), fields, strict=True):
        keys |= {f"command.{name}.type": kind, f"command.{name}.field": field}
    return Mould(load_config(ROBOT, keys), "cmd_vel")


def test_only_the_bound_fields_and_the_stamp_of_the_policys_message_change():
    mould = mould_of("geometry_msgs/msg/TwistStamped", "linear.x", "twist.angular.z")
    policy = mould.kind()
    policy.header.frame_id, policy.twist.linear.x, policy.twist.linear.y = "base", 1.0, 0.5
    for latest, frame, sideways in ((policy, "base", 0.5), (None, "", 0.0), (String(), "", 0.0)):
        sent = mould.fill(latest, EPOCH, [0.1, -0.2])
        assert (sent.header.frame_id, sent.twist.linear.y) == (frame, sideways)
        assert (stamp_of(sent), sent.twist.linear.x, sent.twist.angular.z) == (EPOCH, 0.1, -0.2)


def test_arrays_and_joints_are_made_as_long_as_needed():
    mould = mould_of("std_msgs/msg/Float64MultiArray", "data[2]", "data[0]")
    assert list(mould.fill(None, 0, [1.0, 2.0]).data) == [2.0, 0.0, 1.0]
    mould = mould_of("sensor_msgs/msg/JointState", "velocity[left]", "velocity[right]")
    sent = mould.fill(mould.kind(name=["right", "arm"], velocity=[9.0, 8.0]), 0, [1.0, 2.0])
    assert dict(zip(sent.name, sent.velocity, strict=True)) == {"right": 2, "arm": 8, "left": 1}
    noise = {f"{name}.noise": [-2.4e-7, 2.4e-7] for name in ("linear", "angular")}
    assert mould_of("geometry_msgs/msg/Point32", "x", "y", **noise).fill(None, 0, [1, 2]).y == 2


@pytest.mark.parametrize(
    ("kind", "fields", "text"),
    [
        (None, ("linear.x", "angular.z"), "command.linear.type: .* give its type"),
        ("geometry_msgs/msg/Twist", ("2*linear.x", "angular.z"), "linear.field: .* plain field"),
        ("geometry_msgs/msg/Twist", ("linear.x", "angular"), "angular.field: .* plain field"),
        ("geometry_msgs/msg/Twist", ("linear.x", "angular.w"), "angular.field: .* plain field"),
        ("geometry_msgs/msg/Twist", ("linear.x", "linear.x"), "linear.field: is another command"),
        ("geometry_msgs/msg/Twist", ("linear.x", None), "angular.field: is needed"),
        ("std_msgs/msg/Int16MultiArray", ("data[0]", "data[1]"), "must be a float"),
        ("geometry_msgs/msg/Point32", ("x", "y"), r"linear.noise: .* give \[-1.2e-07, 1.2e-07\]"),
    ],
)
def test_a_message_that_cannot_be_written_is_refused(kind, fields, text):
    with pytest.raises(InputError, match=text):
        mould_of(kind, *fields)
