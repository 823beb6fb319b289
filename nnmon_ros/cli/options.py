"""Options that several subcommands share."""

import argparse
from pathlib import Path
from typing import Any

from nnmon_ros.errors import InputError


def add_config(parser: argparse.ArgumentParser) -> None:
    """Add CONFIG and `--set`."""
    parser.add_argument("config", type=Path, metavar="CONFIG", help="a ROS parameter file")
    add_pairs(parser, "--set", "KEY=VALUE", "replace a value of CONFIG")


def add_output(parser: argparse.ArgumentParser, metavar: str, meaning: str) -> None:
    """Add `-o`."""
    parser.add_argument("-o", "--out", type=Path, required=True, metavar=metavar, help=meaning)


def add_log_options(parser: argparse.ArgumentParser, stretches: str = "") -> None:
    """Add the options that say how a log is read."""
    add_pairs(parser, "--map", "N=COLUMN", "the column of a signal or of `time`, or an expression")
    for flag, side in (("--start", "before"), ("--end", "after")):
        meaning = f"leave out what is {side} this time of the log; +S is S seconds after its first"
        parser.add_argument(
            flag, action="append", default=[], metavar="T", help=meaning + stretches
        )
    parser.add_argument(
        "--msg-path",
        type=Path,
        action="append",
        default=[],
        metavar="DIR",
        help="a folder with .msg files, for types that a bag does not define",
    )


def add_pairs(parser: argparse.ArgumentParser, flag: str, metavar: str, meaning: str) -> None:
    """Add a repeatable option, whose value is a list of (name, text)."""

    def pair(text: str) -> tuple[str, str]:
        name, equals, value = text.partition("=")
        if not (equals and name.strip()):
            raise argparse.ArgumentTypeError(f"`{text}` is not {metavar}")
        return name.strip(), value.strip()

    parser.add_argument(flag, type=pair, action="append", default=[], metavar=metavar, help=meaning)


def overrides(options: argparse.Namespace) -> dict[str, Any]:
    """Return the values of `--set`."""
    from nnmon_ros.config.file.parameter_file import parse_value

    return {name: parse_value(text) for name, text in options.set}


def refuse_overwrite(target: Path, *sources: Path) -> None:
    """Keep an output file from replacing an input."""
    if any(target.resolve() == source.resolve() for source in sources):
        raise InputError(f"{target}: is also an input; write to another file")
    for source in sources:
        folder = source.parent if source.name == "metadata.yaml" else source
        if folder.resolve() == target.resolve().parent:
            raise InputError(f"{target}: is in the bag's folder; write to another")
