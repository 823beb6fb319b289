"""Vectors, definitions and the functions of them, against numpy and scipy."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import contains, points_in

from nnmon_ros import InputError, Monitor
from nnmon_ros.config import build_config
from nnmon_ros.model.expressions.compiler import Compiler, scalar_function, variables
from nnmon_ros.model.expressions.overt import envelope_range
from nnmon_ros.model.expressions.syntax import parse
from nnmon_ros.model.expressions.tape import evaluate, linearise, spans

CORNERS = np.array([[-2.0, -1.0], [0.5, 0.0], [0.5, 0.0], [0.5, 2.0], [3.0, -3.0]])


def to_polyline(point):
    nearest = []
    for start, step in zip(CORNERS, np.diff(CORNERS, axis=0), strict=False):
        share = np.clip((point - start) @ step / (step @ step or 1), 0, 1)
        nearest.append(np.linalg.norm(start + share * step - point))
    return min(nearest)


CASES = {
    "[v[2], 2*v[0:2], q[[3, 0]], (v + 1)[-1], q[::-2]]": lambda q, v: [
        *(v[2], *(2 * v[:2]), q[3], q[0], v[-1] + 1, *q[::-2])
    ],
    "[min(q), max(v), sum(q*q[0]), norm(v)]": lambda q, v: [
        *(q.min(), v.max(), (q * q[0]).sum(), np.linalg.norm(v))
    ],
    "clip(sin(v), [-0.5, 0, 0.5], 0.7)": lambda q, v: np.clip(np.sin(v), [-0.5, 0, 0.5], 0.7),
    "[dot(v, q[1:]), cross(v, q[:3])]": lambda q, v: [v @ q[1:], *np.cross(v, q[:3])],
    "where(v > 0 and q[0] < 1, v*q[1], -v)": lambda q, v: np.where(
        (v > 0) & (q[0] < 1), v * q[1], -v
    ),
    "where(v[0] > 0, log(v[0]), 7)": lambda q, v: math.log(v[0]) if v[0] > 0 else 7,
    "[mod(v, 0.8), mod(q[0], -2), mod(q[1], 2*pi), floor(2*v)]": lambda q, v: [
        *(*(v % 0.8), q[0] % -2, q[1] % math.tau, *np.floor(2 * v))
    ],
    "mod(v[0], 4 + q[0]/2)": lambda q, v: v[0] % (4 + q[0] / 2),
    "sin(2*pi*mod(v, 0.8)/0.8 + 1)": lambda q, v: np.sin(math.tau * (v % 0.8) / 0.8 + 1),
    "interp(v, [-1, 0, 0.5, 2], [3, -1, q[0], 0])": lambda q, v: np.interp(
        v, [-1, 0, 0.5, 2], [3, -1, q[0], 0]
    ),
    f"distance(v[0], v[1], {CORNERS[:, 0].tolist()}, {CORNERS[:, 1].tolist()})": lambda q, v: (
        to_polyline(v[:2])
    ),
    "[roll(q), pitch(q), yaw(q)]": lambda q, v: Rotation.from_quat(q).as_euler("xyz"),
    "rotate(q, v)": lambda q, v: Rotation.from_quat(q).apply(v),
    "unrotate(q, [0, 0, -1])": lambda q, v: Rotation.from_quat(q).inv().apply([0, 0, -1]),
}


def compiled(text):
    compiler, names = Compiler(7), [*(f"q[{k}]" for k in range(4)), "v[0]", "v[1]", "v[2]"]
    return compiler.pack(compiler.vector(parse(text), variables(names)))


@pytest.mark.parametrize("text", CASES, ids=lambda text: text[:24])
def test_enclosures_contain_the_function_and_are_tight_on_points(text):
    random, function = np.random.default_rng(0), compiled(text)
    for _ in range(40):
        lower = random.uniform(-3, 2, 7)
        box = np.stack([lower, lower + 10 ** random.uniform(-5, 0.5) * random.random(7)], axis=1)
        ranges, slopes, rest = linearise(function.tape, box)
        refined = envelope_range(function.tape, box, function.repeated)
        for point in points_in(random, *box.T, 8):
            value = np.atleast_1d(CASES[text](point[:4], point[4:]))
            assert evaluate(function.tape, point) == pytest.approx(value, abs=1e-9)
            for ends, inside in ((ranges, value), (refined, value), (rest, value - slopes @ point)):
                slack = 1e-12  # the oracle rounds too
                assert (ends[:, 0] - slack <= inside).all() and (inside <= ends[:, 1] + slack).all()
        assert np.ptp(spans(function.tape, box[:, [0, 0]]), axis=1).max() < 1e-9


def test_a_remainder_against_exact_arithmetic():
    function = compiled("mod(v[0], 0.1)")
    for x in [0.3, 0.5, 1e9, -1e-20, -0.1, -0.3, 0.0, *np.random.default_rng(0).normal(size=99)]:
        assert contains(spans(function.tape, np.full((7, 2), x))[0], Fraction(x) % Fraction(0.1))
    assert [scalar_function("mod(n, 49)", "n")(n) for n in (48, 49, 98, -1)] == [48, 0, 0, 48]


def test_inexact_constants_against_exact_arithmetic():
    for a, b, c in np.random.default_rng(0).normal(size=(60, 3)).tolist():
        function = compiled(f"({a!r}/3 + {b!r}/7)*({c!r}/11)*v[0] - {a!r}/3")
        a, b, c = map(Fraction, (a, b, c))
        ends = spans(function.tape, np.ones((7, 2)))[0]
        assert contains(ends, (a / 3 + b / 7) * (c / 11) - a / 3) and np.ptp(ends) < 1e-14


def test_a_rotation_is_bounded_whatever_the_quaternion():
    box = np.array([[-1.0, 1.0]] * 7)
    assert np.abs(spans(compiled("rotate(q, v)").tape, box)).max() < 6.1


def configured(tmp_path, **keys):
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    return build_config({"period": 0.1, "outputs": ["v"], "output.v.size": 2} | keys, tmp_path)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("-1 <= v <= [1, 2]", lambda a, b: -1 <= a <= 1 and -1 <= b <= 2),
        ("v[0] < 1 or v[1] < 1", lambda a, b: a < 1 or b < 1),
        ("v[0] < 1 or v[1] >= 2", lambda a, b: a < 1 or b >= 2),
        ("v <= -1 or v >= 1", lambda a, b: abs(a) >= 1 and abs(b) >= 1),
        ("not (0 < v[0] <= 2 and v[1] != 1)", lambda a, b: not (0 < a <= 2 and b != 1)),
        ("v[0] == 1 or v[1] > 0", lambda a, b: a == 1 or b > 0),
        ("v <= 1 when v[::-1] > 0", lambda a, b: (a <= 1 or b <= 0) and (b <= 1 or a <= 0)),
        ("twice <= 2 when far", lambda a, b: max(a, b) <= 1 or a <= 1.5),
    ],
)
def test_a_constraint_has_the_verdict_of_its_logic_ties_included(tmp_path, text, holds):
    keys = {"define.twice": "v + v", "define.far": "v[0] > 1.5", "constraint.c": text}
    monitor = Monitor(configured(tmp_path, **keys))
    for k, (a, b) in enumerate(itertools.product(range(-2, 4), repeat=2)):
        verdict = monitor.step(0.1 * k, {"v": (a, b)}).safety["c"].now
        assert verdict == ("safe" if holds(a, b) else "unsafe"), (a, b)


def test_vector_states_are_the_same_as_their_elements(tmp_path):
    common = {"outputs": ["v"], "output.v.noise": [-0.1, 0.1], "time_model": "continuous"}
    vector = {
        "states": ["v"],
        "state.v.size": 2,
        "state.v.dynamics": "gain*(goal - v) + push",
        "state.v.range": [-5.0, 5.0, -9.0, 9.0],
        "define.gain": [1.0, 2.0],
        "disturbance.push.size": 2,
        "disturbance.push.range": [-0.01, 0.01],
        "reference.goal.size": 2,
        "reference.goal.value": [1.0, 0.0],
    }
    scalar = {
        "states": ["a", "b"],
        "output.v.equals": ["a", "b"],
        "state.a.dynamics": "1 - a + p",
        "state.b.dynamics": "-2*b + q",
        "disturbance.p.range": [-0.01, 0.01],
        "disturbance.q.range": [-0.01, 0.01],
    }
    first, second = (Monitor(configured(tmp_path, **common, **own)) for own in (vector, scalar))
    for k in range(20):
        truth = 1 - math.exp(-0.1 * k), 8 * math.exp(-0.2 * k)
        one, other = (m.step(0.1 * k, {"v": truth}) for m in (first, second))
        assert not one.fault and contains(one.state["v[1]"], truth[1])
        assert one.state["v[0]"] == pytest.approx(other.state["a"], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("v[2]", "out of range: `v` has 2"),
        ("v[0:3]", "out of range"),
        ("v[1:1]", "has no elements"),
        ("v[0.5]", "fixed whole number"),
        ("v[v[0]]", "fixed whole number"),
        ("v + [1, 2, 3]", "different sizes: 2 and 3"),
        ("cross(v, v)", "vectors of 3"),
        ("yaw(v)", "a quaternion"),
        ("interp(v, [1, 0], [1, 2])", "xs that increase"),
        ("distance(1, 2, v, [1, 2])", "fixed numbers"),
        ("mod(v, 0)", "division by zero"),
        ("changed(v)", "cannot be used here"),
        ("loop", "`loop` is defined by itself"),
        ("d40", "the limit is 8192"),
        ("e999", "nested too deeply"),
    ],
)
def test_bad_vectors(tmp_path, text, cause):
    keys = {"define.loop": "1 + loop", "define.d0": "v", "define.e0": "v"}
    keys |= {f"define.d{k + 1}": f"[d{k}, d{k}]" for k in range(40)}
    keys |= {f"define.e{k + 1}": f"-e{k}" for k in range(999 * text.startswith("e"))}
    with pytest.raises(InputError, match=cause):
        configured(tmp_path, **keys, constraint__c=f"{text} <= 1")


def test_a_definition_that_nothing_uses_is_checked(tmp_path):
    with pytest.raises(InputError, match="speed: there is no name `vv`; did you mean `v`"):
        configured(tmp_path, define__speed="norm(vv)")
