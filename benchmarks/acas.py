"""The range of all five outputs of ACAS Xu 1_1, on the boxes of properties 4 and 3."""

import argparse
import re
from pathlib import Path

from benchmarks.contenders import compare
from benchmarks.harness import optional
from nnmon_ros.network import load_network
from nnmon_ros.sets.interval import Array, unbounded_box
from public_data import public

SLOW = True  # most contenders use up their limit: about 20 minutes


def read_box(path: Path, inputs: int) -> Array:
    """Return the bounds on the inputs in a VNN-LIB file."""
    box, text = unbounded_box(inputs), path.read_text(encoding="utf-8")
    for relation, index, number in re.findall(r"\(assert \(([<>])= X_(\d+) ([^\s)]+)\)\)", text):
        box[int(index), int(relation == "<")] = float(number)
    return box


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=120.0, help="seconds per box")
    limit = parser.parse_args().limit
    model = optional(public, "networks/ACASXU_run2a_1_1_batch_2000.onnx")
    for name in ("prop_4", "prop_3"):
        if model and (path := optional(public, f"networks/{name}.vnnlib")):
            network = load_network(model)
            compare(f"ACAS Xu, `{name}`", network, [read_box(path, network.inputs)], limit)


if __name__ == "__main__":
    main()
