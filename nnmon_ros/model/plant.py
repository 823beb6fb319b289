"""The plant: x⁺ or ẋ = f(x, u, w, r), and y = h(x, w, r) + v."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from nnmon_ros.model.constants import with_constants_folded
from nnmon_ros.model.expressions.compiler import Compiler
from nnmon_ros.model.expressions.forms import CONSTANT, Coefficient, Form
from nnmon_ros.model.expressions.function import Function
from nnmon_ros.model.expressions.overt import envelope_range
from nnmon_ros.model.flow import Dynamics, Step, flow
from nnmon_ros.model.layout import Layout
from nnmon_ros.model.steps import jump, within_ranges
from nnmon_ros.sets.interval import Array, Flags, affine_box, unbounded_box


@dataclass(frozen=True, eq=False)
class Semilinear:
    """A function in the paper's form: linear·z + rest(z), where rest = nonlinear·g + constant."""

    whole: Function
    linear: Array
    nonlinear: Array
    rest: Function  # with the rounding error of `linear`

    def enclose_rest(self, box: Array) -> Array:
        """Bound the paper's F·g over a box."""
        return envelope_range(self.rest.tape, box, self.rest.repeated)


def semilinear(compiler: Compiler, forms: Sequence[Form]) -> Semilinear:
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
    return Semilinear(
        compiler.pack(forms), matrix[:, :count].copy(), matrix[:, count:], compiler.pack(rests)
    )


@dataclass(frozen=True, eq=False)
class Plant:
    """The model, with the ranges of its states and disturbances."""

    layout: Layout
    period: float
    continuous: bool  # whether `dynamics` is the derivative
    dynamics: Semilinear
    outputs: Semilinear
    ranges: Array  # within ±HUGE
    saturates: Flags
    disturbances: Array  # the ranges of the layout's w
    headings: tuple[int | None, ...]  # the state that an output reads, if all is periodic in it

    @cached_property
    def model(self) -> Dynamics:
        """The dynamics, for kernels."""
        layout, function = self.layout, self.dynamics.whole
        uncertain = range(layout.w.stop - len(layout.constants), layout.w.stop)
        private = [j for j in uncertain if function.depends[:, j].sum() == 1]
        box = unbounded_box(layout.plant_size)
        box[layout.w] = self.disturbances
        tape = with_constants_folded(function.tape, box, private) if private else function.tape
        return Dynamics(tape, self.ranges, self.saturates)

    def step(self, box: Array, duration: float) -> Step:
        """Enclose a step from a box of the plant's variables. Inputs may vary inside the step."""
        if not self.continuous:
            return jump(self.model, box)
        return flow(self.model, box, np.zeros(len(self.ranges)), duration)

    def affected_by(self, states: Flags) -> Flags:
        """Return these states, and those whose equations lead to them."""
        uses = self.dynamics.whole.depends[:, self.layout.x]
        while (more := (uses @ states) & ~states).any():
            states = states | more
        return states

    def pole(self, step: Step) -> str | None:
        """Name the term that made a step unbounded, if any."""
        return self.dynamics.whole.pole(step.visited) if step.singular else None

    def paper_step(self, box: Array, duration: float) -> Step:
        """Enclose a step as the paper does: with the constant A, and an interval for F·g."""
        if self.continuous:
            return self.step(box, duration)
        linear, rest = self.dynamics.linear, self.dynamics.enclose_rest(box)
        return within_ranges(self.model, box, affine_box(linear, box, rest), linear, rest)

    def matrices(self) -> tuple[Array, Array, Array, Array]:
        """Return the paper's A, B, F and C. For a derivative: e^(AT), and ∫e^(As)ds times B, F."""
        x, u, linear = self.layout.x, self.layout.u, self.dynamics.linear
        a, b, f = linear[:, x], linear[:, u], self.dynamics.nonlinear
        if self.continuous and len(a):
            block = np.vstack([np.hstack([a, np.eye(len(a))]), np.zeros((len(a), 2 * len(a)))])
            with np.errstate(all="ignore"):
                a, integral = np.hsplit(expm(block * self.period)[x], 2)
                b, f = integral @ b, integral @ f
        return a, b, f, self.outputs.linear[:, x]
