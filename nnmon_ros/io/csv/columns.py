"""Ties signals to columns, by name or by the expressions of `--map`."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from nnmon_ros.errors import InputError, suggest
from nnmon_ros.io.csv.cells import Column, is_missing, is_value
from nnmon_ros.io.csv.table import Table
from nnmon_ros.model.expressions.compiler import scalar_function

Row = Sequence[str]
_NAME = r"\$\d+|(?<![\w.])[^\W\d][\w.]*(?:\[\d+\])?(?![\w.]|\s*\()"


class NoColumn(InputError):
    """This table lacks a column. Another of the same log may have it."""

    def __init__(self, table: Table, name: str) -> None:
        super().__init__(f"there is no column `{name}`; {offer(table, name)}")


def offer(table: Table, name: str) -> str:
    """Point from a name that a table lacks to the columns that it has."""
    if table.headerless:
        return f"it has no header, so give the column's number, from 1 to {len(table.header)}"
    return suggest(name, filter(None, table.header))


def words(text: str) -> list[str]:
    """Return what may be columns' names in the text of a `--map`."""
    return [text, *re.findall(r"[^\W\d][\w.]*", text), *re.split(r"[-+*/]", text)]


def column_at(table: Table, place: int) -> Column:
    """Return the reader of a column's cells."""
    cells = (row[place] for row in table.head if place < len(row))
    return Column(table.header[place], place, cells, table.marks)


def substitute(table: Table, text: str) -> tuple[str, list[Column]]:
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
            raise NoColumn(table, name)
        columns.append(column_at(table, place))
        return f"c{len(columns) - 1}"

    pattern = "|".join(["'[^']*'", '"[^"]*"', *spelled, _NAME])
    return re.sub(pattern, place_holder, text, flags=re.IGNORECASE), columns


@contextmanager
def as_written(columns: Sequence[Column]) -> Iterator[None]:
    """Put the columns' names back into an error about the text from `substitute`."""
    names = {f"c{k}": column.name for k, column in enumerate(columns)}
    try:
        yield
    except InputError as error:
        raise InputError(
            re.sub(r"\w+", lambda word: names.get(word[0], word[0]), str(error))
        ) from None


def whole(table: Table, text: str) -> int | None:
    """Return the column that the whole text names. Loose spelling must not swallow an operator."""
    if re.search(r"[-+*/^<>=(]", text):
        same = [name for name in table.header if name.casefold() == text.casefold()]
        return table.find(text) if same else None
    return None if is_value(text) and text not in table.header else table.find(text)


def value_reader(table: Table, text: str) -> tuple[Callable[[Row], float], list[Column]]:
    """Return the function that takes a column or an expression from a row, and its columns."""
    place = whole(table, text)
    if place is not None:
        column = column_at(table, place)
        return column.of, [column]
    if re.fullmatch(r"[^\W\d][\w ]*", text) and not {"and", "or", "not", "pi"} & {*text.split()}:
        raise NoColumn(table, text)
    source, columns = substitute(table, text)
    with as_written(columns):
        function = scalar_function(source, [f"c{k}" for k in range(len(columns))])

    def read(row: Row) -> float:
        values = [column.of(row) for column in columns]
        return math.nan if any(map(math.isnan, values)) else function(*values)

    return read, list(columns)


def is_labels(row: Row, columns: Sequence[Column]) -> bool:
    """Say whether a row has words but no numbers in these columns: units, or the header again."""
    cells = [row[column.place] for column in columns]
    return not any(map(is_value, cells)) and not all(map(is_missing, cells))
