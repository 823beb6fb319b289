"""Lowers syntax trees to vectors of forms. Operators and most functions work by element."""

import ast
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from nnmon_ros.errors import InputError, located, suggest
from nnmon_ros.model.expressions import elementary as ops
from nnmon_ros.model.expressions.algebra import Algebra, negation
from nnmon_ros.model.expressions.forms import (
    CONSTANT,
    Coefficient,
    Form,
    Vector,
    constant_of,
    minus,
    number,
    plus,
)
from nnmon_ros.model.expressions.forms import variable as variable
from nnmon_ros.model.expressions.geometry import Geometry
from nnmon_ros.model.expressions.syntax import parse, spell
from nnmon_ros.model.expressions.tape import evaluate
from nnmon_ros.sets.interval import EPS

MAX_ELEMENTS = 8192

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
    "floor": ops.FLOOR,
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
_ARGUMENTS = {
    **dict.fromkeys([*_UNARY, "sum", "norm", "roll", "pitch", "yaw"], 1),
    **dict.fromkeys([*_BINARY, "mod", "dot", "cross", "rotate", "unrotate"], 2),
    **{name: count for name, (count, _) in _DERIVED.items()},
    "where": 3,
    "interp": 3,
    "distance": 4,
}
FUNCTIONS = sorted(_ARGUMENTS)
_ELSEWHERE = {
    "changed": "`reset_when`, `valid_when` and `controller.active`",
    **dict.fromkeys(["previous", "history"], "controllers and constraints"),
    "previous_raw": "controllers",
}
_PI: Form = {CONSTANT: Coefficient(math.pi, EPS)}

Special = Callable[["Lowering", ast.Call], Vector]
# A name stands for forms or for a definition. `N()` is a function that only this scope has.
Scope = Mapping[str, Form | Vector | ast.expr | Special]


class Compiler(Algebra):
    """Lowers expressions over the same variables. A condition is 1 where it holds, else 0."""

    def vector(self, node: ast.expr, scope: Scope) -> Vector:
        """Return the form of each element of an expression."""
        return Lowering(self, scope).vector(node)

    def lower(self, node: ast.expr, scope: Scope) -> Form:
        """Return the form of an expression that is one number."""
        forms = self.vector(node, scope)
        if len(forms) != 1:
            raise InputError(f"`{spell(node)}` is a vector of {len(forms)}; one number is needed")
        return forms[0]

    def truth(self, node: ast.expr, scope: Scope) -> Form:
        """Return the flag of a condition, which holds if it does for every element."""
        return self.fold(ops.MIN, Lowering(self, scope).flags(node))


class Lowering:
    """Walks syntax trees in one scope."""

    def __init__(self, algebra: Algebra, scope: Scope) -> None:
        self.algebra, self.scope = algebra, scope
        self._defined: dict[str, Vector | None] = {}  # None while it is being lowered

    def vector(self, node: ast.expr) -> Vector:
        """Return the form of each element of an expression."""
        try:
            forms = self._lower(node)
        except RecursionError:
            raise InputError("the definitions are nested too deeply") from None
        if not forms:
            raise InputError(f"`{spell(node)}` has no elements")
        return forms

    def flags(self, node: ast.expr) -> Vector:
        """Return a condition's flags. A plain number holds where it is not zero."""
        forms = self.vector(node)
        if isinstance(node, ast.Compare | ast.BoolOp):
            return forms
        return [negation(self.algebra.equal(form, {})) for form in forms]

    def integers(self, node: ast.expr) -> list[int]:
        """Return the value of an expression that must be fixed whole numbers."""
        values = [constant_of(form) for form in self.vector(node)]
        whole = [round(v.middle) for v in values if v and abs(v.middle - round(v.middle)) < 1e-9]
        if len(whole) < len(values):
            raise InputError(f"`{spell(node)}` must be a fixed whole number")
        return whole

    def integer(self, node: ast.expr) -> int:
        """As `integers`, for one."""
        first, *others = self.integers(node)
        if others:
            raise InputError(f"`{spell(node)}` must be one number")
        return first

    def _lower(self, node: ast.expr) -> Vector:
        match node:
            case ast.Name(id=name):
                return self._named(name)
            case ast.Constant(value=int(literal) | float(literal)):
                return [number(float(literal) if abs(literal) < 1e308 else math.inf)]
            case ast.List(elts=parts):
                forms: list[Form] = []
                for part in parts:
                    forms += self.vector(part)
                    check_size(len(forms))
                return forms
            case ast.Subscript():
                return self._picked(node)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.vector(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return [minus({}, form) for form in self.vector(operand)]
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return [negation(flag) for flag in self.flags(operand)]
            case ast.BinOp(left=left, right=right):
                return self._arithmetic(node, self.vector(left), self.vector(right))
            case ast.Call(func=ast.Name(id=function), keywords=[]):
                return self._call(function, node)
            case ast.BoolOp(op=op, values=values):
                join = ops.MIN if isinstance(op, ast.And) else ops.MAX
                rows = by_element(node, [self.flags(part) for part in values])
                return [self.algebra.fold(join, row) for row in rows]
            case ast.Compare(left=left, ops=relations, comparators=others):
                rows = by_element(node, [self.vector(side) for side in [left, *others]])
                chains = (map(self._compare, relations, row, row[1:]) for row in rows)
                return [self.algebra.fold(ops.MIN, chain) for chain in chains]
        raise InputError(f"cannot use `{spell(node)}`; write numbers, names, + - * / ^, functions")

    def _named(self, name: str) -> Vector:
        meaning = self.scope.get(name, _PI if name == "pi" else None)
        if meaning is None or callable(meaning):
            names = (known for known in self.scope if known.isidentifier())
            raise InputError(
                f"`{name}` is not a name that can be used here; {suggest(name, names)}"
            )
        if not isinstance(meaning, ast.expr):
            return [meaning] if isinstance(meaning, Mapping) else meaning
        if name not in self._defined:
            self._defined[name] = None
            with located(f"define.{name}"):
                self._defined[name] = self.vector(meaning)
        forms = self._defined[name]
        if forms is None:
            raise InputError(f"`{name}` is defined by itself")
        return forms

    def _picked(self, node: ast.Subscript) -> Vector:
        forms, index = self.vector(node.value), node.slice
        if isinstance(index, ast.Slice):
            parts = (index.lower, index.upper, index.step)
            start, stop, step = (self.integer(part) if part else None for part in parts)
            if step != 0 and all(abs(end or 0) <= len(forms) for end in (start, stop)):
                return forms[start:stop:step]
        else:
            places = self.integers(index)
            if all(-len(forms) <= place < len(forms) for place in places):
                return [forms[place] for place in places]
        raise InputError(
            f"`{spell(node)}` is out of range: `{spell(node.value)}` has {len(forms)} element(s), "
            "counted from 0"
        )

    def _compare(self, relation: ast.cmpop, left: Form, right: Form) -> Form:
        if isinstance(relation, ast.Eq | ast.NotEq):
            flag = self.algebra.equal(left, right)
        elif isinstance(relation, ast.GtE | ast.Lt):
            flag = self.algebra.at_least(left, right)
        else:
            flag = self.algebra.at_least(right, left)
        return negation(flag) if isinstance(relation, ast.Lt | ast.Gt | ast.NotEq) else flag

    def _arithmetic(self, node: ast.BinOp, *sides: Vector) -> Vector:
        algebra, rows = self.algebra, by_element(node, sides)
        if isinstance(node.op, ast.Add | ast.Sub):
            return list(itertools.starmap(plus if isinstance(node.op, ast.Add) else minus, rows))
        operators = {ast.Mult: algebra.product, ast.Div: algebra.quotient, ast.Pow: algebra.power}
        operator, text = operators.get(type(node.op)), spell(node)
        if operator is None:
            raise InputError(f"cannot use the operator in `{text}`; there are + - * / ^")
        return [operator(left, right, text) for left, right in rows]

    def _call(self, function: str, node: ast.Call) -> Vector:
        algebra, text, special = self.algebra, spell(node), self.scope.get(f"{function}()")
        if callable(special):
            return special(self, node)
        if function in _ELSEWHERE:
            raise InputError(f"`{text}` cannot be used here, only in {_ELSEWHERE[function]}")
        if function not in FUNCTIONS:
            known = [*FUNCTIONS, *(name[:-2] for name in self.scope if name.endswith("()"))]
            raise InputError(f"there is no function `{function}`; {suggest(function, known)}")
        wanted = _ARGUMENTS[function]
        if len(node.args) != wanted and not (function in ("min", "max") and node.args):
            raise InputError(f"`{function}` takes {wanted} argument(s), and `{text}` gives another")
        arguments = [(self.flags if function == "where" else self.vector)(node.args[0])]
        arguments += map(self.vector, node.args[1:])
        if hasattr(Geometry, function):
            forms: Vector = getattr(Geometry(algebra, text), function)(*arguments)
            return forms
        rows = by_element(node, arguments)
        if function in _UNARY:
            return [algebra.apply(_UNARY[function], row, text) for row in rows]
        if function in _BINARY:
            lists = rows if len(arguments) > 1 else arguments
            return [algebra.fold(_BINARY[function], row, text) for row in lists]
        if function == "mod":
            return [algebra.remainder(left, right, text) for left, right in rows]
        if function == "where":
            return [algebra.where(flag, first, second, text) for flag, first, second in rows]
        return self._derived(function, arguments, text)

    def _derived(self, function: str, arguments: Sequence[Vector], text: str) -> Vector:
        operations, known = self.algebra.operations, len(self.algebra.operations)
        inner = Lowering(self.algebra, dict(zip("abc", arguments, strict=False)))
        forms = inner.vector(parse(_DERIVED[function][1]))
        operations[known:] = [dataclasses.replace(new, text=text) for new in operations[known:]]
        return forms


def check_size(count: int) -> None:
    """Refuse a vector that is too long."""
    if count > MAX_ELEMENTS:
        raise InputError(f"a vector has {count} elements; the limit is {MAX_ELEMENTS}")


def by_element(node: ast.expr, vectors: Sequence[Sequence[Form]]) -> Iterator[tuple[Form, ...]]:
    """Pair up the elements of a node's operands. A scalar goes with every element."""
    size = max(map(len, vectors))
    if any(len(vector) not in (1, size) for vector in vectors):
        sizes = " and ".join(str(len(vector)) for vector in vectors)
        raise InputError(f"`{spell(node)}` mixes vectors of different sizes: {sizes}")
    return zip(*(list(vector) * (size // len(vector)) for vector in vectors), strict=True)


def grouped(names: Sequence[str], forms: Sequence[Form]) -> dict[str, Vector]:
    """Return a scope in which the elements `N[0]`, `N[1]`, ... are the vector `N`."""
    scope: dict[str, list[Form]] = {}
    for name, form in zip(names, forms, strict=True):
        scope.setdefault(name.partition("[")[0], []).append(form)
    return dict(scope)


def variables(names: Sequence[str], first: int = 0) -> dict[str, Vector]:
    """Return the scope of the variables that have these names, from the index `first` on."""
    return grouped(names, [variable(first + k) for k in range(len(names))])


def scalar_function(text: str, names: Sequence[str]) -> Callable[..., float]:
    """Compile an expression such as `sin(0.3*t)` to a function of the named numbers."""
    compiler = Compiler(len(names))
    tape = compiler.pack([compiler.lower(parse(text), variables(names))]).tape
    return lambda *values: float(evaluate(tape, np.array(values, dtype=np.float64))[0])
