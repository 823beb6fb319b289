"""The kernel cache never runs stale code, and a kernel's arithmetic is its own."""

import os
import shutil
import subprocess
import sys

import pytest

from nnmon_ros.sets import jit

CALLER = """
from nnmon_ros.sets.jit import kernel
{statement}

@kernel
def answer():
    return {name}
"""


@pytest.fixture
def package(tmp_path):
    """A package with nothing but the real `jit.py`."""
    root = tmp_path / "nnmon_ros"
    for folder in (root, root / "sets", root / "facts"):
        folder.mkdir()
        (folder / "__init__.py").touch()
    shutil.copy(jit.__file__, root / "sets")
    (root / "facts" / "__init__.py").write_text("from .deep import VALUE\n")
    (root / "facts" / "deep.py").write_text("VALUE = 1\n")
    return root


def run(package, code):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(package.parent / "cache")}
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=package.parent, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().split(), done.stderr.decode()


@pytest.mark.parametrize(
    "statement",
    [
        "from nnmon_ros.facts.deep import VALUE",
        "from nnmon_ros.facts import VALUE",
        "from nnmon_ros import facts",
        "import nnmon_ros.facts.deep",
        "from ..facts import VALUE",
        "from .. import facts",
    ],
)
def test_the_hash_follows_every_form_of_import(package, monkeypatch, statement):
    monkeypatch.setattr(jit, "_ROOT", package.parent)
    caller = package / "sets" / "caller.py"
    caller.write_text(statement)
    first = jit._fingerprint.__wrapped__(caller)
    (package / "facts" / "unrelated.py").write_text("VALUE = 3\n")
    assert jit._fingerprint.__wrapped__(caller) == first
    (package / "facts" / "deep.py").write_text("VALUE = 2\n")
    assert jit._fingerprint.__wrapped__(caller) != first


def test_a_kernel_is_cached_until_what_it_imports_changes(package):
    (package / "caller.py").write_text(
        CALLER.format(statement="from . import facts", name="facts.VALUE")
    )
    code = (
        "from nnmon_ros.sets.jit import before_compiling\n"
        "from nnmon_ros.caller import answer\n"
        "with before_compiling(lambda: print('compiles')): print(answer())"
    )
    assert run(package, code)[0] == ["compiles", "1"]
    assert run(package, code)[0] == ["1"]
    (package / "facts" / "deep.py").write_text("VALUE = 2\n")
    assert run(package, code)[0] == ["compiles", "2"]


def test_without_numbas_private_cache_kernels_run_uncached(package):
    (package / "caller.py").write_text(CALLER.format(statement="", name="7"))
    code = (
        "import numba.core.caching; del numba.core.caching.CacheImpl._locator_classes\n"
        "from nnmon_ros.caller import answer; print(answer())"
    )
    printed, warned = run(package, code)
    assert printed == ["7"] and "each start compiles anew" in warned
    assert not list(package.parent.rglob("*.nbi"))


@pytest.mark.parametrize("strict", [jit.kernel, jit.inner_kernel, jit.allocating_kernel])
def test_a_kernel_does_not_inherit_its_callers_reordering(strict, monkeypatch):
    monkeypatch.setattr(jit, "_CACHED", False)

    @strict
    def absorbed(x):
        return (x + 1e20) - 1e20

    @jit.inner_dot_kernel
    def reordering(x):
        return absorbed(x)

    assert jit.kernel(lambda x: reordering(x))(1.0) == 0.0
