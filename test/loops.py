"""Plants of one or two states, and a linear policy, for tests that drive a monitor by hand."""

from pathlib import Path

import numpy as np
from support import write_network

from nnmon_ros import Monitor
from nnmon_ros.config import build_config

T = 0.1
BASE = {"period": T, "time_model": "continuous", "states": ["x"], "outputs": ["x"]}
# It drifts by up to 1 m/s, so that a reading is predicted to within 0.24 m.
DRIFTER = BASE | {
    "state.x.dynamics": "w",
    "disturbance.w.range": [-1.0, 1.0],
    "output.x.noise": [-0.01, 0.01],
    "isolation.window": 1.0,
}
CART = BASE | {
    "state.x.dynamics": "u",
    "output.x.noise": [-0.001, 0.001],
    "commands": ["u"],
    "command.u.limits": [-20.0, 20.0],
}


def monitor_of(keys):
    return Monitor(build_config(keys, Path()))


def under_policy(folder, keys, gain, bias=0.0):
    """Return a configuration with the controller u = gain·x + bias, and that controller."""
    write_network(folder / "policy.onnx", [([[gain]], [bias])])
    own = {"controller.model": "policy.onnx", "controller.inputs": ["x"], "bounds.method": "linear"}
    config = build_config(own | keys, folder)
    run, limits = config.controller.network.run, config.commands[0].limits
    return config, lambda x: float(np.clip(run(np.array([x]))[0], *limits))


def inside(ends, value):
    return ends[0] - 1e-9 <= value <= ends[1] + 1e-9
