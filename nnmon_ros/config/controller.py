"""Builds the Controller: loads its networks, and compiles what comes before and after them."""

import ast
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nnmon_ros.config.equations import Equations
from nnmon_ros.config.keys import RUN
from nnmon_ros.config.paths import resolve
from nnmon_ros.config.scopes import lower_all
from nnmon_ros.config.settings import Settings
from nnmon_ros.config.signals import Signals
from nnmon_ros.errors import InputError, located
from nnmon_ros.model.controller import Controller
from nnmon_ros.model.expressions.compiler import Compiler, Lowering, Scope, Special, grouped
from nnmon_ros.model.expressions.forms import (
    CONSTANT,
    Coefficient,
    Form,
    Vector,
    number,
    plus,
    scaled,
    stretch,
    variable,
)
from nnmon_ros.model.expressions.function import Function
from nnmon_ros.model.expressions.memory import ROOM, Store, key_of, with_store
from nnmon_ros.model.expressions.syntax import spell
from nnmon_ros.model.layout import Layout
from nnmon_ros.model.pipeline import Pipeline, Stage
from nnmon_ros.network import Network, RangeFinder, load_network
from nnmon_ros.network.graph import MOST_PACKED
from nnmon_ros.sets.interval import HUGE, make_box


def build_controller(
    settings: Settings, signals: Signals, equations: Equations, layout: Layout, folder: Path
) -> Controller | None:
    """Return the controller, if the file has one."""
    if not settings.names("controller"):
        for key in settings.values:
            if key.startswith("network.") or (key.startswith("command.") and ".equals" in key):
                raise InputError(f"{key}: needs `controller.model`")
        return None
    run_only = settings["bounds.method"] == RUN
    if run_only and not settings["controller.shared_inputs"]:
        raise InputError("bounds.method: `run` needs `controller.shared_inputs`")
    memory = {
        key.removeprefix("controller.memory."): output
        for key, output in settings.values.items()
        if key.startswith("controller.memory.")
    }
    pins = {part: settings[f"controller.{part}"] for part in ("sha256", "weights_sha256")}
    network = _load(settings, "controller", folder, memory=memory, **pins)
    others = {
        name: _load(settings, f"network.{name}", folder) for name in settings.names("network")
    }
    roundoff = max(float(np.finfo(n.precision).eps) / 2 for n in (network, *others.values()))
    parts = _Parts(settings, signals, equations, layout, network, others)
    pipeline = with_store(layout.size, lambda store: parts.pipeline(store, roundoff))
    carried = not run_only and network.size <= MOST_PACKED and parts.is_plain(pipeline)
    return Controller(
        path=resolve(settings["controller.model"], folder),
        network=network,
        layout=layout,
        pipeline=pipeline,
        carried=carried,
        inputs=equations.of_readings(parts.plain_inputs if carried else parts.any_inputs, roundoff),
        commands=parts.of_action(carried, roundoff),
        noise=make_box([(min(c.noise[0], 0.0), max(c.noise[1], 0.0)) for c in signals.commands()]),
        shared_inputs=settings["controller.shared_inputs"],
        latency=signals.delay("controller.latency"),
        active=equations.condition("controller.active"),
    )


def _load(settings: Settings, key: str, folder: Path, **options: Any) -> Network:
    model, method = settings.require(f"{key}.model"), settings["bounds.method"]
    with located(f"{key}.model"):
        path, output = resolve(model, folder), settings[f"{key}.output"]
        network = load_network(path, output, run_only=method == RUN, **options)
    if method != RUN:
        with located("bounds.method"):
            RangeFinder(network, method, settings["bounds.solver"])
    return network


class _Parts:
    """Lowers the controller's expressions."""

    def __init__(
        self,
        settings: Settings,
        signals: Signals,
        equations: Equations,
        layout: Layout,
        network: Network,
        others: Mapping[str, Network],
    ) -> None:
        self._settings, self._layout, self._scopes = settings, layout, equations.scopes
        self._network, self._others, self._commands = network, others, signals.commands()
        self._actions = network.outputs - network.memory
        self._texts = settings.require("controller.inputs")
        self._equals = any(f"command.{name}.equals" in settings for name in settings["commands"])

    def pipeline(self, store: Store, roundoff: float) -> Pipeline:
        """Return the whole step."""
        layout, network, compiler = self._layout, self._network, Compiler(ROOM)
        outputs, clock = store.fresh(network.outputs), store.fresh(1).start
        action = stretch(outputs)[: self._actions]
        held = store.before(stretch(outputs)[self._actions :])
        compiler.whole.add(clock)
        calls: dict[Hashable, tuple[Network, Vector, slice]] = {}
        scope = {"cycle": [variable(clock)], **self._scope(store, action, self._scopes.outputs)}
        scope |= {f"{name}()": self._call(name, store, calls) for name in self._others}
        inputs = lower_all(compiler, "controller.inputs", self._texts, scope)
        self._check_sizes(len(inputs))
        commands = self._lower_commands(compiler, action, scope)

        def pack(forms: Vector) -> Function:
            return compiler.pack(forms, roundoff, store.size)

        main = Stage(network, pack([*inputs, *held]), outputs)
        stages = _ordered(main, [Stage(n, pack(f), part) for n, f, part in calls.values()], layout)
        updates = dict(store.updates)
        functions = [*(stage.inputs for stage in stages), pack(commands), pack([*updates.values()])]
        if timed := any(function.depends[:, clock].any() for function in functions):
            updates[clock] = plus(variable(clock), number(1.0))
        return Pipeline(
            layout=layout,
            size=store.size,
            stages=stages,
            action=slice(outputs.start, outputs.start + self._actions),
            commands=functions[-2],
            update=pack([*updates.values()]) if timed else functions[-1],
            memory=np.array(list(updates), np.int64),
            clock=len(updates) - 1 if timed else None,
        )

    def _scope(self, store: Store, action: Vector, readings: Scope) -> dict[str, Any]:
        own = {**self._scopes.known, **readings}
        store.later = {"action": action, **self._scopes.commands}

        def previous_raw(lowering: Lowering, call: ast.Call) -> Vector:
            names = self._layout.commands
            if len(call.args) != 1 or len(names) != len(action):
                raise InputError(f"`{spell(call)}`: write `previous(action)`")
            with located(f"`{spell(call)}`"):
                scope = {**self._scopes.fixed, **grouped(names, action)}
                return store.before(Lowering(lowering.algebra, scope).vector(call.args[0]))

        return {**store.functions, "previous_raw()": previous_raw, **own}

    def _call(
        self, name: str, store: Store, calls: dict[Hashable, tuple[Network, Vector, slice]]
    ) -> Special:
        network = self._others[name]

        def lower(lowering: Lowering, call: ast.Call) -> Vector:
            forms = lowering.vector(ast.List(call.args, ast.Load()))
            if len(forms) != network.inputs:
                raise InputError(
                    f"`{name}` is given {len(forms)} numbers; it has {network.inputs} inputs"
                )
            key = name, tuple(map(key_of, forms))
            if key not in calls:
                calls[key] = network, forms, store.fresh(network.outputs)
            return stretch(calls[key][2])

        return lower

    def _check_sizes(self, inputs: int) -> None:
        needed, commands = self._network.inputs - self._network.memory, len(self._commands)
        if inputs != needed:
            raise InputError(
                f"`controller.inputs` has {inputs} entries; the network has {needed} inputs"
            )
        if commands != self._actions and not self._equals:
            raise InputError(
                f"`commands` has {commands} entries; the network has {self._actions} outputs"
            )

    def _lower_commands(self, compiler: Compiler, action: Vector, scope: Scope) -> Vector:
        settings, forms = self._settings, list[Form]()
        for name, elements in self._scopes.commands.items():
            key, own = f"command.{name}", slice(len(forms), len(forms) + len(elements))
            if f"{key}.equals" in settings:
                if f"{key}.scale" in settings or f"{key}.offset" in settings:
                    raise InputError(f"{key}.equals: replaces `scale` and `offset`; remove those")
                names = {"action": action, **scope}
                forms += lower_all(compiler, f"{key}.equals", settings[f"{key}.equals"], names)
            else:
                pairs = zip(action[own], self._commands[own], strict=False)
                forms += [plus(scaled(a, Coefficient(c.scale)), number(c.offset)) for a, c in pairs]
            if len(forms) != own.stop:
                raise InputError(
                    f"{key}.equals: must give {len(elements)} element(s), the command's size"
                )
        return [compiler.clipped(f, c.limits) for f, c in zip(forms, self._commands, strict=True)]

    def is_plain(self, pipeline: Pipeline) -> bool:
        """Say whether it is one network that remembers at most its last commands and action."""
        layout, action, update = self._layout, pipeline.action, pipeline.update
        elsewhere = np.ones(pipeline.size, np.bool_)
        elsewhere[action] = False
        of_action = not pipeline.commands.depends[:, elsewhere].any()
        elsewhere[layout.u] = False
        return bool(
            len(pipeline.stages) == 1
            and self._actions == len(layout.commands)
            and of_action
            and not (self._equals and len(pipeline.memory))
            and update.only_copies
            and not update.depends[:, elsewhere].any()
        )

    def plain_inputs(self, compiler: Compiler, readings: Scope) -> Vector:
        """Return a plain controller's inputs, with its memory in the layout."""
        layout, store = self._layout, Store(self._layout.size, {})
        action = stretch(layout.previous_raw)  # any forms will do: it has only its past here
        store.hold([*stretch(layout.u), *action], [*stretch(layout.previous_u), *action])
        scope = self._scope(store, action, readings)
        return lower_all(compiler, "controller.inputs", self._texts, scope)

    def any_inputs(self, _compiler: Compiler, _readings: Scope) -> Vector:
        """Return inputs that may be anything."""
        return [{CONSTANT: Coefficient(0.0, HUGE)}] * self._network.inputs

    def of_action(self, plain: bool, roundoff: float) -> Function:
        """Return the commands as a function of the action alone; unless plain, as anything."""
        compiler = Compiler(len(self._commands))
        if not plain:
            anything = {CONSTANT: Coefficient(0.0, HUGE)}
            return compiler.pack([compiler.clipped(anything, c.limits) for c in self._commands])
        action = stretch(slice(0, self._actions))
        return compiler.pack(self._lower_commands(compiler, action, self._scopes.fixed), roundoff)


def _ordered(main: Stage, others: list[Stage], layout: Layout) -> tuple[Stage, ...]:
    """Put the calls that need the action after the main network."""
    late = np.zeros(main.inputs.tape.variables, np.bool_)
    late[main.outputs], before, after = True, list[Stage](), list[Stage]()
    for stage in others:
        if stage.inputs.depends[:, layout.u].any():
            raise InputError("a network cannot read a command of the same step; use `previous`")
        late[stage.outputs] = waits = stage.inputs.depends[:, late].any()
        (after if waits else before).append(stage)
    return (*before, main, *after)
