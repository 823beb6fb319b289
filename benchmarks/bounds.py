"""Our four methods and the peers, on the boxes of closed-loop runs."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import marabou
from benchmarks.contenders import OURS, compare
from benchmarks.harness import ROOT, optional
from benchmarks.recording import (
    PAPER_SCENARIO,
    PAPER_SECONDS,
    paper_boxes,
    paper_config,
    record_boxes,
)
from nnmon_ros.config import load_config
from nnmon_ros.network import Network
from nnmon_ros.sets.interval import INF, Array
from nnmon_ros.simulation.run import Scenario
from public_data import case, public

# The ARCH-COMP single pendulum, with sensors of our choosing.
SINGLE_PENDULUM = """
/**:
  ros__parameters:
    format_version: 1
    period: 0.05
    time_model: continuous
    states: [angle, rate]
    state:
      angle: {dynamics: "rate", initial: [1.0, 1.175]}
      rate: {dynamics: "2*sin(angle) + 8*torque", initial: [0.0, 0.2]}
    outputs: [angle, rate]
    output:
      angle: {noise: [-0.005, 0.005]}
      rate: {noise: [-0.02, 0.02]}
    commands: [torque]
    controller:
      inputs: [angle, rate]
"""
# Exact bounds, so that the boxes do not depend on a deadline, and no look-ahead to wait for.
RECORDING = {"bounds.method": "split", "lookahead.horizon": 0.0}


def closed_loops() -> Iterator[tuple[str, tuple[Network, list[Array]]]]:
    """Yield the name, controller and boxes of each run but the paper's own."""
    ours = load_config(ROOT / "config" / "acc.yaml", {**RECORDING, "observer.mode": "paper"})
    yield "Our cruise controller", record_boxes(ours, PAPER_SCENARIO, PAPER_SECONDS)
    deeper = optional(public, "networks/acc_5_20.onnx")
    if deeper and (config := paper_config({**RECORDING, "controller.model": str(deeper)})):
        yield "`acc_5_20`", record_boxes(config, PAPER_SCENARIO, PAPER_SECONDS)
    if model := optional(public, "networks/single_pendulum.onnx"):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "pendulum.yaml"
            path.write_text(SINGLE_PENDULUM, encoding="utf-8")
            config = load_config(path, {**RECORDING, "controller.model": str(model)})
        yield "`single_pendulum`", record_boxes(config, Scenario(), 3.0)
    config = load_config(ROOT / "config" / "pendulum.yaml", RECORDING)
    yield "Our tanh pendulum", record_boxes(config, Scenario(), 3.0)
    if tora := optional(case, "tora"):
        config = load_config(tora, {**RECORDING, "controller.shared_inputs": False})
        yield "TORA", record_boxes(config, Scenario(), 20.0)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boxes", type=int, default=10, help="of each run, for the peers")
    parser.add_argument("--limit", type=float, default=1.5, help="seconds per box, for the peers")
    options = parser.parse_args()
    if not marabou.installed():
        print("Left out: Marabou, which needs `pip install maraboupy`.\n")
    runs = list(closed_loops())
    if paper := paper_boxes():
        title = "`acc_3_20`: every box of the paper's run, through `output_range`"
        compare(title, *paper, INF, ["literal MILP, SCIP", *OURS])
        runs.insert(0, ("`acc_3_20`", paper))
    for name, (network, boxes) in runs:
        chosen = np.unique(np.linspace(0, len(boxes) - 1, options.boxes).round().astype(int))
        title = f"{name}: {len(chosen)} evenly spaced boxes of a run, the first included"
        compare(title, network, [boxes[index] for index in chosen], options.limit)


if __name__ == "__main__":
    main()
