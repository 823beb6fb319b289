"""Lowers a constraint to slacks: how far it is from being violated."""

import ast
import re
from typing import NamedTuple

from nnmon_ros.errors import InputError
from nnmon_ros.model.expressions import elementary as ops
from nnmon_ros.model.expressions.compiler import Lowering, by_element
from nnmon_ros.model.expressions.forms import Form, Vector, minus, number
from nnmon_ros.model.expressions.syntax import parse
from nnmon_ros.sets.interval import HUGE, TINY

_ORDERING = ast.Lt | ast.LtE | ast.Gt | ast.GtE


class _Slack(NamedTuple):
    """Positive where a condition holds, and negative where it does not."""

    forms: Vector
    strict: frozenset[bool]  # for the comparisons in it: whether zero is a violation


def constraint_rows(lowering: Lowering, text: str) -> list[tuple[Form, bool]]:
    """Return (form, is strict) for two slacks, and for the flag of where they apply.

    A vector's slack is that of its worst element. One slack stands twice.
    """
    condition, *when = map(parse, re.split(r"\bwhen\b", text, maxsplit=1))
    algebra, applies = lowering.algebra, lowering.flags(when[0]) if when else [number(1.0)]
    match condition:
        case ast.Compare(ops=chain) if len(chain) <= 2 and all(
            isinstance(relation, _ORDERING) for relation in chain
        ):
            slacks = _links(lowering, condition)
        case ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            slacks = [_slack(lowering, condition)]
        case _:
            raise InputError(
                f"`{text}` is not an inequality like `a <= b` or `a <= b <= c`, nor several of "
                "them with `and` or `or`"
            )
    rows = []
    for forms, strict in slacks:
        if len(strict) > 1:  # then the condition itself decides a tie
            pairs = zip(lowering.flags(condition), forms, strict=True)
            forms = [
                algebra.where(holds, form, algebra.fold(ops.MIN, [form, number(-TINY)]))
                for holds, form in pairs
            ]
        if len(applies) > 1:
            elements = by_element(condition, [applies, forms])
            forms = [algebra.where(flag, form, number(HUGE)) for flag, form in elements]
        rows.append((algebra.fold(ops.MIN, forms), all(strict)))
    rows = [rows[0], rows[-1], (algebra.fold(ops.MAX, applies), False)]
    return [(algebra.where_defined(form), strict) for form, strict in rows]


def _links(lowering: Lowering, chain: ast.Compare) -> list[_Slack]:
    sides = [lowering.vector(side) for side in (chain.left, *chain.comparators)]
    rows, links = list(by_element(chain, sides)), []
    for k, relation in enumerate(chain.ops):
        forms = [minus(row[k], row[k + 1]) for row in rows]
        if not isinstance(relation, _ORDERING):
            forms = [lowering.algebra.apply(ops.ABS, [form], "") for form in forms]
        if isinstance(relation, ast.Lt | ast.LtE | ast.Eq):
            forms = [minus({}, form) for form in forms]
        links.append(_Slack(forms, frozenset([isinstance(relation, ast.Lt | ast.Gt | ast.NotEq)])))
    return links


def _slack(lowering: Lowering, node: ast.expr) -> _Slack:
    """`and` is the smaller slack, `or` the larger, and `not` the opposite."""
    match node:
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            forms, strict = _slack(lowering, operand)
            return _Slack([minus({}, form) for form in forms], frozenset(not s for s in strict))
        case ast.BoolOp(op=op, values=values):
            join = ops.MIN if isinstance(op, ast.And) else ops.MAX
            parts = [_slack(lowering, value) for value in values]
        case ast.Compare():
            join, parts = ops.MIN, _links(lowering, node)
        case _:
            return _slack(lowering, ast.Compare(node, [ast.NotEq()], [ast.Constant(0)]))
    rows = by_element(node, [part.forms for part in parts])
    strict = frozenset(kind for part in parts for kind in part.strict)
    return _Slack([lowering.algebra.fold(join, row) for row in rows], strict)
