"""Compiles the equations, matrices and constraints of a configuration."""

import ast
import itertools
from collections.abc import Sequence

import numpy as np

from nnmon_ros.config.schema import Constraints
from nnmon_ros.config.settings import Settings
from nnmon_ros.errors import InputError, located
from nnmon_ros.model.compiler import Compiler, Function, Scope, variable
from nnmon_ros.model.expression import parse
from nnmon_ros.model.forms import Coefficient, Form, minus, number, plus, scaled
from nnmon_ros.model.layout import Layout
from nnmon_ros.model.plant import Plant, split
from nnmon_ros.sets.interval import Array, make_box


def read_matrix(
    settings: Settings, key: str, rows: tuple[int, str], columns: tuple[int, str]
) -> Array:
    """Return a row-major list as a matrix. `rows` and `columns` are a count and what is counted."""
    needed = rows[0] * columns[0]
    values = settings.require(key) if needed or key in settings else ()
    if len(values) != needed:
        raise InputError(
            f"`{key}` has {len(values)} numbers; {rows[0]} {rows[1]} and {columns[0]} {columns[1]} "
            f"need {needed}"
        )
    return np.array(values, dtype=np.float64).reshape(rows[0], columns[0])


def _variables(names: Sequence[str], part: slice) -> dict[str, Form]:
    return {name: variable(part.start + index) for index, name in enumerate(names)}


def _product(matrix: Array, forms: Sequence[Form]) -> list[Form]:
    rows: list[Form] = [{} for _ in matrix]
    for i, j in zip(*np.nonzero(matrix), strict=True):
        rows[i] = plus(rows[i], scaled(forms[j], Coefficient(float(matrix[i, j]))))
    return rows


def _lower(compiler: Compiler, key: str, text: str, scope: Scope) -> Form:
    with located(key):
        return compiler.lower(parse(text), scope)


class Equations:
    """Knows which names each kind of expression may use."""

    def __init__(self, settings: Settings, layout: Layout) -> None:
        self._settings, self._layout = settings, layout
        self._states = _variables(layout.states, layout.x)
        self._commands = _variables(layout.commands, layout.u)
        self._disturbances = _variables(layout.disturbances, layout.w)
        self._outputs = _variables(layout.outputs, layout.y)
        self._known = {
            "period": number(settings["period"]),
            **{name: number(settings[f"constant.{name}"]) for name in settings.names("constant")},
            **_variables(layout.references, layout.r),
        }

    def plant(self) -> Plant:
        """Return the model."""
        settings, layout = self._settings, self._layout
        compiler = Compiler(layout.plant_size)
        return Plant(
            layout,
            settings["period"],
            split(compiler, self._dynamics(compiler)),
            split(compiler, self._readings(compiler)),
            make_box([settings[f"state.{name}.range"] for name in layout.states]),
            make_box([settings[f"disturbance.{name}.range"] for name in layout.disturbances]),
        )

    def _dynamics(self, compiler: Compiler) -> list[Form]:
        settings, states = self._settings, self._layout.states
        scope = self._known | self._disturbances | self._commands | self._states
        keys = [f"state.{name}.dynamics" for name in states]
        if not any(f"matrix.{letter}" in settings for letter in "ABFg"):
            for name in self._disturbances.keys() & states:
                raise InputError(f"disturbance.{name}: `{name}` is also a state; rename one")
            return [_lower(compiler, key, settings.require(key), scope) for key in keys]
        for key in keys:
            if key in settings:
                raise InputError(f"{key}: the plant is given by matrices too; keep one of the two")
        terms = [_lower(compiler, "matrix.g", text, scope) for text in settings["matrix.g"] or ()]
        blocks = (
            ("matrix.A", "states", list(self._states.values())),
            ("matrix.B", "commands", list(self._commands.values())),
            ("matrix.F", "entries of `matrix.g`", terms),
        )
        rows = [self._disturbances.get(name, {}) for name in states]
        for key, counted, forms in blocks:
            matrix = read_matrix(settings, key, (len(states), "states"), (len(forms), counted))
            rows = [plus(*pair) for pair in zip(rows, _product(matrix, forms), strict=True)]
        return rows

    def _readings(self, compiler: Compiler) -> list[Form]:
        settings, layout = self._settings, self._layout
        keys = [f"output.{name}.equals" for name in layout.outputs]
        if "matrix.C" in settings:
            for key in keys:
                if key in settings:
                    raise InputError(f"{key}: `matrix.C` is given too; keep one of the two")
            shape = (len(keys), "outputs"), (len(layout.states), "states")
            return _product(read_matrix(settings, "matrix.C", *shape), list(self._states.values()))
        texts = [
            name if key not in settings and name in layout.states else settings.require(key)
            for name, key in zip(layout.outputs, keys, strict=True)
        ]
        scope = self._known | self._states
        return [_lower(compiler, *pair, scope) for pair in zip(keys, texts, strict=True)]

    def controller_inputs(self) -> Function:
        """Return the network's inputs as a function of all variables."""
        compiler, key = Compiler(self._layout.size), "controller.inputs"
        scope = self._known | self._outputs
        return compiler.pack(
            [_lower(compiler, key, text, scope) for text in self._settings.require(key)]
        )

    def constraints(self) -> Constraints:
        """Return the constraints as functions of all variables."""
        compiler, names = Compiler(self._layout.size), self._settings.names("constraint")
        scope = self._known | self._commands | self._outputs | self._states
        slacks: list[tuple[Form, bool]] = []
        for name in names:
            with located(f"constraint.{name}"):
                slacks += _slacks(compiler, self._settings[f"constraint.{name}"], scope)
        function = compiler.pack([form for form, _ in slacks])
        return Constraints(names, function, tuple(strict for _, strict in slacks))


def _slacks(compiler: Compiler, text: str, scope: Scope) -> list[tuple[Form, bool]]:
    """Return both inequalities of a chain as (slack, is strict); a single one stands twice."""
    tree = parse(text)
    ordering = ast.Lt | ast.LtE | ast.Gt | ast.GtE
    if not (
        isinstance(tree, ast.Compare)
        and len(tree.ops) <= 2
        and all(isinstance(op, ordering) for op in tree.ops)
    ):
        raise InputError(f"`{text}` is not an inequality like `a <= b` or `a <= b <= c`")
    sides = [compiler.lower(side, scope) for side in (tree.left, *tree.comparators)]
    slacks = [
        (
            minus(left, right) if isinstance(op, ast.Gt | ast.GtE) else minus(right, left),
            isinstance(op, ast.Lt | ast.Gt),
        )
        for op, (left, right) in zip(tree.ops, itertools.pairwise(sides), strict=True)
    ]
    return [slacks[0], slacks[-1]]
