"""Wide networks: a point against onnxruntime's time, and a box against auto_LiRPA's CROWN."""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import onnxruntime

from benchmarks import crown
from benchmarks.harness import duration, optional, print_table, ratio
from nnmon_ros.network import Network, RangeFinder, load_network
from nnmon_ros.network.activations import IDENTITY, RELU, TANH
from nnmon_ros.network.graph import Layer, forward
from nnmon_ros.sets.interval import INF, Array, point_box
from public_data import public

_POLICIES = (
    "agibot_x1 circles_acc holosoma_fastsac kscale_gpr noetix_bumi playground_g1 playground_leap "
    "px4_x500 tron1 tron1.encoder unitree_rl_lab_g1"
)
FILES = [f"policies/{name}.onnx" for name in _POLICIES.split()]
FILES += ["networks/tf2onnx_playground_go1.onnx", "networks/sb3_sac_spyder.onnx"]
OPTIONS: dict[str, dict[str, Any]] = {
    "kscale_gpr": {"output": "actions_scaled", "memory": {"buffer.1": "x.3"}}
}
SIZES, RADIUS, BOXES = (48, 512, 256, 128, 12), 0.01, 5


def kaiming(activation: int, precision: type) -> Network:
    """Return a network of `SIZES`, with Kaiming's weights and PyTorch's default biases."""
    random, layers, start = np.random.default_rng(0), [], 0
    for columns, rows in itertools.pairwise(SIZES):
        weights = random.normal(0, (2 / columns) ** 0.5, (rows, columns)).astype(np.float32)
        bias = (random.uniform(-1, 1, rows) / columns**0.5).astype(np.float32)
        kind = activation if rows != SIZES[-1] else IDENTITY
        layers.append(Layer(weights.astype(float), bias.astype(float), start, kind))
        start += columns
    return Network(SIZES[0], tuple(layers), np.dtype(precision), partial(forward, tuple(layers)))


def _seconds(call: Callable[[], object], repeats: int) -> float:
    """Return the processor's time for one call, once the caches are warm."""
    call()
    started = time.thread_time()
    for _ in range(repeats):
        call()
    return (time.thread_time() - started) / repeats


def _point_row(name: str, path: str, network: Network) -> list[str]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session, finder = onnxruntime.InferenceSession(path, options), RangeFinder(network)
    feed = {
        source.name: np.full([n if isinstance(n, int) else 1 for n in source.shape], 0.1, "f4")
        for source in session.get_inputs()
    }
    calls, costs, widths = [], [], []
    for point in 0.3 * np.random.default_rng(0).normal(size=(21, network.inputs)):
        box = point_box(point)
        calls.append(_seconds(partial(session.run, None, feed), 50))
        costs.append(_seconds(partial(finder.find, box), 5) / calls[-1])
        widths.append(np.diff(finder.find(box)[0]).max())
    cost, width = float(np.median(costs)), np.median(widths)
    return [f"`{name}`", duration(float(np.median(calls))), ratio(cost), f"{width:.2g}"]


def _ours(finder: RangeFinder, boxes: list[Array], limit: float) -> tuple[float, float]:
    """Return the mean width and the median time."""
    finder.warm_up()
    widths, seconds = [], []
    for box in boxes:
        started = time.thread_time()
        widths.append(np.diff(finder.find(box, time.monotonic() + 0.95 * limit)[0]).mean())
        seconds.append(time.thread_time() - started)
    return float(np.mean(widths)), float(np.median(seconds))


def _box_rows(networks: dict[str, Network]) -> Iterator[list[object]]:
    for (name, network), spread in itertools.product(networks.items(), (0.3, 1.0)):
        centres = spread * np.random.default_rng(1).normal(size=(BOXES, network.inputs, 1))
        boxes = list(centres + np.array([-RADIUS, RADIUS]))
        answers, seconds = crown.crown_ranges(network, boxes)
        width, limit = float(np.diff(answers).mean()), float(np.median(seconds))
        cells = [name, spread, f"{width:.3g}", duration(limit)]
        for method in ("linear", "split"):
            ours, spent = _ours(RangeFinder(network, method, budget=INF), boxes, limit)
            cells += [f"{ours / width:.3f}", f"{spent / limit:.2f}"]
        points = [point_box(centre[:, 0]) for centre in centres]
        yield [*cells, f"{_ours(RangeFinder(network, 'linear'), points, INF)[0] / width:.3f}"]


def main() -> None:
    """Print the tables."""
    paths = {path.stem: path for file in FILES if (path := optional(public, file))}
    policies = {name: load_network(path, **OPTIONS.get(name, {})) for name, path in paths.items()}
    print_table(
        "Bounding a point by the default method: medians on inputs of about 0.3, in processor time",
        ["policy", "onnxruntime", "cost", "widest output"],
        (_point_row(name, str(paths[name]), network) for name, network in policies.items()),
    )
    if not crown.installed():
        print("Left out: CROWN, which needs `torch` and `auto_LiRPA`.\n")
        return
    networks = {
        f"Kaiming, {name}, {np.dtype(precision)}": kaiming(activation, precision)
        for name, activation in (("ReLU", RELU), ("tanh", TANH))
        for precision in (np.float32, np.float64)
    }
    networks |= {f"`{name}`": network for name, network in policies.items() if crown.reads(network)}
    ours = [f"{method}: {what}" for method in ("`linear`", "`split`") for what in ("width", "time")]
    print_table(
        f"Boxes of ±{RADIUS:g}, over CROWN's mean width and time. `split` gets 95% of that",
        ["network", "centres", "CROWN: width", "time", *ours, "a point: width"],
        _box_rows(networks),
    )


if __name__ == "__main__":
    main()
