"""Runs the benchmarks, each topic in a process of its own."""

import argparse
import ast
import os
import platform
import subprocess
import sys
import time
from pathlib import Path


def topics() -> dict[str, bool]:
    """Say of each module that defines `main` whether it also sets `SLOW`."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("[!_]*.py")):
        body = ast.parse(path.read_text(encoding="utf-8")).body
        if any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in body):
            assignments = [node for node in body if isinstance(node, ast.Assign)]
            found[path.stem] = any(ast.unparse(node.targets[0]) == "SLOW" for node in assignments)
    return found


def machine() -> str:
    """Describe the processor and the interpreter."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="utf-8").splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def run() -> int:
    """Run the chosen topics, and return 1 if any failed."""
    known = topics()
    listing = ", ".join(name + " (slow)" * slow for name, slow in known.items())
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "topics", nargs="*", metavar="TOPIC", help=f"{listing}, or all; default: all but the slow"
    )
    chosen = parser.parse_args().topics or [name for name, slow in known.items() if not slow]
    chosen = list(known) if chosen == ["all"] else chosen
    for name in set(chosen) - known.keys():
        parser.error(f"there is no topic `{name}`; choose from {listing}")
    print(f"# Benchmarks\n\n{machine()}\n", flush=True)
    failed = []
    for name in chosen:
        started = time.monotonic()
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        if subprocess.run(command, cwd=Path(__file__).parent.parent, check=False).returncode:
            failed.append(name)
        print(f"({name}: {time.monotonic() - started:.0f} s)\n", file=sys.stderr, flush=True)
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(run())
