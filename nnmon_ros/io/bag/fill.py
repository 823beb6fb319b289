"""Bindings in reverse: puts signals into the fields of a message from which they are read."""

import ast
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.typesys.store import Typestore

from nnmon_ros.config.schema import Input
from nnmon_ros.errors import InputError
from nnmon_ros.io.bindings.fields import Field
from nnmon_ros.io.bindings.reader import ARRIVAL
from nnmon_ros.io.bindings.slots import Slots, value_in
from nnmon_ros.model.expressions.syntax import parse
from nnmon_ros.monitor.inputs.sample import SECOND

_Setter = Callable[[float], None]
_MAX_LENGTH = 10_000


def _blank(store: Typestore, kind: Any, detail: Any, length: int = 0) -> Any:
    if kind == Nodetype.NAME:
        fields = store.fielddefs[detail][1]
        message: Any = store.types[detail](*(_blank(store, *field) for _, field in fields))
        if detail == "geometry_msgs/msg/Quaternion":
            message.w = 1.0
        return message
    if kind == Nodetype.BASE:
        return {"string": "", "bool": False, "float32": 0.0, "float64": 0.0}.get(detail[0], 0)
    item, count = detail[0], detail[1] if kind == Nodetype.ARRAY else length
    if item[0] == Nodetype.BASE and item[1][0] != "string":
        return np.zeros(count, {"char": "uint8", "byte": "int8"}.get(item[1][0], item[1][0]))
    return [_blank(store, *item) for _ in range(count)]


def _paths(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.Attribute | ast.Subscript | ast.Name):
        return [] if isinstance(node, ast.Name) and node.id == "pi" else [node]
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [path for child in children for path in _paths(child)]


def _set_time(time: Any, stamp: int) -> None:
    time.sec, time.nanosec = divmod(stamp, SECOND)


def _turn(quaternion: Any, yaw: float) -> None:
    """Of the quaternions within rounding of a yaw, take one that reads back as that very number."""
    holder, read = SimpleNamespace(q=quaternion), Field("yaw(q)")
    z, w = math.sin(yaw / 2), math.cos(yaw / 2)
    for first, second in itertools.product((0, 1, -1, 2, -2, 3, -3), repeat=2):
        quaternion.z, quaternion.w = z + first * math.ulp(z), w + second * math.ulp(w)
        if read(holder) == yaw:
            return


class Filler:
    """One topic's message, which is filled anew for each instant."""

    def __init__(self, store: Typestore, kind: str, sources: Sequence[Input]) -> None:
        self._store, self.kind = store, kind
        self._message = _blank(store, Nodetype.NAME, kind)
        self._slots = Slots(self._message, self._grow)
        self._carried = [source.name for source in sources if source.field is None]
        self._setters = {s.name: self._inverse(s, s.field) for s in sources if s.field}
        stamps = {s.stamp for s in sources if s.stamp and s.stamp != ARRIVAL}
        self._stampers = [self._stamper(text) for text in stamps]

    def _grow(self, owner: Any, field: str, length: int) -> None:
        values = getattr(owner, field)
        kind, detail = dict(self._store.fielddefs[owner.__msgtype__][1])[field]
        if kind == Nodetype.SEQUENCE and len(values) < length <= _MAX_LENGTH:
            longer = _blank(self._store, kind, detail, length)
            longer[: len(values)] = values
            setattr(owner, field, longer)

    def _plain(self, owner: Any, field: str, index: int | None) -> _Setter:
        old = value_in(owner, field, index)

        if hasattr(old, "w"):
            return lambda yaw: _turn(old, yaw)
        if index is not None:
            return lambda value: getattr(owner, field).__setitem__(index, value)
        if not isinstance(old, int | float):
            raise InputError(f"`{field}` is not a number")
        return lambda value: setattr(owner, field, type(old)(value))

    def _inverse(self, source: Input | None, text: str) -> _Setter:
        """Invert an expression that is linear in one field."""
        paths = _paths(parse(text))
        if len(paths) != 1:
            raise InputError(f"`{text}` has several fields")
        put = self._plain(*self._slots.find(paths[0], None if "yaw(" in text else source))
        read = Field(text, source.element, source.joint) if source else Field(text)
        put(0.0)
        offset = read(self._message)
        put(1.0)
        slope = read(self._message) - offset
        slope = 1.0 if abs(slope - 1) < 1e-15 else slope
        return lambda value: put((value - offset) / slope)

    def _stamper(self, text: str) -> Callable[[int], None]:
        target = value_in(*self._slots.find(_paths(parse(text))[0], None))
        time = getattr(target, "stamp", target)
        if hasattr(time, "nanosec"):
            return lambda stamp: _set_time(time, stamp)
        put = self._inverse(None, text)
        return lambda stamp: put(stamp / SECOND)

    def fill(self, stamp: int, values: Mapping[str, float]) -> Any:
        """Return the message for these values by signal."""
        message = self._message
        if hasattr(message, "header"):
            _set_time(message.header.stamp, stamp)
        for stamper in self._stampers:
            stamper(stamp)
        if self._carried:
            present = [name for name in self._carried if not math.isnan(values[name])]
            message.names = [name.rpartition(".")[2] for name in present]
            message.values = np.array([values[name] for name in present])
        for name, setter in self._setters.items():
            setter(values[name])
        return message
