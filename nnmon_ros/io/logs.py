"""Opens and writes logs of either kind."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from nnmon_ros.config import Config
from nnmon_ros.errors import InputError, located
from nnmon_ros.io.bag.recording import is_bag
from nnmon_ros.io.csv.log import CsvLog
from nnmon_ros.io.files import csv_file, whole_file
from nnmon_ros.io.log import Log, log_columns
from nnmon_ros.monitor.inputs.sample import SECOND
from nnmon_ros.sets.interval import Array

_TABLES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")


def _tables_in(folder: Path) -> list[Path]:
    """Return the CSV files of a folder that is no bag."""
    try:
        files = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError:
        return []
    tables = [path for path in files if path.name.lower().endswith(_TABLES)]
    return [] if any(path.is_file() and is_bag(path) for path in files) else tables


def open_log(
    paths: Path | Sequence[Path],
    config: Config,
    maps: Mapping[str, str] | Sequence[tuple[str, str]],
    msg_paths: Sequence[Path] = (),
) -> Log:
    """Return a bag, or CSV files merged by time: those that are named, or those of a folder."""
    given = [paths] if isinstance(paths, Path) else paths
    path, pairs = given[0], maps.items() if isinstance(maps, Mapping) else maps
    files = list(dict.fromkeys(file for own in given for file in _tables_in(own) or [own]))
    if not (bags := [file for file in files if is_bag(file)]):
        return CsvLog(path, files, config, pairs)
    if len(files) > 1:
        raise InputError(
            f"{bags[0]}: is a bag, and only CSV files are merged; for a split bag, name its folder"
        )
    if maps:
        raise InputError(
            f"{path}: is a bag, and --map is for columns; bind a signal with "
            "--set output.N.topic=TOPIC --set output.N.field=FIELD"
        )
    from nnmon_ros.io.bag.log import BagLog  # slow to import

    return BagLog(path, config, msg_paths)


def write_log(path: Path, config: Config, rows: Iterable[tuple[int, Array]]) -> None:
    """Write MCAP, SQLite or CSV, by the path's ending.

    A row is a stamp, and the values of the inputs and then of the states; NaN is no sample.
    """
    columns = log_columns(config)
    if path.suffix.lower() in (".mcap", ".db3"):
        from nnmon_ros.io.bag.writer import write_bag

        named = ((at, dict(zip(columns, row.tolist(), strict=True))) for at, row in rows)
        with whole_file(path) as scratch, located(path):
            write_bag(scratch, config, named)
        return
    with csv_file(path, ["time", *columns]) as write:
        for stamp, row in rows:
            write([stamp / SECOND, *("" if math.isnan(value) else value for value in row.tolist())])
