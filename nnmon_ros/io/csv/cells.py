"""Numbers and times as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

from nnmon_ros.errors import InputError
from nnmon_ros.io.csv.dates import Dates
from nnmon_ros.monitor.inputs.sample import SECOND

TIME_UNITS = {"s": 1, "sec": 1, "ms": 10**-3, "msec": 10**-3, "us": 10**-6, "μs": 10**-6}
TIME_UNITS |= {"usec": 10**-6, "ns": 10**-9, "nsec": 10**-9, "min": 60, "h": 3600}
TIME_UNITS |= {"seconds": 1, "milliseconds": 10**-3, "microseconds": 10**-6, "nanoseconds": 10**-9}
TIME_UNITS |= {"minutes": 60, "hours": 3600, "d": 86400, "days": 86400}
_MISSING = {"", "-", "--", "?", "na", "n/a", "n.a.", "null", "none", "nan", "nat", "missing"}
_WORDS = {"true": "1", "false": "0", "inf": "inf", "-inf": "-inf", "infinity": "inf", "∞": "inf"}
_WORDS |= {"+inf": "inf", "-infinity": "-inf", "-∞": "-inf"}
_PLAIN = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[+-]?[0-9]{1,4})?")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # a fraction, or thousands
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([ ',.])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]*)?")


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).strip().lower()
    text = text.replace("\u2212", "-").replace("\u2013", "-").replace("\u2019", "'")
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text.endswith("-") and text[0].isdigit() else text


def is_missing(cell: str) -> bool:
    """Say whether a cell stands for no value. Spreadsheets' errors, like #N/A, do."""
    text = _tidy(cell)
    return text in _MISSING or text.startswith("#")


def _shown_mark(text: str) -> str | None:
    """Return the decimal mark that a tidy cell proves."""
    if _EITHER.fullmatch(text):
        return None
    if grouped := _GROUPED.fullmatch(text):
        return grouped[2] or {",": ".", ".": ","}.get(grouped[1])
    if _PLAIN.fullmatch(text.replace(",", ".")):
        return next((mark for mark in ".," if mark in text), None)
    return None


def shown_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that these cells prove."""
    return {mark for cell in cells if (mark := _shown_mark(_tidy(cell)))}


def is_value(cell: str) -> bool:
    """Say whether a cell looks like a number or a time, rather than a label."""
    return bool(re.match(r"[+-]?[.,]?[0-9]|[a-z]{3,9}\.? \d\d?,? \d{4},? \d+:", _tidy(cell)))


class Column:
    """Reads the cells of one column. `1,234` and `1.234` are read as its other cells suggest."""

    def __init__(self, name: str, place: int, head: Iterable[str], file_marks: set[str]) -> None:
        self.name, self.place = name, place
        head = list(head)
        own, self._dates = shown_marks(head), Dates(head)
        self._marks, self._proved = own or file_marks, len(own) == 1
        self._points = self._marks == {"."}

    def _plain(self, cell: str) -> str:
        text = _tidy(cell)
        mark = _shown_mark(text)
        if _EITHER.fullmatch(text):
            if len(self._marks) != 1 or not (self._proved or text[-4] in self._marks):
                raise InputError(
                    f"column `{self.name}`: `{cell.strip()}` may be a fraction or thousands; save "
                    "the log with decimal points and no thousands separators"
                )
            (mark,) = self._marks
        if grouped := _GROUPED.fullmatch(text):
            text = text if grouped[1] == mark else text.replace(grouped[1], "")
        text = text.replace(",", ".")
        if _PLAIN.fullmatch(text) or text in _WORDS:
            return _WORDS.get(text, text)
        if is_missing(cell):
            return "nan"
        raise InputError(
            f"column `{self.name}`: `{cell.strip()[:40]}` is not a number; mend or empty the cell"
        )

    def number(self, cell: str) -> float:
        """Return a cell's value, or NaN."""
        if not cell:
            return math.nan
        if self._points:
            try:
                return float(cell)
            except ValueError:
                pass
        return float(self._plain(cell))

    def of(self, row: Sequence[str]) -> float:
        """Return the value of this column in a row, or NaN."""
        return self.number(row[self.place])

    def exact(self, cell: str) -> Decimal:
        """Return a cell's value with all its digits, or NaN. Dates are seconds since 1970."""
        if self._points and _PLAIN.fullmatch(cell):
            return Decimal(cell)
        if ":" in cell:
            return self._dates.seconds(cell)
        return Decimal(self._plain(cell))


def stamp_of(seconds: Decimal) -> int:
    """Return whole nanoseconds."""
    if not abs(seconds) < 9 * 10**9:
        raise InputError(f"the time {seconds:.6g} s is out of range; scale it with --map time=...")
    return round(seconds * SECOND)
