"""The cost of a cycle for a legged robot's policy with no plant model, beside onnxruntime's."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from benchmarks.harness import ROOT, Timing, optional, print_table, ratio, timed
from nnmon_ros import Monitor, load_config
from nnmon_ros.config import Config
from nnmon_ros.io.log import log_columns
from nnmon_ros.monitor import Session
from nnmon_ros.offline.replay import simulated_messages
from nnmon_ros.simulation.run import Scenario, simulate
from public_data import case, public

POLICY = "networks/tf2onnx_playground_go1.onnx"
_LATE = 1_000_000  # nanoseconds
HOME = [0.1, 0.9, -1.8, -0.1, 0.9, -1.8] * 2
# Joints that swing as in a trot. Without a plant they do not follow the commands.
TROT = Scenario(
    references={"forward": "0.5 + 0.5*(t > 1)"},
    readings={
        "velocity[0]": "0.6 + 0.1*sin(25*t)",
        "gyro": "0.3*sin(13*t)",
        "gravity[2]": "-1",
        **{f"q[{k}]": f"{home} + 0.2*sin(13*t + {k})" for k, home in enumerate(HOME)},
        **{f"dq[{k}]": f"2.6*cos(13*t + {k})" for k in range(12)},
    },
)


def go1_text() -> str:
    """Return the configuration as the manual gives it."""
    page = (ROOT / "docs" / "vehicles.md").read_text(encoding="utf-8")
    return str(re.findall(r"```yaml\n(# go1\.yaml\n.*?)```", page, re.DOTALL)[0])


def go1_config(model: Path, overrides: Mapping[str, Any] | None = None) -> Config:
    """Load it with this policy."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "go1.yaml"
        path.write_text(go1_text(), encoding="utf-8")
        return load_config(path, {"controller.model": str(model.resolve()), **(overrides or {})})


def _row(label: str, model: Path, overrides: Mapping[str, Any]) -> list[str]:
    config = go1_config(model, overrides)
    layout, monitor, names = config.plant.layout, Monitor(config), log_columns(config)
    groups, cycles = (layout.outputs, layout.commands, layout.references), []
    for stamp, values in simulate(config, TROT, 10.0):
        row = dict(zip(names, values.tolist(), strict=True))
        cycles.append((stamp / 1e9, *({name: row[name] for name in group} for group in groups)))
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    runtime = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    feed = {runtime.get_inputs()[0].name: np.full((1, 48), 0.1, np.float32)}
    reports, ours, theirs = [], [], []
    for start in range(0, len(cycles), 50):  # in turns, so that both meet the same load
        done, seconds = timed(lambda cycle: monitor.step(*cycle), cycles[start : start + 50])
        reports += done
        ours += seconds
        theirs += timed(lambda _: runtime.run(None, feed), range(50))[1]
    cycle, call = Timing.of(ours[10:]), Timing.of(theirs[10:])
    width = np.median([report.command.upper - report.command.lower for report in reports])
    faults = sum(report.fault for report in reports)
    times = [call.cells()[1], *cycle.cells()[1:], ratio(cycle.median / call.median)]
    return [label, *times, f"{width:.2g} rad", str(faults)]


def _pipeline_row(path: Path) -> list[str]:
    """Time the cycles of a log whose commands are 1 ms late, so that two samples are possible."""
    config = load_config(path, {"bounds.method": "run"})
    assert config.controller is not None
    outputs = enumerate(config.plant.layout.outputs)
    waves = {name: f"0.2*sin(9*t + {k})" + " + 1" * (name == "quat[3]") for k, name in outputs}
    commands, session = set(config.plant.layout.commands), Session(config)
    stages = config.controller.pipeline.stages
    reports, theirs = [], []
    for stamp, samples in simulated_messages(config, Scenario(readings=waves), 300 * config.period):
        late = [s._replace(stamp=stamp + _LATE) for s in samples if s.name in commands]
        reports += session.push([s for s in samples if s.name not in commands], stamp)
        reports += session.push(late, stamp + _LATE)
        theirs += timed(lambda _: [s.network.run(np.ones(s.network.inputs)) for s in stages], [0])[
            1
        ]
    cycle, call = Timing.of([report.cycle_time for report in reports[100:]]), Timing.of(theirs)
    width = np.median([report.command.upper - report.command.lower for report in reports[100:]])
    times = [call.cells()[1], *cycle.cells()[1:], ratio(cycle.median / call.median)]
    return [path.stem, *times, f"{width:.2g}", str(sum(report.fault for report in reports))]


def main() -> None:
    """Print the table."""
    if not (model := optional(public, POLICY)):
        return
    noisy = {f"output.{name}.noise": [-0.001, 0.001] for name in ("velocity", "gyro", "q", "dq")}
    cases = {
        "`shared_inputs`": {},
        "`shared_inputs`, `run`": {"bounds.method": "run"},
        "noise of 0.001, `linear`": noisy
        | {"controller.shared_inputs": False, "bounds.method": "linear"},
    }
    columns = ["onnxruntime", "median cycle", "p99", "cost", "command width", "faults"]
    print_table(
        "The Go1 policy: 48 inputs, 12 commands, no plant model",
        ["readings", *columns],
        (_row(label, model, overrides) for label, overrides in cases.items()),
    )
    names = sorted(f"policies/{path.stem}" for path in ROOT.glob("cases/policies/*.yaml"))
    print_table(
        "Whole pipelines with `run`, and commands 1 ms after their readings",
        ["policy", *columns],
        (_pipeline_row(path) for name in names if (path := optional(case, name))),
    )


if __name__ == "__main__":
    main()
