"""Compiles hot loops with numba, and caches them by the content of their sources.

numba's own cache watches only the file that defines a kernel. It would keep running old code
after a callee in another file had changed, and compile again for each copy of the package.
"""

import ast
import functools
import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

Function = TypeVar("Function", bound=Callable[..., Any])

# Unless `fastmath` is given, a kernel inherits that of its first caller.
_OPTIONS = {"cache": True, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": False}
_ROOT = Path(__file__).parents[2]  # the folder that holds the package


@functools.cache
def _imported_files(source: Path) -> set[Path]:
    """Return the files of this package that a file imports, in any form of the statement."""
    modules = []
    for node in ast.walk(ast.parse(source.read_bytes())):
        if isinstance(node, ast.Import):
            modules += [_ROOT.joinpath(*alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = source.parents[node.level - 1] if node.level else _ROOT
            base = base.joinpath(*(node.module or "").split("."))
            modules += [base, *(base / alias.name for alias in node.names)]
    files = (file for m in modules for file in (m.with_suffix(".py"), m / "__init__.py"))
    return {file for file in files if _ROOT / "nnmon_ros" in file.parents and file.is_file()}


@functools.cache
def _fingerprint(source: Path) -> str:
    """Hash a file together with all that it imports from this package."""
    seen, queue = {source}, [source]
    while queue:
        found = _imported_files(queue.pop()) - seen
        seen |= found
        queue += found
    digests = sorted(hashlib.sha256(file.read_bytes()).digest() for file in seen)
    return hashlib.sha256(b"".join(digests)).hexdigest()[:20]


@functools.cache
def _cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or home) / "nnmon_ros" / "kernels"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="nnmon_kernels_"))
    return folder


class _ContentLocator(caching._CacheLocator):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], source: str) -> None:
        self._py_file = source
        self._line = function.__code__.co_firstlineno
        self._stamp = _fingerprint(Path(source))

    def get_cache_path(self) -> str:
        return str(_cache_folder() / self._stamp)

    def get_source_stamp(self) -> str:
        return self._stamp

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Callable[..., Any], _: str) -> "_ContentLocator | None":
        if not function.__module__.startswith("nnmon_ros."):
            return None
        return cls(function, inspect.getfile(function))


caching.CacheImpl._locator_classes.insert(0, _ContentLocator)


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic: division by zero gives inf, nothing is reordered."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inner_kernel(function: Function, reorder: bool = False) -> Function:
    """Compile a part of a kernel that allocates nothing, and that Python must never call.

    It counts no references to its arrays, which would cost a small loop most of its time.
    """
    flags = {"reassoc", "contract"} if reorder else False
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", fastmath=flags, **options)(function))


def inner_dot_kernel(function: Function) -> Function:
    """As `inner_kernel`, with sums reordered: only where the error bound holds in any order."""
    return inner_kernel(function, reorder=True)
