"""Reads ROS parameter files, and writes them back with their comments and layout."""

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from nnmon_ros.config.file import ros_yaml
from nnmon_ros.config.file.ros_yaml import Edit, Problem, column, line_end
from nnmon_ros.config.file.yaml_tree import MAX_DEPTH, Node, parse, spell
from nnmon_ros.encoding import sniff_encoding
from nnmon_ros.errors import InputError

MAX_BYTES = 1_000_000
NODE = "nnmon"
_SECTION = "ros__parameters"
_Path = list[tuple[Node, int]]


class _Section(NamedTuple):
    node: str  # a node's full name, or a pattern
    path: _Path
    body: Node


class _Leaf(NamedTuple):
    path: _Path
    key: Node
    value: Node


def parse_value(text: str) -> Any:
    """Read the VALUE of `--set KEY=VALUE` as a parameter file would; else it is text."""
    try:
        documents = parse(text)
        value = documents[0].value() if documents else None
    except InputError:
        return text
    return text if isinstance(value, dict) else value


def _leaves(mapping: Node, outer: _Path, prefix: str = "") -> Iterator[tuple[str, _Leaf]]:
    for number, (key, value) in enumerate(mapping.entries()):
        if key.kind != "scalar":
            raise InputError(f"line {key.line}: a key must be a name")
        path = [*outer, (mapping, number)]
        if value.kind == "map":
            yield from _leaves(value, path, f"{prefix}{key.text}.")
        else:
            yield f"{prefix}{key.text}", _Leaf(path, key, value)


def _sections(mapping: Node, outer: _Path, name: str) -> Iterator[_Section]:
    """Yield the sections; what stands outside any is yielded with the name ``."""
    for number, (key, value) in enumerate(mapping.own_entries()):
        path = [*outer, (mapping, number)]
        if value.kind == "map" and key.text == _SECTION:
            yield _Section(name or "/", path, value)
            continue
        below = f"{name}/{key.text.strip('/')}"
        inner = list(_sections(value, path, below)) if value.kind == "map" else []
        yield from inner if any(section.node for section in inner) else [_Section("", path, key)]


def is_for_node(pattern: str, node: str) -> bool:
    """Say whether a section is for a node: `*` is one name, and `**` any number of them."""
    tails = {node}
    for part in pattern.split("/")[1:]:
        if part == "**":
            tails = {
                tail[k:] for tail in tails for k in range(len(tail) + 1) if tail[k : k + 1] in "/"
            }
        else:
            splits = (tail[1:].partition("/") for tail in tails if tail)
            tails = {slash + rest for first, slash, rest in splits if part in ("*", first)}
    return "" in tails


def _values(sections: Iterable[_Section]) -> dict[str, _Leaf]:
    by_node: dict[str, dict[str, _Leaf]] = {}
    for section in sections:
        leaves = by_node.setdefault(section.node, {})
        for name, leaf in _leaves(section.body, section.path):
            if name in leaves:
                lines = f"lines {leaves[name].key.line} and {leaf.key.line}"
                raise InputError(f"{name}: is given twice, on {lines}; keep one")
            leaves[name] = leaf
    return {name: leaf for leaves in by_node.values() for name, leaf in leaves.items()}


def _own(sections: list[_Section]) -> list[_Section]:
    """Choose the sections of the node `nnmon`, or else of the one node that has a `period`."""
    own = [section for section in sections if is_for_node(section.node, f"/{NODE}")]
    if "period" in _values(own) or (own and len(own) == len(sections)):
        return own
    nodes = list(dict.fromkeys(section.node for section in sections if section not in own))
    named = [node for node in nodes if node.endswith((f"/{NODE}", "*"))]
    timed = [node for node in nodes if "period" in _values(s for s in sections if s.node == node)]
    for choice in (named, timed, [] if own else nodes):
        if len(choice) == 1:
            node = re.sub(r"\*+$", NODE, choice[0])
            return [section for section in sections if is_for_node(section.node, node)]
    if own and not named:
        return own
    listed = ", ".join(nodes[:10])
    raise InputError(f"has sections for {listed}; put the monitor's keys under `{NODE}:` or `/**:`")


def _decode(content: bytes) -> tuple[str, list[str]]:
    encoding, problems = sniff_encoding(content), []
    text = content.decode(encoding, errors="replace")
    if re.search("[\0-\x08\x0e-\x1f]", text):
        raise InputError("is not text; give a YAML parameter file")
    if encoding not in ("utf-8-sig", "utf-16"):
        problems.append(f"ROS cannot read text in {encoding}; save the file as UTF-8")
    text = re.sub("\r\n?", "\n", text) + ("" if text.endswith(("\n", "\r")) else "\n")
    for pattern, plain, cause in (
        ("[\u00a0\u202f]", " ", "a no-break space; type a plain one"),
        (r"(?m)^---(?=\s*\Z)", "", "a `---` at the end, which ROS refuses; remove it"),
        (r"(?m)^%YAML 1\.2 *$", "", "a YAML version that ROS does not know; remove it"),
    ):
        if found := re.search(pattern, text):
            number = text.count("\n", 0, found.start()) + 1
            problems.append(f"line {number}: has {cause}")
            text = re.sub(pattern, plain, text)
    return unicodedata.normalize("NFC", text), problems


class ParameterFile:
    """The monitor's parameters in a YAML file, which may hold other nodes' too.

    With the full name of a `node`, only what ROS would give to that node counts.
    """

    def __init__(self, path: str | os.PathLike[str], node: str | None = None) -> None:
        self._node = node
        try:
            with Path(path).open("rb") as file:
                content = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise InputError(f"cannot read the file: {error.strerror}") from None
        if len(content) > MAX_BYTES:
            raise InputError(f"is larger than the limit of {MAX_BYTES} bytes")
        text, self._text_problems = _decode(content)
        self._read(text)

    def _read(self, text: str) -> None:
        self._text = text
        documents = (document for document in parse(text) if document.kind == "map")
        self._all = [section for top in documents for section in _sections(top, [], "")]
        sections = [section for section in self._all if section.node]
        if not sections:
            raise InputError(
                f"has no `{_SECTION}` section with keys in it; put them under `/**:` and "
                f"`{_SECTION}:` (with two underscores)"
            )
        if self._node is None:
            self._sections = _own(sections)
        else:
            self._sections = [one for one in sections if is_for_node(one.node, self._node)]
        self._leaves = _values(self._sections)
        for node, path, key in self._all:
            beside = any(path[-1][0] is own.path[-1][0] for own in self._sections)
            if beside and not node:
                raise InputError(f"line {key.line}: indent `{key.text}` under `{_SECTION}`")

    def parameters(self) -> dict[str, Any]:
        """Return the values by dotted name."""
        return {name: leaf.value.value() for name, leaf in self._leaves.items()}

    def empty_groups(self) -> list[str]:
        """Return the dotted names that are given as `{}`."""

        def empty(mapping: Node, prefix: str) -> Iterator[str]:
            for key, value in mapping.entries():
                if value.kind == "map":
                    name = f"{prefix}{key.text}"
                    yield from empty(value, f"{name}.") if value.items else [name]

        return [name for section in self._sections for name in empty(section.body, "")]

    def _problems(self) -> list[Problem]:
        found = [
            problem
            for node, path, body in self._all
            if node and not body.alias
            for problem in ros_yaml.problems(self._text, path, body, "")
        ]
        for node, path, body in self._all:
            key = path[-1][0].items[2 * path[-1][1]]
            if body.alias:
                edit = ros_yaml.replacement(key, body, spell(body.value()))
                found.append(Problem(f"line {key.line}: ROS knows no aliases", edit))
            elif not node:  # it may hold an anchor, so it goes last
                used = any(section.path[0][0].has_alias() for section in self._all)
                message = f"line {key.line}: ROS refuses `{key.text}` outside `{_SECTION}`"
                found.append(Problem(message, None if used else ros_yaml.removal(self._text, path)))
        for node, path, _ in self._sections:
            if self._node is None and not node.endswith((f"/{NODE}", "*")):
                key = path[0][0].items[2 * path[0][1]]
                alone = len(self._all) == 1 and len(path) == 2
                message = (
                    f"line {key.line}: the node `{NODE}` ignores the section `{node}`; use `/**`"
                )
                found.append(Problem(message, Edit(key.start, key.end, "/**") if alone else None))
        return found

    def ros_problems(self) -> list[str]:
        """Say what is accepted here, but would be refused or misread by a node."""
        return self._text_problems + [problem.message for problem in self._problems()]

    def _apply(self, edits: Iterable[Edit]) -> None:
        text, limit = self._text, len(self._text)
        for start, end, new in sorted(edits, reverse=True):
            if end <= limit:
                text, limit = text[:start] + new + text[end:], start
        self._read(text)

    def _repair(self) -> None:
        given = set(self._leaves)
        for _ in range(MAX_DEPTH):  # an edit can uncover more, one level down
            edits = [problem.edit for problem in self._problems() if problem.edit]
            if not edits:
                break
            self._apply(edits)
        # A group whose entries were all `{}` is left without a value.
        while bare := [n for n, v in self.parameters().items() if v is None and n not in given]:
            self._apply([ros_yaml.removal(self._text, self._leaves[bare[0]].path)])

    def set(self, name: str, value: Any, row: int = 0) -> None:
        """Change a value where it stands, or add it to its group; None removes it.

        A list is written with `row` items per line.
        """
        self._repair()
        if value is None or value == []:
            while name in self._leaves:
                self._apply([ros_yaml.removal(self._text, self._leaves[name].path)])
        elif name in self._leaves:
            _, key, old = self._leaves[name]
            spelled = spell(value, column(self._text, key.start), row)
            self._apply([ros_yaml.replacement(key, old, spelled)])
        else:
            self._apply([self._addition(name.split("."), value, row)])

    def _addition(self, parts: list[str], value: Any, row: int) -> Edit:
        mapping = self._sections[-1].body
        while len(parts) > 1:
            groups = {key.text: item for key, item in mapping.entries() if item.kind == "map"}
            if parts[0] not in groups:
                break
            mapping, parts = groups[parts[0]], parts[1:]
        end = mapping.items[-1].end
        if mapping.flow:
            return Edit(end, end, f", {'.'.join(parts)}: {spell(value)}")
        indent, end = column(self._text, mapping.items[0].start), line_end(self._text, end)
        keys = "".join(f"\n{' ' * (indent + 2 * k)}{part}:" for k, part in enumerate(parts))
        return Edit(end, end, f"{keys} {spell(value, indent + 2 * len(parts) - 2, row)}")

    def text(self) -> str:
        """Return the file as it would be saved, in a form that ROS reads."""
        self._repair()
        return self._text
