"""Trains config/diff_drive.onnx, a 2-16-16-2 policy: `python training/train_diff_drive.py`."""

from pathlib import Path

import numpy as np
from mlp import Array, export, fit

SEED = 3
RADIUS = 0.75  # metres
CRUISE = 0.6  # m/s


def teacher(inputs: Array) -> Array:
    """Circle a beacon anticlockwise: head for it from afar, and keep it abeam on the circle."""
    ahead, left = inputs.T
    distance, bearing = np.hypot(ahead, left), np.arctan2(left, ahead)
    error = bearing - (np.pi / 2 - np.arctan(1.5 * (distance - RADIUS)))
    speed = CRUISE * (0.75 + 0.25 * np.cos(error))
    turn_rate = speed * left / np.maximum(distance, RADIUS) ** 2 + 1.2 * np.sin(error)
    return np.column_stack([speed, np.clip(turn_rate, -1.5, 1.5)])


def main() -> None:
    """Sample the whole room, and more densely near the circle."""
    random, count = np.random.default_rng(SEED), 1500
    room = random.uniform(-6.0, 6.0, (count, 2))
    inputs = np.vstack([room, random.normal([0.0, RADIUS], 0.4, (count, 2))])
    inputs = inputs[np.hypot(*inputs.T) > 0.3]  # on top of the beacon there is no bearing
    layers = fit(inputs, teacher(inputs), [16, 16], "Relu", SEED)
    export(layers, "Relu", Path(__file__).parent.parent / "config" / "diff_drive.onnx")


if __name__ == "__main__":
    main()
