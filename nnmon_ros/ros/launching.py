"""What the launch files share."""

from pathlib import Path
from typing import Any

from launch.actions import Shutdown


def parameter_file_arguments(path: str) -> list[str]:
    """Hand a node the file itself, beside which it looks for its model.

    Among a `Node`'s `parameters`, a file that does not exist would be skipped with a warning.
    """
    return ["--params-file", str(Path(path).expanduser().absolute())]


def shut_down(event: Any, context: Any) -> Any:
    """As a process's `on_exit`, end the launch. A second `Shutdown` would make launch_ros fail."""
    return None if context.is_shutdown else Shutdown()
