"""Reads numbers out of ROS messages by expressions of their fields, in the model's language."""

import ast
import itertools
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from nnmon_ros.errors import InputError, suggest
from nnmon_ros.io.bindings.paths import (
    ARRAYS,
    Absent,
    FieldPath,
    Memo,
    axes_of,
    fields_of,
    is_path,
)
from nnmon_ros.model.expressions.compiler import (
    FUNCTIONS,
    Compiler,
    check_size,
    scalar_function,
    variable,
)
from nnmon_ros.model.expressions.geometry import Geometry
from nnmon_ros.model.expressions.syntax import parse, spell
from nnmon_ros.model.expressions.tape import Tape, evaluate
from nnmon_ros.sets.interval import Array

_NUMBERS = (int, float, np.number, np.bool_)
_OF_QUATERNION = ("roll", "pitch", "yaw", "rotate", "unrotate")
_W_FIRST = re.compile(r"(^|_)(q|quat|quaternion)(_|$)")  # as PX4 and Unitree name such arrays


def _number(value: Any, text: str) -> float:
    if isinstance(value, _NUMBERS):
        return float(value)
    if isinstance(value, bytes) and len(value) == 1:  # rclpy's `byte`
        return float(value[0])
    if isinstance(value, ARRAYS):
        raise InputError(
            f"`{text}` is an array; take one element, such as `{text}[0]`, or give a `size`"
        )
    if isinstance(value, str):
        raise InputError(f'`{text}` is text; compare it, as in `{text} == "auto"`')
    raise InputError(f"`{text}` is not a number; its fields are {', '.join(fields_of(value))}")


def _numbers(value: Any, text: str) -> Array:
    if isinstance(value, list | tuple):
        return np.concatenate([_numbers(part, text) for part in value] or [np.empty(0)])
    if isinstance(value, ARRAYS):
        return np.asarray(value, np.float64)
    return np.array([_number(part, text) for part in axes_of(value) or [value]])


class _Operand:
    """A field in an expression."""

    def __init__(self, node: ast.expr) -> None:
        self.paths = [FieldPath(node)]
        self.text = self.paths[0].text

    def _value(self, message: Any, memo: Memo, element: int | None, joint: str | None) -> Any:
        if element is None and not self.paths[0].is_indexed:
            return self.paths[0].read(message)
        return self.paths[0].trail(message, memo, element, joint)[-1]

    def number(self, message: Any, memo: Memo, element: int | None, joint: str | None) -> float:
        """Return it, or its element if it is a vector."""
        if element is not None:  # the usual case, which many elements of one message go through
            if (found := memo.get(self)) is None:
                found = memo[self] = self.paths[0].numbers(message, memo)
            values, names = found
            place = element if joint is None else names.index(joint) if joint in names else -1
            if 0 <= place < len(values):
                return float(values[place])
        return _number(self._value(message, memo, element, joint), self.text)

    def vector(self, message: Any, memo: Memo, joints: Sequence[str]) -> Array:
        """Return all its numbers; of an array, those of the `joints` if there are any."""
        value = self.paths[0].read(message)
        if joints and isinstance(value, ARRAYS):
            value = [self._value(message, memo, *element) for element in enumerate(joints)]
        if not len(numbers := _numbers(value, self.text)):
            raise Absent(f"`{self.text}` has no elements")
        return numbers

    def flaw(self, message: Any) -> str:
        """Say why it has no value, if it has none."""
        return f"`{self.text}` is NaN" if np.isnan(self.vector(message, {}, ())).any() else ""


class _Word(_Operand):
    """1 where a text field is a given word, else 0."""

    def __init__(self, node: ast.expr, word: str) -> None:
        super().__init__(node)
        self._word = word

    def number(self, message: Any, memo: Memo, element: int | None, joint: str | None) -> float:
        if not isinstance(value := self._value(message, memo, element, joint), str):
            raise InputError(f"`{self.text}` is not text; compare it with a number")
        return float(value == self._word)

    def vector(self, message: Any, memo: Memo, joints: Sequence[str]) -> Array:
        return np.array([self.number(message, memo, None, None)])


class _Derived(_Operand):
    """An operand that is worked out from an expression of its own."""

    def __init__(self, node: ast.expr) -> None:
        self.text = spell(node)
        self._inner = _Expression(self.text)
        self.paths = self._inner.paths

    def number(self, message: Any, memo: Memo, element: int | None, joint: str | None) -> float:
        return float(self.vector(message, memo, ())[0])


class _Quaternion(_Derived):
    """Four numbers in ROS's order. One that is all zeros is no rotation, and counts as NaN."""

    def __init__(self, node: ast.expr) -> None:
        super().__init__(node)
        self._may_start_with_w = is_path(node) and bool(_W_FIRST.search(self.paths[0].last_name))

    def vector(self, message: Any, memo: Memo, joints: Sequence[str]) -> Array:
        parts = self._inner.vector(message, memo, ())
        if len(parts) != 4:
            raise InputError(
                f"that needs a quaternion, and `{self.text}` has {len(parts)} number(s)"
            )
        if self._may_start_with_w and isinstance(self.paths[0].read(message), ARRAYS):
            parts = parts[[1, 2, 3, 0]]
        return parts if any(parts.tolist()) else np.full(4, math.nan)

    def flaw(self, message: Any) -> str:
        if not self._inner.vector(message, {}, ()).any():
            return f"the quaternion `{self.text}` is all zeros, which is no rotation"
        return self._inner.flaw(message)


class _Extreme(_Derived):
    """The least or greatest of any number of elements. NaN, a scan's invalid beam, is left out."""

    def __init__(self, node: ast.expr, function: str) -> None:
        super().__init__(node)
        self._reduce = (np.fmin if function == "min" else np.fmax).reduce

    def vector(self, message: Any, memo: Memo, joints: Sequence[str]) -> Array:
        return np.array([self._reduce(self._inner.vector(message, memo, ()))])

    def flaw(self, message: Any) -> str:
        return f"all of `{self.text}` is NaN" if super().flaw(message) else ""


def _has_field(node: ast.AST) -> bool:
    parts = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return node.id != "pi" if isinstance(node, ast.Name) else any(map(_has_field, parts))


class _Expression(ast.NodeTransformer):
    """An expression whose fields are variables. They bear the user's spelling, for errors."""

    def __init__(self, text: str) -> None:
        self.operands: dict[str, _Operand] = {}
        self.by_element = True  # whether each element needs only that element of the fields
        self._tree = self.visit(parse(text))
        if not self.operands:
            raise InputError(f"`{text}` names no field of the message")
        self.paths = [path for operand in self.operands.values() for path in operand.paths]
        self.alone = self.operands.get(getattr(self._tree, "id", ""))  # if it is one operand
        self.tape = lru_cache(maxsize=32)(self._compile)

    def _variable(self, node: ast.expr, operand: _Operand) -> ast.Name:
        name = spell(node)
        while type(self.operands.get(name, operand)) is not type(operand):
            name += " "  # one field, as a quaternion and as it stands
        self.operands.setdefault(name, operand)
        return ast.Name(name)

    def visit(self, node: ast.AST) -> Any:
        match node:
            case ast.Name(id="pi"):
                return node
            case ast.Name() | ast.Attribute() | ast.Subscript() if is_path(node):
                return self._variable(node, _Operand(node))
            case ast.Call(func=ast.Name(id="min" | "max" as name), args=[inner], keywords=[]) if (
                _has_field(inner)
            ):
                return self._variable(node, _Extreme(inner, name))
            case ast.Call(func=ast.Name(id=name), args=arguments) if name in FUNCTIONS:
                self.by_element &= not hasattr(Geometry, name)
                if name in _OF_QUATERNION and arguments and _has_field(first := arguments[0]):
                    quaternion = self._variable(first, _Quaternion(first))
                    node.args = [quaternion, *map(self.visit, arguments[1:])]
                else:
                    node.args = list(map(self.visit, arguments))
                return node
            case ast.Call(func=function):
                known = suggest(spell(function), FUNCTIONS)
                raise InputError(f"cannot call `{spell(node)}`; {known}")
            case ast.Compare(
                ops=[ast.Eq() | ast.NotEq() as relation],
                comparators=[ast.Constant(value=str(word))],
            ):
                test = ast.Compare(node.left, [ast.Eq()], node.comparators)
                same = self._variable(test, _Word(node.left, word))
                return same if isinstance(relation, ast.Eq) else ast.UnaryOp(ast.Not(), same)
            case ast.List() | ast.Subscript():
                self.by_element = False
        return self.generic_visit(node)

    def _compile(self, sizes: tuple[int, ...]) -> Tape:
        """A message gives the sizes of its arrays, so there is a tape for each set of them."""
        scope, count = {}, 0
        for name, size in zip(self.operands, sizes, strict=True):
            check_size(size)
            scope[name] = [variable(count + k) for k in range(size)]
            count += size
        compiler = Compiler(count)
        return compiler.pack(compiler.vector(self._tree, scope)).tape

    def number(self, message: Any, memo: Memo, element: int | None, joint: str | None) -> float:
        """Return one element of an expression that works by element."""
        values = [part.number(message, memo, element, joint) for part in self.operands.values()]
        return float(evaluate(self.tape((1,) * len(values)), np.array(values))[0])

    def vector(self, message: Any, memo: Memo, joints: Sequence[str]) -> Array:
        """Return all its elements."""
        parts = [part.vector(message, memo, joints) for part in self.operands.values()]
        if self.alone:
            return parts[0]
        return evaluate(self.tape(tuple(map(len, parts))), np.concatenate(parts))

    def flaw(self, message: Any) -> str:
        """Say which of its fields has no value, if any."""
        return next(filter(None, (part.flaw(message) for part in self.operands.values())), "")


@lru_cache(maxsize=64)  # the elements of a vector share one expression
def _compiled(text: str) -> _Expression:
    expression = _Expression(text)
    if expression.by_element:
        expression.tape((1,) * len(expression.operands))
    if not is_path(parse(text)):
        scalar_function("x", ["x"])(0.0)  # so that no message waits for the kernel to be compiled
    return expression


class Field:
    """An expression of a message's fields, for one element if it is a vector's.

    `joint` is that element's name, and `joints` are those of the whole vector.
    """

    def __init__(
        self,
        text: str,
        element: int | None = None,
        joint: str | None = None,
        joints: Sequence[str] = (),
    ) -> None:
        self._text, self._expression = text, _compiled(text)
        self._element, self._joint, self._joints = element, joint, tuple(joints)
        self.path = self._expression.paths[0]
        self._without_records: set[type] = set()  # the types in which it passes no array of them

    def __call__(self, message: Any, memo: Memo | None = None) -> float:
        """Return the value. `memo` starts empty for each message.

        Raises `Absent` for a message that lacks it, and `InputError` where no message of that
        type can have it.
        """
        expression, element, memo = self._expression, self._element, {} if memo is None else memo
        if expression.by_element:
            return (expression.alone or expression).number(message, memo, element, self._joint)
        if (key := (expression, self._joints)) not in memo:
            memo[key] = expression.vector(message, memo, self._joints).tolist()
        values: list[float] = memo[key]
        if len(values) == 1:
            return values[0]
        if element is None or element >= len(values):
            raise InputError(f"`{self._text}` is a vector of {len(values)}; give that `size`")
        return values[element]

    def record(self, message: Any, memo: Memo) -> Any:
        """Return the record of an array that the value comes from, if it has a header."""
        if type(message) in self._without_records:
            return None
        trail = self.path.trail(message, memo, None, None)
        if not any(isinstance(part, list) for part in trail):
            self._without_records.add(type(message))
        elif isinstance(trail[-1], list) and trail[-1] and hasattr(trail[-1][0], "header"):
            element = self._element if self._expression.by_element else None
            trail = self.path.trail(message, memo, element, self._joint)
        for holder, part in itertools.pairwise(trail):
            if isinstance(holder, list) and hasattr(part, "header"):
                return part
        return None

    def why_nan(self, message: Any) -> str:
        """Explain a value of NaN."""
        with suppress(Absent, InputError):
            if flaw := self._expression.flaw(message):
                return flaw
        return f"`{self._text}` gives NaN"
