"""Decides which file and column each signal comes from, by `--map` or by name."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError, located, suggest
from nnmon_ros.io.csv.cells import Column
from nnmon_ros.io.csv.columns import NoColumn, Row, column_at, offer, value_reader, words
from nnmon_ros.io.csv.rows import Rows
from nnmon_ros.io.csv.table import UNIT, Table
from nnmon_ros.io.csv.times import TIME_NAMES, Time
from nnmon_ros.io.log import truth_names


def _named_file(text: str, paths: Sequence[Path]) -> tuple[Path | None, str]:
    """Split `FILE:COLUMN`. FILE is a path, a name, or one's own part of it among several."""
    start, colon, rest = text.partition(":")
    named = [p for p in paths if start in (str(p), p.name, p.stem, p.name.partition(".")[0])]
    named = named or [path for path in paths if len(paths) > 1 and start in path.name]
    if not (colon and start and named):
        return None, text
    if len(named) > 1:
        raise InputError(f"`{start}` could be {named[0]} and {named[1]}; give more of its name")
    return named[0], rest.strip()


def _by_element(pairs: Iterable[tuple[str, str]], names: list[str]) -> Iterator[tuple[str, str]]:
    """Spell out a vector's map: `gyro` is `gyro[0]`, `gyro[1]`, ..., and `4` is `4`, `5`, ..."""
    for name, text in pairs:
        elements = [own for own in names if own.startswith(f"{name}[")]
        found = re.fullmatch(r"(.*:)?(?:\$?(\d+)|([^\W\d][\w.]*))", text)
        if not elements:
            yield name, text
        elif not found:
            raise InputError(
                f"--map {name}: is a vector; give its columns' common name, its first column's "
                f"number, or a map for each element, as in --map '{elements[0]}=COLUMN'"
            )
        else:
            for k, element in enumerate(elements):
                column = f"${int(found[2]) + k}" if found[2] else f"{found[3]}[{k}]"
                yield element, (found[1] or "") + column


class Maps:
    """The options `--map N=[FILE:]COLUMN` of a log's files."""

    def __init__(
        self, pairs: Iterable[tuple[str, str]], paths: Sequence[Path], config: Config
    ) -> None:
        self._signals = [source.name for source in config.inputs]
        self._names, self._alone = self._signals + truth_names(config), len(paths) == 1
        self._texts: dict[str, dict[Path | None, str]] = {}  # None: of whichever file has it
        self.expected = ["time", *self._names]
        self.lacks: dict[str, str] = {}  # why a file did not have a signal
        for name, given in _by_element(pairs, self._names):
            with located(f"--map {name}"):
                if name != "time" and name not in self._names:
                    known = suggest(name, ["time", *self._names])
                    raise InputError(f"there is no such signal; {known}")
                path, text = _named_file(given, paths)
                if not text:
                    raise InputError("give a column after the `=`")
            self._texts.setdefault(name, {})[path] = text
            self.expected += words(text)

    def __contains__(self, name: str) -> bool:
        return name in self._texts

    def _text(self, name: str, path: Path, table: Table) -> str | None:
        """Return a map's text. A bare number counts columns if there is no header to name them."""
        texts, times = self._texts.get(name, {}), self._texts.get("time", {})
        text, time = texts.get(path, texts.get(None)), times.get(path, times.get(None, ""))
        by_number = table.headerless or (time.isdigit() and time not in table.header)
        return f"${text}" if text and text.isdigit() and by_number else text

    def rows(self, path: Path, table: Table) -> Rows | None:
        """Tie a table's columns to the signals that it has; None if it has none."""
        readers: dict[str, Callable[[Row], float]] = {}
        columns: list[Column] = []
        notes: list[str] = []
        taken: dict[int, str] = {}
        for name in self._names:
            if name in self._texts:
                if (text := self._text(name, path, table)) is None:
                    continue
                with located(f"--map {name}={text}"):
                    try:
                        read, own = value_reader(table, text)
                    except NoColumn as error:
                        if self._alone or path in self._texts[name]:
                            raise
                        self.lacks[name] = f"--map {name}={text}: in {path.name}, {error}"
                        continue
                    if not own:
                        notes += self._constant(name, text, path, table)
            elif (place := table.find(name)) is not None and self._is_free(table, name, place):
                if taken.setdefault(place, name) != name:
                    raise InputError(f"`{name}` and `{taken[place]}` fit one column; use --map")
                own = [column_at(table, place)]
                read = own[0].of
                if UNIT.search(own[0].name):
                    notes.append(f"`{name}` is read from `{own[0].name}` as it is, in that unit")
            else:
                lack = f"has no column `{name}` (see --map {name}=COLUMN); {offer(table, name)}"
                self.lacks[name] = lack if self._alone else f"{path.name} {lack}"
                continue
            readers[name] = read
            columns += own
        if not (readers or self._alone):
            return None
        rows = Rows(table, self._time(path, table), readers, columns)
        rows.notes += notes
        return rows

    def _constant(self, name: str, text: str, path: Path, table: Table) -> list[str]:
        """Check a map that names no column, since a column's number looks just like it."""
        if table.headerless and not re.fullmatch(r"[-+]?\d*\.\d*(e[-+]?\d+)?", text):
            raise InputError("names no column; in an expression, write the second column as `$2`")
        if not self._alone:
            self._texts[name] = {path: text}  # one file is enough to carry it
        if text.isdigit() and 1 <= int(text) <= len(table.header):
            return [
                f"`{name}` is the constant {text}; for that column, write --map '{name}=${text}'"
            ]
        return []

    def _is_free(self, table: Table, name: str, place: int) -> bool:
        """Keep the signal `v` from the column of the signal `V`."""
        return table.header[place] == name or table.header[place] not in self._signals

    def _time(self, path: Path, table: Table) -> Time:
        if text := self._text("time", path, table):
            with located(f"--map time={text}"):
                try:
                    return Time(table, text)
                except NoColumn:
                    if self._alone or path in self._texts["time"]:
                        raise
        for name in TIME_NAMES:
            if name not in self._signals and (place := table.find(name)) is not None:
                return Time(table, table.header[place])
        raise InputError(f"time: has no column (see --map time=COLUMN); {offer(table, 'time')}")
