"""Builds a Config from parameters, and checks what no single key can."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from nnmon_ros.config.controller import build_controller
from nnmon_ros.config.culprits import disturbance_limits, parts_of
from nnmon_ros.config.equations import Equations, read_matrix
from nnmon_ros.config.file.parameter_file import ParameterFile
from nnmon_ros.config.kinds import check_name
from nnmon_ros.config.schema import AlarmRules, Config
from nnmon_ros.config.settings import Settings
from nnmon_ros.config.shield import build_shield
from nnmon_ros.config.signals import Signals
from nnmon_ros.errors import InputError, located
from nnmon_ros.model.layout import Layout
from nnmon_ros.model.plant import Plant
from nnmon_ros.sets.interval import INF, UNBOUNDED, Array, intersect, make_box

MAX_STATES = 200
MAX_SIGNALS = 10_000
MAX_PERIODS = 100_000  # in the isolation window, and in the look-ahead


def load_config(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Config:
    """Read a ROS parameter file. `overrides` replaces values by dotted key; None removes one."""
    with located(path):
        parameters = ParameterFile(path).parameters()
        for name, value in (overrides or {}).items():
            if value is None:
                parameters.pop(name, None)
            else:
                parameters[name] = value
        return build_config(parameters, Path(path).parent)


def build_config(parameters: Mapping[str, Any], folder: Path) -> Config:
    """Check values by dotted key. Relative paths start at `folder`."""
    settings = Settings(parameters)
    period = settings.require("period")
    for key in ("isolation.window", "lookahead.horizon"):
        if settings[key] > MAX_PERIODS * period:
            raise InputError(f"{key}: is above the limit of {MAX_PERIODS} periods; shorten it")
    signals = Signals(settings)
    layout = _layout(settings, signals)
    layout = replace(layout, remembered=Equations(settings, layout, signals).remembered())
    equations = Equations(settings, layout, signals)
    plant = equations.plant()
    return Config(
        parameters=MappingProxyType(dict(parameters)),
        folder=folder,
        period=period,
        plant=plant,
        initial=_initial(signals, plant),
        outputs=signals.outputs(),
        commands=signals.commands(),
        references=signals.references(),
        inputs=signals.inputs(),
        resets=equations.conditions("state", "reset_when", default=False),
        validity=equations.conditions("output", "valid_when", default=True),
        controller=build_controller(settings, signals, equations, layout, folder),
        constraints=equations.constraints(),
        shield=build_shield(settings, signals, equations, layout),
        mode=settings["observer.mode"],
        gain=_gain(settings, plant),
        method=settings["bounds.method"],
        solver=settings["bounds.solver"],
        deadline=settings["bounds.deadline"],
        horizon=settings["lookahead.horizon"],
        window=settings["isolation.window"],
        recovery=settings["isolation.recovery"] or settings["isolation.window"],
        parts=parts_of(settings, layout),
        disturbance_limits=disturbance_limits(signals, plant),
        alarm=_alarm(settings),
        recorder=_recorder(settings),
        autostart=settings["autostart"],
    )


def _layout(settings: Settings, signals: Signals) -> Layout:
    groups = {group: settings[f"{group}s"] for group in ("state", "output", "command")}
    for group in ("disturbance", "reference", "constant", "define", "network"):
        groups[group] = settings.names(group)
    owners: dict[str, str] = {}
    for group, names in groups.items():
        for name in names:
            with located(f"{group}.{name}"):
                check_name(name)
                other = owners.get(name)
                if other and not (other == "state" and group in ("output", "disturbance")):
                    raise InputError(f"`{name}` is also the name of a {other}; rename one")
                owners.setdefault(name, group)
    if not groups["output"]:
        raise InputError("`outputs` is empty; list at least one reading")
    for counted, count, limit in (
        ("states", len(signals.names("state")), MAX_STATES),
        ("names and elements", len(owners) + sum(signals.sizes.values()), MAX_SIGNALS),
    ):
        if count > limit:
            raise InputError(f"there are {count} {counted}; the limit is {limit}")
    return Layout(
        states=signals.names("state"),
        commands=signals.names("command"),
        disturbances=signals.names("disturbance"),
        constants=tuple(
            n for n in groups["constant"] if isinstance(settings[f"constant.{n}"], tuple)
        ),
        references=signals.names("reference"),
        outputs=signals.names("output"),
    )


def _initial(signals: Signals, plant: Plant) -> Array:
    given = [ends or UNBOUNDED for ends in signals.each("state", "initial")]
    initial = intersect(make_box(given), plant.ranges)
    for name, (low, high) in zip(plant.layout.states, initial, strict=True):
        if low > high:
            raise InputError(f"state.{name}.initial: lies outside the state's `range`")
    return initial


def _gain(settings: Settings, plant: Plant) -> Array | None:
    if "observer.gain" not in settings:
        return None
    shape = (len(plant.layout.states), "states"), (len(plant.layout.outputs), "outputs")
    gain = read_matrix(settings, "observer.gain", *shape)
    a, _, _, c = plant.matrices()
    with np.errstate(all="ignore"):
        growth = np.abs(a - gain @ c)
    finite = np.isfinite(growth).all()
    radius = np.abs(np.linalg.eigvals(growth)).max(initial=0.0) if finite else np.inf
    if not radius < 1:
        raise InputError(
            f"observer.gain: is unstable: |A - LC| has spectral radius {radius:.4g}, which must be "
            "below 1; run `nnmon design`"
        )
    return gain


def _recorder(settings: Settings) -> tuple[str, float, float] | None:
    folder = settings["recorder.folder"]
    return (folder, settings["recorder.before"], settings["recorder.after"]) if folder else None


def _alarm(settings: Settings) -> AlarmRules:
    wanted, reach = settings["alarm.min_safe_for"], settings["period"]
    if settings["observer.mode"] == "tight":
        reach *= max(1, int(settings["lookahead.horizon"] / reach + 1e-9))
    if wanted > round(reach, 9):
        raise InputError(
            f"alarm.min_safe_for: is {wanted:g} s, but the monitor looks only {reach:g} s ahead; "
            "raise `lookahead.horizon`, in `tight` mode"
        )
    trigger, release, latch = (settings[f"alarm.{k}"] for k in ("trigger", "release", "latch"))
    return AlarmRules(
        frozenset(settings["alarm.causes"]),
        wanted,
        trigger,
        release,
        latch,
        settings["alarm.max_age"] or INF,
    )
