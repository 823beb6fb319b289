"""One step of a continuous plant, against scipy's integrator."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import nnmon

from nnmon_ros import Monitor, load_config
from nnmon_ros.config import build_config
from nnmon_ros.model.steps import remainder
from nnmon_ros.sets.interval import affine_box
from public_data import case

# period, equations, the same in Python, typical size of the state, command, disturbance
PLANTS = {
    "cruise control": (
        0.1,
        ["b", "c", "2*w - 2*c - 1e-4*b^2", "e", "f", "2*u - 2*f - 1e-4*e^2"],
        lambda a, b, c, d, e, f, u, w: [
            b, c, 2 * (w - c) - b * b / 1e4, e, f, 2 * (u - f) - e * e / 1e4,
        ],
        [500, 30, 2, 500, 30, 2], 2.0, [-3.0, 2.0],
    ),
    "pendulum": (
        0.05,
        ["b", "2*sin(a) + 8*u + w"],
        lambda a, b, u, w: [b, 2 * math.sin(a) + 8 * u + w],
        [3, 3], 1.0, [-0.01, 0.01],
    ),
    "cart-pole": (
        0.02,
        ["b", "2*u", "d", "(0.0328*(9.8*sin(c) - 2*u*cos(c)) - 0.0021*d)/0.0105 + w"],
        lambda a, b, c, d, u, w: [
            b, 2 * u, d,
            (0.0328 * (9.8 * math.sin(c) - 2 * u * math.cos(c)) - 0.0021 * d) / 0.0105 + w,
        ],
        [1, 1, 1, 4], 1.0, [-0.1, 0.1],
    ),
    "tora": (
        1.0,
        ["b", "-a + 0.1*sin(c)", "d", "u"],
        lambda a, b, c, d, u, w: [b, -a + 0.1 * math.sin(c), d, u],
        [1, 1, 2, 2], 2.0, [0.0, 0.0],
    ),
    "stiff": (
        0.1,
        ["200*(u - a) + w", "a*b/10"],
        lambda a, b, u, w: [200 * (u - a) + w, a * b / 10],
        [1, 1], 1.0, [-0.5, 0.5],
    ),
}  # fmt: skip


def config_of(period, equations, disturbance=(0.0, 0.0), **more):
    states = list("abcdef"[: len(equations)])
    parameters = {"period": period, "time_model": "continuous", "states": states, "commands": ["u"]}
    parameters |= {f"state.{name}.dynamics": f for name, f in zip(states, equations, strict=True)}
    parameters |= {
        "outputs": ["a"],
        "output.a.noise": [-0.1, 0.1],
        "disturbance.w.range": disturbance,
    }
    return build_config(parameters | more, Path())


def integrate(rates, state, command, times, disturbances):
    for span, w in zip(itertools.pairwise(times), disturbances, strict=True):
        solved = solve_ivp(
            lambda _, x, w=w: rates(*x, command, w), span, state, "DOP853", rtol=1e-12, atol=1e-13
        )
        state = solved.y[:, -1]
    return state


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("name", PLANTS)
def test_a_step_contains_the_flow_and_is_tight(name, direction):
    period, equations, rates, size, largest, disturbance = PLANTS[name]
    duration = period if direction > 0 else -period / 10
    plant, random = config_of(period, equations, disturbance).plant, np.random.default_rng(0)
    for width in (0.001, 0.001, 0.5):
        lower, command = random.uniform(-1, 1, len(size)) * size, random.uniform(-largest, largest)
        box = np.vstack([np.stack([lower, lower + width], axis=1), [command] * 2, disturbance])
        step, ends = plant.step(box, duration), []
        corners = list(itertools.product([0, width], repeat=len(size)))[:: 1 + 2 * (len(size) > 4)]
        for corner, kind in itertools.product(corners, range(3)):
            switches = np.sort(random.random(2 * (kind == 2)))
            pushes = random.choice(disturbance, 3) if kind == 2 else [disturbance[kind]]
            start = lower + corner
            end = integrate(rates, start, command, duration * np.r_[0, switches, 1], pushes)
            point = np.stack([start, start], axis=1)
            affine = affine_box(step.matrix[:, : len(size)].copy(), point, remainder(step, box))
            for enclosure in (step.box, affine):
                assert (enclosure[:, 0] - 1e-11 <= end).all() and (
                    end <= enclosure[:, 1] + 1e-11
                ).all()
            ends.append(end)
        if width == 0.001:
            assert (np.diff(step.box).ravel() <= 1.5 * np.ptp(ends, axis=0)).all()


def test_a_corner_holds_a_plant_that_is_integrated_in_floating_point():
    plant = config_of(1.0, ["u"]).plant
    for command in np.random.default_rng(0).normal(size=50):
        state = 0.6
        for _ in range(200):
            state += command / 200
        low, high = plant.step(np.array([[0.5, 0.6], [command] * 2, [0, 0]]), 1.0).box[0]
        assert low <= state <= high < state + 1e-12


def test_a_solution_that_escapes_is_unbounded_and_not_nan():
    plant = config_of(1.0, ["a^2"]).plant
    low, high = plant.step(np.array([[2.0, 2.1], [0, 0], [0, 0]]), 1.0).box[0]
    assert low <= 1e30 == high


@pytest.mark.parametrize("time_model", ["continuous", "discrete"])
def test_a_pole_gives_lost_with_the_term_named(time_model):
    monitor = Monitor(config_of(0.1, ["w", "1/a"], [-9.0, 9.0], time_model=time_model))
    report = monitor.step(0.0, {"a": 0.05}, {"u": 0.0})
    assert (report.status, report.stop) == ("lost", True) and "`1 / a`" in report.detail
    assert monitor.step(0.1, {"a": 0.9}, {"u": 0.0}).next_state["a"][0] > -10


def test_design_works_on_a_continuous_plant(tmp_path):
    assert nnmon("design", case("tora"), "-o", tmp_path / "tora.yaml") == 0
    config = load_config(tmp_path / "tora.yaml")
    a, b, _, _ = config.plant.matrices()
    assert a[0, :2] == pytest.approx([math.cos(1), math.sin(1)])
    assert b.ravel() == pytest.approx([0, 0, 0.5, 1])
    assert config.gain.shape == (4, 4)
