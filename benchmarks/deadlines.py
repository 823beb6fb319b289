"""Whether bounds arrive on time, and what waiting longer buys."""

import gc
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.harness import ROOT, Timing, duration, optional, print_table, timed
from benchmarks.recording import paper_config
from nnmon_ros.config import load_config
from nnmon_ros.monitor import Session
from nnmon_ros.network import Network, RangeFinder, load_network
from nnmon_ros.offline.replay import replay, simulated_messages
from nnmon_ros.sets.interval import INF, Array
from nnmon_ros.simulation.run import Scenario
from public_data import case, public

ISAAC_LAB = ("isaaclab_go2_nav", "ros2_kutta_external_data/policy")
OUTPUTS = {"mlagents_3dball": "deterministic_continuous_actions", "sb3_ppo_gymgodot": "31"}
CALLS = {0.001: 200, 0.005: 100, 0.05: 24}  # for each deadline


def public_networks() -> dict[str, Network]:
    """Return every public network but the broken one."""
    if not (folder := optional(public, "networks")):
        return {}
    names = {str(path.relative_to(folder))[:-5]: path for path in sorted(folder.rglob("*.onnx"))}
    names.pop("benchmark10", None)
    return {name: load_network(path, OUTPUTS.get(name)) for name, path in names.items()}


def random_boxes(network: Network, radii: Array) -> list[Array]:
    """Return a box of each radius, around points near the origin."""
    centres = np.random.default_rng(0).normal(0, 0.3, (len(radii), network.inputs, 1))
    return list(centres + radii[:, None, None] * [-1.0, 1.0])


def sampled_range(network: Network, box: Array, count: int) -> Array:
    """Return the hull of the runtime's outputs at some corners."""
    corners = np.random.default_rng(1).integers(0, 2, (count, len(box)))
    values = [network.run(box[np.arange(len(box)), corner]) for corner in corners]
    return np.stack([np.min(values, axis=0), np.max(values, axis=0)], axis=1)


def within(finder: RangeFinder, deadline: float, box: Array) -> tuple[Array, bool]:
    """Bound one box by a deadline that starts now."""
    return finder.find(box, time.monotonic() + deadline)


def punctuality(networks: dict[str, Network]) -> Iterator[list[object]]:
    """Yield p99 of `split`'s time, over 1.2 deadlines plus p99 of a `linear` pass."""
    for name, network in networks.items():
        linear, split = RangeFinder(network, "linear"), RangeFinder(network, "split", budget=INF)
        linear.warm_up()
        split.warm_up()
        cells, missed = [], 0
        for deadline, calls in CALLS.items():
            boxes = random_boxes(network, np.geomspace(1e-3, 3.0, calls))
            one_pass = Timing.of(timed(linear.find, boxes)[1]).p99
            found, seconds = timed(partial(within, split, deadline), boxes)
            p99 = Timing.of(seconds).p99
            cells.append(f"{duration(p99)} ({p99 / (1.2 * deadline + one_pass):.2f})")
            for box, (ends, _) in zip(boxes, found, strict=True):
                missed += bool(((sampled_range(network, box, 8) - ends) * [1, -1] < 0).any())
        yield [f"`{name}`", duration(one_pass), *cells, missed]


def widths(networks: dict[str, Network]) -> Iterator[list[str]]:
    """Yield the outputs' summed width, relative to that of `linear`."""
    for name in (name for name in ISAAC_LAB if name in networks):
        network = networks[name]
        split = RangeFinder(network, "split", budget=INF)
        for radius in (0.001, 0.01, 0.1):
            (box,) = random_boxes(network, np.array([radius]))
            linear = np.diff(RangeFinder(network, "linear").find(box)[0]).sum()
            found = [within(split, deadline, box) for deadline in (*CALLS, 0.5)]
            found.append((sampled_range(network, box, 2000), False))
            cells = [f"{np.diff(e).sum() / linear:.3f}{' exact' * exact}" for e, exact in found]
            yield [f"`{name}`", f"±{radius:g}", f"{linear:.3g}", *cells]


def milp_cycles() -> Iterator[list[object]]:
    """Yield the longest cycle under `milp`, at the node's deadline of half a period."""
    cases = [optional(case, name) for name in ("acc_paper", "tora")]
    for path in [*sorted(ROOT.glob("config/*.yaml")), *filter(None, cases)]:
        load = paper_config if path.name == "acc_paper.yaml" else partial(load_config, path)
        plain = load({})
        if not (plain and plain.controller and plain.controller.network.piecewise_linear):
            continue
        for solver in ("scip", "cp_sat"):
            settings = {"bounds.method": "milp", "bounds.solver": solver}
            config = load({**settings, "bounds.deadline": plain.period / 2})
            assert config is not None
            messages = simulated_messages(config, Scenario(), min(100 * config.period, 20.0))
            session = Session(config)
            gc.freeze()  # as the node does: a full collection of all imports takes several cycles
            reports = [report for report, _ in replay(session, messages)]
            times, exact = [r.cycle_time for r in reports], sum(r.exact for r in reports)
            cells = [duration(seconds) for seconds in (config.period, times[0], max(times))]
            yield [f"`{path.name}`", solver, *cells, f"{exact}/{len(reports)}"]


def main() -> None:
    """Print the tables."""
    networks, deadlines = public_networks(), [duration(deadline) for deadline in CALLS]
    print_table(
        "`split` by deadline: p99 of its time (and over 1.2 deadlines plus a `linear` pass)",
        ["network", "`linear`, p99", *deadlines, "boxes that miss a sample"],
        punctuality(networks),
    )
    print_table(
        "`split` on the Isaac Lab policies: width against deadline, relative to `linear`",
        ["network", "box", "width of `linear`", *deadlines, "500 ms", "sampled corners"],
        widths(networks),
    )
    header = ["configuration", "solver", "period", "first cycle", "longest cycle", "exact"]
    print_table("Whole cycles under `milp`", header, milp_cycles())


if __name__ == "__main__":
    main()
