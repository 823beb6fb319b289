"""Finds a value in a ROS message, as rclpy or `rosbags` builds it."""

import array
import ast
import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from nnmon_ros.errors import InputError
from nnmon_ros.model.expressions.syntax import spell

ARRAYS = (list, tuple, array.array, np.ndarray)
AXES = ("x", "y", "z", "w")
NAME_ARRAYS = ("name", "names", "joint_names", "interface_names", "interface_groups")
_OWN_NAMES = ("child_frame_id", "name", "joint_name", "key")  # of a record in an array
_COPIED = 512  # numbers of an array that are quicker to convert at once

Memo = dict[object, Any]  # what has been found in one message, which a vector's elements share


class Absent(LookupError):
    """This message lacks the joint or the element. The next one may have it."""


def fields_of(message: Any) -> list[str]:
    """Return the names of a message's fields; none for a number, a text or an array."""
    if hasattr(message, "get_fields_and_field_types"):
        return list(message.get_fields_and_field_types())
    return [name for name in getattr(message, "__dataclass_fields__", ()) if name[0].islower()]


def listed(names: list[str]) -> str:
    """Quote names from a message, which may be many and long."""
    return ", ".join(name[:80] for name in names[:40]) or "none"


def _leaves(message: Any) -> Iterator[str]:
    for name in fields_of(message):
        yield from [f"{name}.{leaf}" for leaf in _leaves(getattr(message, name))] or [name]


def axes_of(value: Any) -> list[Any] | None:
    """Return the x, y, z and perhaps w of a point, a vector or a quaternion."""
    if hasattr(value, "x") and hasattr(value, "y"):
        return [getattr(value, axis) for axis in AXES if hasattr(value, axis)]
    return None


@dataclass(frozen=True)
class _Name:
    name: str
    parent: str | None = None  # of a frame


_Place = int | _Name
_Step = str | slice | _Place | list[_Place]


def is_path(node: ast.AST) -> bool:
    """Tell `pose.position[0]` from `rotate(q, v)[0]`."""
    while isinstance(node, ast.Subscript):
        node = node.value
    return isinstance(node, ast.Name | ast.Attribute)


class FieldPath:
    """A way into a message, such as `twist.linear.x`, `position[knee]` or `motors[0:12].q`.

    A field of an array of records is that field of each.
    """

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
        self.is_indexed = self._direct is None
        self.by_position = any(isinstance(step, int) for step, _ in self._steps)
        self.last_name = last if isinstance(last := self._steps[-1][0], str) else ""

    def read(self, message: Any) -> Any:
        """Return what the path leads to."""
        if self._direct is not None:
            try:
                return self._direct(message)
            except AttributeError:
                pass  # the walk finds it, or says which field is wrong
        return self._each([message], 0)

    def _each(self, trail: list[Any], start: int) -> Any:
        stop = self._walk(trail, start, exact=True)
        if stop == len(self._steps):
            return trail[-1]
        return [self._each([*trail, record], stop) for record in trail[-1]]

    def numbers(self, message: Any, memo: Memo) -> tuple[Sequence[float], list[str]]:
        """Return the array of numbers that it leads to, else none, and the names of its places."""
        trail = self.trail(message, memo, None, None)
        if not isinstance(values := trail[-1], array.array | np.ndarray):
            return (), []
        names = _names_beside(trail) if self.last_name else None
        return values.tolist() if len(values) <= _COPIED else (), names or []

    def trail(self, message: Any, memo: Memo, element: int | None, joint: str | None) -> list[Any]:
        """Return all that lies on the way to a vector's element, and last the element itself.

        A path that leads to one value gives it for every element.
        """
        if self not in memo:
            trail = [message]
            memo[self] = trail, self._walk(trail, 0)
        trail, stop = list(memo[self][0]), memo[self][1]
        if element is None:
            return trail
        place: _Place = element
        if not isinstance(trail[-1], ARRAYS):
            if (axes := axes_of(trail[-1])) is None:
                return trail
            trail.append(axes)
        elif joint is not None and not isinstance(self._steps[stop - 1][0], list):
            if isinstance(self._steps[stop - 1][0], slice):
                trail.pop()  # names count from the start of the whole array
            place = _Name(joint)
        trail.append(_take(trail, place, f"`{self.text}`"))
        self._walk(trail, stop)
        return trail

    def _walk(self, trail: list[Any], start: int, exact: bool = False) -> int:
        """Extend a trail, up to the end or to a field of many records. Return that step's place.

        With `exact`, a slice must lie inside its array.
        """
        for place in range(start, len(self._steps)):
            (step, owner), value = self._steps[place], trail[-1]
            if not isinstance(step, str):
                trail.append(_take(trail, step, owner))
                if exact and isinstance(step, slice):
                    _check_inside(step, len(axes_of(value) or value), owner)
            elif isinstance(value, list) and (not value or fields_of(value[0])):
                return place
            elif hasattr(value, step) and not isinstance(value, (*ARRAYS, str)):
                trail.append(getattr(value, step))
            elif place == 0 and (found := _across_stamp(value, step)) is not None:
                trail.append(found)
            else:
                raise InputError(f"{owner} has no field `{step}`; {self._offer(trail)}")
        return len(self._steps)

    def _offer(self, trail: list[Any]) -> str:
        if isinstance(trail[-1], ARRAYS):
            return "it is an array, so give an index such as [0]"
        fields = fields_of(trail[-1])
        nearest = difflib.get_close_matches(self.text, list(_leaves(trail[0])), n=1)
        offer = f"its fields are {', '.join(fields)}" if fields else "it has no fields"
        return f"{offer}; did you mean `{nearest[0]}`?" if nearest else offer


def _across_stamp(message: Any, field: str) -> Any:
    """Find a Twist's `linear` in a TwistStamped, and a TwistStamped's `twist` in a Twist."""
    kind, fields = type(message).__name__.rpartition("__")[2], fields_of(message)
    if kind.endswith("Stamped") and fields:
        return getattr(getattr(message, fields[-1]), field, None)
    words = [word.lower() for word in re.findall("[A-Z][a-z]+", kind)]
    return message if field in words and "header" not in fields and fields != ["data"] else None


def _check_inside(part: slice, length: int, owner: str) -> None:
    for end in (part.start, part.stop):
        if end is not None and abs(end) > length:
            raise Absent(f"{owner} has {length} elements, so no slice reaches {end}")


def _index(node: ast.Subscript) -> _Step:
    match node.slice:
        case ast.Slice(lower=lower, upper=upper, step=step):
            ends = [end and _place(end, node) for end in (lower, upper, step)]
            if ends[2] == 0:
                raise InputError(f"the slice of `{spell(node)}` has a step of 0")
            if any(isinstance(end, _Name) for end in ends):
                raise InputError(f"the slice of `{spell(node)}` takes whole numbers")
            return slice(*ends)
        case ast.List(elts=parts):
            return [_place(part, node) for part in parts]
    return _place(node.slice, node)


def _place(index: ast.expr, node: ast.Subscript) -> _Place:
    match index:
        case ast.Name(id=name) | ast.Constant(value=str(name)):
            return _Name(name)
        case ast.Constant(value=int(number)):
            return number
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(number))):
            return -number
        case ast.Tuple(elts=[first, second]):
            parent, child = _place(first, node), _place(second, node)
            if isinstance(parent, _Name) and isinstance(child, _Name):
                return _Name(child.name, parent.name)
    raise InputError(
        f"the index of `{spell(node)}` is not a whole number, a slice, a list or a name; "
        "put a name with other signs than `_` in quotes"
    )


def _take(trail: list[Any], index: slice | _Place | list[_Place], owner: str) -> Any:
    values = trail[-1]
    if isinstance(index, list):
        return [_take(trail, place, owner) for place in index]
    if not isinstance(values, ARRAYS):
        fields = fields_of(values)
        if isinstance(index, _Name) or (values := axes_of(values)) is None:
            mend = f"its fields are {', '.join(fields)}" if fields else "remove the index"
            raise InputError(f"{owner} is not an array; {mend}")
    if isinstance(index, _Name):
        index = _find(trail, index, owner)
    try:
        return values[index]
    except IndexError:
        raise Absent(f"{owner} has {len(values)} elements, so none at {index}") from None


def _names_beside(trail: list[Any]) -> list[str] | None:
    for holder in reversed(trail[:-1]):
        for field in NAME_ARRAYS:
            if isinstance(names := getattr(holder, field, None), list):
                return names
    return None


def _find(trail: list[Any], wanted: _Name, owner: str) -> int:
    """Look for a name in the records themselves, or else in an array beside them."""
    records = trail[-1]
    first = records[0] if len(records) else None
    own = next((f for f in _OWN_NAMES if isinstance(getattr(first, f, None), str)), None)
    if own == "child_frame_id":
        return _find_transform(records, wanted)
    if wanted.parent is not None and first is not None:
        raise InputError(f"{owner} is indexed by two frames, but has no transforms")
    names = _names_beside(trail)
    if own or (names is None and first is None):
        names = [getattr(record, own or "") for record in records]
    if names is None:
        raise InputError(
            f"{owner} is indexed by name, but the message has no array "
            f"{' or '.join(NAME_ARRAYS[:3])}; give a number"
        )
    if wanted.name not in names:
        raise Absent(f"there is no `{wanted.name}` among the names: {listed(names)}")
    return int(names.index(wanted.name))


def _find_transform(transforms: list[Any], wanted: _Name) -> int:
    """Take the last that fits. As in tf2, a frame's leading `/` means nothing."""
    frames = [(t.header.frame_id.lstrip("/"), t.child_frame_id.lstrip("/")) for t in transforms]
    for place in reversed(range(len(frames))):
        parent, child = frames[place]
        if child == wanted.name.lstrip("/") and parent == (wanted.parent or parent).lstrip("/"):
            return place
    name = f"{wanted.parent}, {wanted.name}" if wanted.parent else wanted.name
    known = listed([f"[{parent}, {child}]" for parent, child in frames])
    raise Absent(f"there is no transform [{name}]; the last message has {known}")
