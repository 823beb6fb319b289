"""Simulate the plant and its controller, and write a log."""

import argparse

from nnmon_ros.cli.options import add_config, add_output, add_pairs, overrides, refuse_overwrite


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add_config(parser)
    add_output(parser, "LOG", "the file to write: .csv, or a bag as .mcap or .db3")
    parser.add_argument("--duration", type=float, default=30.0, metavar="S", help="default: 30")
    parser.add_argument("--seed", type=int, default=0, metavar="K", help="of the noise; default: 0")
    add_pairs(parser, "--disturbance", "N=EXPR", "a function of t; the others are random")
    add_pairs(parser, "--reference", "N=EXPR", "a function of t; the others keep their value, or 0")
    add_pairs(parser, "--command", "N=EXPR", "a function of t, while no controller drives")
    add_pairs(parser, "--state", "N=EXPR", "a function of t, taken at the start and at each reset")
    add_pairs(parser, "--reading", "N=EXPR", "a function of t, for a CONFIG without states")
    add_pairs(
        parser,
        "--fault",
        "KIND.N=EXPR",
        "added to an output, a command or an actuator; EXPR can name t, the healthy `value`, and "
        "the signal's `last` value",
    )


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.config import load_config
    from nnmon_ros.io.logs import write_log
    from nnmon_ros.simulation.run import Scenario, simulate

    refuse_overwrite(options.out, options.config)
    config = load_config(options.config, overrides(options))
    scenario = Scenario(
        seed=options.seed % 2**64,
        disturbances=dict(options.disturbance),
        faults=dict(options.fault),
        references=dict(options.reference),
        commands=dict(options.command),
        states=dict(options.state),
        readings=dict(options.reading),
    )
    write_log(options.out, config, simulate(config, scenario, options.duration))
    print(f"wrote {options.out}")
    return 0
