"""Run the shipped cruise control with the paper's faults, and plot into the current folder."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(_: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.offline.demo import run_demo

    for line in run_demo(Path()):
        print(line, flush=True)
    return 0
