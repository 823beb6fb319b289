"""Options that several subcommands share."""

import argparse
import os
from collections.abc import Iterator
from contextlib import suppress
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
    meaning = "the column of a signal or of `time`: a name, a number or an expression"
    add_pairs(parser, "--map", "N=[FILE:]COLUMN", meaning)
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


def outputs(options: argparse.Namespace) -> list[Path]:
    """Return the files that a subcommand is to write."""
    return [path for name in ("out", "report", "plot") if (path := getattr(options, name, None))]


def is_same_file(first: Path, second: Path) -> bool:
    """Say whether two paths lead to one file, through links too. A terminal may be used twice."""
    try:
        return os.path.samefile(first, second) and not first.is_char_device()
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def refuse_overwrite(target: Path, *sources: Path) -> None:
    """Keep an output file from replacing an input, or from joining a log's folder."""
    if any(is_same_file(target, source) for source in sources):
        raise InputError(f"{target}: is also an input; write to another file")
    for source in sources:
        folder = source.parent if source.name == "metadata.yaml" else source
        if is_same_file(folder, Path(os.path.realpath(target)).parent):
            kind = "log's" if any(folder.glob("*.csv")) else "bag's"
            raise InputError(f"{target}: is in the {kind} folder; write to another")


def _model_files(options: argparse.Namespace) -> Iterator[Path]:
    """Yield the networks that CONFIG names, with and without `--set`, and their weights files."""
    from nnmon_ros.config.file.parameter_file import ParameterFile
    from nnmon_ros.config.paths import resolve
    from nnmon_ros.network.onnx.file import weights_files

    with suppress(InputError):  # the subcommand will say what is wrong, and write nothing
        given = [*overrides(options).items(), *ParameterFile(options.config).parameters().items()]
        for name, value in given:
            if name.endswith(".model") and isinstance(value, str):
                with suppress(InputError):
                    yield (model := resolve(value, options.config.parent))
                    yield from weights_files(model)


def protect_inputs(options: argparse.Namespace) -> None:
    """Keep any subcommand's output from replacing a file that its input only refers to."""
    existing = [path for path in outputs(options) if os.path.isfile(path)]
    if existing and os.path.isfile(getattr(options, "config", "")):
        folders = getattr(options, "msg_path", ())
        types = [path for f in folders for end in ("msg", "idl") for path in f.rglob(f"*.{end}")]
        sources = [*_model_files(options), *types]
        for target in existing:
            refuse_overwrite(target, *filter(os.path.isfile, sources))
