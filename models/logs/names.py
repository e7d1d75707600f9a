"""Matching the columns of a log to the names that a model uses."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from ..errors import InputError, suggest

_UNIT = re.compile(r"(.*?\S)\s?[(\[{\uff08]([^\[\]{}]{0,40})[)\]}\uff09]")
_LONGEST = 300
"""A longer header is not searched for a unit, since the pattern backtracks."""


def split_unit(header: str) -> tuple[str, str]:
    """`Time (s)` as its name and its unit."""
    header = " ".join(header.split())
    found = _UNIT.fullmatch(header) if len(header) < _LONGEST else None
    return (found[1], found[2].strip()) if found else (header, "")


def folded(name: str) -> str:
    """Without case, spaces, underscores or hyphens."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


def key(header: str) -> str:
    return folded(split_unit(header)[0])


def find(header: Sequence[str], spellings: Sequence[str], label: str, flag: str = "") -> int | None:
    """The column with one of these names, counted from 0. An exact match goes first."""
    for form in (str.strip, lambda text: split_unit(text)[0], folded, key):
        forms = [form(each) for each in header]
        for spelling in spellings:
            wanted = folded(spelling) if form in (folded, key) else spelling
            places = [i for i, each in enumerate(forms) if each and each == wanted]
            if len(places) > 1:
                choice = f"{flag} " if flag else f"--column {label}="
                raise InputError(
                    f"columns {places[0] + 1} and {places[1] + 1} are both called "
                    f"{header[places[0]][:40]!r}. Choose one: {choice}{places[0] + 1}"
                )
            if places:
                return places[0]
    return None


def chosen(header: Sequence[str], width: int, name: str, given: str, flag: str = "") -> int:
    """The column that `--column name=given`, or another `flag`, means: a header, or else a number
    from 1."""
    if (place := find(header, [given], name, flag.partition(" ")[0])) is not None:
        return place
    flag = flag or f"--column {name}={given}"
    if re.fullmatch("[0-9]{1,9}", given):
        if not 1 <= int(given) <= width:
            raise InputError(f"{flag}: the columns are numbered 1 to {width}.")
        return int(given) - 1
    advice = suggest(given, header) if header else f"It has no header: give a number, 1 to {width}."
    raise InputError(f"{flag}: the log has no such column. {advice}")


def assignments(
    columns: Mapping[str, str | int] | Sequence[str] | str | None, names: Sequence[str]
) -> dict[str, str]:
    """A mapping, or texts of the form NAME=COLUMN, under the model's own spelling of each name."""
    if isinstance(columns, Mapping):
        pairs = [(name, str(given)) for name, given in columns.items()]
    else:
        texts = [columns] if isinstance(columns, str) else columns or ()
        pairs = [each.partition("=")[::2] for each in texts]
    result: dict[str, str] = {}
    for name, given in pairs:
        if not given.strip():
            raise InputError(
                f"--column {name}: wanted NAME=HEADER or NAME=NUMBER, such as {names[0]}=2."
            )
        alike = [name] if name in names else [n for n in names if folded(n) == folded(name)]
        if len(alike) != 1:
            raise InputError(
                f"--column {name}: not an input or output of the model. {suggest(name, names)}"
            )
        if alike[0] in result:
            raise InputError(f"--column {name}: given twice. Keep one.")
        result[alike[0]] = given.strip()
    return result


def listing(header: Sequence[str], width: int) -> str:
    """What a log offers, for a message."""
    if not header:
        return f"The log has {width} column{'s' * (width != 1)} and no header."
    named = [f"{i} {name[:40]!r}" for i, name in enumerate(header, 1) if name]
    return f"The log's columns are: {', '.join(named[:20])}{', ...' if len(named) > 20 else '.'}"
