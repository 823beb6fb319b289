"""Turns one table's rows into messages, and counts what it passes over."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress

from nnmon_ros.errors import InputError
from nnmon_ros.io.csv.cells import Column
from nnmon_ros.io.csv.columns import Row, is_labels
from nnmon_ros.io.csv.table import Table, bare
from nnmon_ros.io.csv.times import Time
from nnmon_ros.io.log import Message
from nnmon_ros.monitor.inputs.sample import Sample

Readers = Mapping[str, Callable[[Row], float]]  # by signal
_LABEL_ROWS = 5  # of units and the like, which even a short table may have


class Rows:
    """A table with its time and signals. `columns` are those that the signals are read from."""

    def __init__(
        self, table: Table, time: Time, readers: Readers, columns: Sequence[Column]
    ) -> None:
        self._table, self.time, self.readers = table, time, readers
        self._columns = [*time.columns, *columns]
        self._odd: Counter[str] = Counter()
        self._first_line: dict[str, int] = {}
        self._read = 0
        self.rows_are_cycles = False
        self.notes: list[str] = []

    def _count(self, what: str, line: int) -> None:
        self._odd[what] += 1
        self._first_line.setdefault(what, line)

    def warnings(self) -> list[str]:
        """Say what was odd."""
        return self.notes + [
            f"{what}: {count}, the first on line {self._first_line[what]}"
            for what, count in self._odd.items()
        ]

    def shortfall(self) -> str:
        """Say why most rows were passed over, if they were."""
        skipped = sum(count for what, count in self._odd.items() if what.endswith("skipped"))
        if skipped > 2 * self._read + _LABEL_ROWS:
            return f"only {self._read} of {self._read + skipped} rows could be read"
        return ""

    def check_digits(self, period: float) -> None:
        """Refuse a time that is rounded so far that the samples of many cycles share one."""
        values: dict[tuple[int, str], set[float]] = {}
        for row in self._table.head:
            with suppress(InputError, IndexError):
                stamp = self.time.stamp(row)
                for name, read in self.readers.items():
                    if stamp is not None and math.isfinite(value := read(row)):
                        values.setdefault((stamp, name), set()).add(value)
        shared = {stamp for (stamp, _), own in values.items() if len(own) > 2}
        if 2 * len(shared) > len({stamp for stamp, _ in values}) > 1 and self.time.step > period:
            raise InputError(
                f"its time moves in steps of {self.time.step:.4g} s, with several different rows "
                "at each; save it with all digits"
            )

    def _message(self, line: int, row: list[str]) -> Message | None:
        width = len(self._table.header)
        if len(row) != width:
            if not any(cell.strip() for cell in row) or row[0].startswith(("#", "%", "```")):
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
            stamp = self.time.stamp(row)
            values = [(name, read(row)) for name, read in self.readers.items()]
        except InputError:
            if not is_labels(row, self._columns):
                raise
            self._check_repeated_header(row)
            self._count("rows of text, skipped", line)
            return None
        samples = [Sample(name, stamp or 0, value) for name, value in values if value == value]
        if stamp is None:
            if samples:
                self._count("rows without a time, skipped", line)
            return None
        if len(samples) < len(values) and any(row[c.place].startswith("#") for c in self._columns):
            self._count("rows with a spreadsheet's error, read as missing", line)
        if not samples and self.rows_are_cycles:  # so that a spell of empty rows gets its cycles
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
        refusal = ""
        for line, row in self._table.rows():
            try:
                message = self._message(line, row)
            except InputError as error:
                if refusal or not self._read or not self._may_be_footer(row):
                    raise InputError(refusal or f"line {line}: {error}") from None
                refusal = f"line {line}: {error}"
                continue
            if message:
                if refusal:
                    raise InputError(refusal)
                self._read += 1
                yield message
        if refusal:
            self.notes.append(f"the last row is skipped: {refusal.partition(';')[0]}")

    def _may_be_footer(self, row: list[str]) -> bool:
        try:
            return self.time.stamp(row) is None or not self._table.complete
        except (InputError, IndexError):
            return True
