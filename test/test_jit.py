"""The kernel cache never runs stale or damaged code, and a kernel's arithmetic is its own."""

import os
import shutil
import subprocess
import sys
import threading

import pytest

from nnmon_ros.sets import cache, jit

CALLER = """
from nnmon_ros.sets.jit import kernel
{statement}

@kernel
def answer():
    return {name}
"""
ASK = (
    "from nnmon_ros.sets.jit import before_compiling\n"
    "from nnmon_ros.caller import answer\n"
    "with before_compiling(lambda: print('compiles')): print(answer())"
)


@pytest.fixture
def package(tmp_path):
    """A package with nothing but the real `jit.py` and `cache.py`."""
    root = tmp_path / "nnmon_ros"
    for folder in (root, root / "sets", root / "facts"):
        folder.mkdir()
        (folder / "__init__.py").touch()
    for module in (jit, cache):
        shutil.copy(module.__file__, root / "sets")
    (root / "facts" / "__init__.py").write_text("from .deep import VALUE\n")
    (root / "facts" / "deep.py").write_text("VALUE = 1\n")
    return root


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def run(package, code):
    (temporary := package.parent / "temporary").mkdir(exist_ok=True)
    folders = {"NUMBA_CACHE_DIR": str(package.parent / "cache"), "TMPDIR": str(temporary)}
    environment = os.environ | folders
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
    monkeypatch.setattr(cache, "_ROOT", package.parent)
    caller = package / "sets" / "caller.py"
    caller.write_text(statement)
    first = cache.fingerprint.__wrapped__(caller)
    (package / "facts" / "unrelated.py").write_text("VALUE = 3\n")
    assert cache.fingerprint.__wrapped__(caller) == first
    (package / "facts" / "deep.py").write_text("VALUE = 2\n")
    assert cache.fingerprint.__wrapped__(caller) != first


def test_a_kernel_is_cached_until_what_it_imports_changes(package):
    (package / "caller.py").write_text(
        CALLER.format(statement="from . import facts", name="facts.VALUE")
    )
    assert run(package, ASK)[0] == ["compiles", "1"]
    with open(package / "sets" / "cache.py", "a") as plumbing:
        plumbing.write("# It shapes no kernel.\n")
    assert run(package, ASK)[0] == ["1"]
    (package / "facts" / "deep.py").write_text("VALUE = 2\n")
    assert run(package, ASK)[0] == ["compiles", "2"]


def test_a_kernel_survives_an_emptied_file_and_a_full_disk_and_is_read_from_it(package):
    (package / "caller.py").write_text(CALLER.format(statement="", name="7"))
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\n"  # even for root
    printed, warned = run(package, full + ASK)
    assert printed == ["compiles", "7"] and not files_in(package.parent / "cache")
    assert warned.count("\n") == 1 and "cannot write the kernel cache: File too large" in warned
    assert run(package, ASK) == (["compiles", "7"], "")
    (entry,) = files_in(package.parent / "cache")
    entry.write_bytes(b"")
    assert run(package, ASK) == (["compiles", "7"], "")
    assert run(package, full + ASK) == (["7"], "")
    assert not list((package.parent / "temporary").iterdir())


DAMAGES = {
    "empty": lambda stored, other: b"",
    "cut short": lambda stored, other: stored[:-1],
    "zeroed": lambda stored, other: bytes(len(stored)),
    "a flipped bit": lambda stored, other: stored[:-1] + bytes([stored[-1] ^ 1]),
    "another kernel's": lambda stored, other: other,
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_entry_is_a_miss_and_is_replaced(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    entry, other = (cache.Entry("stamp", name, "types") for name in ("first", "second"))
    entry.write(b"code")
    other.write(b"other code")
    files = files_in(tmp_path)
    files[0].write_bytes(DAMAGES[damage](*(file.read_bytes() for file in files)))
    assert (entry.read(), other.read()) == (None, b"other code")
    entry.write(b"code")
    assert entry.read() == b"code"


def test_of_two_that_take_turns_only_one_compiles(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "filler", pytest.fail)
    first, second = (cache.Entry("stamp", "name", "types") for _ in range(2))
    assert first.read() is None
    threading.Timer(0.1, first.write, [b"code"]).start()
    assert second.read() == b"code"


def test_without_numbas_private_cache_kernels_run_uncached(package):
    (package / "caller.py").write_text(CALLER.format(statement="", name="7"))
    code = (
        "from numba.core.compiler import CompileResult; del CompileResult._reduce\n"
        "from nnmon_ros.caller import answer; print(answer())"
    )
    printed, warned = run(package, code)
    assert printed == ["7"] and "each start compiles anew" in warned
    assert not files_in(package.parent / "cache")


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
