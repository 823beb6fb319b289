"""`safe_for`, against simulated continuations."""

import numpy as np
import pytest
from support import ACC, LEAD, simulated_run

from nnmon_ros import Monitor, load_config
from public_data import public

CARS = ["lead_position", "lead_speed", "lead_accel", "ego_position", "ego_speed", "ego_accel"]


def continued(network, state, lead_commands, random):
    """Yield the paper's Euler model's states, one period apart."""
    state = np.array(state)
    for lead in lead_commands:
        seen = np.array([state[4], state[0] - state[3], state[1] - state[4]])
        ego = network.run(np.r_[30, 1.4, seen + random.choice([-0.000999, 0.000999], 3)])[0]
        _, speed, accel = state.reshape(2, 3).T
        jerk = 2 * (np.array([lead, ego]) - accel) - 1e-4 * speed**2
        state = state + 0.1 * np.stack([speed, accel, jerk], axis=1).ravel()
        yield state


def slack(state):
    return state[0] - state[3] - 10 - 1.4 * state[4]


def public_config(paper_case, **overrides):
    settings = {"observer.mode": "tight", "bounds.method": "split", "lookahead.horizon": 5.0}
    settings["controller.model"] = str(public("networks/acc_5_20.onnx"))
    return load_config(paper_case, settings | overrides)


def test_safe_for_is_just_short_of_the_time_to_violation(paper_case):
    config, random, seen = public_config(paper_case), np.random.default_rng(0), set()
    for report, truth in simulated_run(config, 30, disturbances=LEAD)[3::4]:
        state = [truth[name] for name in CARS]
        path = [state, *continued(config.controller.network, state, [-3] * 51, random)]
        violation = 0.1 * next((k for k, x in enumerate(path) if slack(x) < 0), np.inf)
        safe_for = report.safety["safe_distance"].safe_for
        assert min(violation, 5.0) - 0.7 - 1e-9 <= safe_for <= violation
        seen.add(round(min(violation, 5.0)))
    assert len(seen) >= 3


@pytest.mark.parametrize("time_model", ["discrete", "continuous"])
def test_the_arch_comp_problem_is_proved_with_room_to_spare(paper_case, time_model):
    start = [[90, 110], [32, 32.2], [0, 0], [10, 11], [30, 30.2], [0, 0]]
    overrides = {f"state.{name}.initial": ends for name, ends in zip(CARS, start, strict=True)}
    overrides |= {"disturbance.lead_command.range": [-2, -2], "observer.gain": None}
    overrides |= {f"constraint.spare{k}": f"gap >= {10 + k} + 1.4*ego_speed" for k in (20, 25)}
    if time_model == "continuous":
        for car, command in (("lead", "lead_command"), ("ego", "accel_command")):
            overrides[f"state.{car}_position.dynamics"] = f"{car}_speed"
            overrides[f"state.{car}_speed.dynamics"] = f"{car}_accel"
            overrides[f"state.{car}_accel.dynamics"] = (
                f"2*({command} - {car}_accel) - friction*{car}_speed^2"
            )
    overrides["output.position.noise"] = [-1.0, 1.0]  # so that the one reading adds nothing
    monitor = Monitor(public_config(paper_case, time_model=time_model, **overrides))
    report = monitor.step(0.0, {"position": 10.5})
    assert report.safety["spare20"].safe_for == 5.0 > report.safety["spare25"].safe_for


@pytest.mark.parametrize("latency", [None, [0.0, 0.1]])
def test_no_continuation_breaks_a_constraint_within_safe_for(latency):
    """Each level of each state is a constraint, so together they probe the whole tube."""
    levels = {"lead_speed": (14, 30), "ego_speed": (16, 30), "ego_accel": (-3, 2)}
    limits = [
        (n, s, v) for n, ends in levels.items() for v in np.linspace(*ends, 25) for s in (1, -1)
    ]
    overrides = {f"constraint.c{k}": f"{s}*({n} - {v}) >= 0" for k, (n, s, v) in enumerate(limits)}
    config = load_config(
        ACC, overrides | {"controller.latency": latency, "bounds.method": "linear"}
    )
    random, binding = np.random.default_rng(1), 0
    for report, truth in simulated_run(config, 9, disturbances=LEAD)[10::16]:
        steps = [round(report.safety[f"c{k}"].safe_for * 10) for k in range(len(limits))]
        binding += sum(1 < count < 20 for count in steps)
        for switch in range(-20, 21, 4):
            lead = np.where(np.arange(20) < abs(switch), *[-3, 2][:: 1 if switch > 0 else -1])
            state = [truth[name] for name in CARS]
            path = np.array(list(continued(config.controller.network, state, lead, random)))
            for (name, sign, level), count in zip(limits, steps, strict=True):
                assert (sign * (path[:count, CARS.index(name)] - level) >= 0).all()
    assert binding > 50


def test_a_deadline_only_shortens_safe_for():
    hurried = simulated_run(load_config(ACC, {"bounds.deadline": 1e-9}), 3, disturbances=LEAD)[-1][
        0
    ]
    calm = simulated_run(load_config(ACC), 3, disturbances=LEAD)[-1][0]
    assert (hurried.late, hurried.safety["speed_limit"].safe_for) == (True, 0.1)
    assert (calm.late, calm.safety["speed_limit"].safe_for) == (False, 2.0)
    assert hurried.state == calm.state


def test_a_lost_command_is_not_assumed_to_have_come():
    overrides = {"command.accel_command.on_timeout": -9.0, "constraint.gentle": "ego_accel >= -1"}
    monitor = Monitor(load_config(ACC, overrides))
    for report, _ in simulated_run(load_config(ACC), 3, disturbances=LEAD):
        values = dict(report.readings)
        commands = {"accel_command": values.pop("accel_command")}
        verdict = monitor.step(report.time, values, commands if report.time < 2.9 else {}).safety
    assert verdict["gentle"] == ("safe", "unknown", pytest.approx(1, abs=1), 0.0)
