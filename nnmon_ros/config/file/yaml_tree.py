"""YAML as a tree that knows where each part stands in the text, so that edits keep the rest."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from nnmon_ros.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = 50_000  # with every alias expanded
MERGE = "<<"
ROS_FLAGS = re.compile("[yYnN]|yes|Yes|YES|no|No|NO|on|On|ON|off|Off|OFF")
_FLAGS = re.compile("true|True|TRUE|false|False|FALSE")
_WHOLE = re.compile(r"[+-]?[0-9][0-9_]{0,30}")
_REAL = re.compile(r"[+-]?([0-9][0-9_]*(\.[0-9_]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_SPECIAL = re.compile(r"[+-]?\.?(inf|nan)", re.IGNORECASE)


@dataclass
class Node:
    """A scalar, a list or a mapping. A mapping's `items` are keys and values in turn."""

    kind: str  # scalar, list or map
    line: int
    start: int
    end: int
    text: str = ""
    quoted: bool = False
    flow: bool = False
    alias: bool = False
    size: int = 1
    depth: int = 1
    items: list["Node"] = field(default_factory=list)

    def own_entries(self) -> list[tuple["Node", "Node"]]:
        """Return a mapping's keys and values as they are written."""
        return list(zip(self.items[::2], self.items[1::2], strict=True))

    def entries(self) -> list[tuple["Node", "Node"]]:
        """Return a mapping's keys and values, with those that `<<` merges in."""
        own = self.own_entries()
        entries, taken = [], {key.text for key, _ in own}
        for key, value in own:
            if key.text != MERGE:
                entries.append((key, value))
                continue
            for source in value.items if value.kind == "list" else [value]:
                if source.kind != "map":
                    raise InputError(f"line {key.line}: `<<` takes the alias of a mapping")
                entries += [entry for entry in source.entries() if entry[0].text not in taken]
                taken |= {merged.text for merged, _ in entries}
        return entries

    def has_alias(self) -> bool:
        """Say whether there is an alias here or further in."""
        return self.alias or any(item.has_alias() for item in self.items)

    def value(self) -> Any:
        """Return the plain Python value."""
        if self.kind == "list":
            return [item.value() for item in self.items]
        if self.kind == "map":
            return {key.text: value.value() for key, value in self.entries()}
        return self.text if self.quoted else _scalar(self.text)


def _scalar(text: str) -> Any:
    if text in ("", "~", "null", "Null", "NULL"):
        return None
    if _FLAGS.fullmatch(text):
        return text.lower() == "true"
    if _WHOLE.fullmatch(text):
        return int(text.replace("_", ""))
    if re.fullmatch("0x[0-9a-fA-F]{1,15}", text):
        return int(text, 16)
    if _REAL.fullmatch(text):
        return float(text.replace("_", ""))
    return float(text.replace(".", "")) if _SPECIAL.fullmatch(text) else text


def _events(text: str) -> Iterator[Any]:
    try:
        yield from YAML(typ="safe", pure=True).parse(text)
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        number = mark.line if mark else text.count("\n", 0, getattr(error, "position", 0))
        line = text.split("\n")[number]
        cause = " ".join(str(getattr(error, "problem", None) or error).split())
        if "\t" in line:
            cause = "it has a tab; use spaces"
        elif line.startswith("```"):
            cause = "it is a code fence; remove it"
        raise InputError(f"line {number + 1}: not valid YAML: {cause}") from None
    except AssertionError:  # how the library refuses a version
        raise InputError("not valid YAML: remove the `%YAML` line") from None


def _node(event: Any, text: str, anchors: dict[str, Node]) -> Node:
    line, start, end = event.start_mark.line + 1, event.start_mark.index, event.end_mark.index
    if isinstance(event, events.AliasEvent):
        if event.anchor not in anchors:
            raise InputError(f"line {line}: `*{event.anchor}` names no anchor that ends above it")
        return replace(anchors[event.anchor], line=line, start=start, end=end, alias=True)
    if isinstance(event, events.ScalarEvent):
        quoted = bool(event.style) or str(event.tag).endswith(":str")
        end = start + len(text[start:end].rstrip())
        return Node("scalar", line, start, end, event.value, quoted)
    kind = "map" if isinstance(event, events.MappingStartEvent) else "list"
    return Node(kind, line, start, end, flow=bool(event.flow_style))


def parse(text: str) -> list[Node]:
    """Return the documents of a text."""
    stack, count = [Node("list", 0, 0, 0)], 0
    anchors: dict[str, Node] = {}
    names: list[str | None] = []
    for event in _events(text):
        if isinstance(event, events.CollectionEndEvent):
            node, anchor = stack.pop(), names.pop()
            node.end = event.end_mark.index if node.flow else node.items[-1].end
        elif isinstance(event, events.NodeEvent):
            node, anchor = _node(event, text, anchors), event.anchor
            count += node.size
            if count > MAX_VALUES:
                raise InputError(f"line {node.line}: is past the limit of {MAX_VALUES} values")
            if len(stack) + node.depth > MAX_DEPTH:
                raise InputError(f"line {node.line}: is nested more than {MAX_DEPTH} levels deep")
            if isinstance(event, events.CollectionStartEvent):
                stack.append(node)
                names.append(anchor)
                continue
        else:
            continue
        if anchor and not node.alias:
            anchors[anchor] = node
        parent = stack[-1]
        if node.start == node.end and parent.kind == "map" and len(parent.items) % 2:
            key_end = parent.items[-1].end  # a missing value is marked at the next key
            node.start = node.end = key_end + text[key_end : node.start].find(":") + 1
        parent.items.append(node)
        parent.size += node.size
        parent.depth = max(parent.depth, node.depth + 1)
    return stack[0].items


def _spell_scalar(value: Any, bare: bool) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        if not math.isfinite(value):
            return repr(value).replace("inf", ".inf").replace("nan", ".nan")
        text = repr(float(value))
        return text if "." in text else text.replace("e", ".0e")  # launch files need the point
    if isinstance(value, str):
        plain = value.isascii() and value.isidentifier() and not ROS_FLAGS.fullmatch(value)
        if not (bare and plain and _scalar(value) == value and value.lower() != "infinity"):
            return json.dumps(value, ensure_ascii=False)
    return str(value)


def spell(value: Any, indent: int = 0, row: int = 0) -> str:
    """Write a value so that ROS reads it: a list gets one type, and `row` items per line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {spell(item)}" for key, item in value.items()) + "}"
    if not isinstance(value, list | tuple):
        return _spell_scalar(value, bare=True)
    if any(isinstance(item, list | tuple | dict) for item in value):
        return "[" + ", ".join(map(spell, value)) + "]"
    if any(isinstance(item, str) for item in value):
        value = [item if isinstance(item, str) else spell(item) for item in value]
    elif any(isinstance(item, float) for item in value):
        value = [float(item) if isinstance(item, int) else item for item in value]
    bare = all(_spell_scalar(item, bare=True) == item for item in value)
    cells = [_spell_scalar(item, bare) for item in value]
    if not 0 < row < len(cells):
        return f"[{', '.join(cells)}]"
    margin = "\n" + " " * indent
    rows = (", ".join(cells[k : k + row]) for k in range(0, len(cells), row))
    return f"[{margin}  " + f",{margin}  ".join(rows) + f"{margin}  ]"
