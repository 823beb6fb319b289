"""Reads a log from a CSV file however it was saved, or from several that are merged by time."""

import heapq
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from operator import itemgetter
from pathlib import Path
from typing import IO

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError, located
from nnmon_ros.io.csv.maps import Maps
from nnmon_ros.io.csv.rows import Rows
from nnmon_ros.io.csv.table import Table, bare
from nnmon_ros.io.log import Log, Message, optional_names, reference_names, truth_names
from nnmon_ros.io.stretch import time_text
from nnmon_ros.monitor.inputs.sample import SECOND, Sample


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    with located(path):
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot read the log: {error.strerror}") from None


class CsvLog(Log):
    """Tables with a row per instant. `maps` gives columns or expressions of them by signal.

    `path` names them all: the one file, their folder, or the first of several.
    """

    def __init__(
        self, path: Path, files: Sequence[Path], config: Config, maps: Iterable[tuple[str, str]]
    ) -> None:
        super().__init__(path)
        self._paths, self._config, self._pairs = files, config, list(maps)
        self._files: list[IO[bytes]] = []
        self._spans: dict[Path, tuple[int, int]] = {}
        Maps(self._pairs, files, config)  # so that a wrong option is refused at once

    def _open(self, stack: ExitStack, notes: list[str]) -> dict[Path, Rows]:
        config, maps = self._config, Maps(self._pairs, self._paths, self._config)
        tables: dict[Path, Rows] = {}
        self._files = []
        for path in self._paths:
            with _reading(path):
                file = stack.enter_context(open(path, "rb", buffering=1 << 16))  # noqa: SIM115
                is_blank = len(self._paths) > 1 and path.is_file() and not path.stat().st_size
                if not is_blank and (rows := maps.rows(path, Table(file, maps.expected))):
                    tables[path] = rows
                    self._files.append(file)
                elif not self.path.is_dir():
                    notes.append(f"{path.name} has none of the signals; it is left out")
        optional = optional_names(config) | set(truth_names(config))
        found = {name for rows in tables.values() for name in rows.readers}
        self.unshielded = bool(config.shielded) and found.isdisjoint(config.shielded)
        optional.update(config.shielded * self.unshielded)
        for name, lack in maps.lacks.items():
            if name not in found and (name in maps or name not in optional):
                place = self.path if len(self._paths) == 1 else f"no file has `{name}`"
                raise InputError(f"{place}: {lack}")
        if not tables:
            raise InputError(f"{self.path}: is empty")
        self._settle_time(tables)
        return tables

    def _settle_time(self, tables: dict[Path, Rows]) -> None:
        """The fastest file shows the unit and the pace: another topic may be slow."""
        period = self._config.period
        path, fastest = min(tables.items(), key=lambda item: abs(item[1].time.step))
        for rows in sorted(tables.values(), key=lambda rows: rows is not fastest):
            time = rows.time
            if rows is not fastest and bare(time.text) == bare(fastest.time.text):
                time.unit = time.unit or fastest.time.unit
            rows.notes += filter(None, [time.infer_unit(period)])
        for own, rows in tables.items():
            with located(own):
                rows.time.check_order()
                if own == path:
                    rows.notes += filter(None, [rows.time.check_pace(period)])
                rows.check_digits(period)
        fastest.rows_are_cycles = fastest.time.has_pace and fastest.time.step > 0.75 * period

    def messages(self) -> Iterator[Message]:
        """Yield each instant's stamp and samples. An empty cell gives no sample."""
        notes: list[str] = []
        with ExitStack() as stack:
            tables = self._open(stack, notes)
            try:
                if len(tables) > 1:
                    yield from self._merged(tables)
                else:
                    ((path, rows),) = tables.items()
                    with _reading(path):
                        yield from rows.messages()
            finally:
                self.shortfall = ""
                for path, rows in tables.items():
                    label = f"{path.name}: " if len(self._paths) > 1 else ""
                    notes += [label + warning for warning in rows.warnings()]
                    self.shortfall = self.shortfall or (
                        rows.shortfall() and label + rows.shortfall()
                    )
                self._warnings = notes

    def _in_order(self, path: Path, rows: Rows) -> Iterator[tuple[int, Path, list[Sample]]]:
        with _reading(path):
            for stamp, samples in rows.messages():
                first, last = self._spans.get(path, (stamp, stamp))
                if stamp < last - SECOND:
                    raise InputError(
                        f"its time goes back from {time_text(last)} to {time_text(stamp)}, so it "
                        "cannot be merged with other files; split it into its runs"
                    )
                self._spans[path] = first, max(last, stamp)
                yield stamp, path, samples

    def _merged(self, tables: dict[Path, Rows]) -> Iterator[Message]:
        """A signal may move on to another file, as in a split log, but never come from two."""
        self._spans = {}
        sources: dict[str, list[Path]] = {}
        merged = heapq.merge(*itertools.starmap(self._in_order, tables.items()), key=itemgetter(0))
        for stamp, entries in itertools.groupby(merged, itemgetter(0)):
            together: list[Sample] = []
            for _, path, samples in entries:
                together += samples
                for name, _, value in samples:
                    files = sources.setdefault(name, [path])
                    if files[-1] != path and value == value:
                        if path in files:
                            raise InputError(
                                f"`{name}` is in both {path} and {files[-1]} at the same time; "
                                f"choose with --map {name}=FILE:COLUMN"
                            )
                        files.append(path)
            yield stamp, together
        self._check_overlap(sources)

    def _check_overlap(self, sources: dict[str, list[Path]]) -> None:
        """Refuse files whose clocks have different origins."""
        references = reference_names(self._config)
        spans = [
            (self._spans[files[0]][0], self._spans[files[-1]][1], files[0])
            for name, files in sources.items()
            if name not in references
        ]
        if spans and (late := max(spans))[0] > (early := min(spans, key=itemgetter(1)))[1]:
            raise InputError(
                f"{early[2]} ends at {time_text(early[1])}, before {late[2]} starts at "
                f"{time_text(late[0])}; put them on one clock with --map time=FILE:EXPRESSION"
            )

    def fraction(self) -> float:
        """Say how much has been read, from 0 to 1."""
        if any(file.closed for file in self._files):
            return 1.0
        files = [file for file in self._files if file.seekable()]
        size = sum(os.fstat(file.fileno()).st_size for file in files)
        return sum(file.tell() for file in files) / max(1, size)
