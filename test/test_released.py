"""The files of release 93ee6f7 keep working. That release wrote them, with

nnmon design ... -o cart.yaml
nnmon simulate cart.yaml -o log.csv --duration 1 --fault "output.position=(t>0.65)"  # and log.mcap
nnmon replay cart.yaml log.csv -o result.csv
"""

import hashlib

import pytest
from support import ROOT, nnmon, read_rows

RELEASED = ROOT / "test" / "released"


@pytest.mark.parametrize("log", ["log.csv", "log.mcap"])
def test_a_released_log_replays_to_the_released_columns_and_findings(tmp_path, log):
    assert nnmon("replay", RELEASED / "cart.yaml", RELEASED / log, "-o", tmp_path / "out.csv") == 1
    rows, results = read_rows(tmp_path / "out.csv"), read_rows(RELEASED / "result.csv")
    assert list(rows[0])[: len(results[0])] == list(results[0])  # new columns go last
    assert len(rows) == len(results)
    first_fault = [result["fault"] for result in results].index("1")
    for row, result in zip(rows[: first_fault + 1], results, strict=False):
        for column in ("status", "fault", "alarm", "fault.position", "safety.wall"):
            assert row[column] == result[column]
    for row, given in zip(rows, read_rows(RELEASED / "log.csv"), strict=True):
        for name in ("position", "speed"):
            lower, upper = (float(row[f"state.{name}.{end}"]) for end in ("lower", "upper"))
            assert lower <= float(given[f"true.{name}"]) <= upper


def test_a_released_result_opens_as_a_log(tmp_path):
    maps = [f"--map={name}=state.{name}.lower" for name in ("position", "speed")]
    given = [RELEASED / "cart.yaml", RELEASED / "result.csv", *maps, "--end", 0.55]
    wide = [f"--set=output.{name}.noise=[-0.1, 0.1]" for name in ("position", "speed")]
    assert nnmon("replay", *given, *wide, "-o", tmp_path / "out.csv") == 0
    assert [row["status"] for row in read_rows(tmp_path / "out.csv")] == ["running"] * 6


def test_the_released_messages_are_unchanged():
    lines = (RELEASED / "msg.sha256").read_text().splitlines()
    released = {name: digest for digest, name in map(str.split, lines)}
    found = {name: hashlib.sha256((ROOT / name).read_bytes()).hexdigest() for name in released}
    assert len(released) == 7 and found == released
