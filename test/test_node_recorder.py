"""An alarm of the real node explains itself, and its recording explains it again."""

import re

from node_rig import LATCHED, message_type, peer_of
from support import ACC, nnmon, read_rows
from test_node import ONE_TOPIC, UNHURRIED, Player, simulated_rows

from nnmon_ros.ros.messages import stamp_of


def test_a_replay_of_the_recording_gives_the_same_fault_suspects_and_reason(tmp_path, capsys):
    scenario = "--fault", "output.gap=3*(t >= 3)", "--reference", "time_gap=1.1"
    rows, folder = simulated_rows(tmp_path, ACC, 4.5, *scenario), tmp_path / "alarms"
    values = {"recorder.folder": folder, "recorder.before": 1.5, "recorder.after": 0.5}
    values |= {"reference.time_gap.topic": "time_gap", "reference.time_gap.field": "data"}
    values |= UNHURRIED | ONE_TOPIC | {"isolation.window": 1.0}
    number = message_type("std_msgs.msg.Float64")
    with open(tmp_path / "log", "w") as log, peer_of() as peer:
        latched = peer.node.create_publisher(number, "time_gap", LATCHED)
        latched.publish(number(data=1.1))  # once, and long before the recording starts
        player = Player(peer)
        with peer.running(ACC, values, log=log) as process:
            peer.connected(player.inlet)
            peer.until(lambda: peer.diagnosis()["age of time_gap (s)"] != "never")
            live = []
            for row in rows:
                live.append(player.cycle(row)["faults"])
                peer.pause(0.1)
            peer.until(lambda: peer.diagnosis()["recorder"].startswith("recorded"), 60)
            diagnosis = peer.diagnosis()
    assert process.returncode == 0
    (bag,) = folder.glob("*.mcap")
    assert diagnosis["recorder"] == f"recorded {bag}"

    capsys.readouterr()
    assert nnmon("replay", bag.with_suffix(".yaml"), bag, "-o", tmp_path / "out.csv") == 1
    printed, result = capsys.readouterr().out, read_rows(tmp_path / "out.csv")
    first = [row["fault"] for row in result].index("1")
    assert 5 <= first < 25 and [faults.fault for faults in live].index(True) == 30
    assert float(result[first]["time"]) == stamp_of(live[30]) / 10**9
    for row, faults in zip(result[first:], live[30:], strict=False):
        assert (row["fault.gap"], row["suspects"].split()) == ("1", faults.suspects)
    assert live[30].suspects == ["gap"]
    (reason,) = re.findall(r"gap read \S+, where \S+ to \S+ was possible", printed)
    assert any(reason in message.data for message in peer.heard["reasons"])
    assert reason in diagnosis["last alarm"] and reason in (tmp_path / "log").read_text()
