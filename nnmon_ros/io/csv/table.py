"""Finds the table in a text file: its encoding, separator, header and columns."""

import csv
import gzip
import io
import itertools
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

from nnmon_ros.encoding import sniff_encoding
from nnmon_ros.errors import InputError
from nnmon_ros.io.csv.cells import is_value, shown_marks

MAX_LINE = 1_000_000
HEAD_LINES = 300  # the header is among these, and they show how numbers are written
_HEAD_CHARACTERS = 500_000
_SEPARATORS = ",;\t| "
_ROW_SEPARATORS = ";\t|, "  # a comma may be a decimal mark
UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[(?!\d+\])([^\[\]]*)\])\s*$")
COMMENT = re.compile(r"[\s\ufeff]*(?:[#%]+|//)")
_NUMBERED = re.compile(r"\$(\d{1,6})")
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
    """The rows below the line that has most of the expected names, or all if there is no header."""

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
            self._first, self._separator, self.header = _layout(head, set(map(bare, expected)))
            body = head[self._first + 1 :]
            rows = (line for line in body if line.strip() and not _is_remark(line))
            self.head = [_cells(line, self._separator) for line in rows]
        except csv.Error as error:
            raise InputError(f"is not a CSV file: {error}") from None
        self.headerless = not any(self.header)
        if self.headerless:
            self.header = [f"${k + 1}" for k in range(len(self.header))]
        self._lines = itertools.chain(body, lines)
        self.marks = shown_marks(cell for row in self.head[:50] for cell in row)
        if not self.marks:
            commas = self._separator == ";" and any("," in line for line in body)
            self.marks = {"," if commas else "."}
        self.complete = True  # whether the last line that was read had its end

    def find(self, name: str) -> int | None:
        """Return the place of the column that a name stands for. `$1` is the first."""
        if (number := _NUMBERED.fullmatch(name)) and name not in self.header:
            if not 1 <= int(number[1]) <= len(self.header):
                raise InputError(f"its columns are numbered from 1 to {len(self.header)}")
            return int(number[1]) - 1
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
                if _is_remark(line):
                    yield ""
                else:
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


def _is_remark(line: str) -> bool:
    """Tell a comment from a first cell like `#N/A` or `#12`."""
    return line.startswith(("# ", "% ", "// "))


def _separators(line: str) -> list[str]:
    """Return those that a line may use; spaces only if it has no other."""
    return [mark for mark in _SEPARATORS[:-1] if mark in line] or [",", " "]


def _find_header(lines: list[str], expected: set[str]) -> tuple[int, str, int]:
    """Return the likeliest line, its separator, and how many of the names it has."""
    best, found = (-1, 0), (0, ",")
    for number, line in enumerate(lines):
        if not re.search(r"[^\W\deE]", line):
            continue
        for separator in _separators(line):
            labels = [c for c in _cells(line, separator) if c.strip() and not is_value(c)]
            score = len(expected & set(map(bare, labels))), len(labels)
            if separator == " " and score[0] < 2:  # a title
                continue
            if score > best:
                best, found = score, (number, separator)
    return *found, max(best[0], 0)


def _shape(lines: list[str], separators: Iterable[str]) -> tuple[str, int]:
    """Return the first separator that cuts most rows into as many numbers, and their width."""
    rows = [line for line in lines if line.strip() and not COMMENT.match(line)][-40:]
    for separator in separators:
        cut = (_cells(line, separator) for line in rows)
        widths = Counter(len(cells) for cells in cut if sum(map(is_value, cells)) > 1)
        if 2 * widths.total() > len(rows):
            return separator, widths.most_common(1)[0][0]
    return "", 0


def _names(line: str, separator: str, numbered: int = 0) -> list[str]:
    """Cut a header into names. Its `# ` is a comment's mark, unless it heads the rows' numbers.

    `numbered` is the width of the rows, if their first cells count them.
    """
    cells = [cell.strip() for cell in _cells(line, separator)]
    if separator == " ":  # `time (s)` is one name
        cells = re.sub(r"\n(?=[(\[])", " ", "\n".join(cells)).split("\n")
    if cells and COMMENT.fullmatch(cells[0]) and len(cells) != numbered and separator in " \t":
        del cells[0]
    return [re.sub(rf"^{COMMENT.pattern}", "", cell).lstrip("\ufeff").strip() for cell in cells]


def _layout(lines: list[str], expected: set[str]) -> tuple[int, str, list[str]]:
    """Return the line before the first row, the rows' separator, and the names, empty if none."""
    number, own, known = _find_header(lines, expected)
    if known:  # `numpy.savetxt` writes any text as a header, whatever separates its rows
        separator, width = _shape(lines[number + 1 :], own + _ROW_SEPARATORS)
    else:
        separator, width = _shape(lines, _ROW_SEPARATORS)
    if width and not known:
        is_row = (_is_row(line, separator, width) for line in lines)
        first = next((k for k, found in enumerate(is_row) if found), 0)
        if _counts_columns([_cells(line, separator) for line in lines[first : first + 2]]):
            return first, separator, _names(lines[first], separator)
        above = [k for k in range(first) if len(_names(lines[k], separator)) == width]
        if not above:
            return first - 1, separator, [""] * width
        number, own = number if number in above else above[-1], separator
    rows = [line for line in lines[number + 1 :] if width and _is_row(line, separator, width)]
    firsts = [_cells(line, separator)[0].strip() for line in rows[:3]]
    names = _names(lines[number], own, width * (firsts in (["0", "1", "2"], ["1", "2", "3"])))
    if width and len(names) != width and (own == " " or separator != own):
        raise InputError(
            f"line {number + 1}: the header has {len(names)} names, and the rows {width} cells; "
            "give each column one name, in quotes if it has a space"
        )
    return number, separator or own, names


def _is_row(line: str, separator: str, width: int) -> bool:
    cells = _cells(line, separator)
    return len(cells) == width and sum(map(is_value, cells)) > 1 and not COMMENT.match(line)


def _counts_columns(rows: list[list[str]]) -> bool:
    """Say whether the first of two rows is the header `0,1,2` that pandas gives to an array."""
    first = [cell.strip() for cell in rows[0]]
    counts = first == [str(k) for k in range(len(first))]
    return counts and len(rows) == 2 and all("." in cell for cell in rows[1])
