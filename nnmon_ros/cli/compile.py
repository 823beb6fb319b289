"""Fill the kernel cache now, for an image or a read-only robot, so that no start has to."""

import argparse
from contextlib import closing
from pathlib import Path

from nnmon_ros.cli.progress import with_progress
from nnmon_ros.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    parser.add_argument(
        "configs", nargs="*", type=Path, metavar="CONFIG", help="only what their monitors need"
    )
    parser.add_argument("-j", "--jobs", type=int, metavar="N", help="processes; one per core")


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.offline.team import cores
    from nnmon_ros.offline.warm import Job, fill_cache, shipped_jobs
    from nnmon_ros.sets.cache import folder

    if options.jobs is not None and options.jobs < 1:
        raise InputError(f"--jobs: is {options.jobs}; give 1 or more")
    jobs, done = [Job(file) for file in options.configs] or shipped_jobs(), [0.0]
    shares = fill_cache(jobs, options.jobs or cores())
    with closing(shares):
        for share in with_progress(shares, "compiling", lambda: done[0]):
            done[0] = share
    print(f"the kernels are in {folder()}")
    return 0
