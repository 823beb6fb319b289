"""Expressions and their enclosures."""

import math
from fractions import Fraction

import numpy as np
import pytest
from support import contains, points_in

from nnmon_ros import InputError
from nnmon_ros.model.expressions.compiler import Compiler, scalar_function, variable
from nnmon_ros.model.expressions.overt import envelope_range
from nnmon_ros.model.expressions.syntax import parse
from nnmon_ros.model.expressions.tape import linearise, spans

CASES = {
    "sin(x) - x*cos(y)": lambda x, y: math.sin(x) - x * math.cos(y),
    "tan(x/3) + atan(y)": lambda x, y: math.tan(x / 3) + math.atan(y),
    "exp(-x^2) * tanh(y)": lambda x, y: math.exp(-(x**2)) * math.tanh(y),
    "log(1 + x^2) / (2 + abs(y))": lambda x, y: math.log(1 + x**2) / (2 + abs(y)),
    "sqrt(x^2 + y^2)": lambda x, y: math.hypot(x, y),
    "atan2(y, x)": lambda x, y: math.atan2(y, x),
    "min(x, y) - max(x, 2*y, 0.5)": lambda x, y: min(x, y) - max(x, 2 * y, 0.5),
    "x^3 - 1/y + y^-2": lambda x, y: x**3 - 1 / y + y**-2,
    "abs(x)^1.5 + 2^y": lambda x, y: abs(x) ** 1.5 + 2**y,
    "wrap(3*x) + (x > y)": lambda x, y: math.remainder(3 * x, math.tau) + (x > y),
    "clip(x, -1, 1)*sinh(y)": lambda x, y: min(max(x, -1), 1) * math.sinh(y),
    "asin(x/20) + sign(y)": lambda x, y: math.asin(x / 20) + math.copysign(1, y),
}


def compiled(text):
    compiler = Compiler(2)
    return compiler.pack([compiler.lower(parse(text), {"x": variable(0), "y": variable(1)})])


@pytest.mark.parametrize("text", CASES)
def test_enclosures_contain_the_function(text):
    random, function = np.random.default_rng(0), compiled(text)
    for _ in range(150):
        lower = random.uniform(-4, 4, 2)
        box = np.stack([lower, lower + 10 ** random.uniform(-6, 0.8, 2)], axis=1)
        ranges, slopes, rest = linearise(function.tape, box)
        refined = envelope_range(function.tape, box, function.repeated)
        for point in points_in(random, *box.T, 20):
            value = CASES[text](*point)
            assert contains(ranges[0], value) and contains(refined[0], value)
            linear = sum(Fraction(s) * Fraction(z) for s, z in zip(slopes[0], point, strict=True))
            assert contains(rest[0], Fraction(value) - linear)
    assert scalar_function(text, "xy")(0.3, -1.7) == pytest.approx(CASES[text](0.3, -1.7))


def test_rational_functions_against_exact_arithmetic():
    function = compiled("(x - y/3)*(x + 7*y)/(1 + x^2) - x^3/10")
    for point in np.random.default_rng(1).normal(size=(300, 2)):
        x, y = map(Fraction, point)
        value = (x - y / 3) * (x + 7 * y) / (1 + x**2) - x**3 / 10
        ends = spans(function.tape, np.stack([point, point], axis=1))[0]
        assert contains(ends, value) and ends[1] - ends[0] < 1e-11


def test_the_monotone_shortcut_takes_both_ends():
    ends = spans(compiled("x^2").tape, np.array([[-3.0, -2.0], [0.0, 0.0]]))[0]
    assert ends == pytest.approx([4, 9])


def test_envelopes_beat_interval_arithmetic_where_a_variable_repeats():
    function, box = compiled("x*exp(-x)"), np.array([[0.0, 3.0], [0.0, 0.0]])
    assert spans(function.tape, box)[0] == pytest.approx([0, 3])
    low, high = envelope_range(function.tape, box, function.repeated)[0]
    assert low == 0 and 1 / math.e <= high < 0.41


@pytest.mark.parametrize("term", ["1 / x", "tan(x + 1)", "log(x)"])
def test_a_pole_is_named(term):
    function, box = compiled(f"y + 2*sin(y) + {term}"), np.array([[-1.0, 1.0], [0.0, 1.0]])
    assert np.isinf(spans(function.tape, box)).all()
    assert function.pole(box) == term


def test_python_keywords_are_ordinary_names():
    assert scalar_function("-lambda^2 + in", ["lambda", "in"])(3, 1) == -8


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2x", "write products as"),
        ("x +", "cannot read"),
        ("z", "`z` is not a name"),
        ("sinn(x)", "did you mean `sin`"),
        ("sin(x, y)", "takes 1 argument"),
        ("__import__('os')", "no function"),
        ("x.real", "cannot use"),
        ("x % 2", "cannot use the operator"),
        ("x/0", "division by zero"),
        ("9^9^9", "no finite value"),
        ("log(-1)", "no finite value"),
        ("(" * 300 + "x" + ")" * 300, "nested more than"),
        ("-" * 9000 + "x", "nested more than"),
        ("x+" * 6000 + "x", "the limit is"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_expressions(text, cause):
    with pytest.raises(InputError, match=cause):
        compiled(text)
