"""Where ROS's own YAML parser is stricter than ours, and the edits that satisfy it."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from nnmon_ros.config import kinds
from nnmon_ros.config.file.yaml_tree import MERGE, ROS_FLAGS, Node, spell
from nnmon_ros.config.settings import key_of
from nnmon_ros.errors import InputError


class Edit(NamedTuple):
    """New text for a span of a file."""

    start: int
    end: int
    text: str


class Problem(NamedTuple):
    """Something that ROS would refuse, or read differently."""

    message: str
    edit: Edit | None


def column(text: str, index: int) -> int:
    """Return how far a character stands from the start of its line."""
    return index - text.rfind("\n", 0, index) - 1


def line_end(text: str, index: int) -> int:
    """Return where the line of a character ends."""
    return text.index("\n", index)


def replacement(key: Node, value: Node, spelled: str) -> Edit:
    """Return the edit that gives a key another value."""
    return Edit(key.end, max(value.end, key.end + 1), f": {spelled}")


def removal(text: str, path: list[tuple[Node, int]]) -> Edit:
    """Return the edit that drops an entry, and the groups that it leaves empty.

    `path` has the mappings from the outside in, each with the number of the entry to follow.
    """
    mapping, number = next((step for step in reversed(path) if len(step[0].items) > 2), path[0])
    entries = mapping.own_entries()
    key, value = entries[number]
    if not mapping.flow:
        return Edit(key.start - column(text, key.start), line_end(text, value.end) + 1, "")
    if number + 1 < len(entries):
        return Edit(key.start, entries[number + 1][0].start, "")
    return Edit(entries[number - 1][1].end if number else key.start, value.end, "")


def _row(name: str) -> Any:
    try:
        return key_of(name)
    except InputError:
        return None


def _misread(item: Node, flag: bool, flow: bool) -> str | None:
    value = item.value()
    if item.kind != "scalar" or item.quoted:
        return None
    if ROS_FLAGS.fullmatch(item.text) and not flag:
        return f"ROS reads a bare `{item.text}` as true or false; put it in quotes"
    if isinstance(value, str):
        return f"put `{value}` in quotes" if flow and re.search("[:?]", value) else None
    octal = isinstance(value, int) and re.fullmatch("[+-]?0[0-9]+", item.text)
    if octal or "_" in item.text:
        return f"ROS does not read `{item.text}` as {value}; write {value}"
    return None


def _value_problem(name: str, value: Node, flow: bool) -> str | None:
    items = value.items if value.kind == "list" else [value]
    if any(item.alias for item in items):
        return "ROS knows no aliases; write the value out"
    flag = (row := _row(name)) is not None and row.kind is kinds.FLAG
    for item in items:
        if cause := _misread(item, flag, flow or value.flow):
            return cause
    types = {type(item.value()) for item in items}
    if len(types) > 1:
        mend = "put every item in quotes" if str in types else "write 1 as 1.0"
        return f"ROS refuses a list of mixed types; {mend}"
    return None


def problems(
    text: str, outer: list[tuple[Node, int]], mapping: Node, prefix: str
) -> Iterator[Problem]:
    """Yield the problems of the parameters in a mapping, which `outer` leads to."""
    for number, (key, value) in enumerate(mapping.own_entries()):
        path, name = [*outer, (mapping, number)], f"{prefix}{key.text}"
        place = f"line {key.line}: {name}"
        if key.text == MERGE:
            own = {other.text for other, _ in mapping.own_entries()}
            merged = [
                f"{k.text}: {spell(v.value())}" for k, v in mapping.entries() if k.text not in own
            ]
            between = ", " if mapping.flow else "\n" + " " * column(text, key.start)
            edit = (
                Edit(key.start, value.end, between.join(merged)) if merged else removal(text, path)
            )
            yield Problem(f"{place}: ROS knows no aliases; write the keys out", edit)
        elif value.alias:
            edit = replacement(key, value, spell(value.value()))
            yield Problem(f"{place}: ROS knows no aliases; write the value out", edit)
        elif value.kind != "scalar" and not value.items:
            if (row := _row(name)) and row.default:
                yield Problem(f"{place}: ROS cannot pass on an empty list; give an entry", None)
            else:
                yield Problem(
                    f"{place}: is empty, which ROS cannot pass on; remove it", removal(text, path)
                )
        elif value.kind == "map" and prefix and "." in key.text:
            first, _, rest = key.text.partition(".")
            edit = Edit(key.start, value.end, f"{first}: {spell({rest: value.value()})}")
            yield Problem(f"{place}: ROS misplaces the keys after a dotted group; nest it", edit)
        elif value.kind == "map":
            yield from problems(text, path, value, f"{name}.")
        elif cause := _value_problem(name, value, mapping.flow):
            yield Problem(f"{place}: {cause}", replacement(key, value, spell(value.value())))
