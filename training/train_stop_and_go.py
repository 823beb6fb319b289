"""Trains config/stop_and_go.onnx, a 4-12-12-1 policy: `python training/train_stop_and_go.py`."""

from pathlib import Path

import numpy as np
from mlp import Array, export, fit

SEED = 4
STANDSTILL = 8.0  # metres
TIME_GAP = 1.8  # seconds


def teacher(inputs: Array) -> Array:
    """Hold the set speed or the gap, whichever is slower; when closing in, keep room to stop."""
    set_speed, speed, gap, relative_speed = inputs.T
    spare = gap - STANDSTILL - TIME_GAP * speed - np.minimum(relative_speed, 0.0) ** 2 / 8
    command: Array = np.minimum(0.4 * (set_speed - speed), 0.2 * spare + 0.7 * relative_speed)
    return np.clip(command, -5.0, 2.0)[:, None]


def main() -> None:
    """Sample all of the driving range, and more densely when following and when nearly stopped."""
    random, count = np.random.default_rng(SEED), 1500
    inputs = random.uniform([10, 0, 0, -25], [33, 35, 160, 15], (3 * count, 4))
    inputs[:count, 1] = np.abs(random.normal(0, 3, count))
    following = inputs[: 2 * count]
    following[:, 2] = STANDSTILL + TIME_GAP * following[:, 1] + random.normal(0, 6, 2 * count)
    following[:, 3] = random.normal(0, 2, 2 * count)
    layers = fit(inputs, teacher(inputs), [12, 12], "Relu", SEED)
    export(layers, "Relu", Path(__file__).parent.parent / "config" / "stop_and_go.onnx")


if __name__ == "__main__":
    main()
