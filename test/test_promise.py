"""The promise, on random plants and networks: no miss and no false fault.

The plant runs in exact arithmetic, with noise and disturbances at their corners.
"""

from fractions import Fraction

import numpy as np
import pytest
from support import contains, random_layers, write_network

from nnmon_ros import Monitor
from nnmon_ros.config import build_config

exact = np.vectorize(Fraction, otypes=[object])


def read_at_corner(random, truth, noise):
    """Return the float nearest to a corner of the noise that is still inside it."""
    side = random.integers(2)
    reading = float(truth + Fraction(noise[side]))
    while not noise[0] <= Fraction(reading) - truth <= noise[1]:
        reading = np.nextafter(reading, -np.inf if side else np.inf)
    return reading


@pytest.mark.parametrize("mode", ["paper", "tight"])
@pytest.mark.parametrize("seed", range(24))
def test_random_discrete_plants(tmp_path, seed, mode):
    random = np.random.default_rng(seed)
    size = 10.0 ** -random.choice([1, 3, 13])  # at 1e-13, rounding is as large as the noise
    n, p = random.integers(2, 5), random.integers(1, 4)
    closed = random.normal(size=(n, n))
    gain, c = 0.2 * random.normal(size=(n, p)), random.normal(size=(p, n))
    a = 0.5 * closed / np.abs(closed).sum(axis=1, keepdims=True) + gain @ c
    b, f = 0.1 * random.normal(size=(n, 1)) * (size > 1e-9), 0.1 * random.normal(size=(n, 2))
    states, outputs = [f"x{i}" for i in range(n)], [f"y{k}" for k in range(p)]
    start, noise = random.normal(size=n), (-size, 2 * size)
    write_network(tmp_path / "n.onnx", random_layers(random, [p, 6, 4, 1]))
    parameters = {
        "period": 0.1,
        "states": states,
        "outputs": outputs,
        "commands": ["u"],
        "matrix.g": ["x0*x1/(1 + x0^2 + x1^2)", "w"],
        "disturbance.w.range": [-size, size],
        "controller.model": "n.onnx",
        "controller.inputs": outputs,
        "constraint.limit": "x0 - x1^2 <= 0.01",
        "observer.mode": mode,
        "observer.gain": gain.ravel().tolist(),
        "bounds.method": ["interval", "linear", "milp"][seed % 3],
    }
    for letter, matrix in zip("ABCF", (a, b, c, f), strict=True):
        parameters[f"matrix.{letter}"] = matrix.ravel().tolist()
    parameters |= {f"output.{name}.noise": noise for name in outputs}
    parameters |= {f"state.x{i}.initial": [x, x + size] for i, x in enumerate(start)}
    config = build_config(parameters, tmp_path)

    monitor, x, previous = Monitor(config), exact(start), None
    for cycle in range(25):
        y = [read_at_corner(random, truth, noise) for truth in exact(c) @ x]
        u = config.controller.network.run(np.array(y))
        report = monitor.step(0.1 * cycle, dict(zip(outputs, y, strict=True)), {"u": u[0]})
        assert report.status == "running" and not report.fault
        assert all(map(contains, report.state.ends(), x))
        holds = x[0] - x[1] ** 2 <= 0.01
        wrong = "unsafe" if holds else "safe"
        assert report.safety["limit"].now != wrong
        if previous:
            assert all(map(contains, previous.next_state.ends(), x))
            assert all(map(contains, previous.next_output.ends(), y))
            assert previous.safety["limit"].next != wrong
        g = [x[0] * x[1] / (1 + x[0] ** 2 + x[1] ** 2), Fraction(random.choice([-size, size]))]
        x = exact(a) @ x + exact(b) @ exact(u) + exact(f) @ g
        x = np.array([value.limit_denominator(10**60) for value in x])  # keeps the digits finite
        previous = report
