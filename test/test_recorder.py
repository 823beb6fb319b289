"""The flight recorder and its process, fed as the node feeds them."""

import contextlib
import math
import os
import resource
import signal

import guarded
import numpy as np
import pytest
import systems
from support import ACC, ROOT, nnmon, read_rows
from world import Timing, World

from nnmon_ros import load_config
from nnmon_ros.io.flight import files, recorder, ring
from nnmon_ros.io.flight.recorder import Recorder, setup_of
from nnmon_ros.io.logs import open_log
from nnmon_ros.monitor import Sample, Session
from nnmon_ros.offline.replay import as_recorded, replay, simulated_messages
from nnmon_ros.simulation.run import Scenario

QUICK = {"bounds.method": "linear", "lookahead.horizon": 0.0, "isolation.window": 1.0}
SECOND, EPOCH = 10**9, 1_700_000_000 * 10**9


def recording_config(path, folder, before=2.0, after=0.5, **keys):
    times = {"recorder.before": before, "recorder.after": after}
    return load_config(path, QUICK | times | {"recorder.folder": str(folder)} | keys)


def simulated(config, duration, **scenario):
    """Return a drive at Unix times, in which a reference comes only when it changes."""
    messages, held, references = [], {}, {reference.name for reference in config.references}
    for stamp, samples in simulated_messages(config, Scenario(**scenario), duration):
        given = [s for s in samples if s.name in config.places and held.get(s.name) != s.value]
        held |= {s.name: s.value for s in given if s.name in references}
        messages.append((EPOCH + stamp, [s._replace(stamp=EPOCH + stamp) for s in given]))
    return messages


def fly(config, messages, end=None):
    """Return the live reports, and the recorder's news."""
    session, own, reports = Session(config), Recorder(config), []
    for arrival, samples in messages:
        reports += (new := session.push(samples, arrival))
        own.note([(arrival, "topic", samples)], new, arrival)
    if end:
        reports.append(session.idle_report(end))
        own.note([], reports[-1:], end)
    return reports, own.close()


def replayed(bag):
    config = load_config(bag.with_suffix(".yaml"))
    with contextlib.closing(open_log(bag, config, {})) as log:
        messages = list(log.messages())
    assert np.array_equal(as_recorded(config, log.initial).initial, config.initial)
    return [report for report, _ in replay(Session(config), messages)]


def findings(reports):
    return [(r.stamp, r.failed, r.suspects, r.causes, r.reasons) for r in reports if r.alarm]


def test_a_recording_from_mid_run_replays_to_the_same_findings(tmp_path, capsys):
    config = recording_config(ACC, tmp_path / "new" / "folder")
    faults = {"output.gap": "3*(8 <= t < 8.25)"}
    messages = simulated(config, 12, faults=faults, references={"time_gap": "1.4 - 0.3*(t > 1)"})
    live, news = fly(config, messages)
    (bag,) = tmp_path.glob("new/folder/*.mcap")
    assert news == [(True, f"recorded {bag}")] and len(list(bag.parent.iterdir())) == 2
    again = replayed(bag)
    assert 5.7 <= (again[0].stamp - EPOCH) / SECOND <= 6 and again[-1].stamp == EPOCH + 8.5e9
    assert findings(again) == findings(live)[:6] and again[-1].suspects == ("gap",)

    # The file that the node was started with has an `initial` that is long past.
    assert nnmon("replay", ACC, bag, "-o", tmp_path / "out.csv") == 1
    faults = [row["time"] for row in read_rows(tmp_path / "out.csv") if row["fault"] == "1"]
    assert faults[0] == "1700000008.0" and "warning" not in capsys.readouterr().err


def test_sensors_off_the_tick_are_replayed_on_the_same_ticks(tmp_path):
    keys = {"recorder.folder": str(tmp_path), "recorder.before": 1.5, "recorder.after": 0.2}
    system = systems.diff_drive(QUICK | keys)
    timing = Timing(interval=0.4, phase=0.3, jitter=0.1, transport=0.2)
    world = World(system, 4, 70, timing, bias=lambda time: {"x": 0.3 * (time > 3)})
    live, _ = fly(system.config, world.messages)
    again = findings(replayed(*tmp_path.glob("*.mcap")))
    assert [found[:4] for found in again[:3]] == [found[:4] for found in findings(live)[:3]]
    assert len(again) > 3 and again[0][1] == ("x",)


def test_silence_is_replayed_although_it_has_no_samples(tmp_path):
    config = recording_config(ACC, tmp_path)
    live, _ = fly(config, simulated(config, 1), end=EPOCH + 2 * SECOND)
    last = replayed(*tmp_path.glob("*_silent.mcap"))[-1]
    assert (
        (last.status, last.causes) == (live[-1].status, live[-1].causes) == ("stale", ("silent",))
    )


class Recorded:
    """A `Monitor` for `guarded.drive` that records. Its speed comes late, and so its answers."""

    def __init__(self, config):
        self.session, self.recorder = Session(config, drives=True), Recorder(config)

    def step(self, time, readings, commands):
        stamp, values, late = EPOCH + round(time * SECOND), readings | commands, SECOND // 2000
        samples = [Sample(n, stamp + late * (n == "speed"), v) for n, v in values.items()]
        samples.sort(key=lambda sample: sample.stamp)
        (report,) = self.session.push(samples, stamp + late)
        answers = {report.stamp: self.session.aligner.answer(report.shielded.values())}
        slow = stamp + SECOND * 6 // 100
        self.recorder.note([(stamp + late, "topic", samples)], [report], slow, answers)
        return report


def test_a_replay_is_driven_by_what_the_shield_sent(tmp_path, monkeypatch):
    keys = {"recorder.folder": str(tmp_path), "recorder.before": 3.0, "recorder.after": 0.3}
    keys |= {"isolation.window": 1.0, "lookahead.horizon": 0.0, "output.speed.delay": [0.0, 0.001]}
    own = Recorded(config := guarded.config_of(guarded.Car, **keys))
    monkeypatch.setattr(guarded, "Monitor", lambda _: own)
    car = guarded.Car(guarded.Corners(0), [40.0, 10.0, 10.0, 0.0], lambda time: 0.0)

    def spoil(time, read):
        return read | {"gap": read["gap"] + 5 * (time > 6.05)}

    live = guarded.drive(config, car, 6.6, spoil=spoil).reports
    own.recorder.close()
    again = replayed(*tmp_path.glob("*.mcap"))
    assert {"adjust", "backup"} & {report.shield for report in live[35:60]}
    assert again[0].stamp > live[25].stamp and {r.status for r in again[:25]} == {"running"}
    assert findings(again)[0][1] == ("gap",) and findings(again)[0] == findings(live)[0]
    assert [found[:4] for found in findings(again)] == [found[:4] for found in findings(live)[:4]]


def test_what_a_shield_only_advised_never_drives_a_replay(tmp_path, capsys):
    config = recording_config(
        ROOT / "config" / "stop_and_go_shield.yaml", tmp_path, **{"shield.mode": "advise"}
    )
    fly(config, simulated(config, 1), end=EPOCH + 2 * SECOND)
    (bag,), enforce = tmp_path.glob("*.mcap"), "--set=shield.mode=enforce"
    assert nnmon("replay", bag.with_suffix(".yaml"), bag, "-o", tmp_path / "out.csv", enforce) == 0
    assert "has none of the shield's commands" in capsys.readouterr().err


def frames(own, *spells):
    """Feed a ring with a sample per second. A spell is (seconds, those with an alarm)."""
    for seconds, alarms in spells:
        for now in (second * SECOND for second in seconds):
            start, causes = ring.Start(now, []), ("fault",) * (now // SECOND in alarms)
            frame = ring.Frame(now, [(now, [("gap", now, 1.0)])], start, causes, False)
            for recording in own.add(ring.pickle.dumps(frame)):
                yield recording.messages[1][0] // SECOND, recording.messages[-1][0] // SECOND


@pytest.mark.parametrize(
    ("spells", "spans"),
    [
        ([(range(200), {50, 53, 100})], [(30, 58), (80, 105)]),
        ([(range(200), range(30, 121, 3))], [(10, 92), (73, 125)]),  # a flickering alarm
        ([(range(100, 142), {140}), (range(30), {3})], [(120, 141), (0, 8)]),  # a bag that loops
    ],
)
def test_what_a_recording_spans(tmp_path, spells, spans):
    setup = setup_of(load_config(ACC, {"recorder.folder": str(tmp_path)}))
    assert list(frames(ring.Ring(setup), *spells)) == spans


def test_memory_is_bounded_whatever_is_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr(ring, "MAX_BYTES", 30_000)
    own = ring.Ring(setup_of(recording_config(ACC, tmp_path, before=1e6, after=1e6)))
    ((first, last),) = frames(own, (range(2000), {1000}))
    assert 900 < first < 990 and 1010 < last < 1100


@pytest.mark.parametrize("limit", ["MAX_RECORDINGS", "MAX_FOLDER_BYTES"])
def test_the_oldest_recordings_make_room_and_nothing_else_does(tmp_path, monkeypatch, limit):
    setup = setup_of(recording_config(ACC, tmp_path))
    messages = [(5, []), (5, [("gap", 5, 1.0), ("speed", 2**62, math.nan)])]
    recording = ring.Recording("fault", 0, 0, ring.Start(None, setup.ranges), messages)
    files.write(setup, recording)
    size = sum(path.stat().st_size for path in tmp_path.iterdir())
    monkeypatch.setattr(files, limit, 2 if limit == "MAX_RECORDINGS" else 2.5 * size)
    (tmp_path / "alarm_0001_mine.mcap").touch()
    for _ in range(3):
        files.write(setup, recording)
    numbers = sorted(path.name[6:10] for path in tmp_path.iterdir())
    assert numbers == ["0001", "0003", "0003", "0004", "0004"]


def test_a_disk_that_takes_no_more_costs_only_the_recording(tmp_path):
    config = recording_config(ACC, tmp_path)
    own, session = Recorder(config), Session(config)
    resource.prlimit(own._process.pid, resource.RLIMIT_FSIZE, (1000, 1000))
    for arrival, samples in simulated(config, 4, faults={"output.gap": "3*(t >= 3)"}):
        own.note([(arrival, "topic", samples)], session.push(samples, arrival), arrival)
    lost = f"a recording is lost: cannot write to {tmp_path}: File too large"
    assert own.close() == [(False, lost)] and not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_named_at_the_start(tmp_path):
    (tmp_path / "file").touch()
    ((good, text),) = Recorder(recording_config(ACC, tmp_path / "file" / "x")).close()
    assert not good and text.startswith("recorder.folder: cannot write to")


def test_a_process_that_stalls_or_dies_never_holds_the_node_up(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_BACKLOG", 100_000)
    own = Recorder(recording_config(ACC, tmp_path))
    os.kill(own._process.pid, signal.SIGSTOP)
    for now in range(5000):  # far more than a pipe takes
        own.note([(now, "topic", [Sample("gap", now, 1.0)])], [], now)
    assert own.news() == [(False, "the recorder cannot keep up, and leaves inputs out")]
    assert len(own._backlog) < 101_000
    own._process.kill()
    own._process.wait()
    own.note([(0, "topic", [])], [], 0)
    assert "has ended" in own.news()[0][1] and own.news() == own.close() == []
