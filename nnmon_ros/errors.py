"""The one error that bad input raises, and help in wording it."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, key or argument cannot be used. The message names the cause and the mend."""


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
