"""The `nnmon` command. Each subcommand is a module that imports its numerics only when it runs."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

from nnmon_ros import __version__
from nnmon_ros.cli import bounds, calibrate, check, compile, demo, design, init, replay, simulate
from nnmon_ros.errors import exit_status

SUBCOMMANDS = (demo, init, design, check, simulate, replay, calibrate, bounds, compile)


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 if all is well, 1 if a replay found a fault or an `unsafe`, 2 for bad input."""
    parser = argparse.ArgumentParser(
        prog="nnmon", description="Monitor a plant that is driven by a neural network."
    )
    parser.add_argument("--version", action="version", version=f"nnmon {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in SUBCOMMANDS:
        name = module.__name__.rpartition(".")[2]
        subparser = subparsers.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(subparser)
        subparser.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    with _announce_compiling() if sys.stderr.isatty() else nullcontext():
        return exit_status(lambda: options.run(options))


def _announce_compiling() -> AbstractContextManager[object]:
    """Return a context that explains the wait of a first run."""
    from nnmon_ros.sets.jit import before_compiling

    notice = "nnmon: compiling for this machine, once; it can take a minute"
    return before_compiling(lambda: print(notice, file=sys.stderr))
