"""Compiles hot loops with numba, and caches them by the content of their sources.

numba's own cache watches only the file that defines a kernel. It would keep running old code
after a callee in another file had changed, and compile again for each copy of the package.
All use of numba's private names is here.
"""

import ast
import functools
import hashlib
import inspect
import os
import pkgutil
import tempfile
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]  # the folder that holds the package


def _private(name: str) -> Any:
    """Return `numba.core.NAME`, or None if this release lacks it."""
    try:
        return pkgutil.resolve_name(f"numba.core.{name}")
    except (ImportError, AttributeError):
        return None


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


_LOCATOR = _private("caching:_CacheLocator")
_LOCATORS = _private("caching:CacheImpl._locator_classes")
_CACHED = _LOCATOR is not None and _LOCATORS is not None


class _ContentLocator(_LOCATOR or object):  # type: ignore[misc]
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


if _CACHED:
    _LOCATORS.insert(0, _ContentLocator)
else:  # numba's own cache could run stale code
    warnings.warn(f"with numba {numba.__version__}, each start compiles anew", stacklevel=1)


def _compile(function: Function, **wanted: Any) -> Function:
    """Compile. The private options only save time, so one that this release lacks is left out."""
    known = _private("cpu:CPUTargetOptions")
    wanted["no_cfunc_wrapper"] = True
    options = {key: value for key, value in wanted.items() if key == "cache" or hasattr(known, key)}
    options.setdefault("fastmath", False)  # or it inherits that of its first caller
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic: division by zero gives inf, nothing is reordered."""
    return _compile(function, cache=_CACHED)


def allocating_kernel(function: Function) -> Function:
    """Compile a part of a kernel that allocates arrays, and that Python must never call."""
    return _compile(function, no_cpython_wrapper=True)


def inner_kernel(function: Function) -> Function:
    """Compile a part of a kernel that allocates nothing, and that Python must never call.

    It counts no references to its arrays, which would cost a small loop most of its time.
    """
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def inner_dot_kernel(function: Function) -> Function:
    """As `inner_kernel`, with sums reordered: only where the error bound holds in any order."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, fastmath={"reassoc", "contract"})


def llvm_helpers() -> Any:
    """Return numba's `cgutils`, with which an intrinsic writes its instructions."""
    if (helpers := _private("cgutils")) is None:
        raise ImportError(f"numba {numba.__version__} lacks `cgutils`; install numba 0.57 to 0.68")
    return helpers


def before_compiling(action: Callable[[], object]) -> AbstractContextManager[object]:
    """Return a context that calls `action` at the first kernel that is not in the cache.

    With a release that does not announce its compiling, it does nothing.
    """
    if (event := _private("event")) is None:
        return nullcontext()
    pending = [action]

    class Listener(event.Listener):  # type: ignore[misc, name-defined]
        def on_start(self, _: object) -> None:
            if pending:
                pending.pop()()

        def on_end(self, _: object) -> None:
            pass

    return cast(AbstractContextManager[object], event.install_listener("numba:compile", Listener()))
