"""Parses the expressions of configurations and command lines. Nothing is evaluated as Python."""

import ast
import copy
import keyword
import re
import warnings
from collections.abc import Mapping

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


def name_of(node: ast.expr) -> str | None:
    """Return the name that a node stands for: `x`, `x[3]` or `previous(x)`; else None."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=int(index))):
            return f"{name}[{index}]"
        case ast.Subscript(value=ast.Call(func=function, args=[vector]), slice=index_node):
            return name_of(ast.Call(function, [ast.Subscript(vector, index_node, ast.Load())], []))
        case ast.Call(func=ast.Name(id="previous" | "previous_raw" as kind), args=[argument]):
            inner = name_of(argument)
            return inner and f"{kind}({inner})"
    return None


def elements(tree: ast.expr, sizes: Mapping[str, int]) -> list[ast.expr]:
    """Spell out an expression of whole vectors, one tree per element. `sizes` has the vectors."""
    indexed = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Subscript)}
    names = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in indexed}
    found = {name: sizes[name] for name in sorted(names & sizes.keys())}
    if len(set(found.values())) > 1:
        raise InputError(f"`{spell(tree)}` mixes vectors of different sizes: {found}")
    count = max(found.values(), default=0)
    return [_Element(sizes, k).visit(copy.deepcopy(tree)) for k in range(count)] or [tree]


class _Element(ast.NodeTransformer):
    def __init__(self, sizes: Mapping[str, int], index: int) -> None:
        self._sizes, self._index = sizes, index

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id not in self._sizes:
            return node
        return ast.Subscript(node, ast.Constant(self._index), ast.Load())
