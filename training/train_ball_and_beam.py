"""Trains config/ball_and_beam.onnx: `python training/train_ball_and_beam.py`."""

from pathlib import Path

import numpy as np
from mlp import Array, export, fit

SEED = 5
PERIOD = 0.05
MAX_TILT = 0.2  # rad; the network's output is the share of it
AGES = PERIOD * np.array([-3.0, -2.0, -1.0, 0.0])


def teacher(positions: Array) -> Array:
    """A spring and a damper, with the speed from a line through the last four positions."""
    speed = np.polyfit(AGES, positions.T, 1)[0]
    share: Array = np.tanh(-(0.35 * positions[:, -1] + 0.35 * speed) / MAX_TILT)
    return share[:, None]


def main() -> None:
    """Sample smooth motions along the beam, with a little noise."""
    random, count = np.random.default_rng(SEED), 2000
    motions = random.normal(0, [0.25, 0.3, 0.7], (count, 3))
    inputs = motions @ [AGES**0, AGES, AGES**2 / 2] + random.normal(0, 0.003, (count, 4))
    layers = fit(inputs, teacher(inputs), [12], "Tanh", SEED)
    export(layers, "Tanh", Path(__file__).parent.parent / "config" / "ball_and_beam.onnx")


if __name__ == "__main__":
    main()
