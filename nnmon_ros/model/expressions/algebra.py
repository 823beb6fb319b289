"""Arithmetic on forms, which collects linear terms apart from nonlinear operations."""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from nnmon_ros.errors import InputError
from nnmon_ros.model.expressions import elementary as ops
from nnmon_ros.model.expressions.forms import (
    CONSTANT,
    UNIT,
    Coefficient,
    Form,
    constant_of,
    minus,
    number,
    plus,
    scaled,
    total,
    variable,
)
from nnmon_ros.model.expressions.function import Function, Operation, Writer
from nnmon_ros.model.expressions.tape import spans
from nnmon_ros.sets.interval import EPS, HUGE, Interval

MAX_OPERATIONS = 100_000
_KEEP_WHOLE = (ops.MIN, ops.MAX, ops.ABS, ops.MOD)


class Algebra:
    """Builds forms over the same variables, and packs them into tapes.

    In a form, keys below `variables` are variables and the others are `operations`. A `text` is
    how the user wrote the term. A flag is a form that is 1 or 0.
    """

    def __init__(self, variables: int) -> None:
        self.variables = variables
        self.operations: list[Operation] = []
        self.whole = {CONSTANT}  # the keys of whole numbers, which nobody rounds
        self._keys: dict[Operation, int] = {}

    def apply(self, op: int, arguments: Sequence[Form], text: str, exponent: float = 0.0) -> Form:
        """Return the form of one operation. With constant arguments it is a constant."""
        if op in (ops.SIN, ops.COS):
            arguments = [self._without_seams(arguments[0])]
        whole = all(map(self._is_whole, arguments)) and exponent.is_integer()
        terms = tuple(tuple(sorted(a.items())) for a in arguments)
        exact = op == ops.NONNEGATIVE or (whole and op in (*_KEEP_WHOLE, ops.FLOOR))
        operation = Operation(op, terms, exponent, text, exact)
        if all(constant_of(argument) is not None for argument in arguments):
            return _folded(operation)
        if operation not in self._keys:
            if len(self.operations) >= MAX_OPERATIONS:
                raise InputError(f"there are more than {MAX_OPERATIONS} operations; simplify")
            self._keys[operation] = self.variables + len(self.operations)
            self.operations.append(operation)
            if exact or op == ops.FLOOR:
                self.whole.add(self._keys[operation])
        return variable(self._keys[operation])

    def _is_whole(self, form: Form) -> bool:
        return all(
            key in self.whole and not factor.radius and factor.middle.is_integer()
            for key, factor in form.items()
        )

    def _without_seams(self, angle: Form) -> Form:
        """Drop each `mod` that only takes whole turns off an angle, and with it its jump."""
        terms = []
        for key, factor in angle.items():
            term: Form = {key: factor}
            operation = self.operations[key - self.variables] if key >= self.variables else None
            if operation and operation.op == ops.MOD and not operation.exact:
                turns = abs(factor.middle) * operation.exponent / ops.TURN
                doubt = abs(turns - round(turns)) + factor.radius * operation.exponent
                if round(turns) and doubt < 1e-13:  # the error per turn is below 1e-12 rad
                    slack = Coefficient(factor.middle, 1e-12 * abs(factor.middle))
                    term = scaled(dict(operation.arguments[0]), slack)
                    term = plus(term, {CONSTANT: Coefficient(0.0, 1e-11 * turns)})
            terms.append(term)
        return total(terms)

    def fold(self, op: int, parts: Iterable[Form], text: str = "") -> Form:
        """Apply an operation of two arguments along a list."""
        return functools.reduce(lambda a, b: self.apply(op, [a, b], text), parts)

    def product(self, left: Form, right: Form, text: str = "") -> Form:
        """Return left·right."""
        for factor, other in ((constant_of(left), right), (constant_of(right), left)):
            if factor is not None:
                return scaled(other, factor)
        (first_factor, first), (second_factor, second) = _monic(left), _monic(right)
        if first == second:
            product = self.apply(ops.POWER, [first], text, 2.0)
        else:
            product = self.apply(ops.PRODUCT, [first, second], text)
        return scaled(product, first_factor * second_factor)

    def quotient(self, left: Form, right: Form, text: str = "") -> Form:
        """Return left/right."""
        return self.product(left, self.power(right, number(-1.0), text), text)

    def power(self, base: Form, power: Form, text: str = "") -> Form:
        """Return base^power."""
        exponent, constant = constant_of(power), constant_of(base)
        if exponent is None or exponent.radius > 4 * EPS * abs(exponent.middle):
            logarithm = self.apply(ops.LOG, [base], text)
            result = self.apply(ops.EXP, [self.product(power, logarithm, text)], text)
            return self._provided(result, [base], text)  # a negative base may give either sign
        if exponent == UNIT:
            return base
        if exponent == Coefficient(-1.0) and constant is not None:
            return {CONSTANT: constant.inverse()}
        return self.apply(ops.POWER, [base], text, exponent.middle)

    def remainder(self, left: Form, right: Form, text: str) -> Form:
        """Return left − right·floor(left/right), which has the sign of `right`."""
        modulus = constant_of(right)
        if modulus is None:
            times = self.apply(ops.FLOOR, [self.quotient(left, right, text)], text)
            return minus(left, self.product(right, times, text))
        inverse, size = modulus.inverse(), Coefficient(abs(modulus.middle))
        into = back = Coefficient(math.copysign(1.0, modulus.middle))
        if modulus.radius:
            into, back = size * inverse, modulus * size.inverse()
        left = scaled(left, into)
        if self._is_whole(left) and list(left.values()) != [UNIT]:  # undo the sum's rounding
            left = self.apply(ops.FLOOR, [plus(left, number(0.5))], text)
        return scaled(self.apply(ops.MOD, [left], text, size.middle), back)

    def at_least(self, left: Form, right: Form) -> Form:
        """Return the flag of left ≥ right."""
        return self.apply(ops.NONNEGATIVE, [minus(left, right)], "")

    def equal(self, left: Form, right: Form) -> Form:
        """Return the flag of left = right."""
        return self.fold(ops.MIN, [self.at_least(left, right), self.at_least(right, left)])

    def where(self, flag: Form, first: Form, second: Form, text: str = "") -> Form:
        """Return `first` where a flag is 1, and else `second`."""
        known = constant_of(flag)
        if known is not None and not known.radius:
            return first if known.middle else second
        return self.apply(ops.WHERE, [flag, first, second], text)

    def clipped(self, form: Form, limits: Interval) -> Form:
        """Return a form kept within those of the limits that are finite."""
        for op, limit in zip((ops.MAX, ops.MIN), limits, strict=True):
            if abs(limit) < HUGE:
                form = self.apply(op, [form, number(limit)], "limits")
        return form

    def _provided(self, form: Form, nonnegative: Sequence[Form], text: str) -> Form:
        """Return a form whose enclosure is the whole line unless none of the others is negative."""
        terms = [form]
        for argument in nonnegative:
            holds = self.apply(ops.NONNEGATIVE, [argument], text)
            anything = self.apply(ops.LOG, [holds], text)
            terms.append(self.product(negation(holds), anything, text))
        return total(terms)

    def where_defined(self, form: Form) -> Form:
        """Return a form that proves nothing if a root or logarithm in it may be undefined."""
        used = (self.operations[key - self.variables] for key in self._needed([form]))
        partial = [o for o in used if o.op == ops.LOG or (o.op == ops.POWER and o.exponent % 1)]
        return self._provided(form, [dict(op.arguments[0]) for op in partial], "")

    def _needed(self, forms: Sequence[Form]) -> list[int]:
        """Return the keys of the operations that forms lead to, in order."""
        needed = {key for form in forms for key in form}
        for key in range(self.variables + len(self.operations) - 1, self.variables - 1, -1):
            if key in needed:
                arguments = self.operations[key - self.variables].arguments
                needed |= {used for argument in arguments for used, _ in argument}
        return sorted(key for key in needed if key >= self.variables)

    def aperiodic(self, forms: Sequence[Form]) -> set[int]:
        """Return the keys that are used but in whole multiples inside sin, cos, tan and wrap."""
        return {key for form in forms for key in form} | {
            key
            for operation in self.operations
            for argument in operation.arguments
            for key, factor in argument
            if operation.op not in (ops.SIN, ops.COS, ops.TAN, ops.WRAP)
            or factor != Coefficient(float(round(factor.middle)))
        }

    def pack(
        self, forms: Sequence[Form], roundoff: float = 0.0, variables: int | None = None
    ) -> Function:
        """Return the function whose results are these forms, of all or of the first `variables`.

        Its enclosures also cover someone who computes it with a coarser unit `roundoff`.
        """
        writer = Writer(self.variables if variables is None else variables, roundoff)
        for key in self._needed(forms):
            writer.operation(key, self.operations[key - self.variables])
        return writer.finish(forms)


def negation(flag: Form) -> Form:
    """Return the opposite flag."""
    return minus(number(1.0), flag)


@functools.lru_cache(maxsize=2**14)  # an expression is lowered more than once
def _folded(operation: Operation) -> Form:
    writer = Writer(0, 0.0)
    writer.operation(0, operation)
    low, high = spans(writer.finish([variable(0)]).tape, np.empty((0, 2)))[0]
    if not math.isfinite(high - low):
        raise InputError(f"`{operation.text}` has no finite value")
    return {CONSTANT: Coefficient.between(low, high)}


def _monic(form: Form) -> tuple[Coefficient, Form]:
    """Take the factor out of a single term, so that `-0.5*v*v` is seen as a square."""
    if len(form) != 1:
        return UNIT, form
    ((register, factor),) = form.items()
    return factor, {register: UNIT}
