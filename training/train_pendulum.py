"""Trains config/pendulum.onnx, a 2-12-12-1 tanh policy: `python training/train_pendulum.py`."""

from pathlib import Path

import numpy as np
from mlp import Array, export, fit

SEED = 2
MAX_TORQUE = 4.0  # N·m; the network's output is the share of it


def teacher(inputs: Array) -> Array:
    """Cancel gravity and add a spring and a damper, as far as the motor can."""
    angle, rate = inputs.T
    torque = -4.9 * np.sin(angle) - 4.0 * angle - 1.6 * rate
    share: Array = np.tanh(torque / MAX_TORQUE)
    return share[:, None]


def main() -> None:
    """Sample all that the motor can recover from, and more densely near the top."""
    random, count = np.random.default_rng(SEED), 1000
    wide = random.uniform([-1.2, -5.0], [1.2, 5.0], (count, 2))
    inputs = np.vstack([wide, random.normal(0, [0.15, 0.5], (count, 2))])
    layers = fit(inputs, teacher(inputs), [12, 12], "Tanh", SEED)
    export(layers, "Tanh", Path(__file__).parent.parent / "config" / "pendulum.onnx")


if __name__ == "__main__":
    main()
