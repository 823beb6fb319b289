"""Logs with no header, in odd units of time or in several files, and replays that use little."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import nnmon, read_rows

from nnmon_ros import InputError
from nnmon_ros.config import build_config
from nnmon_ros.io.logs import open_log

KEYS = {"period": 0.1, "outputs": ["gap", "speed"], "reference.limit.value": 30.0}
CONFIG = build_config(KEYS, Path())
TABLE = np.array([[k / 10, 40.5 + k, 2.25 * k, 7.5] for k in range(12)])
SAMPLES = [(k * 10**8, {"gap": 40.5 + k, "speed": 2.25 * k}) for k in range(12)]


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(paths, *maps, **files):
        for name, text in files.items():
            Path(f"{name}.csv").write_text(text)
        pairs = [tuple(text.split("=", 1)) for text in maps]
        log = open_log([Path(path) for path in paths.split()], CONFIG, pairs)
        found = [(stamp, {s.name: s.value for s in samples}) for stamp, samples in log.messages()]
        read.warnings = " | ".join(log.warnings)
        return found

    return read


def table(header, rows):
    return "".join(f"{line}\n" for line in [header, *(",".join(map(str, row)) for row in rows)])


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("between", [" ", ",", ", ", "\t"])
@pytest.mark.parametrize("comments", ["# ", "% ", "#", "## "])
def test_a_header_as_numpy_writes_it(read, delimiter, between, comments):
    header = "a test drive\n" + between.join(["time (s)", "gap", "speed", "other"])
    np.savetxt(
        "log.csv", TABLE, "%.4e", delimiter, header=header, footer="a b c", comments=comments
    )
    assert read("log.csv") == SAMPLES


def test_a_hash_may_head_a_column_of_row_numbers(read):
    np.savetxt("log.csv", np.c_[range(12), TABLE], "%g", header="time gap speed other")
    assert read("log.csv") == SAMPLES
    np.savetxt("log.csv", TABLE, "%g", header="time gap speed")
    with pytest.raises(InputError, match="the header has 3 names, and the rows 4"):
        read("log.csv")
    np.savetxt("log.csv", TABLE, "%g", header="time gap speed front left wheel")
    with pytest.raises(InputError, match="line 1: the header has 6 names, and the rows 4"):
        read("log.csv")


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("header", ["", "recorded on a dry day, 3 laps", "a b c d"])
def test_columns_by_number(read, delimiter, header):
    np.savetxt("log.csv", TABLE, "%.4e", delimiter, header=header)
    assert read("log.csv", "time=1", "gap=2", "speed=3") == SAMPLES
    assert read("log.csv", "time=$1", "gap=$2 + $4 - 7.5", "speed=$3") == SAMPLES


@pytest.mark.parametrize(
    ("maps", "cause"),
    [
        ((), "no header, so give the column's number, from 1 to 4"),
        (("time=0", "gap=1", "speed=2"), "numbered from 1 to 4"),
        (("time=1", "gap=2", "speed=3/3.6"), r"names no column.*`\$2`"),
    ],
)
def test_what_a_file_without_a_header_needs(read, maps, cause):
    np.savetxt("log.csv", TABLE, "%g", ",")
    with pytest.raises(InputError, match=cause):
        read("log.csv", *maps)


def test_the_header_that_pandas_gives_an_array_is_no_row(read):
    assert read("a.csv", "time=0", "gap=1", "speed=2", a=table("0,1,2,3", TABLE)) == SAMPLES


@pytest.mark.parametrize("digits", [8, 10, 13])
def test_a_spreadsheet_s_day_numbers(read, digits):
    rows = [(f"{45292.5 + k / 864000:.{digits}f}", 1, 2) for k in range(150)]
    stamps = [stamp for stamp, _ in read("a.csv", a=table("time,gap,speed", rows))]
    assert stamps == [1704110400 * 10**9 + k * 10**8 for k in range(150)]  # noon, 1 January 2024
    assert "day number" in read.warnings


@pytest.mark.parametrize(
    ("step", "advice"),
    [(100, "time/1000"), (10**5, r"time\*1e-6"), (10**8, r"time\*1e-9"), (1 / 864000, r"\*86400")],
)
def test_the_advice_names_the_unit_that_fits(read, step, advice):
    with pytest.raises(InputError, match=f"0.1; if the time is in [^;]*{advice}"):
        read("a.csv", a=table("time,gap,speed", [(k * step, 1, 2) for k in range(20)]))


def test_a_time_rounded_to_seconds_is_refused(read):
    with pytest.raises(InputError, match="steps of 1 s, with several different rows"):
        read("a.csv", a=table("time,gap,speed", [(k // 10, k, 2) for k in range(50)]))


@pytest.mark.parametrize("boot", [5, 20_000])
def test_px4_s_files_are_merged_in_microseconds(read, boot):
    start = boot * 10**6
    files = {
        "log_distance_sensor_0": table("timestamp,x", [(start + k * 10**5, k) for k in range(9)]),
        "log_position_0": table(
            "timestamp,x,vx", [(start + k * 2 * 10**4, 0, -k) for k in range(45)]
        ),
        "log_status_0": table("timestamp,limit", [(start, 25)]),
        "log_other_0": table("timestamp,y", [(1, 1)]),
    }
    found = read(".", "gap=distance_sensor:x", "speed=vx", **files)
    assert [stamp for stamp, _ in found] == [start * 1000 + k * 2 * 10**7 for k in range(45)]
    assert found[0][1] == {"gap": 0, "speed": 0, "limit": 25}
    assert [found[k][1] for k in (4, 5)] == [{"speed": -4}, {"gap": 1, "speed": -5}]
    assert "microseconds" in read.warnings
    with pytest.raises(InputError, match=r"`gap` is in both .*--map gap=FILE:COLUMN"):
        read(".", "gap=x", "speed=vx")


def test_files_with_their_own_times_and_parts_of_one_log(read):
    files = {
        "a": table("time,gap", TABLE[:6, :2]),
        "b": table("time,gap", TABLE[6:, :2]),
        "c": table("ms,speed", [(100 * k, 2.25 * k) for k in range(12)]),
        "d": table("time,speed", [(500 + k / 10, 1) for k in range(12)]),
        "e": table("time,speed", [(k % 6, 1) for k in range(12)]),
    }
    assert read("b.csv c.csv a.csv", "time=c.csv:ms/1000", **files) == SAMPLES
    for paths, cause in [
        ("a.csv b.csv", "no file has `speed`"),
        ("a.csv d.csv", r"a.csv ends at 0.5, before d.csv starts at 500"),
        ("a.csv e.csv", "e.csv: its time goes back from 5 to 0"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(paths)


def test_a_vector_is_mapped_at_once(tmp_path):
    config = build_config(
        {"period": 0.1, "outputs": ["v", "w", "h"], "output.v.size": 2, "output.w.size": 2}, Path()
    )
    path = tmp_path / "attitude.csv"
    path.write_text("time,q[0],q[1],q[2],q[3]\n0,0.6,0,0,0.8\n")
    maps = {"v": "attitude:q", "w": "4", "h": "yaw([q[1], q[2], q[3], q[0]])"}
    ((_, samples),) = open_log(path, config, maps).messages()
    assert [s.value for s in samples] == pytest.approx([0.6, 0, 0, 0.8, 2 * np.arccos(0.6)])


def test_a_header_s_escapes_are_spelled_out(read):
    with pytest.raises(InputError, match=r"\\x1b\[2Jnote"):
        read("a.csv", a="time,gap,\x1b[2Jnote\n0,1,2\n")
    read("a.csv", a="time,gap,speed (\x1b\x07)\n0,1,2\n")
    assert r"`speed (\x1b\x07)`" in read.warnings


@pytest.fixture
def replay(tmp_path, capsys):
    def replay(text, *options):
        config, log, out = (tmp_path / name for name in ("c.yaml", "log.csv", "out.csv"))
        keys = "period: 0.1, outputs: [gap], constraint.far: gap > 1"
        config.write_text(f"/**: {{ros__parameters: {{{keys}}}}}")
        log.write_text(text)
        status = nnmon("replay", config, log, "-o", out, *options)
        return status, capsys.readouterr().err, out.exists() and read_rows(out)

    return replay


def test_faulty_rows_at_day_numbers_are_found(replay):
    status, _, rows = replay(
        table("time,gap", [(45292 + k / 864000, 5 * (k < 50)) for k in range(150)])
    )
    assert (status, len(rows)) == (1, 150)


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        ([(k / 10, 5) for k in range(150)], ("--map", "time=time/1000"), "150 samples .* 1 cycle"),
        ([(k / 10 if k < 5 else "", 5) for k in range(150)], (), "only 5 of 150 rows"),
        ([(4 * k, 5) for k in range(20)], (), "jumps or falls silent 19 times"),
    ],
)
def test_a_replay_that_used_little_is_an_error(replay, rows, options, cause):
    status, said, result = replay(table("time,gap", rows), *options)
    assert status == 2 and not result
    assert re.search(cause, said)


def test_a_replay_that_only_waited_is_an_error(replay):
    rows = [(k / 10, 5, "") for k in range(50)]
    status, said, _ = replay(table("time,gap,r", rows), "--set", "reference.r.timeout=9.0")
    assert status == 2 and "and 0 used one (waiting: no value yet for r)" in said
