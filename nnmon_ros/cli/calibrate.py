"""Learn noise ranges from healthy logs, and write CONFIG with them."""

import argparse

from nnmon_ros.cli.learning import (
    add_learning_options,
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
    scaled = "the outputs, commands or disturbances whose ranges are scaled; default: all noise"
    add_learning_options(parser, scaled, "on top of the factor")


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.config import load_config
    from nnmon_ros.offline.fit.calibrate import Trials, log_warnings, ranges_to_fit
    from nnmon_ros.offline.fit.outcome import calibrate, sensitivity

    check_options(options)
    changes = overrides(options)
    config = load_config(options.config, changes)
    with located(options.config):
        ranges = ranges_to_fit(config, names(options.fit))
    with open_stretches(options, config) as stretches:
        for stretch in stretches:  # so that bad input is refused before the search
            for _ in with_progress(stretch.messages(config), "reading", stretch.log.fraction):
                pass
        warnings = log_warnings(stretches)
        trials = Trials(config_for(stretches, config), stretches, ranges, with_progress)
        result = calibrate(trials, options.margin, options.ignore_worst)
    changes |= result.changes
    lines = [*result.lines(), *sensitivity(load_config(options.config, changes))]
    return finish(options, changes, lines, warnings)
