"""The promise under each key, alone and in random company, on and off the tick."""

import numpy as np
import pytest
from systems import FEATURES, arbitrary, joints, spring
from world import Timing, World

# Where commands are lost, their gaps stay within a quarter of a period, as the method assumes.
OFF_TICK = {
    "jitter": Timing(jitter=0.3, transport=0.3),
    "fast sensors": Timing(interval=0.4, phase=0.37, jitter=0.1, transport=0.2, joins=3.3),
    "slow sensors": Timing(interval=1.7, phase=0.6, jitter=0.05),
    "loss": Timing(loss=0.3, pause=(20, 26)),
    "all at once": Timing(interval=0.7, phase=0.5, jitter=0.12, transport=0.8, loss=0.2, joins=5.5),
}


def keeps_the_promise(folder, seed, features, timing=None, cycles=40):
    """Run one episode, and return its valid reports."""
    world = World(spring(folder, seed, features), seed, cycles, timing)
    world.add_tripwires(8)
    reports = world.reports()
    world.check(reports)
    valid = [report for report in reports if report.valid]
    assert len(valid) >= 0.7 * cycles
    assert np.median([np.ptp(report.state["a"]) for report in valid]) < 0.5  # not vacuous
    return valid


def random_case(seed):
    """Return features and a timing that go together."""
    random = np.random.default_rng([seed, 1])
    features = {name for name in FEATURES if random.random() < 0.3}
    if "no_controller" in features:
        features -= {"multiplexer"}
    timing = [None, *OFF_TICK.values()][random.integers(len(OFF_TICK) + 1)]
    if "discrete" in features:
        return features, timing and OFF_TICK["loss"]
    return features | ({"latency"} if timing else set()), timing


@pytest.mark.parametrize("model", ["continuous", "discrete"])
@pytest.mark.parametrize("feature", [name for name in FEATURES if name != "discrete"])
def test_each_key(tmp_path, feature, model):
    seed = list(FEATURES).index(feature)
    valid = keeps_the_promise(tmp_path, seed, {feature, model} - {"continuous"})
    assert valid[-1].status == "running"


@pytest.mark.parametrize("shared_inputs", [False, True])
@pytest.mark.parametrize("timing", OFF_TICK)
def test_off_the_tick(tmp_path, timing, shared_inputs):
    features = {"latency", "shared_inputs"} if shared_inputs else {"latency"}
    keeps_the_promise(tmp_path, len(timing), features, OFF_TICK[timing])


@pytest.mark.parametrize("seed", range(24))
def test_keys_together(tmp_path, seed):
    keeps_the_promise(tmp_path, seed, *random_case(seed))


@pytest.mark.parametrize("seed", range(16))
def test_arbitrary_equations(seed):
    timing = Timing(jitter=0.12, loss=0.2) if seed % 2 else None
    world = World(arbitrary(seed), seed, 15, timing)
    world.add_tripwires(4)
    reports = world.reports()
    world.check(reports)
    assert sum(report.valid for report in reports) >= 10


@pytest.mark.parametrize("model", [True, False], ids=["with a model", "with none"])
@pytest.mark.parametrize("timing", [None, *OFF_TICK])
def test_vectors(tmp_path, timing, model):
    late = {"controller.shared_inputs": True, "controller.latency": [0.0, 0.1]}
    system = joints(tmp_path, 0, late if timing else {}, model)
    if timing and not model:
        system.constraints.clear()  # with no model, verdicts are on the samples, not on the tick
    world = World(system, 0, 40, OFF_TICK.get(timing))
    reports = world.reports()
    world.check(reports)
    assert sum(report.valid for report in reports) >= 28


def test_command_bounds_stay_narrow_while_another_element_is_at_its_limit(tmp_path):
    reports = World(joints(tmp_path, 0, {}), 0, 10).reports()
    assert {report.readings["u[0]"] for report in reports} == {0.3}
    assert max(np.ptp(report.command["u[1]"]) for report in reports[3:]) < 0.3
