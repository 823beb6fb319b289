"""Loads a parameter file that may lack its ranges, and says which of them are to be fitted."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nnmon_ros.config import Config, build_config
from nnmon_ros.config.file.parameter_file import ParameterFile
from nnmon_ros.config.settings import Settings
from nnmon_ros.errors import InputError, located, suggest
from nnmon_ros.sets.interval import Array

RECOVERY = "isolation.recovery"
_ANY = [-1.0, 1.0]
_UNKNOWN_NAME = re.compile(r"`(\w+)` is not a name that can be used here")


@dataclass(frozen=True)
class Guesses:
    """A configuration, with stand-ins for the ranges that its file leaves out."""

    config: Config
    missing: tuple[str, ...]  # the keys of those
    blank: tuple[str, ...]  # keys without a value, to be removed
    inferred: tuple[str, ...]  # the names that were taken for disturbances


def within_limits(parameters: Mapping[str, Any], ranges: Mapping[str, Any]) -> dict[str, Any]:
    """Cut each disturbance's range to its `limits`, where it has some."""
    settings, cut = Settings(parameters), dict(ranges)
    for key, ends in ranges.items():
        if (limits := key.removesuffix(".range") + ".limits") in settings:
            least, most = np.hsplit(np.reshape(settings[limits], (-1, 2)), 2)
            cut[key] = np.clip(np.reshape(ends, (-1, 2)), least, most).ravel().tolist()
    return cut


def load_guesses(path: Path, overrides: Mapping[str, Any]) -> Guesses:
    """Read a file. If it lists no disturbance, each unknown name in its dynamics is one."""
    with located(path):
        file = ParameterFile(path)
        given = {**file.parameters(), **overrides}
        ranged = r"(disturbance|output)(\.\w+)?|disturbance\.\w+\.range|output\.\w+\.noise"
        blank = [key for key, value in given.items() if value is None and re.fullmatch(ranged, key)]
        keys = [*given, *file.empty_groups()]
        values = {
            k: v for k, v in given.items() if k not in blank and overrides.get(k, 0) is not None
        }
        named = [key.split(".")[1] for key in keys if key.startswith("disturbance.")]
        settings = Settings(values)
        if not settings["states"]:
            raise InputError("has no `states`, so no equations to fit; use `nnmon calibrate`")
        wanted = [f"disturbance.{name}.range" for name in named]
        wanted += [f"output.{name}.noise" for name in settings.require("outputs")]
        missing = within_limits(values, {key: _ANY for key in wanted if key not in values})
        inferred: list[str] = []
        while True:
            try:
                config = build_config(values | missing, path.parent)
                return Guesses(config, tuple(missing), tuple(blank), tuple(inferred))
            except InputError as error:
                found = _UNKNOWN_NAME.search(str(error))
                moving = re.match(r"state\.\w+\.dynamics|matrix\.g", str(error))
                if named or not (found and moving) or found[1] in inferred:
                    raise
                inferred.append(found[1])
                missing[f"disturbance.{found[1]}.range"] = _ANY


@dataclass(frozen=True)
class Source:
    """One element of an output's noise, or of a disturbance."""

    name: str
    key: str  # of its range
    guess: tuple[float, float]


def sources_of(config: Config) -> list[Source]:
    """List the outputs, then the disturbances."""
    layout = config.plant.layout
    noise = [(o.name, "output.{}.noise", o.noise) for o in config.outputs]
    ranges = zip(layout.disturbances, config.plant.disturbances.tolist(), strict=False)
    pushes = [(name, "disturbance.{}.range", (low, high)) for name, (low, high) in ranges]
    return [Source(n, key.format(n.partition("[")[0]), ends) for n, key, ends in noise + pushes]


def kept_keys(guesses: Guesses, only: Sequence[str], keep: Sequence[str]) -> set[str]:
    """Return the keys that `--fit` and `--keep` leave alone."""
    config, spellings = guesses.config, {RECOVERY: {RECOVERY}}
    keys = [source.key for source in sources_of(config)]
    keys += [f"{source.key}.noise" for source in config.inputs if source.kind == "command"]
    for key in keys:
        group, name = key.split(".")[:2]
        for spelling in (name, f"{group}.{name}", key):
            spellings.setdefault(spelling, set()).add(key)

    def named(flag: str, names: Sequence[str]) -> set[str]:
        for name in names:
            if name not in spellings:
                hint = suggest(name, (known for known in spellings if "." not in known))
                raise InputError(f"{flag} {name}: is no output, command or disturbance; {hint}")
        return {key for name in names for key in spellings[name]}

    kept = named("--keep", keep) | (set(keys) - named("--fit", only) if only else set())
    for key in sorted(kept.intersection(guesses.missing)):
        raise InputError(f"`{key}` is missing, so it cannot be kept; add it, or let it be fitted")
    return kept


def kept_ranges(sources: Sequence[Source], kept: set[str]) -> Array:
    """Return a box that holds each source: unbounded for those that are fitted."""
    return np.array([s.guess if s.key in kept else (-np.inf, np.inf) for s in sources])
