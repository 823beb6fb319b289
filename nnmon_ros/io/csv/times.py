"""A table's time: its column, its unit, and whether its pace fits the period."""

import ast
import itertools
import math
import operator
import statistics
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

from nnmon_ros.errors import InputError
from nnmon_ros.io.csv.cells import TIME_UNITS, Column, is_value, stamp_of
from nnmon_ros.io.csv.columns import Row, as_written, column_at, substitute, whole
from nnmon_ros.io.csv.table import Table, bare, unit_of
from nnmon_ros.model.expressions.syntax import parse

TIME_NAMES = ["time", "timestamp", "stamp", "t", "datetime"]
TIME_NAMES += [f"{name}_{unit}" for name in TIME_NAMES[:3] for unit in TIME_UNITS]
_EXACT = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_EXACT[ast.Div] = operator.truediv
_TOO_SPARSE, _TOO_DENSE = 50, 1000  # periods per row, and rows per period: the unit is another
_DENSE = 50  # rows per period that are worth a remark
_OTHER_UNITS = {"ms": ("/1000", 1e-3), "µs": ("*1e-6", 1e-6), "ns": ("*1e-9", 1e-9)}
_OTHER_UNITS |= {"minutes": ("*60", 60), "hours": ("*3600", 3600), "days": ("*86400", 86400)}
_DAY, _MICROSECOND = Decimal(86400), Decimal("1e-6")
_DAY_OF_1970, _LAST_DAY = 25569, 80000  # as spreadsheets count; the last is in 2119


def _exactly(node: ast.expr, values: Sequence[Decimal]) -> Decimal:
    match node:
        case ast.Name(id=name) if name[1:].isdigit():
            return values[int(name[1:])]
        case ast.Constant(value=int(number) | float(number)):
            return Decimal(repr(number))
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_exactly(operand, values)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _EXACT:
            return Decimal(_EXACT[type(op)](_exactly(left, values), _exactly(right, values)))
    raise InputError("the time takes columns, numbers and + - * / only")


def _stated_unit(table: Table, column: Column) -> Decimal | None:
    """Go by the unit in or below the header, or else by the size of a Unix time."""
    cells = [row[column.place] for row in table.head if column.place < len(row)]
    first = next((cell for cell in cells if is_value(cell)), "")
    if ":" in first:
        return Decimal(1)
    for label in (column.name, *cells[:1]):
        if unit_of(label) in TIME_UNITS:
            return Decimal(f"{TIME_UNITS[unit_of(label)]:g}")
    try:
        size = column.exact(first).adjusted()
    except InputError:  # the row will be refused with its line's number
        size = 0
    return Decimal(10) ** (9 - size) if size in (12, 15, 18) else None


def _from_day_number(day: Decimal) -> Decimal:
    """Return Unix seconds: whole milliseconds, if the day's last digit cannot tell the rest."""
    seconds = (day - _DAY_OF_1970) * _DAY
    doubt = _DAY * Decimal(10) ** int(day.as_tuple().exponent) / 2 + _MICROSECOND
    return round(seconds, 3) if abs(round(seconds, 3) - seconds) <= doubt else seconds


class Time:
    """Reads a row's time from a column, or from an expression of columns."""

    def __init__(self, table: Table, text: str) -> None:
        self.text, self._tree = text, None
        self.unit: Decimal | None = Decimal(1)  # in seconds; None while nothing says
        if (place := whole(table, text)) is not None:
            self.columns = [column_at(table, place)]
            self.unit = _stated_unit(table, self.columns[0])
        else:
            source, self.columns = substitute(table, text)
            if not self.columns:
                raise InputError("the time must come from a column")
            with as_written(self.columns):
                self._tree = parse(source)
        self._head: list[Decimal] = []
        for row in table.head:
            with suppress(InputError, IndexError):
                if (number := self._number(row)) is not None:
                    self._head.append(number)
        self._steps = sorted(float(b - a) for a, b in itertools.pairwise(self._head) if a != b)
        self.has_pace = len(self._steps) >= 3
        self._is_date = bool(self._head) and _DAY_OF_1970 <= self._head[0] < _LAST_DAY

    def _number(self, row: Row) -> Decimal | None:
        values = [column.exact(row[column.place]) for column in self.columns]
        try:
            number = _exactly(self._tree, values) if self._tree else values[0]
        except ArithmeticError:
            return None
        return number if number.is_finite() else None

    def stamp(self, row: Row) -> int | None:
        """Return a row's time in nanoseconds, if it has one."""
        if (number := self._number(row)) is None:
            return None
        if self.unit == _DAY and self._is_date and abs(number) < _LAST_DAY:
            return stamp_of(_from_day_number(number))
        return stamp_of(number * (self.unit or 1))

    @property
    def step(self) -> float:
        """The usual seconds from row to row; infinite if there is no second time."""
        return statistics.median(self._steps) * float(self.unit or 1) if self._steps else math.inf

    def _is_too_dense(self, period: float) -> bool:
        """Topics with rows of their own come in bursts, so go by the longer steps."""
        return bool(self._steps) and 0 < self._steps[len(self._steps) * 39 // 40] < (
            period / _TOO_DENSE
        )

    def infer_unit(self, period: float) -> str:
        """Recognise a spreadsheet's day numbers and PX4's microseconds, and say so."""
        if self.unit is not None:
            return ""
        periods, name = self.step / period, self.columns[0].name
        if self._is_date and self._is_too_dense(period):
            self.unit = _DAY
            return f"`{name}` is read as a spreadsheet's day number"
        whole_numbers = all(number == number.to_integral_value() for number in self._head)
        # Its rows are at least 20 periods apart as milliseconds, and at most 20 as microseconds.
        if bare(name).startswith("timestamp") and whole_numbers and 2e4 <= periods < 2e7:
            self.unit = _MICROSECOND
            return f"`{name}` is read as microseconds, as PX4 writes it"
        return ""

    def check_order(self) -> None:
        """Refuse a time that stands still or runs backwards."""
        if len(self._head) >= 10 and not self._steps:
            count = len(self._head)
            raise InputError(f"its first {count} rows have one time; save it with all digits")
        if self.has_pace and self.step < 0:
            raise InputError("its time runs backwards; sort the rows, the oldest first")

    def check_pace(self, period: float) -> str:
        """Refuse a pace that shows a wrong unit. Return a remark on one that is only odd."""
        if not self.has_pace:
            return ""
        pace = f"its rows are {self.step:.4g} s apart, and `period` is {period:g}"
        shortest = min(map(abs, self._steps)) * float(self.unit or 1)
        if shortest > _TOO_SPARSE * period or (self.unit is None and self._is_too_dense(period)):
            raise InputError(f"{pace}; {self._advice(period)}")
        if self.step > 1.5 * period:
            return f"{pace}, so some cycles have no samples"
        mean = statistics.fmean(map(abs, self._steps)) * float(self.unit or 1)
        return f"{pace}, so most rows are not tested" if mean * _DENSE < period else ""

    def _advice(self, period: float) -> str:
        """Name the units that would fit the period, the likeliest first."""
        step = statistics.median(self._steps)
        misfit = {u: abs(math.log10(step * size / period)) for u, (_, size) in _OTHER_UNITS.items()}
        units = sorted((unit for unit in misfit if misfit[unit] <= 2.1), key=misfit.__getitem__)
        name = f"({self.text})" if self._tree else self.text
        advice = [
            f"if the time is in {u}, add --map 'time={name}{_OTHER_UNITS[u][0]}'" for u in units
        ]
        return "; ".join(advice) or "scale the time to seconds with --map time=..."
