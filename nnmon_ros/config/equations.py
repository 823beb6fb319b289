"""Compiles the equations, matrices, conditions and constraints of a configuration."""

import ast
import itertools
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from nnmon_ros.config.schema import Command, Constraints
from nnmon_ros.config.settings import Settings
from nnmon_ros.errors import InputError, located
from nnmon_ros.model.controller import OfReadings
from nnmon_ros.model.expressions.compiler import Compiler, Scope, variable
from nnmon_ros.model.expressions.forms import (
    CONSTANT,
    Coefficient,
    Form,
    minus,
    number,
    plus,
    scaled,
)
from nnmon_ros.model.expressions.function import Function
from nnmon_ros.model.expressions.syntax import elements, parse
from nnmon_ros.model.layout import Layout
from nnmon_ros.model.plant import Plant, semilinear
from nnmon_ros.sets.interval import HUGE, UNBOUNDED, Array, make_box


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


def _variables(names: Sequence[str], part: slice, pattern: str = "{}") -> dict[str, Form]:
    return {pattern.format(name): variable(part.start + k) for k, name in enumerate(names)}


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

    def __init__(self, settings: Settings, layout: Layout, sizes: Mapping[str, int]) -> None:
        self._settings, self._layout, self._sizes = settings, layout, sizes
        self._states = _variables(layout.states, layout.x)
        self._commands = _variables(layout.commands, layout.u)
        self._outputs = _variables(layout.outputs, layout.y)
        unknowns = _variables(layout.disturbances + layout.constants, layout.w)
        self._disturbances = {name: unknowns[name] for name in layout.disturbances}
        self._uncertain = {name: unknowns[name] for name in layout.constants}
        exact = [name for name in settings.names("constant") if name not in layout.constants]
        self._known = {
            "period": number(settings["period"]),
            **{name: number(settings[f"constant.{name}"]) for name in exact},
            **_variables(layout.references, layout.r),
        }

    def plant(self) -> Plant:
        """Return the model."""
        settings, layout = self._settings, self._layout
        compiler = Compiler(layout.plant_size)
        ranges = make_box([settings[f"state.{name}.range"] for name in layout.states])
        unknowns = [settings[f"disturbance.{name}.range"] for name in layout.disturbances]
        unknowns += [settings[f"constant.{name}"] for name in layout.constants]
        saturates = [settings[f"state.{name}.saturates"] for name in layout.states]
        for name, stops, ends in zip(layout.states, saturates, ranges, strict=True):
            if stops and np.isinf(ends).all():
                raise InputError(f"state.{name}.saturates: needs the state's `range`")
        dynamics, measured = self._dynamics(compiler), self._measured(compiler)
        return Plant(
            layout=layout,
            period=settings["period"],
            continuous=settings["time_model"] == "continuous",
            dynamics=semilinear(compiler, dynamics),
            outputs=semilinear(compiler, measured),
            ranges=np.clip(ranges, -HUGE, HUGE),
            saturates=np.array(saturates, dtype=np.bool_),
            disturbances=np.clip(make_box(unknowns), -HUGE, HUGE),
            headings=tuple(
                self._heading(compiler, dynamics, measured, k) for k in range(len(measured))
            ),
        )

    def _heading(
        self, compiler: Compiler, dynamics: list[Form], measured: list[Form], output: int
    ) -> int | None:
        """Return the state that a wrapping output reads, if whole turns of it change nothing."""
        settings, layout = self._settings, self._layout
        state = next(iter(measured[output]), CONSTANT)
        if not (
            settings[f"output.{layout.outputs[output].partition('[')[0]}.wraps"]
            and 0 <= state < len(layout.states)
            and measured[output] == variable(state)
            and settings[f"state.{layout.states[state]}.range"] == UNBOUNDED
        ):
            return None
        others = [*dynamics, *measured[:output], *measured[output + 1 :]]
        if settings["time_model"] == "discrete":
            others[state] = minus(others[state], variable(state))
        return state if compiler.is_periodic(others, state) else None

    def _dynamics(self, compiler: Compiler) -> list[Form]:
        settings, states = self._settings, self._layout.states
        scope = self._known | self._uncertain | self._disturbances | self._commands | self._states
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

    def _measured(self, compiler: Compiler) -> list[Form]:
        """Return h. With no states it is zero, and a reading is all "error"."""
        settings, layout = self._settings, self._layout
        keys = [f"output.{name.partition('[')[0]}.equals" for name in layout.outputs]
        if "matrix.C" in settings or not layout.states:
            for key in keys:
                if key in settings:
                    cause = "`matrix.C` is given too" if layout.states else "there are no `states`"
                    raise InputError(f"{key}: {cause}; remove this key")
            shape = (len(keys), "outputs"), (len(layout.states), "states")
            return _product(read_matrix(settings, "matrix.C", *shape), list(self._states.values()))
        scope, forms = self._known | self._uncertain | self._states, []
        for name in settings["outputs"]:
            key, size = f"output.{name}.equals", self._sizes.get(name, 1)
            own = key not in settings and name in layout.states
            texts = (name,) if own else settings.require(key)
            if len(texts) != size:
                raise InputError(
                    f"{key}: has {len(texts)} expressions; the output's size is {size}"
                )
            forms += [_lower(compiler, key, text, scope) for text in texts]
        return forms

    def _of_readings(
        self, lower: Callable[[Compiler, Scope], list[Form]], roundoff: float = 0.0
    ) -> OfReadings:
        compiler = Compiler(self._layout.size)
        direct = lower(compiler, self._outputs)
        periodic = np.array([compiler.is_periodic(direct, j) for j in range(compiler.variables)])
        pairs = zip(self._outputs.items(), self._measured(compiler), strict=True)
        through = lower(compiler, {name: plus(truth, error) for (name, error), truth in pairs})
        return OfReadings(
            compiler.pack(direct, roundoff), compiler.pack(through, roundoff), periodic
        )

    def controller_inputs(self, roundoff: float) -> OfReadings:
        """Return the network's inputs, which the controller computes with this unit roundoff."""
        layout, texts = self._layout, self._settings.require("controller.inputs")
        past = _variables(layout.commands, layout.previous_u, "previous({})")
        past |= _variables(layout.commands, layout.previous_raw, "previous_raw({})")

        def lower(compiler: Compiler, readings: Scope) -> list[Form]:
            scope = {**self._known, **past, **readings}
            with located("controller.inputs"):
                trees = [tree for text in texts for tree in elements(parse(text), self._sizes)]
                return [compiler.lower(tree, scope) for tree in trees]

        return self._of_readings(lower, roundoff)

    def conditions(self, keys: Sequence[str], default: bool, readings: bool) -> Function | None:
        """Return 1 or 0 for each key's condition; None if no key is given."""
        if not any(key in self._settings for key in keys):
            return None
        layout, compiler = self._layout, Compiler(self._layout.size)
        scope = self._known | _variables(layout.references, layout.previous_r, "previous({})")
        scope |= self._outputs if readings else {}
        forms = []
        for key in keys:
            with located(key):
                text = self._settings[key]
                forms.append(compiler.truth(parse(text), scope) if text else number(float(default)))
        return compiler.pack(forms)

    def constraints(self) -> Constraints:
        """Return the constraints."""
        names, strict = self._settings.names("constraint"), list[bool]()

        def lower(compiler: Compiler, readings: Scope) -> list[Form]:
            scope = {**self._known, **self._uncertain, **self._commands, **readings, **self._states}
            rows: list[tuple[Form, bool]] = []
            for name in names:
                with located(f"constraint.{name}"):
                    rows += _rows(compiler, self._settings[f"constraint.{name}"], scope)
            strict[:] = [is_strict for _, is_strict in rows]
            return [compiler.where_defined(form) for form, _ in rows]

        return Constraints(names, self._of_readings(lower), np.array(strict, dtype=np.bool_))


def command_function(commands: Sequence[Command], roundoff: float) -> Function:
    """Return clip(scale·output + offset, limits) as a function of the network's outputs."""
    compiler, forms = Compiler(len(commands)), []
    for index, command in enumerate(commands):
        form = plus(scaled(variable(index), Coefficient(command.scale)), number(command.offset))
        forms.append(compiler.clipped(form, command.limits))
    return compiler.pack(forms, roundoff)


def _rows(compiler: Compiler, text: str, scope: Scope) -> list[tuple[Form, bool]]:
    """Return (form, is strict) for two slacks and the condition. One inequality stands twice."""
    inequality, *condition = re.split(r"\bwhen\b", text, maxsplit=1)
    tree = parse(inequality)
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
    applies = compiler.truth(parse(condition[0]), scope) if condition else number(1.0)
    return [slacks[0], slacks[-1], (applies, False)]
