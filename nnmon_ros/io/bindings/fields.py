"""Reads numbers out of ROS messages, as rclpy or `rosbags` builds them, by field expressions."""

import array
import ast
import difflib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter
from typing import Any

import numpy as np

from nnmon_ros.errors import InputError, suggest
from nnmon_ros.model.expressions.compiler import FUNCTIONS, Compiler, variable
from nnmon_ros.model.expressions.syntax import parse, spell
from nnmon_ros.model.expressions.tape import Tape, evaluate

Reader = Callable[[Any], float]

_ARRAYS = (list, tuple, array.array, np.ndarray)
_NUMBERS = (int, float, np.number, np.bool_)
_NAME_ARRAYS = ("name", "names", "joint_names")
_AXES = ("x", "y", "z", "w")


class Absent(LookupError):
    """This message lacks the joint or the element. The next one may have it."""


def fields_of(message: Any) -> list[str]:
    """Return the names of a message's fields; none for a number, a text or an array."""
    if hasattr(message, "get_fields_and_field_types"):
        return list(message.get_fields_and_field_types())
    return [name for name in getattr(message, "__dataclass_fields__", ()) if name[0].islower()]


def _leaves(message: Any) -> Iterator[str]:
    for name in fields_of(message):
        yield from [f"{name}.{leaf}" for leaf in _leaves(getattr(message, name))] or [name]


@dataclass(frozen=True)
class _Joint:
    name: str


_Step = str | int | slice | _Joint


class FieldPath:
    """A way into a message, such as `twist.linear.x`, `data[3:15]` or `position[left_wheel]`."""

    def __init__(self, node: ast.expr) -> None:
        self.text = spell(node)
        self._steps: list[tuple[_Step, str]] = []  # each with the text of what it is applied to
        while isinstance(node, ast.Attribute | ast.Subscript):
            step = node.attr if isinstance(node, ast.Attribute) else _index(node)
            node = node.value
            self._steps.insert(0, (step, f"`{spell(node)}`"))
        if not isinstance(node, ast.Name):
            raise InputError(f"`{self.text}` is not a field; write one like `twist.linear.x`")
        self._steps.insert(0, (node.id, "the message"))
        names = [step for step, _ in self._steps if isinstance(step, str)]
        if not all(name[0].isalpha() for name in names):
            raise InputError(f"`{self.text}` is not a field; their names start with a letter")
        self._direct = attrgetter(".".join(names)) if len(names) == len(self._steps) else None

    def read(self, message: Any) -> Any:
        """Return what the path leads to."""
        if self._direct is not None:
            try:
                return self._direct(message)
            except AttributeError:
                pass  # the walk says which field is wrong
        return self._walk(message)[-1]

    def element(self, message: Any, element: int, joint: str | None) -> Any:
        """Return a vector's element if the path leads to an array or to x, y, z; else its value."""
        trail = self._walk(message)
        value = trail[-1]
        if not isinstance(value, _ARRAYS):
            if "x" not in fields_of(value):
                return value
            trail[-1] = [getattr(value, axis) for axis in _AXES if hasattr(value, axis)]
        elif joint is not None:
            if isinstance(self._steps[-1][0], slice):
                trail.pop()  # names count from the start of the whole array
            return _take(trail, _Joint(joint), f"`{self.text}`")
        return _take(trail, element, f"`{self.text}`")

    def _walk(self, message: Any) -> list[Any]:
        trail = [message]
        for step, owner in self._steps:
            if not isinstance(step, str):
                trail.append(_take(trail, step, owner))
            elif hasattr(trail[-1], step):
                trail.append(getattr(trail[-1], step))
            else:
                raise InputError(f"{owner} has no field `{step}`; {self._offer(trail)}")
        return trail

    def _offer(self, trail: list[Any]) -> str:
        if isinstance(trail[-1], _ARRAYS):
            return "it is an array, so give an index such as [0]"
        fields = fields_of(trail[-1])
        nearest = difflib.get_close_matches(self.text, list(_leaves(trail[0])), n=1)
        offer = f"its fields are {', '.join(fields)}" if fields else "it has no fields"
        return f"{offer}; did you mean `{nearest[0]}`?" if nearest else offer


def _index(node: ast.Subscript) -> _Step:
    match node.slice:
        case ast.Name(id=name) | ast.Constant(value=str(name)):
            return _Joint(name)
        case ast.Slice(lower=lower, upper=upper, step=step):
            ends = [end and _whole(end, node) for end in (lower, upper, step)]
            if ends[2] == 0:
                raise InputError(f"the slice of `{spell(node)}` has a step of 0")
            return slice(*ends)
    return _whole(node.slice, node)


def _whole(index: ast.expr, node: ast.Subscript) -> int:
    match index:
        case ast.Constant(value=int(number)):
            return number
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(number))):
            return -number
    raise InputError(
        f"the index of `{spell(node)}` is not a whole number, a slice or a joint's name; "
        "put a name with other signs than `_` in quotes"
    )


def _take(trail: list[Any], index: int | slice | _Joint, owner: str) -> Any:
    values = trail[-1]
    if not isinstance(values, _ARRAYS):
        fields = fields_of(values)
        mend = f"its fields are {', '.join(fields)}" if fields else "remove the index"
        raise InputError(f"{owner} is not an array; {mend}")
    if isinstance(index, _Joint):
        names = _names_beside(trail, owner)
        if index.name not in names:
            raise Absent(f"there is no `{index.name}` among the names: {', '.join(names[:40])}")
        index = names.index(index.name)
    try:
        return values[index]
    except IndexError:
        raise Absent(f"{owner} has {len(values)} elements, so none at {index}") from None


def _names_beside(trail: list[Any], owner: str) -> list[str]:
    for holder in reversed(trail):
        for field in _NAME_ARRAYS:
            names = getattr(holder, field, None)
            if isinstance(names, list):
                return names
    raise InputError(
        f"{owner} is indexed by name, but the message has no array {' or '.join(_NAME_ARRAYS)}; "
        "give a number"
    )


def _number(value: Any, text: str) -> float:
    if isinstance(value, _NUMBERS):
        return float(value)
    if isinstance(value, bytes) and len(value) == 1:  # rclpy's `byte`
        return float(value[0])
    if isinstance(value, _ARRAYS):
        raise InputError(f"`{text}` is an array; take one element, such as `{text}[0]`")
    if isinstance(value, str):
        raise InputError(f'`{text}` is text; compare it, as in `{text} == "auto"`')
    raise InputError(f"`{text}` is not a number; its fields are {', '.join(fields_of(value))}")


def _yaw(value: Any, text: str) -> float:
    """ψ = atan2(2(wz + xy), w² + x² − y² − z²), whatever the quaternion's length."""
    if not all(hasattr(value, axis) for axis in _AXES):
        fields = ", ".join(fields_of(value)) or "none"
        raise InputError(f"`yaw` needs a quaternion, and the fields of `{text}` are {fields}")
    x, y, z, w = (float(getattr(value, axis)) for axis in _AXES)
    sine, cosine = 2 * (w * z + x * y), w * w + x * x - y * y - z * z
    return math.atan2(sine, cosine) if sine or cosine else math.nan


def _equals(word: str) -> Callable[[Any, str], float]:
    def compare(value: Any, text: str) -> float:
        if not isinstance(value, str):
            raise InputError(f"`{text}` is not text; compare it with a number")
        return float(value == word)

    return compare


class _Operands(ast.NodeTransformer):
    """Replaces each field of an expression with a variable, and keeps the way to read it."""

    def __init__(self) -> None:
        self.found: list[tuple[FieldPath, Callable[[Any, str], float]]] = []

    def _variable(self, node: ast.expr, convert: Callable[[Any, str], float]) -> ast.Name:
        self.found.append((FieldPath(node), convert))
        return ast.Name(f"field{len(self.found) - 1}")

    def visit(self, node: ast.AST) -> Any:
        match node:
            case ast.Name(id="pi"):
                return node
            case ast.Name() | ast.Attribute() | ast.Subscript():
                return self._variable(node, _number)
            case ast.Call(func=ast.Name(id="yaw"), args=[argument], keywords=[]):
                return self._variable(argument, _yaw)
            case ast.Call(func=ast.Name(id=name), args=arguments) if name in FUNCTIONS:
                node.args = [self.visit(argument) for argument in arguments]
                return node
            case ast.Call(func=function):
                known = suggest(spell(function), ["yaw", *FUNCTIONS])
                raise InputError(f"cannot call `{spell(node)}`; {known}")
            case ast.Compare(
                ops=[ast.Eq() | ast.NotEq()], comparators=[ast.Constant(value=str(word))]
            ):
                node.left = self._variable(node.left, _equals(word))
                node.comparators = [ast.Constant(1)]
                return node
        return self.generic_visit(node)


@lru_cache(maxsize=64)  # the elements of a vector share one expression
def _compiled(text: str) -> tuple[_Operands, Tape | None]:
    operands = _Operands()
    tree = operands.visit(parse(text))
    count = len(operands.found)
    if count == 0:
        raise InputError(f"`{text}` names no field of the message")
    if isinstance(tree, ast.Name):
        return operands, None
    compiler = Compiler(count)
    form = compiler.lower(tree, {f"field{k}": variable(k) for k in range(count)})
    tape = compiler.pack([form]).tape
    evaluate(tape, np.zeros(count))  # so that no message waits for the kernel to be compiled
    return operands, tape


def field_reader(text: str, element: int | None = None, joint: str | None = None) -> Reader:
    """Compile an expression of a message's fields, for one element if it is a vector's.

    The reader raises `Absent` for a message that lacks the value, and `InputError` where no
    message of that type can have it.
    """
    operands, tape = _compiled(text)

    def reader_of(path: FieldPath, convert: Callable[[Any, str], float]) -> Reader:
        if element is None or convert is _yaw:
            return lambda message: convert(path.read(message), path.text)
        return lambda message: convert(path.element(message, element, joint), path.text)

    readers = [reader_of(*operand) for operand in operands.found]
    if tape is None:
        return readers[0]
    return lambda message: float(evaluate(tape, np.array([read(message) for read in readers]))[0])
