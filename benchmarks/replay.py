"""How much faster than real time `nnmon replay` is, and whether its memory grows with the log."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import ROOT, duration, print_table, ratio

SLOW = True  # about ten minutes
RATE = 100
CONFIG = ROOT / "config" / "acc.yaml"
SETTINGS = {
    "period": 1 / RATE,
    "observer.mode": "tight",
    "observer.gain": "",  # it was designed for another period
    "bounds.method": "split",
    "lookahead.horizon": 0,
}


def nnmon(command: str, *arguments: object) -> tuple[float, float]:
    """Run a whole process, and return its seconds and its peak memory in MB."""
    settings = [part for key, value in SETTINGS.items() for part in ("--set", f"{key}={value}")]
    line = [sys.executable, "-m", "nnmon_ros.cli", command, str(CONFIG), *map(str, arguments)]
    started = time.perf_counter()
    process = subprocess.Popen([*line, *settings], cwd=ROOT, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"nnmon {command} ended with status {process.returncode}")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def rows(folder: Path, kind: str, seconds: float, report: bool) -> Iterator[list[str]]:
    """Replay a healthy run, and one ten times as long."""
    log, page, first_peak = folder / f"log.{kind}", folder / "report.html", 0.0
    for length in (seconds / 10, seconds):
        lead = "lead_command=sin(0.3*t)"
        nnmon("simulate", "-o", log, "--duration", length, "--disturbance", lead)
        extra = ["--report", page] if report else []
        taken, peak = nnmon("replay", log, "-o", folder / "result.csv", *extra)
        first_peak = first_peak or peak
        yield [
            f".{kind}",
            f"{length / 60:g} min",
            f"{page.stat().st_size / 1e6:.1f} MB" if report else "none",
            duration(taken),
            ratio(length / taken),
            f"{peak:.0f} MB",
            ratio(peak / first_peak),
        ]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60.0, help="of the longest log")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        list(rows(folder, "csv", 1.0, report=False))  # compiles the kernels
        runs = [("csv", options.minutes, True), ("mcap", options.minutes, False)]
        runs.append(("db3", options.minutes / 30, False))
        print_table(
            f"Replay of the cruise control at {RATE} Hz: `split`, no look-ahead, start-up included",
            ["log", "length", "report", "time", "speed over real time", "peak memory", "growth"],
            (row for kind, minutes, page in runs for row in rows(folder, kind, 60 * minutes, page)),
        )


if __name__ == "__main__":
    main()
