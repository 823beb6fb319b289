"""`nnmon verify`, on loops whose answer is known in closed form, and against an integrator."""

import json
import math

import numpy as np
import pytest
from scipy.linalg import expm
from support import ROOT, nnmon, read_rows, write_network

from nnmon_ros import load_config
from nnmon_ros.offline.verify import workers
from nnmon_ros.offline.verify.decision import Decision
from nnmon_ros.offline.verify.pieces import Piece, Prover
from nnmon_ros.offline.verify.question import question_of
from public_data import case

PROVED, VIOLATED, BAD_INPUT, UNDECIDED = range(4)
# x' = u, with u = -x at each tick: x falls to a half in each period, along straight lines.
HALVING = {
    "period": 0.5,
    "time_model": "continuous",
    "states": ["x"],
    "state.x.dynamics": "u",
    "state.x.initial": [1.0, 2.0],
    "outputs": ["x"],
    "output.x.noise": [0.0, 0.0],
    "commands": ["u"],
    "controller.model": "minus.onnx",
    "controller.inputs": ["x"],
    "constraint.c": "x <= 2.1",
}
DISCRETE = {"time_model": "discrete", "state.x.dynamics": "x + 0.5*u"}
# x = sin(2πt) times at most 1.01, which is 0 at every tick.
SWING = {
    "states": ["x", "v"],
    "state.x.dynamics": "2*pi*v",
    "state.v.dynamics": "-2*pi*x",
    "state.x.initial": [0.0, 0.0],
    "state.v.initial": [1.0, 1.01],
}
# The logistic map folds its interval, so one linearisation cannot follow it.
FOLDING = DISCRETE | {"state.x.dynamics": "3.9*x*(1 - x)", "state.x.initial": [0.1, 0.9]}
BRAKING = {
    "states": ["x", "v"],
    "state.x.dynamics": "v",
    "state.v.dynamics": "u",
    "state.v.initial": [0.0, 2.0],
    "state.v.range": [0.0, 9.0],
    "state.v.saturates": True,
    "command.u.limits": [-1.0, 1.0],
    "command.u.scale": -1.0,
    "command.u.backup": "-1",
    "shield.until": "v <= 0",
}


@pytest.fixture
def loop(tmp_path):
    """Writes HALVING with changes; None removes a key."""
    write_network(tmp_path / "minus.onnx", [([[-1.0]], [0.0])])

    def write(changes):
        keys = {key: value for key, value in (HALVING | changes).items() if value is not None}
        lines = [f"    {key}: {json.dumps(value)}" for key, value in keys.items()]
        (tmp_path / "loop.yaml").write_text("\n".join(["/**:", "  ros__parameters:", *lines]))
        return tmp_path / "loop.yaml"

    return write


def verify(path, horizon, *more):
    return nnmon("verify", path, "--horizon", horizon, "--jobs", 1, *more)


def rule(text):
    return {"constraint.c": text}


@pytest.mark.parametrize(
    ("changes", "horizon", "holds", "fails"),
    [
        ({}, 1, "x >= 0.24", "x >= 0.26"),
        ({}, 0.75, "x >= 0.37", "x >= 0.38"),  # a part of a period
        ({}, 0, "x <= 2.01", "x <= 1.99"),
        ({}, 1, "u >= -2.01", "u >= -1.99"),
        (DISCRETE, 1.2, "x >= 0.24", "x >= 0.26"),
        (DISCRETE, 1, "x <= 2.01", "x <= 1.99"),  # at time 0 alone
        (SWING, 1, "x <= 1.05", "x <= 0.9"),  # between the ticks alone
        (FOLDING, 3, "x <= 0.98", "x <= 0.97"),
        ({"state.x.range": [0.5, 9.0]}, 1, "x >= 0.24", "x >= 0.4"),
        ({"state.x.range": [0.5, 9.0], "state.x.saturates": True}, 1, "x >= 0.5", "x >= 0.51"),
        ({"controller.inputs": ["previous(u) + 1"]}, 0.5, "x >= 0.49", "x >= 0.51"),
        ({"command.u.delay": [0.5, 0.5], "command.u.on_timeout": 1.0}, 1, "x < 2.55", "x < 2.45"),
        (
            {"controller.latency": [0.1, 0.1], "controller.shared_inputs": True},
            *(0.5, "x <= 2.01", "x <= 1.99"),
        ),
        ({"output.x.noise": [-0.1, 0.1]}, 0.5, "x >= 0.44", "x >= 0.46"),
        ({"controller.inputs": ["x - r"], "reference.r.value": 4.0}, 1, "x < 3.55", "x < 3.45"),
        ({"state.x.dynamics": "w", "disturbance.w.range": [-1, 1]}, 5, "x < 7.1", "x < 6.9"),
        ({"state.x.dynamics": "k", "constant.k": [0.0, 1.0]}, 1, "x < 3.1", "x < 2.9"),
        (
            {"controller.model": None, "controller.inputs": None, "command.u.limits": [-1, 1]},
            *(1, "x < 3.1", "x < 2.9"),
        ),
        (
            {"states": ["x", "t"], "state.t.dynamics": "1", "state.t.initial": [0, 0]},
            *(2, "x <= 0.55 when t >= 1", "x <= 0.45 when t >= 1"),
        ),
        (BRAKING, 5, "x <= 4.1", "x <= 3.9"),
    ],
)
def test_the_answer_turns_at_the_true_bound(loop, changes, horizon, holds, fails):
    assert verify(loop(changes | rule(holds)), horizon) == PROVED
    path = loop(changes | rule(fails))
    assert verify(path, horizon) == VIOLATED
    # The search may come first, so the proof is asked too.
    proof = Decision(question_of(load_config(path), horizon)).proof
    for _ in zip(range(60), proof.steps(math.inf), strict=False):
        assert not proof.proved and proof.share < 1


@pytest.mark.parametrize(
    "changes", [rule("x >= 0.3"), BRAKING | rule("x <= 3.5") | {"shield.mode": "enforce"}]
)
def test_a_replay_shows_the_violation(loop, tmp_path, capsys, changes):
    path, log, result = loop(changes), tmp_path / "log.csv", tmp_path / "result.csv"
    assert verify(path, 3, "-o", log, "--plot", tmp_path / "tube.png") == VIOLATED
    assert "a replay says `unsafe`" in capsys.readouterr().out
    assert 1 <= float(read_rows(log)[0]["true.x"]) <= 2
    assert nnmon("replay", path, log, "-o", result) == 1
    assert any("unsafe" in row.values() for row in read_rows(result))


def test_a_violation_that_no_replay_shows_says_so(loop, capsys):
    assert verify(loop(SWING | rule("x <= 0.9")), 1) == VIOLATED
    assert "a replay cannot show it" in capsys.readouterr().out


def test_a_proof_writes_a_plot_and_no_log(tmp_path):
    log, plot = tmp_path / "log.csv", tmp_path / "tube.png"
    assert verify(ROOT / "config" / "pendulum.yaml", 1, "-o", log, "--plot", plot) == PROVED
    assert plot.read_bytes().startswith(b"\x89PNG") and not log.exists()


def test_undecided_gives_the_share_that_is_proved(loop, capsys):
    # A proof knows nothing of `previous`, so it fails just where the rule applies.
    changes = DISCRETE | rule("previous(x) <= 5 when x > 1.75001")
    assert verify(loop(changes), 1, "--deadline", 2) == UNDECIDED
    assert "undecided: 75% of `initial`" in capsys.readouterr().out


def test_a_reading_with_outliers_proves_nothing(loop):
    assert verify(loop({"output.x.outliers": [1, 5]}), 1, "--deadline", 0.2) != PROVED


def test_other_processes_give_the_same_attempts(loop, monkeypatch):
    monkeypatch.setattr(workers, "ALONE", 0.0)
    question = question_of(load_config(loop(DISCRETE | rule("x >= 0.3"))), 1.0)
    pieces = [Piece(np.array([[x, x + 0.01]])) for x in np.arange(1.005, 2, 0.02)]
    team = workers.Workers(question, 2)
    try:
        list(team.attempts(pieces[:1], math.inf))
        assert team._loading[0].poll(600)
        found = {a.piece.box[0, 0]: a.proved for a in team.attempts(pieces, math.inf)}
    finally:
        team.close()
    assert found == {piece.box[0, 0]: piece.box[0, 0] > 1.2 for piece in pieces}


@pytest.mark.parametrize("seed", range(12))
def test_the_tube_holds_the_exact_motion_under_delays(loop, seed):
    random = np.random.default_rng(seed)
    dead, lag = random.choice([0.0, 0.1, 0.5, 0.7], 2).tolist()
    a, idle, horizon = random.uniform(-1, 0.5), random.uniform(-1, 1), random.uniform(2, 3)
    changes = {"state.x.dynamics": f"{a}*x + u", "command.u.delay": [dead, dead]}
    changes |= {"command.u.on_timeout": idle, "command.u.timeout": 9.0} | rule("x <= 100")
    changes["controller.latency" if seed % 2 else "output.x.delay"] = [lag, lag]
    config = load_config(loop(changes))
    piece = Piece(config.initial, 1 + seed % 3)
    attempt = Prover(question_of(config, horizon)).attempt(piece, math.inf)
    assert attempt.proved
    (keep, gain), _ = expm(np.array([[a, 1], [0, 0]]) * 0.01)
    for start in (1.0, 2.0):
        xs, sent = [start], {}
        for k in range(int(horizon * 100)):  # hundredths of a second
            if k % 50 == 0 and k >= round(100 * lag):
                sent[k + round(100 * dead)] = -xs[k - round(100 * lag)]
            due = [time for time in sent if time <= k]
            xs.append(keep * xs[-1] + gain * (sent[max(due)] if due else idle))
            low, high = attempt.tube[k // 50, 0]
            assert low - 1e-9 <= xs[-1] <= high + 1e-9


@pytest.mark.parametrize(
    ("changes", "arguments", "cause"),
    [
        ({}, [-1], "--horizon"),
        ({}, ["nan"], "--horizon"),
        ({}, [1e9], "--horizon"),
        ({}, [1, "--deadline", 0], "--deadline"),
        ({}, [1, "--jobs", 0], "--jobs"),
        ({}, [1, "--plot", "no/such/folder.png"], "folder"),
        (rule(None), [1], "constraint"),
        ({"controller.inputs": ["x - r"], "reference.r.topic": "r"}, [1], "reference.r.value"),
    ],
)
def test_bad_input_is_named(loop, capsys, changes, arguments, cause):
    assert verify(loop(changes), *arguments) == BAD_INPUT
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "horizon"), [("acc", 5), ("attitude", 3), ("single_pendulum", 1), ("tora", 20)]
)
def test_public_problems_are_proved(name, horizon):
    assert verify(case(f"arch/{name}"), horizon) == PROVED
