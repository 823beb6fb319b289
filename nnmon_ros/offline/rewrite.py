"""Saves a parameter file with changes."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nnmon_ros.config.parameter_file import ParameterFile
from nnmon_ros.config.paths import is_relative
from nnmon_ros.io.files import whole_file


def save_with(source: Path, target: Path, changes: Mapping[str, Any]) -> None:
    """Write `source` plus the changes, so that it finds its controller from its new folder."""
    file = ParameterFile(source)
    for name, value in changes.items():
        file.set(name, value)
    model = file.parameters().get("controller.model")
    if model and is_relative(model) and source.parent.resolve() != target.parent.resolve():
        file.set("controller.model", os.path.realpath(source.parent / model))
    with whole_file(target) as scratch:
        scratch.write_text(file.text(), encoding="utf-8")
