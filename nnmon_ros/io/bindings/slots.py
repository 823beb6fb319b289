"""Finds where in a message a signal is to be written, as rclpy or `rosbags` builds it."""

import array
import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from nnmon_ros.config.schema import Input
from nnmon_ros.errors import InputError
from nnmon_ros.io.bindings.paths import fields_of


def value_in(owner: Any, field: str, index: int | None) -> Any:
    """Return what a slot holds."""
    value = getattr(owner, field)
    return value if index is None else value[index]


class Slots:
    """The places in one message. `grow(owner, field, length)` lengthens a sequence."""

    def __init__(self, message: Any, grow: Callable[[Any, str, int], None]) -> None:
        self._message, self._grow = message, grow

    def _joint(self, owner: Any, name: str) -> int:
        fields = ("name", "names", "joint_names")
        lists = (getattr(holder, f, None) for holder in (owner, self._message) for f in fields)
        names = next((names for names in lists if isinstance(names, list)), [])
        if name not in names:
            names.append(name)
        return names.index(name)

    def find(self, node: ast.expr, source: Input | None) -> tuple[Any, str, int | None]:
        """Return the message, field and index that a path leads to, and make room there."""
        if isinstance(node, ast.Name):
            owner, field = self._message, node.id
            if not hasattr(owner, field) and type(owner).__name__.endswith("Stamped"):
                owner = getattr(owner, fields_of(owner)[-1])
        elif isinstance(node, ast.Attribute):
            owner, field = value_in(*self.find(node.value, None)), node.attr
        elif isinstance(node, ast.Subscript):
            owner, field, _ = self.find(node.value, None)
        else:
            raise InputError("a function's result has no field")
        index, value = None, getattr(owner, field)
        element = source.element if source else None
        step = node.slice if isinstance(node, ast.Subscript) else None
        if isinstance(step, ast.Name | ast.Constant):
            key = step.id if isinstance(step, ast.Name) else step.value
            index = key if isinstance(key, int) else self._joint(owner, str(key))
        elif source and element is not None and hasattr(value, "x"):
            owner, field = value, "xyzw"[element]
        elif source and element is not None and isinstance(value, np.ndarray | array.array):
            ends = (step.lower, step.step) if isinstance(step, ast.Slice) else (None, None)
            start, stride = (end and ast.literal_eval(end) for end in ends)
            index = (start or 0) + (stride or 1) * element
            index = self._joint(owner, source.joint) if source.joint else index
        if index is not None:
            self._grow(owner, field, index + 1)
        return owner, field, index
