"""The shield in closed loop: violations, timidity and cost. `--episodes` sets how many are run."""

import argparse
import gc
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.harness import ROOT, duration, print_table, ratio

sys.path.append(str(ROOT / "test"))
from guarded import Car, Corners, Pendulum, Robot, config_of, drive

SECONDS = {Car: 10.0, Pendulum: 1.2, Robot: 3.0}
SPOILERS: dict[str, Callable[[float, dict[str, float]], dict[str, float]]] = {
    "the radar jumps by 15 m": lambda t, read: read | {"gap": read["gap"] + 15 * (t >= 4)},
    "all sensors die": lambda t, read: read if t < 4 else {},
}


def _row(label: str, kind: Any, count: int, **options: Any) -> list[object]:
    config, broken, unshielded, times = config_of(kind), 0, 0, []
    for seed in range(count):
        gc.collect()
        gc.freeze()  # as the node does
        policy = "random" if seed % 4 == 3 else "reckless"
        episode = drive(config, kind(Corners(seed)), SECONDS[kind], policy, **options)
        broken += episode.broken
        unshielded += drive(None, kind(Corners(seed)), SECONDS[kind], policy, False).broken
        times += [report.cycle_time / config.period for report in episode.reports]
    return [
        label,
        count,
        broken,
        unshielded,
        *(f"{t:.2f}" for t in np.percentile(times, [50, 100])),
    ]


def _timidity() -> Iterator[list[str]]:
    config, gaps = config_of(Car), []
    for seed in range(3):
        car = Car(Corners(seed), [23.0, 25.0, 25.0, 0.0], lambda _: 0)
        gaps += [x[0] for x in drive(config, car, 25).states[-100:]]
    yield ["behind a car at 25 m/s, mean", f"{np.mean(gaps):.1f} m"]
    parked = drive(config, Car(Corners(0), [150.0, 0.0, 29.9, 0.0], lambda _: 0), 14)
    yield ["from 30 m/s, at rest behind a parked car", f"{parked.states[-1][0]:.1f} m"]


def _cost() -> list[str]:
    """Time the car's cycles under its own network: with the shield, and with a look-ahead."""
    shield = ("shield.mode", "shield.until", "shield.horizon", "command.accel_command.backup")
    same = {"shield.until": None, "shield.horizon": 5.0, "constraint.headway": "gap >= -9"}
    medians = []
    for keys in (same, same | dict.fromkeys(shield) | {"lookahead.horizon": 5.0}):
        config = config_of(Car, policy=True, **keys | {"constraint.speed_limit": "speed <= 99"})
        network = config.controller.network

        def policy(read: dict[str, float], network: Any = network) -> list[float]:
            seen = [28, read["speed"], min(read["gap"], 150), read["relative_speed"]]
            return np.clip(network.run(np.array(seen)), -5, 2).tolist()

        reports = drive(
            config, Car(Corners(0), [140.0, 25.0, 25.0, 0.0], lambda _: 0), 8, policy
        ).reports
        assert all(
            report.safety["headway"].safe_for >= 2 and not report.warning for report in reports[5:]
        )
        medians.append(float(np.median([report.cycle_time for report in reports])))
    return [*map(duration, medians), ratio(medians[0] / medians[1])]


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.shield", description=__doc__)
    parser.add_argument("--episodes", type=int, default=20, help="per example")
    count = parser.parse_args().episodes
    header = ["", "episodes", "broken", "broken without it", "median cycle", "slowest, in periods"]
    runs: list[tuple[str, Any, int, dict[str, Any]]] = [(k.file, k, count, {}) for k in SECONDS]
    runs += [(label, Car, max(count // 10, 2), {"spoil": f}) for label, f in SPOILERS.items()]
    print_table("The shield", header, (_row(*run[:3], **run[3]) for run in runs))
    print_table("At full throttle", ["", "gap"], _timidity())
    print_table("Cost", ["a passing cycle", "a look-ahead as long", "ratio"], [_cost()])


if __name__ == "__main__":
    main()
