"""Trains config/quadrotor.onnx, a 9-16-4 tanh policy: `python training/train_quadrotor.py`."""

from pathlib import Path

import numpy as np
from mlp import Array, export, fit

SEED = 6
GRAVITY = 9.81
HOVER = 0.5  # of full thrust
MAX_RATE = 3.0  # rad/s; the network's first three outputs are shares of it


def teacher(inputs: Array) -> Array:
    """Turn the thrust towards a spring and a damper. All vectors are in the body's frame."""
    offset, velocity, down = np.split(inputs, 3, axis=1)
    wanted = 1.5 * offset - 2.2 * velocity - GRAVITY * down
    forward, right, _ = (wanted / np.linalg.norm(wanted, axis=1, keepdims=True)).T
    rates = np.tanh(6.0 * np.array([right, -forward, 0 * right]) / MAX_RATE)
    return np.column_stack([*rates, -HOVER * wanted[:, 2] / GRAVITY])


def main() -> None:
    """Sample gentle flight, and more densely near a hover."""
    random, count = np.random.default_rng(SEED), 3000
    spread = random.choice([0.2, 1.0], (count, 1))
    inputs = spread * random.normal(0, [0.7] * 3 + [0.5] * 3 + [0.2, 0.2, 0.0], (count, 9))
    inputs[:, 8] = np.sqrt(1 - np.minimum(inputs[:, 6] ** 2 + inputs[:, 7] ** 2, 1.0))
    layers = fit(inputs, teacher(inputs), [16], "Tanh", SEED)
    export(layers, "Tanh", Path(__file__).parent.parent / "config" / "quadrotor.onnx")


if __name__ == "__main__":
    main()
