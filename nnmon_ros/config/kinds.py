"""The kinds of value that a key can have. Each checks a raw value and returns it tidied."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nnmon_ros.errors import InputError, suggest

MAX_SIZE = 4096
MIN_SECONDS, MAX_SECONDS = 1e-4, 1e6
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


def _size(value: Any) -> int:
    if (size := _count(value)) > MAX_SIZE:
        raise InputError(f"is {value}; the limit is {MAX_SIZE}")
    return size


def _duration(value: Any) -> float:
    if (seconds := _not_negative(value)) > MAX_SECONDS:
        raise InputError(f"is {value} s; the limit is {MAX_SECONDS:g} s")
    return seconds


def _period(value: Any) -> float:
    if _positive(value) < MIN_SECONDS:
        raise InputError(f"is {value} s; the limit is {MIN_SECONDS:g} s")
    return _duration(value)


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
    return _duration(low), _duration(high)


def _fraction(value: Any) -> tuple[float, float]:
    low, high = _bounded(value if isinstance(value, list | tuple) else [-_real(value), value])
    if not -1 < low <= high < 1:
        raise InputError(f"is {value}, and must be a fraction between -1 and 1: 0.02 for 2%")
    return low, high


def _budget(value: Any) -> tuple[int, int] | None:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"is {value}, and must be [k, n]: up to k of any n samples in a row")
    bad, among = _not_negative(value[0]), _size(value[1])
    if not bad.is_integer() or bad >= among:
        raise InputError(f"is {list(value)}; k must be a whole number below n")
    return (int(bad), among) if bad else None


def _constant(value: Any) -> float | tuple[float, float]:
    if not isinstance(value, list | tuple):
        return _number(value)
    low, high = _bounded(value)
    return low if low == high else (low, high)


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


def _vector(value: Any) -> tuple[str, ...]:
    items = _list(value) if isinstance(value, list | tuple) else [value]
    if not items:
        raise InputError("the list is empty")
    return tuple(map(_expression, items))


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


def one_or_each(kind: Kind, width: int) -> Kind:
    """Return the kind of a value that a vector has once, or once per element in one flat list."""

    def read(value: Any) -> tuple[Any, ...]:
        if not isinstance(value, list | tuple) or len(value) % width or not value:
            return (kind.read(value),)
        items = _list(value)
        parts = (
            items[k : k + width] if width > 1 else items[k] for k in range(0, len(items), width)
        )
        return tuple(kind.read(part) for part in parts)

    return Kind(f"{kind.label}, or one per element", read)


def choice(*options: str) -> Kind:
    """Return the kind that allows only these words."""

    def read(value: Any) -> str:
        if value not in options:
            raise InputError(f"`{value}` is not a choice; {suggest(str(value), options)}")
        return str(value)

    return Kind(", ".join(f"`{option}`" for option in options), read)


NUMBER = Kind("number", _number)
POSITIVE = Kind("number > 0", _positive)
NUMBER_OR_FLAG = Kind("number", lambda v: float(v) if isinstance(v, bool) else _number(v))
HOLD_OR_NUMBER = Kind("`hold` or a number", lambda v: v if v == "hold" else _number(v))
CONSTANT = Kind("number or [lower, upper]", _constant)
FRACTION = Kind("[lower, upper] or a number", _fraction)
PERIOD = Kind("seconds > 0", _period)
DURATION = Kind("seconds", _duration)
SIZE = Kind("whole number > 0", _size)
COUNT = Kind("whole number > 0", _count)
INTERVAL = Kind("[lower, upper], may be infinite", _interval)
BOUNDED = Kind("[lower, upper]", _bounded)
TIME_SPAN = Kind("[min, max] seconds", _time_span)
BUDGET = Kind("[k, n]", _budget)
FLAG = Kind("`true`, `false`", _flag)
TEXT = Kind("text", _text)
EXPRESSION = Kind("expression", _expression)
VECTOR = Kind("expression, or a list to concatenate", _vector)
NAMES = Kind("list of names", _names)
TEXTS = list_of(TEXT, "list of texts")
NUMBERS = list_of(NUMBER, "list of numbers")
EXPRESSIONS = list_of(EXPRESSION, "list of expressions")
