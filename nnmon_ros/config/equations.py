"""Compiles the equations, matrices, conditions and constraints of a configuration."""

import collections
from collections.abc import Callable, Sequence

import numpy as np

from nnmon_ros.config.schema import Constraints
from nnmon_ros.config.scopes import Scopes, lower_all, owner
from nnmon_ros.config.settings import Settings
from nnmon_ros.config.signals import Signals
from nnmon_ros.errors import InputError, located
from nnmon_ros.model.controller import OfReadings
from nnmon_ros.model.expressions import elementary as ops
from nnmon_ros.model.expressions.compiler import Compiler, Lowering, Scope, grouped
from nnmon_ros.model.expressions.forms import (
    CONSTANT,
    Coefficient,
    Form,
    Vector,
    minus,
    plus,
    scaled,
    stretch,
    variable,
)
from nnmon_ros.model.expressions.function import Function
from nnmon_ros.model.expressions.memory import ROOM, Store, with_store
from nnmon_ros.model.expressions.slack import constraint_rows
from nnmon_ros.model.expressions.symmetry import NEGATED, SAME, images
from nnmon_ros.model.expressions.syntax import parse
from nnmon_ros.model.layout import Layout
from nnmon_ros.model.plant import Plant, semilinear
from nnmon_ros.sets.interval import HUGE, Array, make_box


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


def _product(matrix: Array, forms: Sequence[Form]) -> list[Form]:
    rows: list[Form] = [{} for _ in matrix]
    for i, j in zip(*np.nonzero(matrix), strict=True):
        rows[i] = plus(rows[i], scaled(forms[j], Coefficient(float(matrix[i, j]))))
    return rows


def _counts(names: Sequence[str]) -> dict[str, int]:
    return collections.Counter(map(owner, names))


class Equations:
    """Compiles each kind of expression, with the names that it may use."""

    def __init__(self, settings: Settings, layout: Layout, signals: Signals) -> None:
        self._settings, self._layout, self._signals = settings, layout, signals
        self.scopes = Scopes(settings, layout)

    def plant(self) -> Plant:
        """Return the model."""
        settings, layout, signals = self._settings, self._layout, self._signals
        compiler, ranges = Compiler(layout.plant_size), make_box(signals.each("state", "range"))
        for name in settings.names("disturbance"):
            settings.require(f"disturbance.{name}.range")
        unknowns = signals.each("disturbance", "range")
        unknowns += [settings[f"constant.{name}"] for name in layout.constants]
        saturates = [settings[f"state.{owner(name)}.saturates"] for name in layout.states]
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
                self._heading(compiler, dynamics, measured, ranges, k) for k in range(len(measured))
            ),
        )

    def _heading(
        self, compiler: Compiler, dynamics: Vector, measured: Vector, ranges: Array, output: int
    ) -> int | None:
        """Return the state that a wrapping output reads, if whole turns of it change nothing."""
        settings, layout = self._settings, self._layout
        state = next(iter(measured[output]), CONSTANT)
        if not (
            settings[f"output.{owner(layout.outputs[output])}.wraps"]
            and 0 <= state < len(layout.states)
            and measured[output] == variable(state)
            and np.isinf(ranges[state]).all()
        ):
            return None
        others = [*dynamics, *measured[:output], *measured[output + 1 :]]
        if settings["time_model"] == "discrete":
            others[state] = minus(others[state], variable(state))
        return None if state in compiler.aperiodic(others) else state

    def _dynamics(self, compiler: Compiler) -> list[Form]:
        settings, layout, scopes = self._settings, self._layout, self.scopes
        scope = scopes.known | scopes.uncertain | scopes.disturbances | scopes.commands
        scope |= scopes.states
        sizes = {f"state.{name}.dynamics": size for name, size in _counts(layout.states).items()}
        rows: list[Form] = []
        if not any(f"matrix.{letter}" in settings for letter in "ABFg"):
            for name in scopes.disturbances.keys() & scopes.states.keys():
                raise InputError(f"disturbance.{name}: `{name}` is also a state; rename one")
            for key, size in sizes.items():
                forms = lower_all(compiler, key, settings.require(key), scope)
                rows += _fitted(key, forms * size if len(forms) == 1 else forms, size, "state")
            return rows
        for key in sizes:
            if key in settings:
                raise InputError(f"{key}: the plant is given by matrices too; keep one of the two")
        terms = lower_all(compiler, "matrix.g", settings["matrix.g"] or (), scope)
        for name, state in scopes.states.items():
            own = scopes.disturbances.get(name, [{}] * len(state))
            rows += _fitted(f"disturbance.{name}", own, len(state), "state")
        for key, counted, columns in (
            ("matrix.A", "states", stretch(layout.x)),
            ("matrix.B", "commands", stretch(layout.u)),
            ("matrix.F", "entries of `matrix.g`", terms),
        ):
            matrix = read_matrix(settings, key, (len(rows), "states"), (len(columns), counted))
            rows = [plus(*pair) for pair in zip(rows, _product(matrix, columns), strict=True)]
        return rows

    def _measured(self, compiler: Compiler) -> list[Form]:
        """Return h. With no states it is zero, and a reading is all "error"."""
        settings, layout, scopes = self._settings, self._layout, self.scopes
        if "matrix.C" in settings or not layout.states:
            for name in settings["outputs"]:
                if (key := f"output.{name}.equals") in settings:
                    cause = "`matrix.C` is given too" if layout.states else "there are no `states`"
                    raise InputError(f"{key}: {cause}; remove this key")
            shape = (len(layout.outputs), "outputs"), (len(layout.states), "states")
            return _product(read_matrix(settings, "matrix.C", *shape), stretch(layout.x))
        scope, forms = scopes.known | scopes.uncertain | scopes.states, list[Form]()
        for name, size in _counts(layout.outputs).items():
            key = f"output.{name}.equals"
            own = key not in settings and name in scopes.states
            texts = (name,) if own else settings.require(key)
            forms += _fitted(key, lower_all(compiler, key, texts, scope), size, "output")
        return forms

    def of_readings(
        self, lower: Callable[[Compiler, Scope], Vector], roundoff: float = 0.0
    ) -> OfReadings:
        """Compile what `lower` makes of a scope of the outputs, in both ways."""
        layout, compiler = self._layout, Compiler(self._layout.size)
        direct = lower(compiler, self.scopes.outputs)
        periodic = ~np.isin(np.arange(layout.size), list(compiler.aperiodic(direct)))
        readings = list(map(plus, self._measured(compiler), stretch(layout.y)))
        through = lower(compiler, grouped(layout.outputs, readings))
        packed = compiler.pack(direct, roundoff)
        for first, name in enumerate(layout.outputs, layout.y.start):
            if name.endswith("[0]") and self._settings[f"output.{owner(name)}.quaternion"]:
                flipped = images(packed.tape, dict.fromkeys(range(first, first + 4), NEGATED))
                periodic[first : first + 4] = all(image.matches(SAME) for image in flipped)
        return OfReadings(packed, compiler.pack(through, roundoff), periodic)

    def condition(self, key: str) -> Function | None:
        """Return 1 or 0 for a condition on references; None if the key is not given."""
        if key not in self._settings:
            return None
        compiler = Compiler(self._layout.size)
        with located(key):
            tree = parse(self._settings[key])
            return compiler.pack([compiler.truth(tree, self.scopes.references)])

    def conditions(self, group: str, part: str, default: bool) -> Function | None:
        """Return 1 or 0 for each state's or output's condition; None if none is given.

        A vector's elements each have their own, if the condition is a vector of that size.
        """
        counts = _counts(self._signals.names(group))
        sizes = {f"{group}.{name}.{part}": size for name, size in counts.items()}
        if not any(key in self._settings for key in sizes):
            return None
        compiler, forms = Compiler(self._layout.size), list[Form]()
        scope = self.scopes.references | (self.scopes.outputs if group == "output" else {})
        for key, size in sizes.items():
            with located(key):
                text = self._settings[key]
                flags = Lowering(compiler, scope).flags(parse(text or str(int(default))))
                forms += flags if len(flags) == size else [compiler.fold(ops.MIN, flags)] * size
        return compiler.pack(forms)

    def remembered(self) -> int:
        """Count the numbers that the constraints remember."""
        values = self._settings.values
        texts = (str(values[key]) for key in values if key.startswith(("constraint.", "define.")))
        if not any("previous" in text or "history" in text for text in texts):
            return 0
        return len(self._lower_constraints(Compiler(ROOM), self.scopes.outputs)[1])

    def _lower_constraints(
        self, compiler: Compiler, readings: Scope, more: Sequence[str] = ()
    ) -> tuple[list[tuple[Form, bool]], Vector]:
        """Return the rows, and the next values of the layout's `past`."""
        scopes, settings = self.scopes, self._settings
        names = {**scopes.known, **scopes.uncertain, **scopes.commands, **readings, **scopes.states}

        def lower(store: Store) -> tuple[list[tuple[Form, bool]], Vector]:
            lowering, rows = Lowering(compiler, store.functions | names), []
            for key in (*(f"constraint.{name}" for name in settings.names("constraint")), *more):
                with located(key):
                    rows += constraint_rows(lowering, settings[key])
            return rows, [store.updates[index] for index in sorted(store.updates)]

        return with_store(self._layout.past.start, lower)

    def constraints(self, more: Sequence[str] = ()) -> Constraints:
        """Return the constraints, and after them the conditions under `more` keys."""
        rows, updates = self._lower_constraints(Compiler(ROOM), self.scopes.outputs, more)
        if len(updates) > self._layout.remembered:
            raise InputError(f"{more[0]}: cannot use `previous` or `history`")

        def forms(compiler: Compiler, readings: Scope) -> Vector:
            return [form for form, _ in self._lower_constraints(compiler, readings, more)[0]]

        def later(compiler: Compiler, readings: Scope) -> Vector:
            return self._lower_constraints(compiler, readings)[1]

        return Constraints(
            (*self._settings.names("constraint"), *more),
            self.of_readings(forms),
            np.array([strict for _, strict in rows], dtype=np.bool_),
            self.of_readings(later) if updates else None,
        )


def _fitted(key: str, forms: Vector, size: int, kind: str) -> Vector:
    if len(forms) != size:
        raise InputError(f"{key}: has {len(forms)} elements; the {kind}'s size is {size}")
    return forms
