"""The kinds of value that a key can have. Each checks a raw value and returns it tidied."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nnmon_ros.errors import InputError, suggest

_RESERVED = ("pi", "period", "time", "and", "or", "not", "when")
_INFINITE = re.compile(r"[+-]?\.?inf(inity)?", re.IGNORECASE)


@dataclass(frozen=True)
class Kind:
    """A label for the manual, and the check."""

    label: str
    read: Callable[[Any], Any]


def _real(value: Any) -> float:
    if isinstance(value, str) and _INFINITE.fullmatch(value):
        return -math.inf if value.startswith("-") else math.inf
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"`{value}` is not a number; write one like 0.5 or 1.0e-3, without quotes")
    if abs(value) >= 1e308:
        return math.inf if value > 0 else -math.inf
    if math.isnan(value):
        raise InputError("NaN is not a number")
    return float(value)


def _number(value: Any) -> float:
    if math.isinf(number := _real(value)):
        raise InputError("must be finite")
    return number


def _positive(value: Any) -> float:
    if (number := _number(value)) <= 0:
        raise InputError(f"is {value}, and must be above 0")
    return number


def _not_negative(value: Any) -> float:
    if (number := _number(value)) < 0:
        raise InputError(f"is {value}, and must not be negative")
    return number


def _count(value: Any) -> int:
    if not _positive(value).is_integer():
        raise InputError(f"is {value}, and must be a whole number")
    return int(value)


def _list(value: Any) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise InputError(f"`{value}` is not a list; write it as [a, b]")
    if any(isinstance(item, list | tuple | dict) for item in value):
        raise InputError("ROS allows no list inside a list; write one flat list, row after row")
    return list(value)


def _interval(value: Any) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"is {value}, and must be two numbers: [lower, upper]")
    low, high = (_real(end) for end in _list(value))
    if low > high:
        raise InputError(f"lower ({low:g}) is above upper ({high:g}); write [lower, upper]")
    if low == math.inf or high == -math.inf:
        raise InputError("contains no number")
    return low, high


def _bounded(value: Any) -> tuple[float, float]:
    low, high = _interval(value)
    return _number(low), _number(high)


def _time_span(value: Any) -> tuple[float, float]:
    low, high = _interval(value)
    return _not_negative(low), _number(high)


def _flag(value: Any) -> bool:
    spelled = str(value).lower()
    if spelled not in ("true", "false", "yes", "no", "on", "off", "y", "n"):
        raise InputError(f"is {value}, and must be true or false")
    return spelled in ("true", "yes", "on", "y")


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"is `{value}`, and must be text; put it in quotes")
    return str(value).strip()


def _expression(value: Any) -> str:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return repr(_number(value)) if is_number else _text(value)


def check_name(value: Any) -> str:
    """Return a name that expressions can use."""
    if not (name := _text(value)).isidentifier():
        raise InputError(f"`{name}` cannot be a name; use letters, digits and _, a letter first")
    if name in _RESERVED:
        raise InputError(f"`{name}` is reserved; choose another name")
    return name


def _names(value: Any) -> tuple[str, ...]:
    names = tuple(check_name(item) for item in _list(value))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"`{twice}` is listed twice")
    return names


def list_of(kind: Kind, label: str) -> Kind:
    """Return the kind of a list of another kind."""
    return Kind(label, lambda value: tuple(kind.read(item) for item in _list(value)))


def choice(*options: str) -> Kind:
    """Return the kind that allows only these words."""

    def read(value: Any) -> str:
        if value not in options:
            raise InputError(f"`{value}` is not a choice; {suggest(str(value), options)}")
        return str(value)

    return Kind(", ".join(f"`{option}`" for option in options), read)


NUMBER = Kind("number", _number)
POSITIVE = Kind("number > 0", _positive)
NOT_NEGATIVE = Kind("number ≥ 0", _not_negative)
COUNT = Kind("whole number > 0", _count)
INTERVAL = Kind("[lower, upper], may be infinite", _interval)
BOUNDED = Kind("[lower, upper]", _bounded)
TIME_SPAN = Kind("[min, max] seconds", _time_span)
FLAG = Kind("`true`, `false`", _flag)
TEXT = Kind("text", _text)
EXPRESSION = Kind("expression", _expression)
NAMES = Kind("list of names", _names)
NUMBERS = list_of(NUMBER, "list of numbers")
EXPRESSIONS = list_of(EXPRESSION, "list of expressions")
