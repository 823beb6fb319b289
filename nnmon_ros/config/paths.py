"""Finds the files that a configuration names."""

import os
from pathlib import Path

from nnmon_ros.errors import InputError

_SCHEME = "package://"


def share_folder(package: str) -> Path:
    """Return where a ROS package keeps its data. Ours is found with no ROS too."""
    prefixes = os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)
    folders = [Path(prefix, "share", package) for prefix in prefixes if prefix]
    if package == "nnmon_ros":
        code = Path(__file__).resolve().parent.parent
        own = [code / "share", code.parent]  # a wheel; a checkout
        own += [parent / "share" / package for parent in code.parents]
        folders = [folder for folder in own if (folder / "config" / "acc.yaml").is_file()] + folders
    for folder in folders:
        if folder.is_dir():
            return folder
    raise InputError(f"the package `{package}` is not found; source its workspace")


def is_relative(text: str) -> bool:
    """Say whether a path depends on where the parameter file is."""
    return not text.startswith(_SCHEME) and not Path(text).expanduser().is_absolute()


def resolve(text: str, folder: Path) -> Path:
    """Return the file that a path or a `package://NAME/PATH` stands for."""
    if text.startswith(_SCHEME):
        package, _, rest = text.removeprefix(_SCHEME).partition("/")
        return share_folder(package) / rest
    return folder / Path(text).expanduser()
