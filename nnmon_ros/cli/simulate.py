"""Simulate the plant and its controller, and write a log."""

import argparse
import csv

from nnmon_ros.cli.options import add_config, add_output, add_pairs, overrides, refuse_overwrite


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add_config(parser)
    add_output(parser, "LOG", "the CSV file to write")
    parser.add_argument("--duration", type=float, default=30.0, metavar="S", help="default: 30")
    parser.add_argument("--seed", type=int, default=0, metavar="K", help="of the noise; default: 0")
    add_pairs(parser, "--disturbance", "N=EXPR", "a function of t; the others are random")
    add_pairs(parser, "--fault", "KIND.N=EXPR", "added to an output, a command or an actuator")


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.config import load_config
    from nnmon_ros.io.files import whole_file
    from nnmon_ros.monitor.frame import SECOND
    from nnmon_ros.offline.simulate import Scenario, log_columns, simulate

    refuse_overwrite(options.out, options.config)
    config = load_config(options.config, overrides(options))
    scenario = Scenario(options.seed % 2**64, dict(options.disturbance), dict(options.fault))
    with (
        whole_file(options.out) as scratch,
        scratch.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *log_columns(config)])
        for stamp, values in simulate(config, scenario, options.duration):
            writer.writerow([stamp / SECOND, *values.tolist()])
    print(f"wrote {options.out}")
    return 0
