"""What `fit` and `calibrate` share."""

import argparse
import itertools
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nnmon_ros.cli.options import add_config, add_log_options, add_output, refuse_overwrite
from nnmon_ros.errors import InputError

if TYPE_CHECKING:
    from nnmon_ros.config import Config
    from nnmon_ros.io.stretch import Stretch

_CAVEAT = (
    "Bounds learned from data are assumptions, not proofs: the guarantees hold only while the "
    "real\nnoise and disturbances stay inside them. Replay other healthy logs to test that."
)


def add_names(parser: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    """Add a repeatable option that takes a list of names."""
    parser.add_argument(flag, action="append", default=[], metavar="N[,N...]", help=meaning)


def names(lists: Sequence[str]) -> list[str]:
    """Return the names that such an option was given."""
    return " ".join(lists).replace(",", " ").split()


def add_learning_options(parser: argparse.ArgumentParser, fit: str, margin: str) -> None:
    """Add the common arguments, with these meanings for `--fit` and `--margin`."""
    add_config(parser)
    parser.add_argument("logs", type=Path, nargs="+", metavar="LOG", help="CSV files or bags")
    add_output(parser, "OUT", "the parameter file to write; it may be CONFIG")
    add_names(parser, "--fit", fit)
    parser.add_argument(
        "--margin", type=float, default=1.6, metavar="M", help=f"{margin}; default: 1.6"
    )
    parser.add_argument(
        "--ignore-worst", type=int, default=0, metavar="K", help="moments that need not fit"
    )
    add_log_options(parser, "; repeat both for several stretches")


def check_options(options: argparse.Namespace) -> None:
    """Refuse what is wrong with the common arguments."""
    refuse_overwrite(options.out, *options.logs)
    if not 1 <= options.margin < math.inf:
        raise InputError(
            f"--margin is {options.margin:g}; give 1 or more, or the logs will not fit"
        )
    if options.ignore_worst < 0:
        raise InputError(f"--ignore-worst is {options.ignore_worst}; give 0 or more")
    counts = len(options.start), len(options.end)
    if max(counts) > 1 and counts[0] != counts[1]:
        raise InputError("for several stretches, give each --start its --end")


@contextmanager
def open_stretches(options: argparse.Namespace, config: "Config") -> Iterator[list["Stretch"]]:
    """Yield each stretch of each log."""
    from nnmon_ros.io.logs import open_log
    from nnmon_ros.io.stretch import Stretch

    with ExitStack() as stack:
        logs = []
        for path in options.logs:
            logs.append(open_log(path, config, options.map, options.msg_path))
            stack.callback(logs[-1].close)
        spans = list(itertools.zip_longest(options.start, options.end)) or [(None, None)]
        yield [Stretch(log, *span) for log in logs for span in spans]


def config_for(stretches: Sequence["Stretch"], config: "Config") -> "Config":
    """Return the configuration under which the logs were driven."""
    from nnmon_ros.offline.replay import as_driven

    for stretch in stretches if config.shielded else ():
        next(stretch.messages(config))
    return as_driven(config, [stretch.log for stretch in stretches])


def finish(
    options: argparse.Namespace,
    changes: Mapping[str, Any],
    lines: Sequence[str],
    warnings: Sequence[str],
) -> int:
    """Write OUT, and only then say what is in it."""
    from nnmon_ros.offline.rewrite import save_with

    save_with(options.config, options.out, changes)
    for warning in warnings:
        print(f"nnmon: warning: {warning}", file=sys.stderr)
    print(*lines, _CAVEAT, f"wrote {options.out}", sep="\n")
    return 0
