"""A compiled function, and how its tape is written."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from nnmon_ros.model.expressions import elementary as ops
from nnmon_ros.model.expressions.forms import CONSTANT, UNIT, Coefficient, Form
from nnmon_ros.model.expressions.tape import Tape, register_spans
from nnmon_ros.sets.interval import Array, Flags, Indices


@dataclass(frozen=True)
class Operation:
    """A nonlinear function of one to three linear forms."""

    op: int
    arguments: tuple[tuple[tuple[int, Coefficient], ...], ...]
    exponent: float
    text: str = field(compare=False)
    exact: bool = False  # whether its arguments are computed without rounding


@dataclass(frozen=True)
class Function:
    """A tape, with what is needed to speak about it."""

    tape: Tape
    texts: Mapping[int, str]  # how the user wrote each nonlinear register
    depends: Flags  # whether a result (row) depends on a variable (column)
    repeated: Indices  # the variables that some result depends on by several paths

    @property
    def only_copies(self) -> bool:
        """Whether each result is just one of the variables."""
        tape = self.tape
        return len(tape.code) - 1 == len(tape.terms) == tape.results and all(
            source < tape.variables and (factor, doubt) == (1.0, 0.0)
            for source, factor, doubt in tape.terms
        )

    def pole(self, box: Array) -> str | None:
        """Name the first term that is unbounded on a box although its arguments are bounded."""
        bounded = np.isfinite(np.abs(register_spans(self.tape, box)).max(axis=1))
        for register, text in self.texts.items():
            if not bounded[register] and bounded[self.tape.code[register - len(box), 1]]:
                return text
        return None


class Writer:
    """Lays operations out as a tape."""

    def __init__(self, variables: int, roundoff: float) -> None:
        self._variables, self._roundoff = variables, roundoff
        self._code = [(ops.ONE, 0, 0)]
        self._terms: list[tuple[float, float, float]] = []
        self._texts: dict[int, str] = {}
        self._registers = {CONSTANT: variables} | {j: j for j in range(variables)}
        self._paths = [Counter([j]) for j in range(variables)] + [Counter()]

    def _emit(self, row: tuple[int, int, int], sources: Sequence[int]) -> int:
        self._code.append(row)
        paths = Counter[int]()
        for source in sources:
            paths.update(self._paths[source])
        self._paths.append(paths)
        return len(self._paths) - 1

    def _sum(self, form: Form, roundoff: float) -> int:
        start, sources = len(self._terms), [self._registers[key] for key in form]
        error = (len(form) + 3) * roundoff
        for source, factor in zip(sources, form.values(), strict=True):
            self._terms.append((source, factor.middle, factor.radius + error * abs(factor.middle)))
        return self._emit((ops.SUM, start, len(self._terms)), sources)

    def operation(self, key: int, operation: Operation) -> None:
        """Append an operation, whose result forms refer to by `key`."""
        roundoff = 0.0 if operation.exact else self._roundoff
        sources = [
            self._registers[terms[0][0]]
            if len(terms) == 1 and terms[0][1] == UNIT and not roundoff
            else self._sum(dict(terms), roundoff)
            for terms in operation.arguments
        ]
        second = sources[-1]
        if operation.op >= ops.POWER:
            second = len(self._terms)
            self._terms.append((0.0, operation.exponent, 0.0))
        elif operation.op == ops.WHERE:
            second = len(self._terms)
            self._terms += [(source, 1.0, 0.0) for source in sources[1:]]
        self._registers[key] = self._emit((operation.op, sources[0], second), sources)
        self._texts[self._registers[key]] = operation.text

    def finish(self, forms: Sequence[Form]) -> Function:
        """Append the results."""
        paths = np.zeros((len(forms), self._variables), dtype=np.int8)
        for row, form in zip(paths, forms, strict=True):
            is_copy = list(form.values()) == [UNIT] and 0 <= min(form) < self._variables
            register = self._sum(form, 0.0 if is_copy else self._roundoff)
            for index, count in self._paths[register].items():
                row[index] = min(count, 2)
        code = np.array(self._code, dtype=np.int64)
        terms = np.array(self._terms, dtype=np.float64).reshape(-1, 3)
        tape = Tape(code, terms, self._variables, len(forms))
        return Function(tape, self._texts, paths > 0, np.flatnonzero((paths > 1).any(axis=0)))
