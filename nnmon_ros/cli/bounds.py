"""Bound a network's outputs over a box of inputs."""

import argparse
import json
import time
from pathlib import Path


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"`{text}` is not a list like 1,2.5,-3") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    parser.add_argument("model", type=Path, metavar="MODEL", help="an ONNX file")
    for end in ("lower", "upper"):
        parser.add_argument(
            f"--{end}",
            type=_numbers,
            required=True,
            metavar="A,B",
            help=f"a number per input, or one for all; write --{end}=-1,2",
        )
    parser.add_argument("--output", metavar="NAME", help="which output, if there are several")
    parser.add_argument("--method", metavar="M", help="as `bounds.method`")
    parser.add_argument("--solver", default="scip", help="of `milp`: scip (default) or cp_sat")
    parser.add_argument("--deadline", type=float, metavar="S", help="default: run to the end")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.network import RangeFinder, load_network, output_range

    network = load_network(options.model, options.output)
    ends = [x * network.inputs if len(x) == 1 else x for x in (options.lower, options.upper)]
    RangeFinder(network, options.method, options.solver).warm_up()
    started = time.monotonic()
    bounds = output_range(
        network, ends[0], ends[1], options.method, options.deadline, options.solver
    )
    seconds = time.monotonic() - started
    lower, upper = bounds.lower.tolist(), bounds.upper.tolist()
    if options.json:
        result = {"lower": lower, "upper": upper, "exact": bounds.exact, "seconds": seconds}
        print(json.dumps(result).replace("Infinity", "1e999"))  # JSON has no word for infinity
        return 0
    for index, pair in enumerate(zip(lower, upper, strict=True)):
        print(f"output {index}: {list(pair)}")
    print(f"{'exact' if bounds.exact else 'sound, not proved exact'}; {seconds:.3g} s")
    return 0
