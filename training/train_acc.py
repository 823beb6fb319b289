"""Trains config/acc.onnx, a 5-10-10-10-1 cruise controller: `python training/train_acc.py`."""

from pathlib import Path

import numpy as np
from mlp import Array, export, fit

SEED = 1
STANDSTILL = 10.0  # metres
RESERVE = 5.0  # metres kept beyond the safe distance, for the lag of the drive and the fit's error


def teacher(inputs: Array) -> Array:
    """Take the more cautious of the paper's two modes: hold the set speed, or hold the gap."""
    set_speed, time_gap, speed, gap, relative_speed = inputs.T
    spare = gap - (STANDSTILL + RESERVE + time_gap * speed)
    command: Array = np.minimum(0.5 * (set_speed - speed), 0.25 * spare + 0.8 * relative_speed)
    return np.clip(command, -3.0, 2.0)[:, None]


def main() -> None:
    """Sample all of the driving range, and more densely where the gap is being held."""
    random, count = np.random.default_rng(SEED), 6000
    inputs = random.uniform([20, 1.0, 0, 0, -10], [35, 2.0, 36, 200, 10], (2 * count, 5))
    following = inputs[:count]
    following[:, 3] = STANDSTILL + following[:, 1] * following[:, 2] + random.normal(5, 6, count)
    following[:, 4] = random.normal(0, 2, count)
    layers = fit(inputs, teacher(inputs), [10, 10, 10], "Relu", SEED)
    export(layers, "Relu", Path(__file__).parent.parent / "config" / "acc.onnx")


if __name__ == "__main__":
    main()
