"""Reads logs from CSV files, however they were saved."""

import itertools
import math
import os
import statistics
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError, located, suggest
from nnmon_ros.io.csv.cells import Column
from nnmon_ros.io.csv.columns import (
    TIME_NAMES,
    Row,
    column_at,
    is_labels,
    time_reader,
    value_reader,
    words,
)
from nnmon_ros.io.csv.table import UNIT, Table, bare
from nnmon_ros.io.log import Log, Message, optional_names, truth_names
from nnmon_ros.monitor.inputs.sample import SECOND, Sample

_TOO_SPARSE = 50  # periods between rows: the unit must be another


class _Rows:
    """Turns one table's rows into messages, and counts what it passes over."""

    def __init__(self, table: Table, config: Config, maps: Mapping[str, str]) -> None:
        self._table = table
        self._readers: dict[str, Callable[[Row], float]] = {}
        self._odd: Counter[str] = Counter()
        self._first_line: dict[str, int] = {}
        self._rows_are_cycles = False
        self.notes: list[str] = []
        signals = [source.name for source in config.inputs]
        with located(f"--map time={maps['time']}" if "time" in maps else "time"):
            self._time, self._columns = time_reader(
                table, maps.get("time") or self._time_column(signals)
            )
        optional = optional_names(config) | set(truth_names(config))
        taken: dict[int, str] = {}
        for name in signals + truth_names(config):
            if name in maps:
                with located(f"--map {name}={maps[name]}"):
                    self._readers[name], columns = value_reader(table, maps[name])
                self._columns += columns
            elif (place := table.find(name)) is not None and self._free(name, place, signals):
                if taken.setdefault(place, name) != name:
                    raise InputError(f"`{name}` and `{taken[place]}` fit one column; use --map")
                self._add(name, column_at(table, place))
            elif name not in optional:
                raise InputError(
                    f"has no column `{name}` (see --map {name}=COLUMN); "
                    f"{suggest(name, filter(None, table.header))}"
                )
        self._check_pace(config.period)

    def _free(self, name: str, place: int, signals: list[str]) -> bool:
        """Keep the signal `v` from the column of the signal `V`."""
        return self._table.header[place] == name or self._table.header[place] not in signals

    def _add(self, name: str, column: Column) -> None:
        self._readers[name] = lambda row: column.number(row[column.place])
        self._columns.append(column)
        if UNIT.search(column.name):
            self.notes.append(f"`{name}` is read from `{column.name}` as it is, in that unit")

    def _time_column(self, signals: list[str]) -> str:
        for name in TIME_NAMES:
            if name not in signals and (place := self._table.find(name)) is not None:
                return self._table.header[place]
        known = filter(None, self._table.header)
        raise InputError(f"has no column (see --map time=COLUMN); {suggest('time', known)}")

    def _check_pace(self, period: float) -> None:
        stamps = []
        for row in self._table.head:
            with suppress(InputError, IndexError):
                if (stamp := self._time(row)) is not None:
                    stamps.append(stamp)
        steps = [(b - a) / SECOND for a, b in itertools.pairwise(stamps) if a != b]
        if len(stamps) >= 10 and not steps:
            raise InputError(f"its first {len(stamps)} rows have one time; save it with all digits")
        if len(steps) < 3:
            return
        step = statistics.median(steps)
        pace = f"its rows are {step:.4g} s apart, and `period` is {period:g}"
        if step < 0:
            raise InputError("its time runs backwards; sort the rows, the oldest first")
        if min(map(abs, steps)) > _TOO_SPARSE * period:
            raise InputError(f'{pace}; if the time is in ms, say so with --map time="COLUMN/1000"')
        self._rows_are_cycles = step > 0.75 * period
        if step > 1.5 * period:
            self.notes.append(f"{pace}, so some cycles have no samples")

    def _count(self, what: str, line: int) -> None:
        self._odd[what] += 1
        self._first_line.setdefault(what, line)

    def warnings(self) -> list[str]:
        """Say what was odd."""
        return self.notes + [
            f"{what}: {count}, the first on line {self._first_line[what]}"
            for what, count in self._odd.items()
        ]

    def _message(self, line: int, row: list[str]) -> Message | None:
        width = len(self._table.header)
        if len(row) != width:
            if not any(cell.strip() for cell in row) or row[0].startswith(("#", "```")):
                return None
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"has {len(row)} cells, and the header {width}; put quotes around cells that "
                    "hold the separator"
                )
            if any(self._table.header[len(row) :]):
                if not self._table.complete:
                    raise InputError("is cut off")
                self._count("short rows, whose last cells count as empty", line)
            row += [""] * (width - len(row))
        try:
            stamp = self._time(row)
            values = [(name, read(row)) for name, read in self._readers.items()]
        except InputError:
            if not is_labels(row, self._columns):
                raise
            self._check_repeated_header(row)
            self._count("rows of text, skipped", line)
            return None
        samples = [Sample(name, stamp or 0, value) for name, value in values if value - value == 0]
        if stamp is None:
            if samples:
                self._count("rows without a time, skipped", line)
            return None
        if len(samples) < len(values) and (
            any(math.isinf(value) for _, value in values)
            or any(row[column.place].startswith("#") for column in self._columns)
        ):
            self._count("rows with an infinity or a spreadsheet's error, read as missing", line)
        if not samples and self._rows_are_cycles:  # so that a spell of empty rows gets its cycles
            samples = [Sample(values[0][0], stamp, math.nan)]
        return stamp, samples

    def _check_repeated_header(self, row: list[str]) -> None:
        names = {bare(name) for name in self._table.header}
        for column in self._columns:
            name = bare(row[column.place])
            if name != bare(column.name) and {bare(cell) for cell in row} >= names:
                raise InputError("starts a table with another order of columns; split the file")

    def messages(self) -> Iterator[Message]:
        """Yield the rows. A bad last row, such as a total or a cut line, only gets a warning."""
        refusal, count = "", 0
        for line, row in self._table.rows():
            try:
                message = self._message(line, row)
            except InputError as error:
                if refusal or not count or not self._may_be_footer(row):
                    raise InputError(refusal or f"line {line}: {error}") from None
                refusal = f"line {line}: {error}"
                continue
            if message:
                if refusal:
                    raise InputError(refusal)
                count += 1
                yield message
        if refusal:
            self.notes.append(f"the last row is skipped: {refusal.partition(';')[0]}")

    def _may_be_footer(self, row: list[str]) -> bool:
        try:
            return self._time(row) is None or not self._table.complete
        except (InputError, IndexError):
            return True


class CsvLog(Log):
    """A table with a row per instant. `maps` gives columns or expressions of them by signal."""

    def __init__(self, path: Path, config: Config, maps: Mapping[str, str]) -> None:
        super().__init__(path)
        self._config, self._maps = config, maps
        self._file: IO[bytes] | None = None
        names = ["time", *(source.name for source in config.inputs), *truth_names(config)]
        for name, text in maps.items():
            if name not in names:
                raise InputError(f"--map {name}: there is no such signal; {suggest(name, names)}")
            if not text:
                raise InputError(f"--map {name}: give a column after the `=`")
        self._expected = names + [word for text in maps.values() for word in words(text)]

    def messages(self) -> Iterator[Message]:
        """Yield each row's stamp and samples. An empty cell gives no sample."""
        with located(self.path):
            try:
                with open(self.path, "rb", buffering=1 << 16) as file:
                    self._file = file
                    rows = _Rows(Table(file, self._expected), self._config, self._maps)
                    try:
                        yield from rows.messages()
                    finally:
                        self.warnings = rows.warnings()
            except OSError as error:
                raise InputError(f"cannot read the log: {error.strerror}") from None

    def fraction(self) -> float:
        """Say how much has been read, from 0 to 1."""
        if self._file is not None and self._file.closed:
            return 1.0
        if self._file is None or not self._file.seekable():
            return 0.0
        return self._file.tell() / max(1, os.fstat(self._file.fileno()).st_size)
