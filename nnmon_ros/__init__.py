"""Guaranteed state intervals, safety proofs and fault alarms for neural-network control loops.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

import importlib
import os
import pkgutil
from typing import TYPE_CHECKING

# Lets a source checkout find the generated `nnmon_ros.msg` in a colcon workspace.
__path__ = pkgutil.extend_path(__path__, __name__)

# onnxruntime reports to its maker, unless this is set before it starts.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__version__ = "0.1.0"
__all__ = ["InputError", "Monitor", "Report", "load_config", "load_network", "output_range"]

if TYPE_CHECKING:
    from nnmon_ros.config import load_config
    from nnmon_ros.errors import InputError
    from nnmon_ros.monitor import Monitor, Report
    from nnmon_ros.network import load_network, output_range

_HOMES = {
    "InputError": "errors",
    "Monitor": "monitor",
    "Report": "monitor",
    "load_config": "config",
    "load_network": "network",
    "output_range": "network",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that `nnmon_ros.msg` and `nnmon --help` need no numerics."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = value
    return value
