"""Turns syntax trees into tapes, collecting linear terms apart from nonlinear ones."""

import ast
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from nnmon_ros.errors import InputError, suggest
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
)
from nnmon_ros.model.expressions.function import Function, Operation, Writer
from nnmon_ros.model.expressions.syntax import name_of, parse, spell
from nnmon_ros.model.expressions.tape import evaluate, spans
from nnmon_ros.sets.interval import EPS, HUGE, Interval, make_box

_UNARY = {
    "sin": ops.SIN,
    "cos": ops.COS,
    "tan": ops.TAN,
    "exp": ops.EXP,
    "log": ops.LOG,
    "tanh": ops.TANH,
    "atan": ops.ATAN,
    "abs": ops.ABS,
    "wrap": ops.WRAP,
}
_BINARY = {"atan2": ops.ATAN2, "min": ops.MIN, "max": ops.MAX}
# Functions that are written in terms of the others, with arguments a, b, c.
_DERIVED = {
    "sqrt": (1, "a^0.5"),
    "sinh": (1, "(exp(a) - exp(-a))/2"),
    "cosh": (1, "(exp(a) + exp(-a))/2"),
    "asin": (1, "atan2(a, sqrt(1 - a^2))"),
    "acos": (1, "pi/2 - asin(a)"),
    "sign": (1, "(a >= 0) - (a <= 0)"),
    "pow": (2, "a^b"),
    "hypot": (2, "sqrt(a^2 + b^2)"),
    "clip": (3, "min(max(a, b), c)"),
}
FUNCTIONS = sorted([*_UNARY, *_BINARY, *_DERIVED, "changed"])
_PI: Form = {CONSTANT: Coefficient(math.pi, EPS)}

Scope = Mapping[str, Form]


class Compiler:
    """Lowers expressions over the same variables to forms, and packs forms into tapes.

    In a form, keys below `variables` are variables and the others are `operations`.
    """

    def __init__(self, variables: int) -> None:
        self.variables = variables
        self.operations: list[Operation] = []
        self._keys: dict[Operation, int] = {}

    def lower(self, node: ast.expr, scope: Scope) -> Form:
        """Return the form of an expression. A condition is 1 where it holds, else 0."""
        name = name_of(node)
        if name is not None:
            if name in scope or name == "pi":
                return scope.get(name, _PI)
            raise InputError(
                f"`{name}` is not a name that can be used here; {suggest(name, scope)}"
            )
        match node:
            case ast.Constant(value=int(literal) | float(literal)):
                return number(float(literal) if abs(literal) < 1e308 else math.inf)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.lower(operand, scope)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return minus({}, self.lower(operand, scope))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return minus(number(1.0), self.truth(operand, scope))
            case ast.BinOp(left=left, right=right):
                return self._arithmetic(node, self.lower(left, scope), self.lower(right, scope))
            case ast.Call(func=ast.Name(id=function), args=arguments, keywords=[]):
                return self._call(function, arguments, scope, spell(node))
            case ast.BoolOp(op=op, values=values):
                parts = [self.truth(part, scope) for part in values]
                return self._fold(ops.MIN if isinstance(op, ast.And) else ops.MAX, parts, "")
            case ast.Compare(left=left, ops=relations, comparators=others):
                sides = itertools.pairwise(self.lower(side, scope) for side in [left, *others])
                parts = [self._compare(r, *pair) for r, pair in zip(relations, sides, strict=True)]
                return self._fold(ops.MIN, parts, spell(node))
        raise InputError(f"cannot use `{spell(node)}`; write numbers, names, + - * / ^, functions")

    def truth(self, node: ast.expr, scope: Scope) -> Form:
        """Return the form of a condition. A plain number holds where it is not zero."""
        form = self.lower(node, scope)
        return form if isinstance(node, ast.Compare) else self._compare(ast.NotEq(), form, {})

    def _compare(self, relation: ast.cmpop, left: Form, right: Form) -> Form:
        at_least = self.apply(ops.NONNEGATIVE, [minus(left, right)], "")
        at_most = self.apply(ops.NONNEGATIVE, [minus(right, left)], "")
        equal = self.apply(ops.MIN, [at_least, at_most], "")
        holds = {ast.GtE: at_least, ast.LtE: at_most, ast.Eq: equal}
        fails = {ast.Lt: at_least, ast.Gt: at_most, ast.NotEq: equal}
        if type(relation) in holds:
            return holds[type(relation)]
        return minus(number(1.0), fails[type(relation)])

    def _arithmetic(self, node: ast.BinOp, left: Form, right: Form) -> Form:
        text = spell(node) if not isinstance(node.op, ast.Add | ast.Sub) else ""
        match node.op:
            case ast.Add():
                return plus(left, right)
            case ast.Sub():
                return minus(left, right)
            case ast.Mult():
                return self._product(left, right, text)
            case ast.Div():
                return self._product(left, self._power(right, number(-1.0), text), text)
            case ast.Pow():
                return self._power(left, right, text)
        raise InputError(f"cannot use the operator in `{text}`; there are + - * / ^")

    def _product(self, left: Form, right: Form, text: str) -> Form:
        for factor, other in ((constant_of(left), right), (constant_of(right), left)):
            if factor is not None:
                return scaled(other, factor)
        (first_factor, first), (second_factor, second) = _monic(left), _monic(right)
        if first == second:
            product = self.apply(ops.POWER, [first], text, 2.0)
        else:
            product = self.apply(ops.PRODUCT, [first, second], text)
        return scaled(product, first_factor * second_factor)

    def _power(self, base: Form, power: Form, text: str) -> Form:
        exponent, constant = constant_of(power), constant_of(base)
        if exponent is None or exponent.radius > 4 * EPS * abs(exponent.middle):
            logarithm = self.apply(ops.LOG, [base], text)
            result = self.apply(ops.EXP, [self._product(power, logarithm, text)], text)
            return self._provided(result, [base], text)  # a negative base may give either sign
        if exponent == UNIT:
            return base
        if exponent == Coefficient(-1.0) and constant is not None:
            return {CONSTANT: constant.inverse()}
        return self.apply(ops.POWER, [base], text, exponent.middle)

    def _call(self, function: str, nodes: list[ast.expr], scope: Scope, text: str) -> Form:
        if function not in FUNCTIONS:
            raise InputError(f"there is no function `{function}`; {suggest(function, FUNCTIONS)}")
        arguments = [self.lower(node, scope) for node in nodes]
        wanted = _DERIVED[function][0] if function in _DERIVED else 1 + (function in _BINARY)
        if len(arguments) != wanted and not (function in ("min", "max") and len(arguments) > 2):
            raise InputError(f"`{function}` takes {wanted} argument(s), and `{text}` gives another")
        if function in _UNARY:
            return self.apply(_UNARY[function], arguments, text)
        if function in _BINARY:
            return self._fold(_BINARY[function], arguments, text)
        if function == "changed":
            before = f"previous({name_of(nodes[0])})"
            if before not in scope:
                raise InputError(f"`{text}` cannot be used here: it takes a reference's name")
            return self._compare(ast.NotEq(), arguments[0], scope[before])
        known = len(self.operations)
        form = self.lower(parse(_DERIVED[function][1]), dict(zip("abc", arguments, strict=False)))
        self.operations[known:] = [
            Operation(new.op, new.arguments, new.exponent, text) for new in self.operations[known:]
        ]
        return form

    def _fold(self, op: int, parts: Sequence[Form], text: str) -> Form:
        result = parts[0]
        for part in parts[1:]:
            result = self.apply(op, [result, part], text)
        return result

    def apply(self, op: int, arguments: Sequence[Form], text: str, exponent: float = 0.0) -> Form:
        """Return the form of one operation. With constant arguments it is a constant."""
        operation = Operation(
            op, tuple(tuple(sorted(a.items())) for a in arguments), exponent, text
        )
        if operation not in self._keys:
            self._keys[operation] = self.variables + len(self.operations)
            self.operations.append(operation)
        form: Form = {self._keys[operation]: UNIT}
        if any(constant_of(argument) is None for argument in arguments):
            return form
        low, high = spans(self.pack([form]).tape, make_box([(0.0, 0.0)] * self.variables))[0]
        if not math.isfinite(high - low):
            raise InputError(f"`{text}` has no finite value")
        return {CONSTANT: Coefficient.between(low, high)}

    def clipped(self, form: Form, limits: Interval) -> Form:
        """Return a form kept within those of the limits that are finite."""
        for op, limit in zip((ops.MAX, ops.MIN), limits, strict=True):
            if abs(limit) < HUGE:
                form = self.apply(op, [form, number(limit)], "limits")
        return form

    def _provided(self, form: Form, nonnegative: Sequence[Form], text: str) -> Form:
        """Return a form whose enclosure is the whole line unless none of the others is negative."""
        for argument in nonnegative:
            holds = self.apply(ops.NONNEGATIVE, [argument], text)
            anything = self.apply(ops.LOG, [holds], text)
            form = plus(form, self._product(minus(number(1.0), holds), anything, text))
        return form

    def where_defined(self, form: Form) -> Form:
        """Return a form that proves nothing if a root or logarithm in it may be undefined."""
        used = (self.operations[key - self.variables] for key in self._needed([form]))
        partial = [op for op in used if op.op == ops.LOG or op.exponent % 1]
        return self._provided(form, [dict(op.arguments[0]) for op in partial], "")

    def _needed(self, forms: Sequence[Form]) -> list[int]:
        """Return the keys of the operations that forms lead to, in order."""
        needed = {key for form in forms for key in form}
        for key in range(self.variables + len(self.operations) - 1, self.variables - 1, -1):
            if key in needed:
                arguments = self.operations[key - self.variables].arguments
                needed |= {used for argument in arguments for used, _ in argument}
        return sorted(key for key in needed if key >= self.variables)

    def is_periodic(self, forms: Sequence[Form], index: int) -> bool:
        """Say whether a variable is used only in whole multiples inside sin, cos, tan and wrap."""
        return not any(index in form for form in forms) and all(
            operation.op in (ops.SIN, ops.COS, ops.TAN, ops.WRAP)
            and factor == Coefficient(float(round(factor.middle)))
            for operation in self.operations
            for argument in operation.arguments
            for key, factor in argument
            if key == index
        )

    def pack(self, forms: Sequence[Form], roundoff: float = 0.0) -> Function:
        """Return the function whose results are these forms.

        Its enclosures also cover someone who computes it with a coarser unit `roundoff`.
        """
        writer = Writer(self.variables, roundoff)
        for key in self._needed(forms):
            writer.operation(key, self.operations[key - self.variables])
        return writer.finish(forms)


def _monic(form: Form) -> tuple[Coefficient, Form]:
    """Take the factor out of a single term, so that `-0.5*v*v` is seen as a square."""
    if len(form) != 1:
        return UNIT, form
    ((register, factor),) = form.items()
    return factor, {register: UNIT}


def variable(index: int) -> Form:
    """Return the form of one variable."""
    return {index: UNIT}


def scalar_function(text: str, names: Sequence[str]) -> Callable[..., float]:
    """Compile an expression such as `sin(0.3*t)` to a function of the named numbers."""
    compiler = Compiler(len(names))
    scope = {name: variable(index) for index, name in enumerate(names)}
    tape = compiler.pack([compiler.lower(parse(text), scope)]).tape
    return lambda *values: float(evaluate(tape, np.array(values, dtype=np.float64))[0])
