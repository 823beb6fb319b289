"""Copy an example's parameter file and network into the current folder, or list the examples."""

import argparse
import itertools
import re
from pathlib import Path

from nnmon_ros.errors import InputError, suggest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    parser.add_argument("name", nargs="?", metavar="NAME", help="without it, list the examples")


def _summary(example: Path) -> str:
    """Return the comment that opens the file, up to its first colon, comma or full stop."""
    lines = example.read_text(encoding="utf-8").splitlines()
    comment = "".join(line[1:] for line in itertools.takewhile(lambda x: x[:1] == "#", lines))
    return re.split(r"[:,.](?: |$)", comment.strip())[0]


def _copy(sources: list[Path]) -> list[Path]:
    """Copy all that is not here yet, or nothing, and return what was written."""
    written: list[Path] = []
    try:
        for source in sources:
            target, content = Path(source.name), source.read_bytes()
            if target.is_file() and target.read_bytes() == content:
                continue
            with target.open("xb") as file:
                written.append(target)
                file.write(content)
    except OSError as error:
        for path in written:
            path.unlink()
        if isinstance(error, FileExistsError):
            raise InputError(f"{target}: exists; move it away, or use another folder") from None
        raise InputError(f"{source.name}: cannot write the file: {error.strerror}") from None
    return written


def run(options: argparse.Namespace) -> int:
    """Run the subcommand."""
    from nnmon_ros.config.file.parameter_file import ParameterFile
    from nnmon_ros.config.paths import share_folder

    folder = share_folder("nnmon_ros") / "config"
    examples = {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    if options.name is None:
        column = max(map(len, examples)) + 2
        for name, path in examples.items():
            print(f"{name:<{column}}{_summary(path)}")
        return 0
    example = examples.get(options.name.removesuffix(".yaml"))
    if example is None:
        raise InputError(f"there is no example `{options.name}`; {suggest(options.name, examples)}")
    keys = ParameterFile(example).parameters()
    written = _copy([example, *(folder / keys[key] for key in keys if key.endswith(".model"))])
    done = f"wrote {' and '.join(map(str, written))}" if written else "it is here already"
    print(f"{done}; next: nnmon check {example.name}")
    return 0
