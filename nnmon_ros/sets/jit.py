"""Compiles hot loops with numba, and keeps them in `cache.py`.

numba's own cache watches only the file that defines a kernel, so it would keep running old code
after a callee in another file had changed. It also fails on a damaged file, and two processes that
write to it at once can mix up signatures. All access to numba's private modules is here.
"""

import inspect
import pickle
import pkgutil
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from nnmon_ros.sets.cache import Entry, fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])


def _private(name: str) -> Any:
    """Return `numba.core.NAME`, or None if this release lacks it."""
    try:
        return pkgutil.resolve_name(f"numba.core.{name}")
    except (ImportError, AttributeError):
        return None


_NULL_CACHE, _DUMPS = _private("caching:NullCache"), _private("serialize:dumps")
_REBUILD = _private("compiler:CompileResult._rebuild")
_CACHED = None not in (_NULL_CACHE, _DUMPS, _REBUILD, _private("compiler:CompileResult._reduce"))
_RELEASES = (sys.implementation.cache_tag, numba.__version__, np.__version__)
if not _CACHED:
    warnings.warn(f"with numba {numba.__version__}, each start compiles anew", stacklevel=1)


class _Cache(_NULL_CACHE or object):  # type: ignore[misc]
    """What a dispatcher asks before it compiles for some types, and tells afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._stamp = fingerprint(Path(inspect.getfile(function)))  # of the code as it was imported
        self._entries: dict[Any, Entry] = {}

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if signature not in self._entries:
            function, processor = self._function, context.codegen().magic_tuple()
            closure = _DUMPS([cell.cell_contents for cell in function.__closure__ or ()])
            place = (function.__module__, function.__code__.co_firstlineno)
            key = repr((place, closure, signature, processor, _RELEASES))
            self._entries[signature] = Entry(self._stamp, function.__name__, key)
        if (content := self._entries[signature].read()) is None:
            return None
        types, parts = pickle.loads(content)
        return _REBUILD(context, *parts) if types == signature else None  # names can be alike

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # addresses in this process
            self._entries[signature].write(_DUMPS((signature, compiled._reduce())))


def _compile(function: Function, **wanted: Any) -> Function:
    """Compile. The private options only save time, so one that this release lacks is left out."""
    known = _private("cpu:CPUTargetOptions")
    wanted["no_cfunc_wrapper"] = True
    options = {key: value for key, value in wanted.items() if hasattr(known, key)}
    options.setdefault("fastmath", False)  # or it inherits that of its first caller
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic: division by zero gives inf, nothing is reordered."""
    dispatcher = _compile(function)
    if _CACHED and function.__module__.startswith("nnmon_ros."):
        cast(Any, dispatcher)._cache = _Cache(function)
    return dispatcher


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


def internals(name: str) -> Any:
    """Return the module `numba.core.NAME`, for code that extends numba."""
    if (module := _private(name)) is None:
        raise ImportError(f"numba {numba.__version__} lacks `{name}`; install numba 0.57 to 0.68")
    return module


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
