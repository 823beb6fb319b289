"""Design the interval observer's gain, and write CONFIG plus the gain."""

import argparse

from nnmon_ros.cli.options import add_config, add_output, overrides
from nnmon_ros.errors import located


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add_config(parser)
    add_output(parser, "OUT", "the parameter file to write; it may be CONFIG")


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.config import load_config
    from nnmon_ros.observer.design import design_gain
    from nnmon_ros.offline.rewrite import save_with

    changes = overrides(options)
    config = load_config(options.config, changes | {"observer.gain": None, "observer.gamma": None})
    with located(options.config):
        gain, gamma = design_gain(*config.plant.matrices())
    changes |= {"observer.gain": gain.ravel().tolist(), "observer.gamma": float(f"{gamma:.6g}")}
    save_with(options.config, options.out, changes, {"observer.gain": gain.shape[1]})
    print(f"gamma = {gamma:.4g}; wrote {options.out}")
    return 0
