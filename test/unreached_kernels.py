"""Prints the kernels that `nnmon compile` leaves out. It must run in a process of its own."""

import importlib
import inspect

from numba.extending import is_jitted
from support import ROOT

from nnmon_ros.offline.warm import run_job, shipped_jobs


def name_of(kernel):
    return f"{kernel.__module__}.{kernel.__name__}"


def callees(kernel):
    """Yield the kernels that one names. They are compiled into it."""
    names, scope = kernel.py_func.__code__.co_names, kernel.py_func.__globals__
    named = [scope[name] for name in names if name in scope]
    named += [getattr(m, name, None) for m in named if inspect.ismodule(m) for name in names]
    yield from filter(is_jitted, named)


if __name__ == "__main__":
    for job in shipped_jobs():
        run_job(job)
    files = [file for file in ROOT.glob("nnmon_ros/**/*.py") if b"@kernel" in file.read_bytes()]
    modules = [".".join(file.relative_to(ROOT).with_suffix("").parts) for file in files]
    values = (value for name in modules for value in vars(importlib.import_module(name)).values())
    kernels = set(filter(is_jitted, values))
    assert kernels
    queue = [kernel for kernel in kernels if kernel.signatures]
    reached = set(queue)
    while queue:
        queue += (found := set(callees(queue.pop())) - reached)
        reached |= found
    print(*sorted(map(name_of, kernels - reached)))
