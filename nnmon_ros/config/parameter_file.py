"""Reads ROS parameter files, and writes them back with their comments and order."""

import io
import os
from collections.abc import Iterator, Mapping, MutableMapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.error import YAMLError

from nnmon_ros.errors import InputError

MAX_BYTES = 1_000_000
_SECTION = "ros__parameters"


def _yaml() -> YAML:
    yaml = YAML()
    yaml.preserve_quotes = True
    yaml.width = 4096
    return yaml


def parse_value(text: str) -> Any:
    """Read the VALUE of `--set KEY=VALUE` as a parameter file would; else it is text."""
    try:
        value = _plain(_yaml().load(text))
    except (YAMLError, RecursionError):
        return text
    return text if isinstance(value, Mapping) else value


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    kind = next((kind for kind in (bool, str, float, int) if isinstance(value, kind)), None)
    return kind(value) if kind else value


def _leaves(
    mapping: MutableMapping[Any, Any], prefix: str = ""
) -> Iterator[tuple[str, MutableMapping[Any, Any], Any]]:
    for key, value in mapping.items():
        if isinstance(value, MutableMapping):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", mapping, key


def _sections(mapping: Any) -> Iterator[MutableMapping[Any, Any]]:
    if isinstance(mapping, Mapping):
        for key, value in mapping.items():
            if key == _SECTION and isinstance(value, MutableMapping):
                yield value
            else:
                yield from _sections(value)


class ParameterFile:
    """One node's parameters in a YAML file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        try:
            with Path(path).open("rb") as file:
                content = file.read(MAX_BYTES + 1)
            if len(content) > MAX_BYTES:
                raise InputError(f"is larger than the limit of {MAX_BYTES} bytes")
            self._document = _yaml().load(content.decode("utf-8-sig"))
        except OSError as error:
            raise InputError(f"cannot read the file: {error.strerror}") from None
        except UnicodeDecodeError:
            raise InputError("is not UTF-8 text; give a YAML parameter file") from None
        except RecursionError:
            raise InputError("is nested too deeply") from None
        except YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            line = f"line {mark.line + 1}: " if mark else ""
            raise InputError(f"{line}not valid YAML: {getattr(error, 'problem', error)}") from None
        sections = list(_sections(self._document))
        if len(sections) != 1:
            raise InputError(
                f"has {len(sections)} `{_SECTION}` sections; put all keys under `/**:` and "
                f"`{_SECTION}:`"
            )
        self._section = sections[0]

    def parameters(self) -> dict[str, Any]:
        """Return the values by dotted name."""
        return {name: _plain(mapping[key]) for name, mapping, key in _leaves(self._section)}

    def set(self, name: str, value: Any) -> None:
        """Change a value where it stands, or add it to its group."""
        if isinstance(value, list | tuple):
            value = CommentedSeq(value)
            value.fa.set_flow_style()
        for known, mapping, key in _leaves(self._section):
            if known == name:
                mapping[key] = value
                return
        *groups, last = name.split(".")
        mapping = self._section
        for group in groups:
            mapping = mapping.setdefault(group, CommentedMap())
        mapping[last] = value

    def text(self) -> str:
        """Return the file as it would be saved."""
        stream = io.StringIO()
        _yaml().dump(self._document, stream)
        return stream.getvalue()
