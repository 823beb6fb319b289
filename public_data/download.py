"""Downloads the listed files. One that is there with the right checksum is left alone."""

import argparse
import hashlib
import sys
from collections.abc import Sequence
from http.client import HTTPException
from pathlib import Path
from urllib.parse import quote
from urllib.request import urlopen

from public_data.lookup import DOWNLOADS, LIST, Source, sources

SERVER = "https://raw.githubusercontent.com"
TIMEOUT = 30  # seconds of silence


def flaw(source: Source, content: bytes) -> str:
    """Say how the content differs from the listed file, if it does."""
    if len(content) < source.bytes:
        return f"only {len(content)} of {source.bytes} bytes came"
    if hashlib.sha256(content).hexdigest() != source.sha256:
        return "the checksum is not the listed one"
    return ""


def download(source: Source, server: str, target: Path) -> None:
    """Write the file whole and checked, or raise OSError and leave `target` as it was."""
    url = f"{server.rstrip('/')}/{quote(f'{source.repo}/{source.commit}/{source.path}')}"
    try:
        with urlopen(url, timeout=TIMEOUT) as response:
            content = response.read(source.bytes + 1)  # enough to tell that it is too long
    except (OSError, HTTPException, ValueError) as error:
        raise OSError(f"{error} ({url})") from None
    if problem := flaw(source, content):
        raise OSError(f"{problem} ({url})")
    target.parent.mkdir(parents=True, exist_ok=True)
    part = target.with_name(f"{target.name}.part")
    part.write_bytes(content)
    part.replace(target)


def main(arguments: Sequence[str] | None = None) -> int:
    """Try every file, and return 1 if some could not be had."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=SERVER, help="serves /OWNER/REPO/COMMIT/PATH")
    parser.add_argument("--list", type=Path, default=LIST, help="default: public_data/files.tsv")
    parser.add_argument("--into", type=Path, default=DOWNLOADS, help="default: data")
    options, failures = parser.parse_args(arguments), 0
    for source in sources(options.list):
        target = options.into / source.file
        if target.is_file() and not flaw(source, target.read_bytes()):
            continue
        if not source.repo:
            print(f"{source.file}: not published, so what needs it is left out")
            continue
        try:
            download(source, options.server, target)
            print(f"{source.file}: from {source.repo}", flush=True)
        except OSError as error:
            print(f"{source.file}: {error}", file=sys.stderr)
            failures += 1
    if failures:
        print(f"{failures} failed; another run tries only those.", file=sys.stderr)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
