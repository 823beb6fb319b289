"""What becomes of a function when its variables are negated, or moved by whole turns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nnmon_ros.model.expressions import elementary as ops
from nnmon_ros.model.expressions.tape import Tape
from nnmon_ros.sets.interval import Array


class Image(NamedTuple):
    """A value v becomes sign·v + 2π·turns. The sign is 0 for zero itself, which is both."""

    sign: int
    turns: float = 0.0

    def matches(self, other: "Image") -> bool:
        """Say whether the value also behaves as `other`."""
        return self.turns == other.turns and self.sign in (0, other.sign)


SAME, NEGATED, TURNED, UNKNOWN = Image(1), Image(-1), Image(1, 1.0), Image(1, np.nan)
_OF_NEGATED = dict.fromkeys((ops.SIN, ops.TAN, ops.TANH, ops.ATAN), NEGATED)
_OF_NEGATED |= dict.fromkeys((ops.COS, ops.ABS), SAME)


def _common(parts: list[Image]) -> Image:
    return next((i for i in (Image(0), SAME, NEGATED) if all(p.matches(i) for p in parts)), UNKNOWN)


def _of_sum(terms: list[list[float]], cell: list[Image]) -> Image:
    parts = [
        (cell[int(register)], factor, doubt) for register, factor, doubt in terms if factor or doubt
    ]
    turned = [(part.turns * factor, doubt) for part, factor, doubt in parts if part.turns]
    image = _common([Image(part.sign) for part, _, _ in parts])
    if not turned:
        return image
    exact = all(not doubt and (2**10 * turns).is_integer() for turns, doubt in turned)
    return Image(1, sum(turns for turns, _ in turned)) if exact and image == SAME else UNKNOWN


def _of_function(op: int, argument: Image, exponent: float) -> Image:
    if argument.matches(SAME):
        return SAME
    if argument == NEGATED:
        if op == ops.POWER and exponent.is_integer():
            return NEGATED if exponent % 2 else SAME
        return _OF_NEGATED.get(op, UNKNOWN)
    if op in (ops.SIN, ops.COS, ops.TAN, ops.WRAP) and argument.turns % 1 == 0:
        return SAME
    if op in (ops.SIN, ops.COS, ops.TAN) and argument.turns % 1 == 0.5:
        return SAME if op == ops.TAN else NEGATED
    return UNKNOWN


def images(tape: Tape, changes: Mapping[int, Image]) -> list[Image]:
    """Return what becomes of each result, as far as its form shows, when these variables change."""
    cell, terms = [changes.get(j, SAME) for j in range(tape.variables)], tape.terms.tolist()
    for op, a, b in tape.code.tolist():
        if op == ops.ONE:
            image = SAME
        elif op == ops.SUM:
            image = _of_sum(terms[a:b], cell)
        elif op == ops.WHERE:
            branches = [cell[int(term[0])] for term in terms[b : b + 2]]
            image = _common(branches) if cell[a].matches(SAME) else UNKNOWN
        elif op == ops.PRODUCT and not (cell[a].turns or cell[b].turns):
            image = Image(cell[a].sign * cell[b].sign)
        elif op <= ops.MAX:
            image = SAME if cell[a].matches(SAME) and cell[b].matches(SAME) else UNKNOWN
        else:
            image = _of_function(op, cell[a], terms[b][1] if op >= ops.POWER else 0.0)
        cell.append(image)
    return cell[len(cell) - tape.results :]


def frequencies(tape: Tape) -> Array:
    """Return each variable's largest factor in the argument of a sine or a cosine."""
    result = np.zeros(tape.variables)
    for op, a, _ in tape.code.tolist():
        if op in (ops.SIN, ops.COS):
            inner, first, last = tape.code[max(a - tape.variables, 0)]
            is_sum = a >= tape.variables and inner == ops.SUM
            for register, factor, _ in tape.terms[first:last].tolist() if is_sum else [(a, 1, 0)]:
                if register < tape.variables:
                    result[int(register)] = max(result[int(register)], abs(factor))
    return result
