"""The named signals, with vectors spelled out element by element."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from nnmon_ros.config.keys import BINDING
from nnmon_ros.config.schema import SHIELDED, Command, Input, Output, Reference
from nnmon_ros.config.settings import Settings
from nnmon_ros.errors import InputError

TIMEOUT_PERIODS = 3
MAX_DELAY_PERIODS = 1000


class Signals:
    """Reads the sizes of all vectors, and the keys of `output.N`, `command.N` and `reference.N`."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._names = {
            "output": settings.require("outputs"),
            "command": settings["commands"],
            "reference": settings.names("reference"),
            "state": settings["states"],
            "disturbance": settings.names("disturbance"),
        }
        self.sizes: dict[str, int] = {}  # of the vectors, by their keys' prefix
        for group, names in self._names.items():
            settings.only(group, names)
            for key in (f"{group}.{name}" for name in names):
                joints = settings.values.get(f"{key}.joints", ())
                if size := settings[f"{key}.size"] or len(joints):
                    self.sizes[key] = size

    def _elements(self, group: str) -> Iterator[tuple[str, str, int | None]]:
        """Yield each number's name, its keys' prefix, and its index if it is part of a vector."""
        for name in self._names[group]:
            if (key := f"{group}.{name}") in self.sizes:
                yield from ((f"{name}[{k}]", key, k) for k in range(self.sizes[key]))
            else:
                yield name, key, None

    def each(self, group: str, part: str) -> list[Any]:
        """Return the value of `group.N.part` for each of a group's numbers; None without one."""
        return [
            self._settings[f"{key}.{part}"] and self._each(f"{key}.{part}", index)
            for _, key, index in self._elements(group)
        ]

    def names(self, group: str) -> tuple[str, ...]:
        """Return the names of a group's numbers."""
        return tuple(name for name, _, _ in self._elements(group))

    def _each(self, key: str, index: int | None) -> Any:
        values, size = self._settings[key], self.sizes.get(key.rpartition(".")[0], 1)
        if len(values) not in (1, size):
            raise InputError(
                f"{key}: has {len(values)} values; give one, or one for each of {size}"
            )
        return values[0] if len(values) == 1 else values[index]

    def delay(self, key: str) -> Any:
        """Return a [min, max] in seconds that the monitor's memory can cover."""
        span = self._settings[key]
        if span and span[1] > MAX_DELAY_PERIODS * self._settings["period"]:
            raise InputError(f"{key}: is above the limit of {MAX_DELAY_PERIODS} periods")
        return span

    def outputs(self) -> tuple[Output, ...]:
        """Return the sensors."""
        settings, outputs = self._settings, []
        for name, key, index in self._elements("output"):
            if settings["states"] and f"{key}.relative_noise" not in settings:
                settings.require(f"{key}.noise")
            output = Output(
                name,
                self._each(f"{key}.noise", index) if f"{key}.noise" in settings else (0.0, 0.0),
                self._each(f"{key}.relative_noise", index),
                self.delay(f"{key}.delay"),
                settings[f"{key}.wraps"],
                self._outliers(f"{key}.outliers", index),
            )
            outputs.append(
                self._of_quaternion(key, output) if settings[f"{key}.quaternion"] else output
            )
        return tuple(outputs)

    def _of_quaternion(self, key: str, element: Output) -> Output:
        """The noise changes sign with the reading, and one bad element can hide the sign of all."""
        if self.sizes.get(key) != 4 or element.wraps:
            raise InputError(f"{key}.quaternion: needs `size: 4`, and no `wraps`")
        reach = max(map(abs, element.noise))
        budgets = list(filter(None, self._settings[f"{key}.outliers"] or ()))
        loosest = (max(k for k, _ in budgets), min(n for _, n in budgets)) if budgets else None
        return replace(element, noise=(-reach, reach), outliers=loosest, quaternion=True)

    def _outliers(self, key: str, index: int | None) -> Any:
        budget = self._each(key, index) if key in self._settings else None
        if budget and not self._settings["states"]:
            raise InputError(f"{key}: needs `states`: only a model can tell an outlier")
        if budget and self._settings["observer.mode"] == "paper":
            raise InputError(f"{key}: needs `observer.mode: tight`; `paper` trusts every sample")
        return budget

    def _is_applied(self, key: str) -> bool:
        return any(f"{key}.applied.{part.pattern}" in self._settings for part in BINDING)

    def commands(self) -> tuple[Command, ...]:
        """Return the plant's inputs."""
        commands = []
        for name, key, index in self._elements("command"):
            scale, offset, limits, noise = (
                self._each(f"{key}.{part}", index)
                for part in ("scale", "offset", "limits", "noise")
            )
            on_timeout = self._settings[f"{key}.on_timeout"]
            on_timeout = None if on_timeout == "hold" else on_timeout
            delay, applied = self.delay(f"{key}.delay"), self._is_applied(key)
            commands.append(Command(name, scale, offset, limits, noise, delay, on_timeout, applied))
        return tuple(commands)

    def references(self) -> tuple[Reference, ...]:
        """Return the known signals."""
        pairs = zip(self.names("reference"), self.each("reference", "value"), strict=True)
        return tuple(Reference(name, math.nan if value is None else value) for name, value in pairs)

    def inputs(self) -> tuple[Input, ...]:
        """Return where every incoming number comes from."""
        usual = TIMEOUT_PERIODS * self._settings["period"]
        inputs = [
            self._input(*element, topic, timeout)
            for group, topic, timeout in (
                ("output", "measurement", usual),
                ("command", "command", usual),
                ("reference", "measurement", math.inf),
            )
            for element in self._elements(group)
        ]
        for name, key, index in self._elements("command"):
            if self._is_applied(key):
                timeout = self._settings[f"{key}.timeout"] or usual
                applied = self._input(
                    f"applied.{name}", f"{key}.applied", index, "command", timeout
                )
                inputs.append(applied)
        if self._settings["shield.mode"] == "enforce":
            inputs += [
                replace(
                    source,
                    name=SHIELDED + source.name,
                    key=f"{source.key}.shielded",
                    topic=self._settings[f"{source.key}.shield_topic"]
                    or f"{source.topic}_shielded",
                    stamp=source.stamp and "arrival",  # such a field keeps the policy's time
                    timeout=math.inf,
                )
                for source in inputs
                if source.kind == "command" and not source.key.endswith(".applied")
            ]
        return tuple(inputs)

    def _input(self, name: str, key: str, index: int | None, topic: str, timeout: float) -> Input:
        def given(part: str) -> Any:
            """An applied command comes in the same kind of message, unless it says otherwise."""
            inherited = self._settings[f"{key.removesuffix('.applied')}.{part}"]
            return self._settings[f"{key}.{part}"] or (inherited if part != "type" else None)

        joints = given("joints")
        if joints and (index is None or len(joints) != self.sizes[key.removesuffix(".applied")]):
            raise InputError(
                f"{key}.joints: has {len(joints)} names; give one per element of `size`"
            )
        return Input(
            name=name,
            key=key,
            kind=key.partition(".")[0],
            topic=self._settings[f"{key}.topic"] or topic,
            field=given("field"),
            type=given("type"),
            stamp=self._settings[f"{key}.stamp"],
            element=index,
            joint=joints[index] if joints else None,
            timeout=self._settings[f"{key}.timeout"] or timeout,
        )
