"""A test without teeth says so, and the sizes of `nnmon check` are sure."""

import numpy as np
import pytest
from loops import CART, DRIFTER, T, monitor_of, under_policy
from support import ACC, ROOT, nnmon

from nnmon_ros import Monitor
from nnmon_ros.config import build_config
from nnmon_ros.offline.check import detectable_faults

HIDDEN = {"states": ["x", "z"], "state.z.dynamics": "w"}


@pytest.mark.parametrize("chosen", [False, True])
def test_command_bounds_over_half_the_limits_are_blind_after_a_second(tmp_path, chosen):
    keys = {"output.x.noise": [-1.0, 1.0], "command.u.limits": [-1.0, 1.0]}
    keys |= {"alarm.causes": ["fault", "blind"]} if chosen else {}
    monitor = Monitor(under_policy(tmp_path, CART | keys, -5.0)[0])
    reports = [monitor.step(k * T, {"x": 0.0}, {"u": 0.0}) for k in range(12)]
    assert [report.warning for report in reports] == [False] * 10 + [True] * 2
    assert reports[-1].reasons == ("blind: the bounds of u cover over half its limits",)
    assert reports[-1].stop == chosen and reports[-1].causes == ("blind",) * chosen


@pytest.mark.parametrize("needed", [False, True])
def test_an_unbounded_state_is_blind_if_a_constraint_needs_it(needed):
    monitor = monitor_of(DRIFTER | HIDDEN | {"constraint.low": "z <= 1" if needed else "x <= 1"})
    report = [monitor.step(k * T, {"x": 0.0}) for k in range(12)][-1]
    assert ("blind: z is unbounded" in report.reasons) == report.warning == needed
    assert not report.stop


def test_a_reason_has_its_numbers():
    monitor = monitor_of(DRIFTER)
    report = [monitor.step(k * T, {"x": 0.5 * (k == 3)}) for k in range(4)][-1]
    assert report.reasons[0].startswith("fault: x read 0.5, where -0.12 to 0.12 was possible")


@pytest.mark.parametrize("delay", [0.0, 0.25])
def test_a_fault_above_the_sure_size_is_detected_after_the_least_helpful_noise(delay):
    keys = DRIFTER | {"disturbance.w.range": [-0.01, 0.01], "output.x.noise": [-0.1, 0.1]}
    keys |= {"state.x.initial": [-1.0, 1.0], "output.x.delay": [0.0, delay]}
    size, monitor = detectable_faults(build_config(keys, ROOT))["x"], monitor_of(keys)
    assert size == pytest.approx(0.4 + 0.02 * (T + 2 * delay))
    readings = [0.0999] * 30 + [-0.0999 + size]
    assert [monitor.step(k * T, {"x": x}).fault for k, x in enumerate(readings)][-2:] == [0, 1]


def test_the_sure_size_of_a_command_grows_with_the_latency(tmp_path):
    keys = CART | {"state.x.dynamics": "u + w", "disturbance.w.range": [-1.0, 1.0]}
    keys |= {"state.x.initial": [0.0, 0.0]}
    sizes = [
        detectable_faults(under_policy(tmp_path, keys | {"controller.latency": [0, most]}, -1)[0])
        for most in (0.0, 0.2)
    ]
    assert np.isclose(sizes[0]["u"], 0.004, rtol=0.05) and sizes[1]["u"] >= 0.4


def test_check_warns_of_a_constraint_that_only_repeats_a_range(capsys):
    assert nnmon("check", ACC, "--set", "state.ego_speed.range=[0, 33]") == 0
    warnings = [line for line in capsys.readouterr().out.splitlines() if "only repeats" in line]
    assert [line.split("`")[1] for line in warnings] == ["speed_limit"]
