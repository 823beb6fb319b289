"""Turns a node's parameters into a Config, and declares them."""

import functools
import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from nnmon_ros.config import Config, build_config
from nnmon_ros.config.file.parameter_file import ParameterFile, is_for_node, parse_value
from nnmon_ros.config.keys import KEYS
from nnmon_ros.config.paths import is_relative
from nnmon_ros.config.settings import belongs_to_ros, key_of
from nnmon_ros.errors import InputError, located
from nnmon_ros.ros.compat import forget_parameter, parameter_overrides
from nnmon_ros.ros.qos import PREFIX


def parameter_files() -> list[Path]:
    """Return the parameter files. A node is not told their paths, so look in the arguments."""
    return [Path(b) for a, b in itertools.pairwise(sys.argv) if a == "--params-file"]


def _stored(file: Path) -> bytes | None:
    """Return a file's content, or None if it is gone, or was a pipe."""
    with suppress(OSError):
        return file.read_bytes() if file.is_file() else None
    return None


class _Source:
    """What one parameter file, or one `-p`, gives to a node. `problem` says why that is unknown."""

    def __init__(self, option: str, text: str, node: str) -> None:
        self.file = Path(text) if option == "--params-file" else None
        self.content = self.file and _stored(self.file)
        self.values: dict[str, Any] = {}
        self.problem, self.flaws = "", []
        if self.file is None:
            target, _, value = text.partition(":=")
            pattern, _, name = target.rpartition(":")
            if is_for_node("/" + (pattern.lstrip("/") or "**"), node):
                self.values[name] = parse_value(value)
        elif self.content is None:
            self.problem = f"{text}: cannot be read twice"
        else:
            try:
                file = ParameterFile(text, node)
                self.values, self.flaws = file.parameters(), file.ros_problems()
            except InputError as error:
                self.problem = f"{text}: {error}"


class Given:
    """What the command line and the parameter files give to a node. The last to name a key wins.

    rcl goes by section instead, so that a file's `nnmon:` could beat a later launch argument.
    """

    def __init__(self, node: Node) -> None:
        self._node, self._logger = node.get_fully_qualified_name(), node.get_logger()
        self._sources = [
            _Source(option, text, self._node)
            for option, text in itertools.pairwise(sys.argv)
            if option in ("--params-file", "-p", "--param")
        ]
        self.values = {name: _plain(value) for name, value in parameter_overrides(node).items()}
        earlier: set[str] = set()
        contested: set[str] = set()
        unknown = False  # whether a source so far may have any key
        for source in self._sources:
            if source.problem:
                contested, unknown = set(), True
            contested |= {name for name in source.values if unknown or name in earlier}
            earlier |= source.values.keys()
        self._settle(sorted(contested))
        self._refuse_if_ignored()

    def _settle(self, names: Iterable[str]) -> None:
        merged = {name: value for source in self._sources for name, value in source.values.items()}
        for name in names:
            if name in merged:
                self.values[name] = merged[name]
            else:
                self.values.pop(name, None)

    def _refuse_if_ignored(self) -> None:
        for file in parameter_files():
            _refuse_if_ignored(file, self._node, "period" in self.values)
        if not any(name in KEYS for name in self.values):
            raise InputError("there is no configuration; add `--ros-args --params-file FILE`")

    def reread(self) -> None:
        """Take in what has changed in the files. A file that would stop a start is refused."""
        _our_sections.cache_clear()
        for index, old in enumerate(self._sources):
            if old.file is None or (content := _stored(old.file)) == old.content:
                continue
            if content is None:  # launch may remove its temporary files
                self._logger.warning(f"{old.file}: cannot be read again; its last values stay")
                continue
            if problem := next((one.problem for one in self._sources if one.problem), ""):
                raise InputError(f"{problem}; restart the node to change a parameter")
            new = _Source("--params-file", str(old.file), self._node)
            if new.problem or new.flaws:
                raise InputError(new.problem or f"{old.file}: {new.flaws[0]}")
            self._sources[index] = new
            self._settle(old.values | new.values)
        self._refuse_if_ignored()


def _plain(value: Any) -> Any:
    if value is None:
        return []  # rcl gives `[]` no type
    return value.tolist() if hasattr(value, "tolist") else value


def _leaves(mapping: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    if not isinstance(mapping, Mapping):
        yield path
        return
    for key, value in mapping.items():
        yield from _leaves(value, (*path, str(key)))


@functools.cache
def _our_sections(file: Path) -> dict[str, set[str]]:
    """Return, by the pattern of node names that it is for, our keys in each section of a file."""
    sections: dict[str, set[str]] = {}
    with suppress(OSError, YAMLError, RecursionError):  # rcl has read it, and has the last word
        yaml = YAML(typ="safe")
        yaml.allow_duplicate_keys = True
        for leaf in _leaves(yaml.load(file) if file.is_file() else None):
            with suppress(ValueError):
                depth = leaf.index("ros__parameters")
                key_of(name := ".".join(leaf[depth + 1 :]))
                pattern = "/" + "/".join(part.strip("/") for part in leaf[:depth]).strip("/")
                sections.setdefault(pattern, set()).add(name)
    return sections


def _refuse_if_ignored(file: Path, node: str, configured: bool) -> None:
    """rcl drops, without a word, the sections that are for another node."""
    sections = _our_sections(file)
    others = [pattern for pattern in sections if not is_for_node(pattern, node)]
    if others and (len(others) == len(sections) or not configured):
        raise InputError(
            f"{file}: ROS ignored its keys, which are for `{'`, `'.join(others)}` while this node "
            f"is `{node}`; put them under `/**:`"
        )


def _keys_by_file() -> dict[Path, set[str]]:
    """Return our keys in each parameter file, the last file first."""
    files = reversed(parameter_files())
    return {file: set().union(*_our_sections(file).values()) for file in files}


def model_folder(parameters: Mapping[str, Any]) -> Path:
    """Return where a relative model's path starts: at the file that gives it."""
    keys, model = _keys_by_file(), str(parameters.get("controller.model", ""))
    folders = [file.parent for file in keys if "controller.model" in keys[file]]
    if is_relative(model):  # a launch file may have copied the key into a temporary file
        candidates = [*folders, *(file.parent for file in keys), Path()]
        folders = [folder for folder in candidates if (folder / model).is_file()] + folders
    return folders[0] if folders else Path()


def config_from(parameters: dict[str, Any]) -> Config:
    """Build the configuration. An error names the file with most of the keys."""
    keys = _keys_by_file()
    with located(max(keys, key=lambda file: len(keys[file]), default="parameters")):
        return build_config(parameters, model_folder(parameters))


def follow_clock(node: Node, simulated: Any) -> None:
    """Set `use_sim_time`, and subscribe to /clock afresh."""
    if not isinstance(simulated, bool):
        raise InputError(f"use_sim_time: is `{simulated}`; give true or false")
    for value in (False, simulated):
        node.set_parameters([Parameter("use_sim_time", value=value)])


def declare(node: Node, config: Config) -> None:
    """Declare, read-only, the keys that were given and those that have a default, and no others."""
    for name in node.get_parameters_by_prefix(""):
        if name.startswith(PREFIX) or not belongs_to_ros(name):
            forget_parameter(node, name)
    defaults = {
        name: list(key.default) if isinstance(key.default, tuple) else key.default
        for name, key in KEYS.items()
        if "N" not in name.split(".") and key.default not in (None, ())
    }
    for name, value in (defaults | dict(config.parameters)).items():
        if name.startswith(PREFIX):
            descriptor = ParameterDescriptor(description="Quality of service.", read_only=True)
            node.declare_parameter(name, value, descriptor, ignore_override=True)
        elif not belongs_to_ros(name):
            key = key_of(name)
            descriptor = ParameterDescriptor(
                description=key.meaning,
                additional_constraints=key.kind.label,
                read_only=True,
                dynamic_typing=value == [],
            )
            node.declare_parameter(name, value, descriptor, ignore_override=True)
