"""Finds the files of files.tsv, and joins the cases to their public networks."""

import csv
import json
import re
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
LIST = ROOT / "public_data" / "files.tsv"
DOWNLOADS = ROOT / "data"
FOLDERS = (DOWNLOADS, ROOT.parent / "shared" / "data")


class Missing(Exception):
    """A listed file is in none of the folders."""


class Source(NamedTuple):
    """A row of the list: `file` is `path` of a GitHub repository, or unpublished without one."""

    file: str
    repo: str
    commit: str
    path: str
    bytes: int
    sha256: str


def sources(listing: Path = LIST) -> list[Source]:
    """Read the list."""
    with open(listing, newline="", encoding="utf-8") as file:
        _, *rows = filter(None, csv.reader(file, delimiter="\t"))
    return [
        Source(name, repo, commit, path, int(size), digest)
        for name, repo, commit, path, size, digest in rows
    ]


def public(name: str) -> Path:
    """Return a listed file, or a folder that has all its listed files. Raises `Missing`."""
    needed = [source for source in sources() if Path(source.file).is_relative_to(name)]
    if not needed:
        raise LookupError(f"`{name}` has no row in public_data/files.tsv")
    for folder in FOLDERS:
        if all((folder / source.file).is_file() for source in needed):
            return folder / name
    remedy = "run `make data`" if all(s.repo for s in needed) else "it is not published"
    raise Missing(f"needs data/{name}: {remedy}")


def case(name: str) -> Path:
    """Return a copy of cases/NAME.yaml that names its network where that is. Raises `Missing`."""
    text = (ROOT / "cases" / f"{name}.yaml").read_text(encoding="utf-8")
    text = re.sub(
        r'"(?:\.\./)+data/([^"]+)"',
        lambda m: json.dumps(str(public(m[1])), ensure_ascii=False),
        text,
    )
    path = Path(tempfile.mkdtemp(dir=_scratch().name)) / f"{Path(name).name}.yaml"
    path.write_text(text, encoding="utf-8")
    return path


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="nnmon_cases_")  # removed when the process ends
