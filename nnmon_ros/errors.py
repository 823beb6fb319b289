"""The one error that bad input raises, and help in wording it."""

import difflib
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager


def printable(text: str) -> str:
    """Spell out line ends and escapes, so that a name from outside cannot forge a line of a log."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    )


class InputError(ValueError):
    """A file, key or argument cannot be used. Its one line names the cause and the mend."""

    def __init__(self, message: object = "") -> None:
        super().__init__(printable(str(message)))


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix any `InputError` raised inside with a file, key or line."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(name: str, known: Iterable[str]) -> str:
    """Point from a name that does not exist to those that do."""
    names = list(known)
    nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.6)
    if nearest:
        return f"did you mean `{nearest[0]}`?"
    if not names:
        return "there are none"
    more = ", ..." if len(names) > 20 else ""
    return f"use one of: {', '.join(names[:20])}{more}"


def exit_status(run: Callable[[], int | None], *expected: type[Exception]) -> int:
    """Run a program. Bad input or an `expected` error gives one message and 2, Ctrl-C 130."""
    refusals: tuple[type[Exception], ...] = (InputError, *expected)
    try:
        return run() or 0
    except refusals as error:
        print(f"nnmon: {error}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, SystemError) as error:
        cause: BaseException | None = error  # numba wraps a Ctrl-C that arrives in a kernel
        while cause and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__cause__
        if not cause:
            raise
        return 130
