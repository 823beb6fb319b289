"""Finds the table in a text file: its encoding, separator, header and columns."""

import csv
import gzip
import io
import itertools
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

from nnmon_ros.encoding import sniff_encoding
from nnmon_ros.errors import InputError
from nnmon_ros.io.csv.cells import is_value, shown_marks

MAX_LINE = 1_000_000
HEAD_LINES = 300  # the header is among these, and they show how numbers are written
_HEAD_CHARACTERS = 500_000
_SEPARATORS = ",;\t| "
UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[(?!\d+\])([^\[\]]*)\])\s*$")
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save the table as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save the table as CSV",
    b"#ROSBAG": "a ROS 1 bag; convert it with `rosbags-convert`",
    b"PAR1": "a Parquet file; save the table as CSV",
}


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def bare(name: str) -> str:
    """Return a name without its unit, letter case and punctuation."""
    return _letters(UNIT.sub("", name))


def unit_of(name: str) -> str:
    """Return the `ms` of `time (ms)`, `time [ms]` or `time_ms`."""
    found = UNIT.search(name)
    unit = (found[1] or found[2] or "") if found else re.split("[_ /]", name)[-1]
    return _letters(unit)


# Ways to compare a name with a column's, from the strictest on.
_SPELLINGS: tuple[Callable[[str], str], ...] = (str, str.casefold, _letters, bare)


def _lines(file: IO[bytes]) -> Iterator[str]:
    source: Any = file  # buffered, so it can peek
    head = source.peek(1 << 16)
    for magic, kind in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise InputError(f"is {kind}")
    try:
        if head.startswith(b"\x1f\x8b"):
            source = io.BufferedReader(gzip.GzipFile(fileobj=file), 1 << 16)
            head = source.peek(1 << 16)
        text = io.TextIOWrapper(source, sniff_encoding(head), errors="replace")
        for number in itertools.count(1):
            line = text.readline(MAX_LINE)
            if len(line) == MAX_LINE:
                raise InputError(f"line {number}: is longer than {MAX_LINE} characters")
            if "\0" in line:  # a logger that lost power leaves a tail of zeros
                if number == 1:
                    raise InputError("is neither a CSV file nor a ROS 2 bag")
                line = line.partition("\0")[0]
            if not line:
                return
            yield line
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"cannot be unpacked: {error}") from None


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.strip()
    elif '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


class Table:
    """The rows below the line that has most of the expected names."""

    def __init__(self, file: IO[bytes], expected: Iterable[str]) -> None:
        lines, head, size = _lines(file), [], 0
        for line in lines:
            head.append(line)
            size += len(line)
            if len(head) == HEAD_LINES or size > _HEAD_CHARACTERS:
                break
        if not any(line.strip() for line in head):
            raise InputError("is empty")
        try:
            self._first, self._separator = _find_header(head, {bare(name) for name in expected})
            cells = _cells(head[self._first], self._separator)
            self.header = [cell.strip().lstrip("\ufeff#").strip() for cell in cells]
            body = head[self._first + 1 :]
            self.head = [_cells(line, self._separator) for line in body if line.strip()]
        except csv.Error as error:
            raise InputError(f"is not a CSV file: {error}") from None
        self._lines = itertools.chain(body, lines)
        self.marks = shown_marks(cell for row in self.head[:50] for cell in row)
        if not self.marks:
            commas = self._separator == ";" and any("," in line for line in body)
            self.marks = {"," if commas else "."}
        self.complete = True  # whether the last line that was read had its end

    def find(self, name: str) -> int | None:
        """Return the place of the column that a name stands for."""
        for spelling in _SPELLINGS:
            wanted = spelling(name)
            places = [k for k, own in enumerate(self.header) if wanted and spelling(own) == wanted]
            if len(places) > 1:
                which = " and ".join(f"`{self.header[k]}` (column {k + 1})" for k in places[:2])
                raise InputError(f"`{name}` could be {which}; rename one, or choose with --map")
            if places:
                return places[0]
        return None

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row with the number of its line."""

        def lines() -> Iterator[str]:
            for line in self._lines:
                self.complete = line.endswith("\n")
                yield line.strip() if self._separator == " " else line

        reader = csv.reader(lines(), delimiter=self._separator, skipinitialspace=True)
        number = self._first + 2
        try:
            for row in reader:
                following = self._first + 2 + reader.line_num
                if following > number + 1 and self._swallows_rows(row):
                    raise csv.Error
                yield number, row
                number = following
        except csv.Error:
            raise InputError(f"line {number}: a quote is not closed; remove it") from None

    def _swallows_rows(self, row: list[str]) -> bool:
        """Tell a stray quote from a remark of several lines."""
        later = (line for cell in row for line in cell.split("\n")[1:])
        return any(line.count(self._separator) + 1 >= len(self.header) for line in later)


def _find_header(lines: list[str], expected: set[str]) -> tuple[int, str]:
    best, found = (-1, 0), (0, ",")
    for number, line in enumerate(lines):
        if not re.search(r"[^\W\deE]", line):
            continue
        for separator in _SEPARATORS:
            if separator not in line and separator != ",":
                continue
            if separator == " " and any(other in line for other in _SEPARATORS[:-1]):
                continue
            labels = [c for c in _cells(line, separator) if c.strip() and not is_value(c)]
            score = len(expected & {bare(label) for label in labels}), len(labels)
            if separator == " " and score[0] < 2:  # a title
                continue
            if score > best:
                best, found = score, (number, separator)
    return found
