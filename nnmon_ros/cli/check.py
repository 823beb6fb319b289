"""Validate a configuration, and say how tight, how watchful and how fast the monitor will be."""

import argparse

from nnmon_ros.cli.options import add_config, overrides
from nnmon_ros.errors import located


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add_config(parser)


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.config import load_config
    from nnmon_ros.config.file.parameter_file import ParameterFile
    from nnmon_ros.offline.check import check

    config = load_config(options.config, overrides(options))
    problems = ParameterFile(options.config).ros_problems()
    for problem in problems:
        print(f"warning: ROS would not read {options.config} as it is: {problem}")
    for warning in config.warnings:
        print(f"warning: {warning}")
    with located(options.config):
        for line in check(config):
            print(line, flush=True)
    return 0
