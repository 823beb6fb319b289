"""Turns a node's parameters into a Config, and declares them."""

import functools
import itertools
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from nnmon_ros.config import Config, build_config
from nnmon_ros.config.file.parameter_file import is_for_node
from nnmon_ros.config.keys import KEYS
from nnmon_ros.config.paths import is_relative
from nnmon_ros.config.settings import belongs_to_ros, key_of
from nnmon_ros.errors import InputError, located
from nnmon_ros.ros.compat import parameter_overrides


def parameter_files() -> list[Path]:
    """Return the parameter files. A node is not told their paths, so look in the arguments."""
    return [Path(b) for a, b in itertools.pairwise(sys.argv) if a == "--params-file"]


def given_parameters(node: Node) -> dict[str, Any]:
    """Return what the command line and the parameter files gave to a node."""
    values = parameter_overrides(node)
    for file in parameter_files():
        _refuse_if_ignored(file, node.get_fully_qualified_name(), "period" in values)
    if not any(name in KEYS for name in values):
        raise InputError("there is no configuration; add `--ros-args --params-file FILE`")
    return {name: _plain(value) for name, value in values.items()}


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


def declare(node: Node, config: Config) -> None:
    """Declare, read-only, the keys that were given and those that have a default."""
    defaults = {
        name: list(key.default) if isinstance(key.default, tuple) else key.default
        for name, key in KEYS.items()
        if "N" not in name.split(".") and key.default not in (None, ())
    }
    for name, value in (defaults | dict(config.parameters)).items():
        if not belongs_to_ros(name):
            key = key_of(name)
            descriptor = ParameterDescriptor(
                description=key.meaning,
                additional_constraints=key.kind.label,
                read_only=True,
                dynamic_typing=value == [],
            )
            node.declare_parameter(name, value, descriptor, ignore_override=True)
