"""What docs/vehicles.md says to declare for the twist of `diff_drive_controller`."""

import numpy as np
import pytest
from ruamel.yaml import YAML
from scipy.integrate import solve_ivp
from support import ROOT
from test_guides import blocks, dotted

from nnmon_ros import load_config
from nnmon_ros.config.file.parameter_file import ParameterFile
from nnmon_ros.monitor import Sample, Session

EXAMPLE = ROOT / "config" / "diff_drive.yaml"
UPDATE, WINDOW, CYCLES = 0.01, 10, 40  # seconds between the controller's updates; its default
PER_CYCLE, STATES = 5, ("x", "y", "heading", "speed", "turn_rate")


def slope(_, state, linear, angular):
    _, _, heading, speed, rate, _ = state  # the last is the distance that the wheels have rolled
    ahead = speed * np.cos(heading), speed * np.sin(heading)
    return *ahead, rate, (linear - speed) / 0.2, (angular - rate) / 0.2, speed


def drive():
    """Yield each cycle's stamp, true state and messages. The robot starts, turns and reverses."""
    states = [np.zeros(6)] * (WINDOW + 1)
    for cycle in range(CYCLES):
        now, change = states[-1], (states[-1] - states[-1 - WINDOW]) / (WINDOW * UPDATE)
        command = (0.8, 1.5) if 5 <= cycle < 22 else (-0.5, -1.0) if cycle >= 22 else (0.0, 0.0)
        values = [*now[:3], change[5], change[2], *command]
        yield (
            10**9 + cycle * 50_000_000,
            now,
            zip([*STATES, "linear", "angular"], values, strict=True),
        )
        times = UPDATE * np.arange(1, PER_CYCLE + 1)
        path = solve_ivp(slope, (0, times[-1]), now, t_eval=times, args=command, rtol=1e-10)
        states += list(path.y.T)


@pytest.mark.parametrize("declared", [True, False])
def test_the_average_is_a_false_fault_unless_its_window_is_declared_as_a_delay(declared):
    (block,) = (text for text in blocks("vehicles.md", "yaml") if "0.105" in text)
    keys = ParameterFile(EXAMPLE).parameters()
    changes = {name: None for name in keys if name.startswith("controller.")}
    session = Session(
        load_config(EXAMPLE, changes | (dotted(YAML(typ="safe").load(block)) if declared else {}))
    )
    truths, reports = {}, []
    for stamp, truths[stamp], values in drive():
        reports += session.push([Sample(name, stamp, value) for name, value in values], stamp)
    reports += session.finish()
    assert len(reports) == CYCLES and any(report.fault for report in reports) != declared
    for report in reports if declared else ():
        for name, true in zip(STATES, truths[report.stamp], strict=False):
            assert report.valid and report.state[name][0] <= true <= report.state[name][1]
