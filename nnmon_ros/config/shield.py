"""Builds the shield's part of the configuration."""

import collections

import numpy as np

from nnmon_ros.config.equations import Equations
from nnmon_ros.config.schema import SHIELDED, Input, ShieldRules
from nnmon_ros.config.scopes import lower_all, owner
from nnmon_ros.config.settings import Settings
from nnmon_ros.config.signals import Signals
from nnmon_ros.errors import InputError
from nnmon_ros.model.expressions.compiler import Compiler, Scope
from nnmon_ros.model.expressions.forms import Form, Vector
from nnmon_ros.model.layout import Layout
from nnmon_ros.sets.interval import EPS

MAX_PERIODS = 100_000


def build_shield(
    settings: Settings, signals: Signals, equations: Equations, layout: Layout
) -> ShieldRules | None:
    """Return the shield, if the commands have a backup."""
    sizes = {
        f"command.{n}.backup": size
        for n, size in collections.Counter(map(owner, layout.commands)).items()
    }
    if not any(key in settings for key in sizes):
        for key in settings.values:
            if key.startswith("shield.") or key.endswith(".shield_topic"):
                raise InputError(f"{key}: needs a `command.N.backup`")
        return None
    _check(settings, layout)
    commands, scopes = signals.commands(), equations.scopes

    def lower(compiler: Compiler, readings: Scope) -> Vector:
        forms: list[Form] = []
        for key, size in sizes.items():
            own = lower_all(compiler, key, settings.require(key), scopes.backup | dict(readings))
            if len(own) not in (1, size):
                raise InputError(f"{key}: has {len(own)} elements; the command's size is {size}")
            forms += own * (size // len(own))
        return [compiler.clipped(form, c.limits) for form, c in zip(forms, commands, strict=True)]

    backup, enforce = equations.of_readings(lower, EPS / 2), settings["shield.mode"] == "enforce"
    feedback = np.any(backup.direct.depends[:, layout.y], axis=1)
    for command, reads in zip(commands, feedback, strict=True) if enforce else ():
        key = f"command.{owner(command.name)}"
        if command.applied:
            raise InputError(
                f"{key}.applied: with `shield.mode: enforce` the shield drives the plant; put it "
                "after the multiplexer, and remove this key"
            )
        if reads and command.on_timeout is None:
            raise InputError(
                f"{key}.on_timeout: give the number to send while `backup` lacks its readings"
            )
    if enforce:
        _check_topics(signals.inputs())
    goal = ["shield.until"] * ("shield.until" in settings)
    return ShieldRules(
        backup, equations.constraints(goal), bool(goal), settings["shield.horizon"], enforce
    )


def _check_topics(inputs: tuple[Input, ...]) -> None:
    """Each of the policy's topics needs one of the shield's, or a field would pass unchecked."""
    topics = {source.name: source.topic for source in inputs}
    heard = {topic for name, topic in topics.items() if not name.startswith(SHIELDED)}
    pairs = [
        (topics[name.removeprefix(SHIELDED)], topic, owner(name.removeprefix(SHIELDED)))
        for name, topic in topics.items()
        if name.startswith(SHIELDED)
    ]
    for source, target, name in pairs:
        key = f"command.{name}.shield_topic"
        if target in heard:
            raise InputError(f"{key}: `{target}` is an input of the monitor; give another topic")
        for other_source, other_target, other in pairs:
            if (source == other_source) != (target == other_target):
                raise InputError(
                    f"{key}: `{name}` and `{other}` must share it if they share their `topic`, "
                    "and only then"
                )


def _check(settings: Settings, layout: Layout) -> None:
    horizon, period = settings["shield.horizon"], settings["period"]
    if not (layout.states and settings.names("constraint")):
        raise InputError("the shield needs `states`, and a `constraint.N` to keep")
    if settings["observer.mode"] != "tight":
        raise InputError("the shield needs `observer.mode: tight`")
    if not period <= horizon <= MAX_PERIODS * period:
        raise InputError(f"shield.horizon: must be from 1 to {MAX_PERIODS} periods")
