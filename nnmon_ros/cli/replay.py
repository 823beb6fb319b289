"""Run the monitor over a log, and write one row per cycle."""

import argparse
import itertools
import sys
from contextlib import ExitStack, closing
from pathlib import Path

from nnmon_ros.cli.options import (
    add_config,
    add_log_options,
    add_output,
    is_same_file,
    outputs,
    overrides,
    refuse_overwrite,
)
from nnmon_ros.cli.progress import with_progress
from nnmon_ros.errors import InputError, located, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add_config(parser)
    meaning = "a ROS 2 bag, or CSV files, which are merged by time, or their folder"
    parser.add_argument("logs", type=Path, nargs="+", metavar="LOG", help=meaning)
    add_output(parser, "RESULT.csv", "the file to write")
    parser.add_argument(
        "--report", type=Path, metavar="FILE.html", help="also write a page of plots"
    )
    add_log_options(parser)


def _check(options: argparse.Namespace) -> None:
    for target in outputs(options):
        refuse_overwrite(target, options.config, *options.logs)
    if options.report and is_same_file(options.report, options.out):
        raise InputError(f"{options.report}: is also the result; give --report another file")
    if len(options.start) > 1 or len(options.end) > 1:
        raise InputError("replay takes one stretch; give --start and --end once")


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.config import load_config
    from nnmon_ros.io.csv.results import result_header, result_row
    from nnmon_ros.io.files import csv_file, whole_file
    from nnmon_ros.io.logs import open_log
    from nnmon_ros.io.stretch import Stretch
    from nnmon_ros.monitor import Session
    from nnmon_ros.offline.coverage import Coverage
    from nnmon_ros.offline.replay import (
        ADVISING,
        as_driven,
        as_recorded,
        in_mid_run,
        in_same_turn,
        replay,
    )
    from nnmon_ros.offline.report.page import report_page
    from nnmon_ros.offline.report.trace import Trace
    from nnmon_ros.offline.summary import Summary, session_warnings

    _check(options)
    others = len(options.logs) - 1
    name = printable(f"{options.logs[0]}{f' and {others} more' if others else ''}")
    config = load_config(options.config, overrides(options))
    with ExitStack() as stack:
        log = open_log(options.logs, config, options.map, options.msg_path)
        stack.callback(log.close)
        stretch = Stretch(log, *(options.start or [None]), *options.end)
        coverage = Coverage(config)
        messages = coverage.counting(stretch.messages(config))
        first = next(messages)
        with located(options.config):
            config = as_driven(config, [log])
            begun = in_mid_run(config) if stretch.skipped else as_recorded(config, log.initial)
            session = Session(begun)
        page = options.report and stack.enter_context(whole_file(options.report))
        write = stack.enter_context(csv_file(options.out, result_header(config)))
        summary = Summary(config)
        trace = Trace(config, summary)
        shown = with_progress(itertools.chain([first], messages), "replaying", log.fraction)
        for report, given in replay(session, stack.enter_context(closing(shown))):
            truth = in_same_turn(config, report, given)
            write(result_row(report))
            summary.add(report, truth)
            coverage.add(report)
            if page:
                trace.add(report, truth)
        warnings = [ADVISING] * log.unshielded + log.warnings + session_warnings(session, summary)
        if not summary.heard:
            raise InputError("; ".join([f"{name}: has no samples to use", *warnings]))
        found = bool(summary.faults or summary.unsafe)
        if shortfall := log.shortfall or coverage.shortfall(session.health(0).counts):
            warnings.insert(0, f"little of the log could be used: {shortfall}")
            if not found:
                raise InputError(f"{name}: {'; '.join(warnings)}")
        if page:
            title = f"{options.logs[0].resolve().name} with {options.config.name}"
            html = report_page(config, summary, trace, title, warnings)
            page.write_bytes(html.encode(errors="replace"))
    for warning in config.warnings:
        print(f"nnmon: warning: {options.config}: {warning}", file=sys.stderr)
    for warning in warnings:
        print(f"nnmon: warning: {name}: {warning}", file=sys.stderr)
    print(summary)
    return int(found)
