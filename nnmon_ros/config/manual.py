"""Writes docs/configuration.md from the table: `python -m nnmon_ros.config.manual`."""

import json
from collections.abc import Iterator, Sequence

from nnmon_ros.config import build, kinds, signals
from nnmon_ros.config.keys import BINDING, SECTIONS, SOURCES, Key
from nnmon_ros.model.expressions import algebra, compiler, memory, syntax
from nnmon_ros.model.expressions.compiler import FUNCTIONS

_INTRODUCTION = """\
# Configuration

<!-- Written by `python -m nnmon_ros.config.manual > docs/configuration.md`. -->

The node and the `nnmon` command read the same ROS parameter file. Put the keys under `/**:` and
`ros__parameters:`, nested or with dots. `N` stands for a name of yours, and times are in seconds.
`--set KEY=VALUE` replaces a key on the command line, and `nnmon check` validates a file.
[Monitor your own system](own-system.md) builds one step by step.
"""


def _default(key: Key) -> str:
    value = key.default
    if value is None or value == ():
        return ""
    if isinstance(value, tuple) and len(value) == 1:
        value = value[0]
    return f"`{json.dumps(value).replace('Infinity', '.inf')}`".replace('"', "")


def _table(title: str, keys: Sequence[Key], note: str = "") -> Iterator[str]:
    yield f"## {title}\n"
    if note:
        yield f"{note}\n"
    yield "| key | value | default | meaning |\n|---|---|---|---|"
    for key in keys:
        yield f"| `{key.pattern}` | {key.kind.label} | {_default(key)} | {key.meaning} |"
    yield ""


def page() -> str:
    """Return the page."""
    lines = [_INTRODUCTION]
    for title, keys in SECTIONS.items():
        lines += _table(title, keys)
    sources = ", ".join(f"`{source}`" for source in SOURCES)
    lines += _table(
        "Where signals come from",
        BINDING,
        f"Each of these can follow {sources}.\nWith any `applied` key, that signal drives the "
        "plant model in place of the command, and takes the\ncommand's `field`, `joints` and "
        "`timeout` unless it has its own. See [Topics](topics.md).",
    )
    functions = ", ".join(f"`{name}`" for name in FUNCTIONS)
    lines.append(f"""\
## Expressions

Expressions have `+ - * / ^`, `pi`, `period`, and the functions {functions}.
`wrap` brings an angle into [−π, π). They are parsed, never run as Python.

A condition has `< <= > >= == !=`, `and`, `or` and `not`; a plain number holds where it is not zero.
Inside an expression a condition is 1 or 0, as in `3*(t > 5)`. In `reset_when`, `valid_when` and
`controller.active`, `changed(N)` holds in a cycle in which the reference `N` has a new value.

| written | means |
|---|---|
| `[a, b, v]` | a vector; brackets concatenate |
| `v[2]`, `v[-1]`, `v[0:3]`, `v[[2, 0, 1]]` | one element, a slice, or a pick |
| `2*v + w`, `sin(v)`, `v <= w` | by element; a scalar goes with every element |
| `min(v)`, `max(v)`, `sum(v)`, `norm(v)` | one number; `min(v, w)` is by element |
| `where(c, a, b)` | `a` where the condition holds, else `b` |
| `mod(a, b)` | the remainder, with the sign of `b` |
| `interp(x, xs, ys)` | a table with increasing `xs`: straight between entries, flat outside |
| `distance(x, y, xs, ys)` | from a point to the polyline through fixed corners |
| `roll(q)`, `pitch(q)`, `yaw(q)` | of a quaternion of any length, in ROS's order: x y z w |
| `rotate(q, v)`, `unrotate(q, v)` | from the body's frame to the world's, and back |

Controllers and constraints can look back. A controller's memory is zero at first;
[Policies](policies.md) says what the monitor can know of it.

| written | means |
|---|---|
| `previous(EXPR, k)` | its value k steps ago; k is 1 by default. A `define` may use its own |
| `history(EXPR, n)` | its last n values, oldest first, the present one last |
| `previous(action)` | in a controller: the network's last output |
| `previous_raw(N)` | in a controller: the part of that behind the command `N` |
| `cycle` | in a controller: the number of commands that it has issued before this one |

A name of yours hides a built-in one. In logs a vector's elements are `N[0]`, `N[1]`, ...
ROS allows no list inside a list, so a range per element is one flat list:
`[lower0, upper0, lower1, upper1, ...]`. A long table is best a list of numbers under `define`.

## Limits

| what | limit |
|---|---|
| an expression | {syntax.MAX_LENGTH} characters; {syntax.MAX_DEPTH} levels of nesting, \
where each `+` of a long sum is one |
| a value of an expression | {compiler.MAX_ELEMENTS} elements; {algebra.MAX_OPERATIONS} operations |
| numbers that a controller remembers, or the constraints | {memory.MAX_REMEMBERED} |
| states | {build.MAX_STATES} |
| names and vector elements | {build.MAX_SIGNALS}; {kinds.MAX_SIZE} in one vector |
| `period` | from {kinds.MIN_SECONDS:g} s |
| `isolation.window`, `lookahead.horizon` | {build.MAX_PERIODS} periods |
| a delay or latency | {signals.MAX_DELAY_PERIODS} periods |""")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(page(), end="")
