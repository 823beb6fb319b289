"""The cost of bounds against the network's width and its number of inputs."""

import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks.contenders import run
from benchmarks.harness import duration, print_table
from nnmon_ros.network.activations import IDENTITY, RELU, TANH
from nnmon_ros.network.graph import Layer, Network, forward

METHODS = ("literal MILP, SCIP", "`milp`, SCIP", "`split`", "`linear`")
SHAPES = [(5, 20), (5, 50), (5, 100), (5, 200), (15, 20), (50, 20), (50, 200)]
BOXES, RADIUS, LIMIT = 7, 0.01, 1.0


def random_network(inputs: int, width: int, activation: int) -> Network:
    """Return three hidden layers and one output, with weights that keep the signal's size."""
    random, layers, start = np.random.default_rng(0), [], 0
    for columns, rows in itertools.pairwise([inputs, width, width, width, 1]):
        weights = random.normal(0, (2 / columns) ** 0.5, (rows, columns))
        bias = random.normal(0, 0.1, rows)
        layers.append(Layer(weights, bias, start, activation if rows > 1 else IDENTITY))
        start += columns
    chain = tuple(layers)
    return Network(inputs, chain, np.dtype(np.float32), lambda point: forward(chain, point))


def rows(activation: int, names: tuple[str, ...]) -> Iterator[list[object]]:
    """Yield each shape's median times."""
    for inputs, width in SHAPES:
        network = random_network(inputs, width, activation)
        centres = np.random.default_rng(1).normal(size=(BOXES, inputs, 1))
        boxes = list(centres + np.array([-RADIUS, RADIUS]))
        runs = [run(name, network, boxes, LIMIT) for name in names]
        yield [inputs, width, *(f"{duration(r.timing.median)} ({r.exact})" for r in runs)]


def main() -> None:
    """Print the tables."""
    for kind, activation, names in (("ReLU", RELU, METHODS), ("tanh", TANH, METHODS[2:])):
        title = (
            f"Random {kind} networks of three hidden layers: median time (exact answers) on "
            f"{BOXES} boxes of ±{RADIUS:g}, with a {LIMIT:g} s limit"
        )
        print_table(title, ["inputs", "width", *names], rows(activation, names))


if __name__ == "__main__":
    main()
