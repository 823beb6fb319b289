"""CSV files as people save them give the clean file's samples, or a message with the cause."""

import gzip
import re
from pathlib import Path

import pytest

from nnmon_ros import InputError
from nnmon_ros.config import build_config
from nnmon_ros.io.logs import open_log
from nnmon_ros.io.stretch import Stretch

CONFIG = build_config(
    {"period": 0.1, "outputs": ["gap", "ego_speed"], "reference.limit.value": 30.0}, Path()
)
CLEAN = "time,gap,ego_speed\n0.0,1234.5,-1.25\n0.1,,0.002\n0.2,41.125,3\n0.3,42.5,4\n"
SAMPLES = [
    (0, {"gap": 1234.5, "ego_speed": -1.25}),
    (100_000_000, {"ego_speed": 0.002}),
    (200_000_000, {"gap": 41.125, "ego_speed": 3.0}),
    (300_000_000, {"gap": 42.5, "ego_speed": 4.0}),
]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, start=None, end=None, config=CONFIG, **maps):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        log = open_log(path, config, maps)
        messages = list(Stretch(log, start, end).messages(config))
        read.warnings = " | ".join(log.warnings)
        return [(stamp, {s.name: s.value for s in samples}) for stamp, samples in messages]

    return read


def with_times(header, times):
    return f"{header},gap,ego_speed\n" + "".join(f"{time},1,2\n" for time in times)


SAME = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows-1252": ("Größe,µ\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",nan,").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1234,5", "1.234,5"),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "separator line": "sep=;\n" + GERMAN,
    "titles": 'Date,8,10,2019\nTime,12:00\n"Run 4, dry\n\n' + CLEAN,
    "comments": "# " + CLEAN.replace("0.2,", "# a pause\n0.2,"),
    "case and words": CLEAN.replace("time,gap,ego_speed", "TIME,Gap,Ego Speed"),
    "units in the header": CLEAN.replace("time,gap,ego_speed", "Time [s],gap(m),ego_speed (m/s)"),
    "units below it": CLEAN.replace("speed\n", "speed\ns,m,m/s\n"),
    "header again": CLEAN.replace("0.2,", "time,gap,ego_speed\n0.2,"),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "a remark of two lines": CLEAN.replace("speed\n", "speed,note\n").replace(
        "25\n", '25,"a\nb"\n'
    ),
    "exponents": CLEAN.replace("0.002", "2E-03").replace("0.1,", "1e-1,"),
    "other minus signs": CLEAN.replace("-", "\u2212"),
    "accountants": CLEAN.replace("-1.25", "(1.25)"),
    **{f"missing as {w}": CLEAN.replace(",,", f",{w},") for w in ("NaN", "n/a", "#N/A", "-")},
    "a total": CLEAN + "Total,1318,5\n",
    "a cut line": CLEAN + "0.4,4",
    "zeros after a power cut": CLEAN + "\0" * 100,
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_samples(read, name):
    assert read(SAME[name]) == SAMPLES


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("clean", "^$"),
        ("a total", "last row is skipped: line 6"),
        ("a cut line", "line 6: is cut off"),
        ("missing as #N/A", "spreadsheet's error, read as missing: 1, the first on line 3"),
        ("units in the header", r"`gap` is read from `gap\(m\)` as it is"),
    ],
)
def test_what_is_passed_over_is_told(read, name, warning):
    read(SAME[name])
    assert re.search(warning, read.warnings)


@pytest.mark.parametrize(
    ("header", "times", "maps"),
    [
        ("time", ["1616072938.9", "1616072939"], {}),
        ("timestamp", ["1616072938900", "1616072939000"], {}),
        ("%time", ["1616072938900000000", "1616072939000000000"], {}),
        ("time_us", ["1616072938900000", "1616072939000000"], {}),
        ("time", ["2021-03-18T13:08:58.9Z", "2021-03-18 13:08:59"], {}),
        ("time", ["2021-03-18T08:08:58.900-05:00", "2021/03/18 18:38:59+0530"], {}),
        ("time", ['"18.03.2021 13:08:58,9"', "18.03.2021 13:08:59"], {}),
        ("time", ["18/03/2021 13:08:58.9", "18-Mar-2021 13:08:59"], {}),
        ("time", ["3/18/2021 1:08:58.9 PM", '"March 18, 2021 1:08:59 pm"'], {}),
        ("s,ns", ["1616072938,900000000", "1616072939,0"], {"time": "s + ns*1e-9"}),
    ],
)
def test_unix_and_iso_times_keep_every_digit(read, header, times, maps):
    stamps = [stamp for stamp, _ in read(with_times(header, times), **maps)]
    assert stamps == [1616072938_900_000_000, 1616072939_000_000_000]


@pytest.mark.parametrize(
    ("header", "times"),
    [("t (ms)", [61000, 61100]), ("time", ["0:01:01", "01:01.1"]), ("Time", ["61", "61.1"])],
)
def test_other_times(read, header, times):
    assert [stamp for stamp, _ in read(with_times(header, times))] == [61 * 10**9, 611 * 10**8]


@pytest.mark.parametrize(
    "gap",
    [
        "lead pos(m) - pos(m)",
        "'Lead pos' - pos",
        "lead_pos-pos",
        "/odom/x[0]*2",
        "max(V, 0)/3.6 - 3",
        "7",
    ],
)
def test_maps_take_expressions_of_oddly_named_columns(read, gap):
    log = "Zeit,lead pos(m),pos(m),V,/odom/x[0]\n0,10,3,36,3.5\n0.1,,,,\n"
    (_, first), (_, second) = read(log, time="zeit", gap=gap, ego_speed="V/3.6")
    assert first == pytest.approx({"gap": 7, "ego_speed": 10}, rel=1e-15)
    assert second == ({"gap": 7} if gap == "7" else {})


def test_an_infinity_is_a_reading(read):
    log = "time,gap,ego_speed\n0,Inf,-∞\n"
    assert read(log, gap="gap/100") == [(0, {"gap": float("inf"), "ego_speed": -float("inf")})]


def test_names_that_differ_in_case_only_and_vectors(read):
    config = build_config({"period": 0.1, "outputs": ["v", "V", "q"], "output.q.size": 2}, Path())
    assert read("time,V,v,Q[1] (rad),q_0\n0,1,2,3,4\n", config=config) == [
        (0, {"v": 2, "V": 1, "q[0]": 4, "q[1]": 3})
    ]
    with pytest.raises(InputError, match="no column `v`"):
        read("time,V,q[0],q[1]\n0,1,2,3\n", config=config)


def test_a_stretch_keeps_earlier_references(read):
    log = "time,gap,ego_speed,limit\n10,1,1,25\n10.1,2,2,\n10.2,3,3,\n10.3,4,4,\n"
    inside = [(10_100_000_000, {"gap": 2, "ego_speed": 2, "limit": 25})]
    inside.append((10_200_000_000, {"gap": 3, "ego_speed": 3}))
    assert read(log, "10.1", "10.2") == read(log, "+0.1", "+0.2") == inside
    unix = with_times("time", ["1616072938.9", "1616072939"])
    for start in ("0.1", "1616072939", "2021-03-18T13:08:59Z", "13:08:59"):
        assert [stamp for stamp, _ in read(unix, start)] == [1616072939 * 10**9]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "is empty"),
        ("time,gap,ego_speed\n", {}, "has no samples"),
        (b"PK\x03\x04", {}, "a spreadsheet"),
        (b"#ROSBAG V2.0\n", {}, "a ROS 1 bag"),
        (bytes(range(256)), {}, "neither a CSV file nor"),
        ("x" * 2_000_000, {}, "line 1: is longer than"),
        (CLEAN.replace("gap", "gab"), {}, "no column `gap`.*did you mean `gab`"),
        (CLEAN.replace("time", "when"), {}, "--map time=COLUMN"),
        ("time,gap,gap,ego_speed\n0,1,2,3\n", {}, "column 2.*column 3"),
        (CLEAN.replace("41.125", "ca. 41"), {}, "line 4: column `gap`: `ca. 41` is not a number"),
        (CLEAN.replace("42.5", "4x"), {}, "line 5: column `gap`"),
        (CLEAN.replace("0.2,", "soon,"), {}, "line 4: column `time`"),
        (CLEAN.replace("41.125", "41,125"), {}, "line 4: has 4 cells"),
        (CLEAN.replace("0.002", '"0.002'), {}, "line 3: a quote is not closed"),
        (CLEAN + "time,ego_speed,gap\n0.4,1,2\n", {}, "line 6: .*another order"),
        ("time;gap;ego_speed\n0,5;1.234;1\n", {}, "`1.234` may be a fraction or thousands"),
        ('time,gap,ego_speed\n0.5,"1,234",1\n', {}, "`1,234` may be a fraction or thousands"),
        (with_times("time", ["01/02/2024 10:00:00"]), {}, "line 2: .*year first"),
        (with_times("time", range(0, 900, 100)), {}, "100 s apart.*in ms"),
        (with_times("time", ["1.62E+09"] * 12), {}, "have one time"),
        (with_times("time", [0.4, 0.3, 0.2, 0.1]), {}, "runs backwards"),
        (with_times("time", ["1e300"]), {}, "out of range"),
        (CLEAN, {"gab": "gap"}, "no such signal; did you mean `gap`"),
        (CLEAN, {"gap": "gapp/2"}, "no column `gapp`; did you mean `gap`"),
        (CLEAN, {"gap": "gap +"}, "cannot read `gap \\+`"),
        (CLEAN, {"start": "5"}, "runs from 0 to 0.3"),
        (CLEAN, {"end": "noon"}, "--end noon: is not a time"),
        (CLEAN, {"end": "nan"}, "--end nan"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_cause(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **options)
