"""Reads logs from CSV files."""

import csv
import math
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from pathlib import Path

from nnmon_ros.errors import InputError, located, suggest
from nnmon_ros.monitor.frame import SECOND, Sample


def read_log(
    path: Path, required: Sequence[str], optional: Sequence[str], columns: Mapping[str, str]
) -> Iterator[tuple[int, list[Sample]]]:
    """Yield each row's stamp and samples. `columns` gives the columns that have another name."""
    with located(path):
        try:
            with path.open(newline="", encoding="utf-8-sig") as file:
                rows = csv.reader(file)
                header = [cell.strip() for cell in next(rows, [])]
                places = _places(header, ["time", *required], optional, columns)
                time = places.pop("time")
                for row in filter(any, rows):
                    with located(f"line {rows.line_num}"):
                        if len(row) != len(header):
                            raise InputError(f"has {len(row)} cells, the header {len(header)}")
                        stamp = _stamp(row[time])
                        yield stamp, [Sample(n, stamp, _number(row[k])) for n, k in places.items()]
        except OSError as error:
            raise InputError(f"cannot read the log: {error.strerror}") from None
        except (UnicodeDecodeError, csv.Error):
            raise InputError("is not a CSV file in UTF-8") from None


def _places(
    header: list[str], required: Sequence[str], optional: Sequence[str], columns: Mapping[str, str]
) -> dict[str, int]:
    names = [*required, *optional]
    for name in columns.keys() - names:
        raise InputError(f"--map {name}: there is no such signal; {suggest(name, names)}")
    places = {}
    for name in names:
        column = columns.get(name, name)
        if column in header:
            places[name] = header.index(column)
        elif name in required or name in columns:
            raise InputError(
                f"has no column `{column}` (see --map {name}=COLUMN); {suggest(column, header)}"
            )
    return places


def _stamp(cell: str) -> int:
    try:
        return round(Decimal(cell) * SECOND)
    except (InvalidOperation, ValueError, OverflowError):
        raise InputError(f"the time `{cell}` is not a number of seconds") from None


def _number(cell: str) -> float:
    try:
        return float(cell) if cell.strip() else math.nan
    except ValueError:
        raise InputError(f"`{cell}` is not a number") from None
