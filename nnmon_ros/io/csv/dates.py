"""Dates and times of day, as people and spreadsheets write them."""

import re
from collections.abc import Iterable
from datetime import datetime, timezone
from decimal import Decimal

from nnmon_ros.errors import InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?:(\d{1,2}):)?(\d{1,2}):(\d\d(?:[.,]\d+)?)(?:\s*([ap])m)?"
_ZONE = r"\s*(?:z|utc|([+-])(\d\d):?(\d\d)?)?"
_DAY = r"(\d{1,4}|[a-z]{3,9})[-/. ]+(\d\d?|[a-z]{3,9})[-/., ]+(\d{1,4})"
_TIME = re.compile(rf"(?:{_DAY}[t _,]+)?{_CLOCK}{_ZONE}")
_SLASHED = re.compile(r"\s*(\d\d?)[-/](\d\d?)[-/]\d{4}")


class Dates:
    """Reads one column's times. Its first cells may show whether the day or the month leads."""

    def __init__(self, cells: Iterable[str] = ()) -> None:
        pairs = [(int(m[1]), int(m[2])) for cell in cells if (m := _SLASHED.match(cell))]
        self._day_first = {first > 12 for first, second in pairs if max(first, second) > 12}

    def _midnight(self, parts: list[str], cell: str) -> int:
        first, second, last = parts
        if len(first) == 4 and first.isdigit():
            year, month, day = parts
        elif len(last) < 4:
            raise _unreadable(cell)
        elif first.isalpha() or second.isalpha() or not _SLASHED.match(cell):  # dots: 31.01.2024
            month, day, year = parts if first.isalpha() else (second, first, last)
        elif len(orders := self._day_first or Dates([cell])._day_first) == 1 or first == second:
            day, month, year = parts if True in orders else (second, first, last)
        else:
            raise _unreadable(cell, ": its day and month could be either way round")
        try:
            number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
            return int(datetime(int(year), number, int(day), tzinfo=timezone.utc).timestamp())
        except ValueError:
            raise InputError(f"`{cell.strip()}` is not a date") from None

    def seconds(self, cell: str) -> Decimal:
        """Return those of a time of day, or since 1970 (in UTC, unless it has an offset)."""
        if not (found := _TIME.fullmatch(cell.strip().lower())):
            raise _unreadable(cell)
        *day, hours, minutes, rest, half, sign, zone_hours, zone_minutes = found.groups()
        if hours is None and (day[0] or half):
            hours, minutes, rest = minutes, rest, "0"
        hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours or 0)
        seconds = self._midnight(day, cell) if day[0] else 0
        if sign:
            seconds -= int(f"{sign}60") * (60 * int(zone_hours) + int(zone_minutes or 0))
        seconds += 3600 * hour + 60 * round(float(minutes.replace(",", ".")))
        return seconds + Decimal(rest.replace(",", "."))


def _unreadable(cell: str, why: str = "") -> InputError:
    return InputError(
        f"cannot read the time `{cell.strip()[:40]}`{why}; write seconds, or a date with the year "
        "first, like 2024-01-31T12:00:00.1"
    )
