"""Run the monitor over a log, and write one row per cycle."""

import argparse
import csv
from pathlib import Path

from nnmon_ros.cli.options import add_config, add_output, add_pairs, overrides, refuse_overwrite
from nnmon_ros.errors import InputError, located


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add_config(parser)
    parser.add_argument("log", type=Path, metavar="LOG", help="a CSV file")
    add_output(parser, "RESULT.csv", "the file to write")
    add_pairs(parser, "--map", "N=COLUMN", "the column of a signal, or of `time`")


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.config import load_config
    from nnmon_ros.io.csv_log import read_log
    from nnmon_ros.io.files import whole_file
    from nnmon_ros.io.result_csv import result_header, result_row
    from nnmon_ros.monitor import Session
    from nnmon_ros.offline.replay import Summary, replay

    refuse_overwrite(options.out, options.config, options.log)
    config = load_config(options.config, overrides(options))
    with located(options.config):
        session = Session(config)
    layout, summary = config.plant.layout, Summary()
    optional = [*layout.references, *(f"true.{name}" for name in layout.states)]
    messages = read_log(options.log, layout.outputs + layout.commands, optional, dict(options.map))
    with (
        whole_file(options.out) as scratch,
        scratch.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(result_header(config))
        for report, truth in replay(session, messages):
            writer.writerow(result_row(report))
            summary.add(report, truth)
        if not summary.cycles:
            raise InputError(f"{options.log}: has no samples")
    print(summary)
    return int(bool(summary.faults or summary.unsafe))
