"""The error that bad input raises, and the phrases that its messages share."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Something that the user gave is wrong. It is a `ValueError`.

    The message says where, what was found, and what to do. A command prints it and exits with 2.

    Examples
    --------
    >>> from stealthbound.models import InputError, load_model
    >>> try:
    ...     load_model("dc-moter")
    ... except InputError as error:
    ...     print(error)
    dc-moter: no such file or bundled model. Did you mean 'dc-motor'?
    """


@contextmanager
def located(source: str) -> Iterator[None]:
    """Put the name of the file in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def suggest(word: str, known: Iterable[str]) -> str:
    """Advice for an unknown word: the nearest known one, or else the choices."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    if nearest := get_close_matches(word.casefold(), by_folded, n=1):
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    if not choices:
        return "Remove it."
    return f"Choose from: {', '.join(choices[:12])}{', ...' if len(choices) > 12 else '.'}"


def listed(names: Sequence[str], most: int = 12) -> str:
    """The first few, and how many more there are."""
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more} more" if more > 0 else "")


def describe(value: object) -> str:
    """A short account of a value, to follow the word 'found'."""
    if isinstance(value, bool):
        return f"the boolean {str(value).lower()}"
    if isinstance(value, str):
        return f"the text {value[:40]!r}"
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    try:
        text = str(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits.
        return "a very long number"
    return text if len(text) <= 40 else f"{text[:37]}..."


def printable(words: str) -> str:
    """With control characters spelled out, as the terminal has them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in words)
