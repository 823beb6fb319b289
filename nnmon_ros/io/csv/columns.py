"""Ties signals and the time to columns, by name or by the expressions of `--map`."""

import ast
import math
import operator
import re
from collections.abc import Callable, Sequence
from decimal import Decimal

from nnmon_ros.errors import InputError, suggest
from nnmon_ros.io.csv.cells import TIME_UNITS, Column, is_missing, is_value, stamp_of
from nnmon_ros.io.csv.table import Table, unit_of
from nnmon_ros.model.expressions.compiler import scalar_function
from nnmon_ros.model.expressions.syntax import parse

Row = Sequence[str]
TIME_NAMES = ["time", "timestamp", "stamp", "t", "datetime"]
TIME_NAMES += [f"{name}_{unit}" for name in TIME_NAMES[:3] for unit in TIME_UNITS]
_NAME = r"(?<![\w.])[^\W\d][\w.]*(?:\[\d+\])?(?![\w.]|\s*\()"
_EXACT = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_EXACT[ast.Div] = operator.truediv


def words(text: str) -> list[str]:
    """Return what may be columns' names in the text of a `--map`."""
    return [text, *re.findall(r"[^\W\d][\w.]*", text), *re.split(r"[-+*/]", text)]


def column_at(table: Table, place: int) -> Column:
    """Return the reader of a column's cells."""
    cells = (row[place] for row in table.head if place < len(row))
    return Column(table.header[place], place, cells, table.marks)


def _no_column(table: Table, name: str) -> InputError:
    return InputError(f"there is no column `{name}`; {suggest(name, filter(None, table.header))}")


def _substitute(table: Table, text: str) -> tuple[str, list[Column]]:
    """Replace the columns in an expression by c0, c1, ... Their names need not be identifiers."""
    odd = [name for name in table.header if name and not (name.isidentifier() or is_value(name))]
    spelled = [rf"(?<![\w.]){re.escape(name)}(?!\w)" for name in sorted(odd, key=len)[::-1]]
    columns: list[Column] = []

    def place_holder(found: re.Match[str]) -> str:
        name = found[0].strip("'\"")
        if name in ("pi", "and", "or", "not"):
            return name
        place = table.find(name)
        if place is None:
            raise _no_column(table, name)
        columns.append(column_at(table, place))
        return f"c{len(columns) - 1}"

    pattern = "|".join(["'[^']*'", '"[^"]*"', *spelled, _NAME])
    return re.sub(pattern, place_holder, text, flags=re.IGNORECASE), columns


def _whole(table: Table, text: str) -> int | None:
    """Return the column that the whole text names. Loose spelling must not swallow an operator."""
    if re.search(r"[-+*/^<>=(]", text):
        same = [name for name in table.header if name.casefold() == text.casefold()]
        return table.find(text) if same else None
    return None if is_value(text) and text not in table.header else table.find(text)


def value_reader(table: Table, text: str) -> tuple[Callable[[Row], float], list[Column]]:
    """Return the function that takes a column or an expression from a row, and its columns."""
    place = _whole(table, text)
    if place is not None:
        column = column_at(table, place)
        return (lambda row: column.number(row[column.place])), [column]
    if re.fullmatch(r"[^\W\d][\w ]*", text) and not {"and", "or", "not", "pi"} & {*text.split()}:
        raise _no_column(table, text)
    source, columns = _substitute(table, text)
    try:
        function = scalar_function(source, [f"c{k}" for k in range(len(columns))])
    except InputError as error:
        message = re.sub(r"\bc(\d+)\b", lambda found: columns[int(found[1])].name, str(error))
        raise InputError(message) from None

    def read(row: Row) -> float:
        values = [column.number(row[column.place]) for column in columns]
        return function(*values) if all(map(math.isfinite, values)) else math.nan

    return read, list(columns)


def _exactly(node: ast.expr, values: Sequence[Decimal]) -> Decimal:
    match node:
        case ast.Name(id=name) if name != "pi":
            return values[int(name[1:])]
        case ast.Constant(value=int(number) | float(number)):
            return Decimal(repr(number))
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_exactly(operand, values)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _EXACT:
            return Decimal(_EXACT[type(op)](_exactly(left, values), _exactly(right, values)))
    raise InputError("the time takes columns, numbers and + - * / only")


def _seconds_per_unit(table: Table, column: Column) -> Decimal:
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
    return Decimal(10) ** (9 - size if size in (12, 15, 18) else 0)


def time_reader(table: Table, text: str) -> tuple[Callable[[Row], int | None], list[Column]]:
    """Return the function that takes the stamp, if there is one, from a row, and its columns."""
    place = _whole(table, text)
    if place is None:
        source, columns = _substitute(table, text)
        tree = parse(source)
        if not columns:
            raise InputError("the time must come from a column")
    else:
        columns = [column_at(table, place)]
        unit = _seconds_per_unit(table, columns[0])

    def read(row: Row) -> int | None:
        values = [column.exact(row[column.place]) for column in columns]
        try:
            seconds = _exactly(tree, values) if place is None else values[0] * unit
        except ArithmeticError:
            return None
        return stamp_of(seconds) if seconds.is_finite() else None

    return read, list(columns)


def is_labels(row: Row, columns: Sequence[Column]) -> bool:
    """Say whether a row has words but no numbers in these columns: units, or the header again."""
    cells = [row[column.place] for column in columns]
    return not any(map(is_value, cells)) and not all(map(is_missing, cells))
