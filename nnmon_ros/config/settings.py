"""Raw parameters, checked against the table."""

from collections.abc import Iterable, Mapping
from typing import Any

from nnmon_ros.config.keys import FORMAT_VERSION, KEYS, Key
from nnmon_ros.errors import InputError, located, suggest

_NAMED_GROUPS = {pattern.split(".")[0] for pattern in KEYS if pattern.split(".")[1:2] == ["N"]}


def belongs_to_ros(name: str) -> bool:
    """Say whether every ROS node has this parameter."""
    return name in ("use_sim_time", "start_type_description_service") or name.startswith(
        "qos_overrides."
    )


def key_of(name: str) -> Key:
    """Return the table's row for a dotted name."""
    parts = name.split(".")
    own = parts[1] if len(parts) > 1 else "N"
    if parts[0] in _NAMED_GROUPS and len(parts) > 1:
        parts[1] = "N"
    if parts[:2] == ["controller", "memory"] and len(parts) > 2:
        parts[2:] = ["N"]  # a tensor's name may have dots
    pattern = ".".join(parts)
    if pattern in KEYS:
        return KEYS[pattern]
    known = [candidate.replace(".N", f".{own}") for candidate in KEYS]
    below = [candidate for candidate in known if candidate.startswith(f"{name}.")]
    if below:
        raise InputError(f"{name}: takes keys, not a value; use {', '.join(below)}")
    raise InputError(f"unknown key `{name}`; {suggest(name, known)}")


class Settings:
    """Checked values by dotted name, with the table's defaults behind them."""

    def __init__(self, raw: Mapping[str, Any]) -> None:
        version = raw.get("format_version")
        if isinstance(version, int | float) and version > FORMAT_VERSION:
            raise InputError(
                f"format_version: is {version}, and this release reads {FORMAT_VERSION}; "
                "upgrade nnmon_ros"
            )
        self.values: dict[str, Any] = {}
        for name, value in raw.items():
            if not belongs_to_ros(name):
                key = key_of(name)
                with located(name):
                    if value is None:
                        raise InputError("has no value; give one or remove the key")
                    self.values[name] = key.kind.read(value)

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def __getitem__(self, name: str) -> Any:
        return self.values[name] if name in self.values else key_of(name).default

    def require(self, name: str) -> Any:
        """Return a value that has no default."""
        if name not in self.values:
            raise InputError(f"`{name}` is missing; add it ({key_of(name).kind.label})")
        return self.values[name]

    def names(self, group: str) -> tuple[str, ...]:
        """Return each N of `group.N...`, in the file's order."""
        parts = (name.split(".") for name in self.values)
        return tuple(dict.fromkeys(part[1] for part in parts if part[0] == group))

    def only(self, group: str, listed: Iterable[str]) -> None:
        """Refuse keys for an N that is not in the group's list."""
        known = list(listed)
        for name in self.names(group):
            if name not in known:
                raise InputError(
                    f"{group}.{name}: `{name}` is not in `{group}s`; {suggest(name, known)}"
                )
