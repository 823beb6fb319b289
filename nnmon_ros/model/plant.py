"""The plant: x⁺ = f(x, u, w, r), y = h(x, r) + v."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nnmon_ros.model.compiler import Compiler, Function
from nnmon_ros.model.forms import CONSTANT, Coefficient, Form
from nnmon_ros.model.layout import Layout
from nnmon_ros.model.overt import envelope_range
from nnmon_ros.sets.interval import Array


@dataclass(frozen=True, eq=False)
class Split:
    """A function in the paper's form: linear·z + rest(z), where rest = nonlinear·g + constant."""

    whole: Function
    linear: Array
    nonlinear: Array
    rest: Function  # with the rounding error of `linear`

    def enclose_rest(self, box: Array) -> Array:
        """Bound the paper's F·g over a box."""
        return envelope_range(self.rest.tape, box, self.rest.repeated)


def split(compiler: Compiler, forms: Sequence[Form]) -> Split:
    """Separate the terms that are linear in the variables from the others."""
    count = compiler.variables
    terms = sorted({key for form in forms for key in form if key >= count})
    column = {key: index for index, key in enumerate([*range(count), *terms])}
    matrix, rests = np.zeros((len(forms), len(column))), []
    for row, form in zip(matrix, forms, strict=True):
        rest = {}
        for key, coefficient in form.items():
            if key != CONSTANT:
                row[column[key]] = coefficient.middle
            if not 0 <= key < count:
                rest[key] = coefficient
            elif coefficient.radius:
                rest[key] = Coefficient(0.0, coefficient.radius)
        rests.append(rest)
    return Split(
        compiler.pack(forms), matrix[:, :count].copy(), matrix[:, count:], compiler.pack(rests)
    )


@dataclass(frozen=True, eq=False)
class Plant:
    """The model, with the ranges of its states and disturbances."""

    layout: Layout
    period: float
    dynamics: Split
    outputs: Split
    ranges: Array
    disturbances: Array

    def matrices(self) -> tuple[Array, Array, Array, Array]:
        """Return the paper's A, B, F and C."""
        x, u, linear = self.layout.x, self.layout.u, self.dynamics.linear
        return linear[:, x], linear[:, u], self.dynamics.nonlinear, self.outputs.linear[:, x]
