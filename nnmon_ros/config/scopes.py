"""The names that expressions can use."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

from nnmon_ros.config.settings import Settings
from nnmon_ros.errors import InputError, located, suggest
from nnmon_ros.model.expressions import elementary as ops
from nnmon_ros.model.expressions.algebra import negation
from nnmon_ros.model.expressions.compiler import (
    Compiler,
    Lowering,
    Scope,
    Special,
    check_size,
    variables,
)
from nnmon_ros.model.expressions.forms import Form, Vector, number
from nnmon_ros.model.expressions.syntax import parse, spell
from nnmon_ros.model.layout import Layout


def owner(element: str) -> str:
    """Return the name of the vector that `N[k]` is part of, or a scalar's own."""
    return element.partition("[")[0]


def lower_all(compiler: Compiler, key: str, texts: Sequence[str], scope: Scope) -> list[Form]:
    """Concatenate a key's expressions."""
    lowering, forms = Lowering(compiler, scope), list[Form]()
    with located(key):
        for text in texts:
            forms += lowering.vector(parse(text))
            check_size(len(forms))
    return forms


class Scopes:
    """The groups of names, as variables of the layout."""

    def __init__(self, settings: Settings, layout: Layout) -> None:
        self.states = variables(layout.states, layout.x.start)
        self.commands = variables(layout.commands, layout.u.start)
        self.disturbances = variables(layout.disturbances, layout.w.start)
        self.uncertain = variables(layout.constants, layout.w.start + len(layout.disturbances))
        self.outputs = variables(layout.outputs, layout.y.start)
        exact = [name for name in settings.names("constant") if name not in layout.constants]
        self.fixed: dict[str, Any] = {
            "period": number(settings["period"]),
            **{name: number(settings[f"constant.{name}"]) for name in exact},
            **{name: _definition(settings, name) for name in settings.names("define")},
        }
        self.known = self.fixed | variables(layout.references, layout.r.start)  # in every scope
        before = variables(layout.references, layout.previous_r.start)
        earlier = self._earlier(before)
        self.references = self.known | {"previous()": earlier, "changed()": _changed(earlier)}
        last = self._earlier(variables(layout.commands, layout.previous_u.start))
        self.backup = self.known | {"previous()": last}  # and the readings
        self._check_definitions(settings)

    def _earlier(self, before: Mapping[str, Vector]) -> Special:
        """Return the function that gives an expression of these names its value a step ago."""

        def lower(lowering: Lowering, call: ast.Call) -> Vector:
            with located(f"`{spell(call)}`"):
                if len(call.args) != 1:
                    raise InputError("takes 1 argument here")
                return Lowering(lowering.algebra, {**self.fixed, **before}).vector(call.args[0])

        return lower

    def _check_definitions(self, settings: Settings) -> None:
        """Refuse a misspelt name in a definition, even if nothing uses that."""
        groups = self.states, self.commands, self.disturbances, self.uncertain, self.outputs
        names = {"pi", "cycle", "action", *self.known}.union(*groups)
        for name in settings.names("define"):
            nodes = list(ast.walk(self.fixed[name]))
            called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
            for node in nodes:
                if isinstance(node, ast.Name) and node.id not in names and id(node) not in called:
                    hint = suggest(node.id, sorted(names))
                    raise InputError(f"define.{name}: there is no name `{node.id}`; {hint}")


def _definition(settings: Settings, name: str) -> ast.expr:
    with located(f"define.{name}"):
        parts = [parse(text) for text in settings[f"define.{name}"]]
    return parts[0] if len(parts) == 1 else ast.List(parts, ast.Load())


def _changed(previous: Special) -> Special:
    def lower(lowering: Lowering, call: ast.Call) -> Vector:
        before = previous(lowering, call)
        same = map(lowering.algebra.equal, lowering.vector(call.args[0]), before)
        return [negation(lowering.algebra.fold(ops.MIN, same))]

    return lower
