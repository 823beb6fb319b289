"""The paper's case study, against the figures of an independent implementation."""

import numpy as np
import pytest
from support import ACC, LEAD, simulated_run

from nnmon_ros import load_config
from nnmon_ros.offline.demo import FAULTS
from nnmon_ros.offline.replay import misses
from public_data import public


def run(path, method, fault=None, **overrides):
    config = load_config(path, {"observer.mode": "paper", "bounds.method": method, **overrides})
    return simulated_run(
        config, 30, disturbances=LEAD, faults={fault: FAULTS[fault]} if fault else {}
    )


def test_gamma(paper_case):
    assert load_config(paper_case).parameters["observer.gamma"] == pytest.approx(5.127, abs=5e-4)


def test_the_designed_gain_satisfies_theorem_1():
    config = load_config(ACC)
    a, b, f, c = config.plant.matrices()
    closed = a - config.gain @ c
    assert closed.min() > -1e-6
    spread = np.abs(np.hstack([b, f, config.gain, np.eye(6)]))
    responses = [
        np.linalg.norm(np.linalg.solve(np.exp(1j * angle) * np.eye(6) - closed, spread), 2)
        for angle in np.linspace(0, np.pi, 50)
    ]
    assert max(responses) == pytest.approx(config.parameters["observer.gamma"], rel=1e-4)


@pytest.mark.parametrize(
    ("method", "widths"),
    [("milp", [0.504, 5.00, 0.034, 0.32, 0.32]), ("interval", [0.504, 5.00, 0.28, 2.8, 2.7])],
)
def test_healthy_widths(paper_case, method, widths):
    cycles = run(paper_case, method)
    assert len(cycles) == 300
    assert all(r.status == "running" and not r.fault and not misses(r, x) for r, x in cycles)
    names = ["lead_speed", "lead_accel", "ego_speed", "ego_accel"]
    ends = [[*(r.state[name] for name in names), r.command["accel_command"]] for r, _ in cycles]
    assert np.median(np.diff(ends), axis=0).ravel() == pytest.approx(widths, rel=0.05)


@pytest.mark.parametrize(("method", "least", "most"), [("milp", 165, 185), ("interval", 0, 0)])
def test_only_milp_sees_the_command_fault(paper_case, method, least, most):
    cycles = run(paper_case, method, "command.accel_command")
    assert least <= sum("accel_command" in report.failed for report, _ in cycles) <= most


@pytest.mark.parametrize("method", ["milp", "interval"])
@pytest.mark.parametrize("fault", ["output.gap", "output.relative_speed"])
def test_sensor_faults_show_on_the_gap(paper_case, method, fault):
    reports = [report for report, _ in run(paper_case, method, fault)]
    assert sum("gap" in report.failed for report in reports) > 100
    assert not any("accel_command" in report.failed for report in reports)
    first = next(k for k, report in enumerate(reports) if report.fault)
    for report in reports[first:]:
        assert report.status == "lost" and report.stop
        assert report.safety["safe_distance"][:2] == ("unknown", "unknown")


def test_diverging_intervals_end_as_lost(paper_case):
    model = {"controller.model": str(public("networks/acc_5_20.onnx"))}
    reports = [report for report, _ in run(paper_case, "interval", **model)]
    assert reports[-1].status == "lost"
    assert not any(report.fault or np.isnan(report.state.ends()).any() for report in reports)


def test_our_controller_keeps_the_safe_distance_in_both_modes():
    cycles = run(ACC, "milp")
    assert all(
        x["lead_position"] - x["ego_position"] >= 10 + 1.4 * x["ego_speed"] for _, x in cycles
    )
    assert all(report.safety["safe_distance"].now == "safe" for report, _ in cycles[1:])
    free_road = simulated_run(load_config(ACC), 40, disturbances={"lead_command": "1.0*(t < 16)"})
    assert free_road[-1][1]["ego_speed"] == pytest.approx(30, abs=0.5)
