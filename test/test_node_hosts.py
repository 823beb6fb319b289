"""Plant and monitor on two hosts: network namespaces on a bridge, whose link is cut and mended.

Run as a script, this file records one host's topics as lines of JSON.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from node_rig import PATIENCE, Peer, rclpy, settings
from support import ACC, ROOT

from nnmon_ros.msg import Signals
from nnmon_ros.ros.demo.loopback import node_command
from nnmon_ros.ros.messages import stamp_of
from nnmon_ros.ros.process import child_process

CUT = 2.0  # seconds; longer than the window below


def record():
    rclpy.init()
    peer = Peer("/nnmon")
    peer.listen("truth", Signals)
    describe = {
        "truth": lambda m: [stamp_of(m), list(m.values)],
        "state": lambda m: [stamp_of(m), m.valid, list(m.lower), list(m.upper)],
        "status": lambda m: m.status,
        "faults": lambda m: m.fault,
        "stop": lambda m: m.data,
    }
    while True:
        peer.executor.spin_once(1.0)
        for topic, fields in describe.items():
            for message in peer.heard[topic]:
                print(json.dumps([topic, fields(message)]), flush=True)
        peer.forget()


class Namespace:
    """A network namespace that lives as long as its one idle process."""

    def __init__(self, stack, start):
        holder = stack.enter_context(child_process([*start, "sleep", "3600"]))
        while holder.poll() is None and Path(f"/proc/{holder.pid}/comm").read_text() != "sleep\n":
            time.sleep(0.01)
        if holder.poll() is not None:
            pytest.skip("lacks the privilege to make network namespaces")
        self.pid = holder.pid
        self.enter = [
            "nsenter",
            f"--target={self.pid}",
            "--user",
            "--net",
            "--preserve-credentials",
        ]

    def ip(self, *commands):
        for command in commands:
            done = subprocess.run(
                [*self.enter, "ip", *command.split()], capture_output=True, text=True
            )
            if done.returncode:
                pytest.skip(f"this kernel refuses `ip {command}`: {done.stderr.strip()}")


@pytest.fixture
def network(monkeypatch):
    """Yield a switch and two hosts. Nothing leads out of them, so DDS may discover as usual."""
    for tool in ("unshare", "nsenter", "ip"):
        if not shutil.which(tool):
            pytest.skip(f"needs `{tool}` to make network namespaces")
    for name in [name for name in os.environ if name.endswith("_DEFAULT_PROFILES_FILE")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "SUBNET")
    monkeypatch.setenv("FASTDDS_BUILTIN_TRANSPORTS", "UDPv4")  # shared memory needs no link
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    with ExitStack() as stack:
        switch = Namespace(stack, ["unshare", "--map-root-user", "--net"])
        switch.ip("link add switch type bridge mcast_snooping 0", "link set switch up")
        hosts = [Namespace(stack, [*switch.enter, "unshare", "--net"]) for _ in range(2)]
        for k, host in enumerate(hosts):
            switch.ip(f"link add port{k} type veth peer name wire netns {host.pid}")
            switch.ip(f"link set port{k} master switch up")
            host.ip(
                "link set lo up", f"address add 192.0.2.{k + 1}/24 dev wire", "link set wire up"
            )
            host.ip("route add 224.0.0.0/4 dev wire")
        yield switch, *hosts


def test_the_monitor_on_another_host_recovers_from_a_cut_link(tmp_path, network):
    switch, vehicle, station = network
    common = ["--params-file", str(ACC)]
    lead = settings({"simulate.disturbance.lead_command": "sin(0.3*t)"})
    programs = {
        "station": (station, [sys.executable, __file__]),
        "vehicle": (vehicle, [sys.executable, __file__]),
        "monitor": (station, node_command("monitor", common + settings({"isolation.window": 1.0}))),
        "controller": (vehicle, node_command("controller", common)),
        "plant": (vehicle, node_command("plant", common + lead)),
    }

    def heard(host, topic):
        lines = (tmp_path / host).read_text().split("\n")[:-1]
        return [json.loads(line)[1] for line in lines if line.startswith(f'["{topic}"')]

    def until(done):
        limit = time.monotonic() + PATIENCE
        while not done():
            assert time.monotonic() < limit and all(p.poll() is None for p in processes)
            time.sleep(0.1)

    def wait_for(topic, *values):
        until(lambda: heard("station", topic)[-len(values) :] == list(values))

    with ExitStack() as stack:
        processes = []
        for name, (host, command) in programs.items():
            log = stack.enter_context(open(tmp_path / name, "w"))
            processes.append(stack.enter_context(child_process([*host.enter, *command], log)))
        wait_for("stop", *[False] * 10)
        switch.ip("link set port0 nomaster")
        wait_for("status", "stale", "stale")
        before = len(heard("station", "stop"))
        mended = time.monotonic() + CUT
        until(lambda: time.monotonic() > mended and len(heard("station", "stop")) >= before + 3)
        during = heard("station", "stop")[before:]
        switch.ip("link set port0 master switch")
        wait_for("stop", *[False] * 10)
    assert all(during)
    assert not any(heard("station", "faults"))
    truth = dict(heard("vehicle", "truth"))
    checked = [state for state in heard("station", "state") if state[1] and state[0] in truth]
    assert len(checked) >= 15
    for stamp, _, lower, upper in checked:
        assert all(a <= x <= b for a, x, b in zip(lower, truth[stamp], upper, strict=True))


if __name__ == "__main__":
    record()
