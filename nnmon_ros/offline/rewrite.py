"""Saves a parameter file with changes."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nnmon_ros.config.file.parameter_file import ParameterFile
from nnmon_ros.config.paths import is_relative
from nnmon_ros.errors import located
from nnmon_ros.io.files import whole_file


def save_with(
    source: Path, target: Path, changes: Mapping[str, Any], rows: Mapping[str, int] | None = None
) -> None:
    """Write `source` plus the changes, so that it finds its controller from any folder.

    `rows` gives the items per line of the lists that are matrices.
    """
    with located(source):
        file = ParameterFile(source)
        for name, value in changes.items():
            file.set(name, value, (rows or {}).get(name, 0))
        # A file that is changed in place stays portable together with its models.
        for key, model in dict(file.parameters()).items():
            is_path = re.fullmatch(r"(controller|network\.\w+)\.model", key)
            if is_path and is_relative(model) and source.resolve() != target.resolve():
                file.set(key, os.path.realpath(source.parent / model))
        text = file.text()
    with whole_file(target) as scratch:
        scratch.write_text(text, encoding="utf-8")
