"""The keys that say what can fail, and how far."""

from nnmon_ros.config.kinds import check_name
from nnmon_ros.config.scopes import owner
from nnmon_ros.config.settings import Settings
from nnmon_ros.config.signals import Signals
from nnmon_ros.errors import InputError, located, suggest
from nnmon_ros.model.layout import Layout
from nnmon_ros.model.plant import Plant
from nnmon_ros.sets.interval import Array, bounded, make_box

_FACTOR = 10  # of a disturbance's limits to its range, by default


def parts_of(settings: Settings, layout: Layout) -> dict[str, tuple[str, ...]]:
    """Return each part's members. A vector's name stands for all its elements."""
    signals, parts = layout.outputs + layout.commands + layout.disturbances, {}
    for name in settings.names("part"):
        with located(f"part.{name}"):
            check_name(name)
            members: list[str] = []
            for given in settings[f"part.{name}"]:
                found = [s for s in signals if given in (s, owner(s))]
                if not found:
                    hint = suggest(given, signals)
                    raise InputError(f"`{given}` is no output, command or disturbance; {hint}")
                members += found
            if not members:
                raise InputError("is empty; list what fails together")
            if name in signals and name not in members:
                raise InputError(f"`{name}` is also the name of a signal; rename one")
        parts[name] = tuple(dict.fromkeys(members))
    return parts


def disturbance_limits(signals: Signals, plant: Plant) -> Array:
    """Return all that each disturbance can be as the culprit."""
    limits = []
    rows = plant.layout.disturbances, plant.disturbances, signals.each("disturbance", "limits")
    for name, (low, high), given in zip(*rows, strict=False):
        key, more = f"disturbance.{owner(name)}.limits", (_FACTOR - 1) / 2 * (high - low)
        usual = min(low - more, _FACTOR * low), max(high + more, _FACTOR * high)
        least, most = given or usual
        if least > low or most < high:
            raise InputError(f"{key}: must contain the disturbance's `range`")
        limits.append((least, most))
    return bounded(make_box(limits))
