"""Fit each range, and on request constants and delays, to healthy logs; write CONFIG with them."""

import argparse
from dataclasses import replace

from nnmon_ros.cli.learning import (
    add_learning_options,
    add_names,
    check_options,
    config_for,
    finish,
    names,
    open_stretches,
)
from nnmon_ros.cli.options import overrides
from nnmon_ros.cli.progress import with_progress
from nnmon_ros.errors import located


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add_learning_options(parser, "the only ranges to fit; default: all", "on top of each range")
    add_names(parser, "--keep", "the outputs, commands or disturbances whose ranges stay")
    add_names(parser, "--constants", "the constants to fit too")
    parser.add_argument(
        "--delays", action="store_true", help="fit the delays of outputs and commands too"
    )


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.config import build_config
    from nnmon_ros.offline.fit.account import account
    from nnmon_ros.offline.fit.fitting import Request, fit
    from nnmon_ros.offline.fit.guesses import kept_keys, load_guesses
    from nnmon_ros.offline.fit.outcome import sensitivity
    from nnmon_ros.offline.fit.smoothing.unknowns import Unknowns

    check_options(options)
    changes = overrides(options)
    guesses = load_guesses(options.config, changes)
    config = guesses.config
    with located(options.config):
        kept = kept_keys(guesses, names(options.fit), names(options.keep))
        unknowns = Unknowns(config, names(options.constants), options.delays)
    with open_stretches(options, config) as stretches:
        driven = replace(guesses, config=config_for(stretches, config))
        request = Request(driven, unknowns, kept, options.margin, options.ignore_worst)
        result = fit(request, stretches, with_progress)
    fitted = build_config({**config.parameters, **result.changes}, config.folder)
    lines = [*account(request, result, stretches), *sensitivity(fitted)]
    changes = dict.fromkeys(guesses.blank) | changes | result.changes
    return finish(options, changes, lines, result.warnings)
