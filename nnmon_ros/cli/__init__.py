"""The `nnmon` command. Each subcommand is a module that imports its numerics only when it runs."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, redirect_stdout

from nnmon_ros import __version__
from nnmon_ros.cli import (
    bounds,
    calibrate,
    check,
    compile,
    demo,
    design,
    fit,
    init,
    replay,
    simulate,
    verify,
)
from nnmon_ros.cli.ending import run_to_the_end
from nnmon_ros.cli.options import outputs, protect_inputs
from nnmon_ros.io.files import descriptor_of

SUBCOMMANDS = (demo, init, design, check, verify, simulate, replay, fit, calibrate, bounds, compile)


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 if all is well, 1 for a fault or an `unsafe`, 2 for bad input, 3 if undecided."""
    return run_to_the_end(lambda: _run(arguments))


def _run(arguments: Sequence[str] | None) -> int:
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
    protect_inputs(options)
    piped = any(descriptor_of(path) == 1 for path in outputs(options))
    with (
        _announce_compiling() if sys.stderr.isatty() else nullcontext(),
        redirect_stdout(sys.stderr) if piped else nullcontext(),  # remarks would spoil the data
    ):
        return int(options.run(options) or 0)


def _announce_compiling() -> AbstractContextManager[object]:
    """Return a context that explains the wait of a first run."""
    from nnmon_ros.sets.jit import before_compiling

    notice = "nnmon: compiling for this machine, once; it can take a minute"
    return before_compiling(lambda: print(notice, file=sys.stderr))
