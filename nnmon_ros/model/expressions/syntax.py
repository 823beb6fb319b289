"""Parses the expressions of configurations and command lines. Nothing is evaluated as Python."""

import ast
import keyword
import re
import warnings

from nnmon_ros.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 150

# Lets `lambda` or `in` be a name: this letter is appended before parsing, and dropped after.
_MARK = "\u01c3"
_KEYWORDS = re.compile(rf"\b({'|'.join(sorted(set(keyword.kwlist) - {'and', 'or', 'not'}))})\b")


def parse(text: str) -> ast.expr:
    """Return the syntax tree of an expression, in which `^` is the power."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}")
    source = " ".join(text.replace("\u2212", "-").split()).replace("^", "**")
    if not source:
        raise InputError("the expression is empty")
    too_deep = InputError(f"the expression is nested more than {MAX_DEPTH} levels deep")
    try:
        if "#" in source:
            raise SyntaxError("`#` is not an operator")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(_KEYWORDS.sub(rf"\1{_MARK}", source), mode="eval").body
    except (RecursionError, MemoryError):
        raise too_deep from None
    except (SyntaxError, ValueError) as error:
        cause = str(getattr(error, "msg", error))
        if "nested" in cause:
            raise too_deep from None
        raise InputError(
            f"cannot read `{_shorten(text)}`: {cause}; write products as `2*x` and powers as `x^2`"
        ) from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):
        for node in level:
            _unmark(node)
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep
    return tree


def _unmark(node: ast.AST) -> None:
    for field in ("id", "attr", "value"):
        value = getattr(node, field, None)
        if isinstance(value, str):
            setattr(node, field, value.replace(_MARK, ""))


def _shorten(text: str) -> str:
    return text if len(text) <= 80 else f"{text[:77]}..."


def spell(node: ast.expr) -> str:
    """Write a tree as a user would."""
    return ast.unparse(node).replace(" ** ", "^")
