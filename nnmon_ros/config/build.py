"""Builds a Config from parameters, and checks what no single key can."""

import os
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from nnmon_ros.config.equations import Equations, read_matrix
from nnmon_ros.config.kinds import check_name
from nnmon_ros.config.parameter_file import ParameterFile
from nnmon_ros.config.paths import resolve
from nnmon_ros.config.schema import Command, Config, Controller, Output, Reference
from nnmon_ros.config.settings import Settings
from nnmon_ros.errors import InputError, located
from nnmon_ros.model.layout import Layout
from nnmon_ros.model.plant import Plant
from nnmon_ros.network import RangeFinder, load_network
from nnmon_ros.sets.interval import Array, intersect, make_box

TIMEOUT_PERIODS = 3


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
    layout = _layout(settings)
    equations = Equations(settings, layout)
    plant = equations.plant()
    timeout = TIMEOUT_PERIODS * period
    return Config(
        parameters=MappingProxyType(dict(parameters)),
        folder=folder,
        period=period,
        plant=plant,
        initial=_initial(settings, plant),
        outputs=tuple(
            Output(name, settings.require(f"output.{name}.noise"), timeout)
            for name in layout.outputs
        ),
        commands=tuple(Command(name, timeout) for name in layout.commands),
        references=tuple(
            Reference(name, settings[f"reference.{name}.value"]) for name in layout.references
        ),
        controller=_controller(settings, equations, folder),
        constraints=equations.constraints(),
        mode=settings["observer.mode"],
        gain=_gain(settings, plant),
        method=settings["bounds.method"],
        solver=settings["bounds.solver"],
        deadline=settings["bounds.deadline"],
        alarm_causes=frozenset(settings["alarm.causes"]),
    )


def _layout(settings: Settings) -> Layout:
    groups = {
        "state": settings.require("states"),
        "output": settings.require("outputs"),
        "command": settings["commands"],
    }
    for group, names in groups.items():
        settings.only(group, names)
    groups |= {group: settings.names(group) for group in ("disturbance", "reference", "constant")}
    owners: dict[str, str] = {}
    for group, names in groups.items():
        for name in names:
            with located(f"{group}.{name}"):
                check_name(name)
                other = owners.get(name)
                if other and not (other == "state" and group in ("output", "disturbance")):
                    raise InputError(f"`{name}` is also the name of a {other}; rename one")
                owners.setdefault(name, group)
    return Layout(
        groups["state"],
        groups["command"],
        groups["disturbance"],
        groups["reference"],
        groups["output"],
    )


def _initial(settings: Settings, plant: Plant) -> Array:
    states = plant.layout.states
    given = [
        settings[f"state.{name}.initial"] or settings[f"state.{name}.range"] for name in states
    ]
    initial = intersect(make_box(given), plant.ranges)
    for name, (low, high) in zip(states, initial, strict=True):
        if low > high:
            raise InputError(f"state.{name}.initial: lies outside the state's `range`")
    return initial


def _controller(settings: Settings, equations: Equations, folder: Path) -> Controller | None:
    if not settings.names("controller"):
        return None
    inputs, model = equations.controller_inputs(), settings.require("controller.model")
    with located("controller.model"):
        path = resolve(model, folder)
        network = load_network(path, settings["controller.output"], settings["controller.sha256"])
    for key, given, needed, counted in (
        ("controller.inputs", inputs.tape.results, network.inputs, "inputs"),
        ("commands", len(settings["commands"]), network.outputs, "outputs"),
    ):
        if given != needed:
            raise InputError(f"`{key}` has {given} entries; the network has {needed} {counted}")
    with located("bounds.method"):
        RangeFinder(network, settings["bounds.method"], settings["bounds.solver"])
    return Controller(path, network, inputs)


def _gain(settings: Settings, plant: Plant) -> Array | None:
    if "observer.gain" not in settings:
        return None
    shape = (len(plant.layout.states), "states"), (len(plant.layout.outputs), "outputs")
    gain = read_matrix(settings, "observer.gain", *shape)
    a, _, _, c = plant.matrices()
    with np.errstate(all="ignore"):
        growth = np.abs(a - gain @ c)
    radius = np.abs(np.linalg.eigvals(growth)).max() if np.isfinite(growth).all() else np.inf
    if not radius < 1:
        raise InputError(
            f"observer.gain: is unstable: |A - LC| has spectral radius {radius:.4g}, which must be "
            "below 1; run `nnmon design`"
        )
    return gain
