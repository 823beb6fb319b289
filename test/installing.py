"""What the tests of installations share."""

import os
import shutil
import subprocess

from support import ROOT

_NOT_SOURCE = (".git", ".venv", ".*_cache", "__pycache__", "*.egg-info")
_MADE = ("build", "data", "dist", "install", "log", "out")


def copy_of_sources(target):
    """Copy what a clone would have, with the changes that are not committed yet."""
    anywhere = shutil.ignore_patterns(*_NOT_SOURCE)

    def ignored(folder, names):
        return anywhere(folder, names) | set(_MADE if folder == str(ROOT) else ())

    return shutil.copytree(ROOT, target, ignore=ignored)


def without_checkout():
    """Return the environment without the paths into this checkout's own workspace."""
    own = str(ROOT / "install")
    return {
        name: os.pathsep.join(part for part in value.split(os.pathsep) if not part.startswith(own))
        for name, value in os.environ.items()
    }


def run(command, folder, environment, status=0):
    """Return what a command prints, which is never a traceback."""
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=1200
    )
    said = done.stdout + done.stderr
    assert done.returncode == status and "Traceback" not in said, said
    return said
