"""`previous` and `history`: gives each value that is remembered a variable, and its update."""

import ast
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

from nnmon_ros.errors import InputError
from nnmon_ros.model.expressions.compiler import Lowering, Scope, Special, check_size
from nnmon_ros.model.expressions.forms import Form, Vector, variable
from nnmon_ros.model.expressions.syntax import spell

MAX_REMEMBERED = 10_000
ROOM = 2**40  # the variables of a compiler that learns their number only at the end
_Result = TypeVar("_Result")


def key_of(form: Form) -> Hashable:
    """Return what equal forms have in common."""
    return frozenset(form.items())


class _ResizedError(Exception):
    """A value that depends on its own past has turned out longer than was assumed."""


class Store:
    """Hands out the variables from `size` on, and notes which are memory."""

    def __init__(self, size: int, sizes: dict[str, int]) -> None:
        self.size = size
        self.updates: dict[int, Form] = {}  # by variable: its value in the next step
        self.later: Scope = {}  # the names that have a value only at the end of a step
        self._sizes = sizes  # of the values that depend on their own past
        self._slots: dict[Hashable, Form] = {}
        self._last: dict[str, Vector | None] = {}  # by expression; None while it is being lowered
        self.functions: dict[str, Special] = {
            "previous()": self._previous,
            "history()": self._history,
        }

    def fresh(self, count: int) -> slice:
        """Return new variables."""
        self.size += count
        return slice(self.size - count, self.size)

    def hold(self, forms: Iterable[Form], slots: Iterable[Form]) -> None:
        """Declare that these variables already hold the last values of those forms."""
        self._slots.update(zip(map(key_of, forms), slots, strict=True))

    def before(self, forms: Vector) -> Vector:
        """Return the variables that hold these values of a step ago."""
        for form in forms:
            if key_of(form) not in self._slots:
                self._bind(self.fresh(1).start, form)
        return [self._slots[key_of(form)] for form in forms]

    def _bind(self, index: int, form: Form) -> None:
        if len(self.updates) >= MAX_REMEMBERED:
            raise InputError(f"more than {MAX_REMEMBERED} numbers are remembered; shorten it")
        self.updates[index] = form
        self._slots.setdefault(key_of(form), variable(index))

    def _a_step_ago(self, lowering: Lowering, node: ast.expr) -> Vector:
        text = spell(node)
        if text not in self._last:
            self._last[text] = None
            forms = Lowering(lowering.algebra, {**self.later, **lowering.scope}).vector(node)
            promised = self._last[text]
            if promised is None:
                self._last[text] = self.before(forms)
            elif len(promised) != len(forms):
                if text in self._sizes:
                    raise InputError(f"`{text}` is longer than its own past; slice that")
                self._sizes[text] = len(forms)
                raise _ResizedError
            else:
                for (index,), form in zip(promised, forms, strict=True):
                    self._bind(index, form)
        slots = self._last[text]
        if slots is None:  # it depends on its own past
            part = self.fresh(self._sizes.get(text, 1))
            slots = self._last[text] = [variable(k) for k in range(part.start, part.stop)]
        return slots

    def _steps(self, lowering: Lowering, call: ast.Call) -> int:
        steps = lowering.integer(call.args[1]) if len(call.args) > 1 else 1
        if not 1 <= steps <= MAX_REMEMBERED:
            raise InputError(f"`{spell(call)}` needs from 1 to {MAX_REMEMBERED} steps")
        return steps

    def _previous(self, lowering: Lowering, call: ast.Call) -> Vector:
        if len(call.args) not in (1, 2):
            raise InputError(f"`{spell(call)}`: write `previous(EXPR)` or `previous(EXPR, k)`")
        forms = self._a_step_ago(lowering, call.args[0])
        for _ in range(self._steps(lowering, call) - 1):
            forms = self.before(forms)
        return forms

    def _history(self, lowering: Lowering, call: ast.Call) -> Vector:
        if len(call.args) != 2:
            raise InputError(f"`{spell(call)}`: write `history(EXPR, n)`")
        frames, steps = [lowering.vector(call.args[0])], self._steps(lowering, call)
        check_size(steps * len(frames[0]))
        for _ in range(steps - 1):
            frames.append(self.before(frames[-1]))
        return [form for frame in reversed(frames) for form in frame]


def with_store(size: int, lower: Callable[[Store], _Result]) -> _Result:
    """Lower with a new store. A value that depends on its own past takes a second try."""
    sizes: dict[str, int] = {}
    while True:
        try:
            return lower(Store(size, sizes))
        except _ResizedError:
            continue
