"""Learn noise ranges from healthy logs, and write CONFIG with them."""

import argparse
import itertools
import math
import sys
from contextlib import ExitStack
from pathlib import Path

from nnmon_ros.cli.options import (
    add_config,
    add_log_options,
    add_output,
    overrides,
    refuse_overwrite,
)
from nnmon_ros.cli.progress import with_progress
from nnmon_ros.errors import InputError, located

_CAVEAT = (
    "Bounds learned from data are assumptions, not proofs: the guarantees hold only while the "
    "real\nnoise and disturbances stay inside them. Replay other healthy logs to test that."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add_config(parser)
    parser.add_argument("logs", type=Path, nargs="+", metavar="LOG", help="CSV files or bags")
    add_output(parser, "OUT", "the parameter file to write; it may be CONFIG")
    parser.add_argument(
        "--fit",
        action="append",
        default=[],
        metavar="N[,N...]",
        help="the outputs, commands or disturbances whose ranges are scaled; default: all noise",
    )
    parser.add_argument(
        "--margin", type=float, default=1.6, metavar="M", help="on top of the factor; default: 1.6"
    )
    parser.add_argument(
        "--ignore-worst", type=int, default=0, metavar="K", help="moments that need not fit"
    )
    add_log_options(parser, "; repeat both for several stretches")


def _check(options: argparse.Namespace) -> None:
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


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.config import load_config
    from nnmon_ros.io.logs import open_log
    from nnmon_ros.io.stretch import Stretch
    from nnmon_ros.offline.fit.calibrate import Trials, ranges_to_fit
    from nnmon_ros.offline.fit.outcome import calibrate, sensitivity
    from nnmon_ros.offline.rewrite import save_with

    _check(options)
    changes = overrides(options)
    config = load_config(options.config, changes)
    with located(options.config):
        ranges = ranges_to_fit(config, " ".join(options.fit).replace(",", " ").split())
    with ExitStack() as stack:
        logs = []
        for path in options.logs:
            logs.append(open_log(path, config, options.map, options.msg_path))
            stack.callback(logs[-1].close)
        spans = list(itertools.zip_longest(options.start, options.end)) or [(None, None)]
        stretches = [Stretch(log, *span) for log in logs for span in spans]
        for stretch in stretches:  # so that bad input is refused before the search
            for _ in with_progress(stretch.messages(config), "reading", stretch.log.fraction):
                pass
        warnings = [f"{log.path}: {warning}" for log in logs for warning in log.warnings]
        trials = Trials(config, stretches, ranges, with_progress)
        result = calibrate(trials, options.margin, options.ignore_worst)
    changes |= result.changes
    lines = [*result.lines(), *sensitivity(load_config(options.config, changes))]
    save_with(options.config, options.out, changes)
    for warning in warnings:
        print(f"nnmon: warning: {warning}", file=sys.stderr)
    print(*lines, _CAVEAT, f"wrote {options.out}", sep="\n")
    return 0
