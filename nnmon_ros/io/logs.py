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


def open_log(
    path: Path, config: Config, maps: Mapping[str, str], msg_paths: Sequence[Path] = ()
) -> Log:
    """Return the CSV file or the bag at a path."""
    if not is_bag(path):
        return CsvLog(path, config, maps)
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
