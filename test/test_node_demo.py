"""The end of `make demo`, with its three nodes."""

import re
import subprocess
import sys

import pytest

SCRIPT = (
    "import pathlib, sys; from nnmon_ros.ros.demo import reckless;"
    "reckless.run(pathlib.Path(sys.argv[1]))"
)


def test_the_shield_holds_full_throttle_off_a_lead_that_brakes(tmp_path):
    pytest.importorskip("nnmon_ros.msg", reason="needs the built messages: run `make test`")
    command = [sys.executable, "-c", SCRIPT, tmp_path]
    said = subprocess.run(command, capture_output=True, text=True, check=True, timeout=1200).stdout
    events = re.findall(r"\d s  (.*?):", said)
    assert events == ["the shield steps in", "the lead car brakes hard", "the lead car stands"]
    assert float(re.search(r"the gap was (\S+) m above", said)[1]) < 3
    assert (tmp_path / "demo_shield.png").stat().st_size > 10_000
