"""A model's file with other detectors or values in it, and the rest as its author wrote it."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, printable
from ..fileio.toml_lines import quoted
from ..fileio.toml_tables import PROSE, read_tables
from ..fileio.toml_text import toml_text
from ..model import Model
from .saving import model_text
from .spelling import respell
from .tables import detector_tables

_HEADER = re.compile(r"""(?m)^[ \t]*\[\[?[ \t]*["']?([A-Za-z_]+)[^\n\],]*\]\]?[ \t]*(?:#.*)?$""")
_WIDTH = 100
_TOKEN = re.compile(rf"{PROSE}|[\[\]{{}}=\n]")


def with_new_detectors(model: Model, comment: str) -> str:
    """The text of a file that reads back as the model, whose detectors and horizon were changed.

    The other lines of its own file are kept, comments too. Where that would not give this model,
    as after a channel was protected, the file is written afresh.
    """
    tables = detector_tables(model, by_threshold=True)
    notes = textwrap.wrap(comment, _WIDTH, initial_indent="# ", subsequent_indent="# ")
    new = "\n".join([*notes, *map(_table, tables if isinstance(tables, list) else [tables])])
    text = _without_detectors(_with_horizon(_named(model), model.horizon))
    return model_text(replace(model, origin=f"{text.rstrip()}\n\n{new}"))


def own_text(model: Model) -> str:
    """The text of a file that reads back as the model under any name, comments kept if possible."""
    return model_text(replace(model, origin=_named(model)))


def _named(model: Model) -> str:
    """A file that states no name has its own, which a copy would lose."""
    text = model.text.rstrip() + "\n"
    top = [each for each in _statements(text) if each.key is not None]
    if not top or any(each.table == "name" for each in top):
        return text
    at = top[0].end if top[0].table == "format" else 0
    return text[:at] + _assigned("name", model.name) + text[at:]


def stated_tables(text: str) -> dict[str, Any]:
    """A file's tables, with keys and names in the spelling that the model knows."""
    return respell(read_tables(text)[0])


def with_note(text: str, note: str) -> str:
    lines = textwrap.wrap(printable(note), _WIDTH, initial_indent="# ", subsequent_indent="# ")
    return "\n".join([*lines, text])


def with_thresholds(text: str, thresholds: Sequence[Decimal], measured: Sequence[float]) -> str:
    """With one for each of the model's detectors, in place of its threshold or its rate; and the
    interval for the rate that they were measured to have."""
    tables, left = stated_tables(text)["detector"], list(thresholds)
    for i, table in enumerate(tables if isinstance(tables, list) else [tables]):
        # A list by sensor makes a detector of each.
        lists = [table[key] for key in ("threshold", "bias") if isinstance(table.get(key), list)]
        value = [left.pop(0) for _ in lists[0]] if lists else left.pop(0)
        text = with_values(text, "detector", {"threshold": value, "far": None}, i)
    return with_values(text, "detector", {"measured_far": list(measured)})


def with_values(text: str, table: str, values: Mapping[str, Any], index: int = 0) -> str:
    """With these keys set in a table, or in one of a list of tables. None removes a key.

    Every other line stays, and so does a comment after a value. A table that is written in another
    form than under a header, such as inline, is written afresh at the end.
    """
    wanted = stated_tables(text)
    own = wanted.setdefault(table, {})
    own = own[index] if isinstance(own, list) else own
    own |= {key: _read_back(value) for key, value in values.items() if value is not None}
    for key in (key for key, value in values.items() if value is None):
        own.pop(key, None)
    text = text.rstrip("\n") + "\n"
    edited = _in_place(text, table, values, index)
    if _reads_as(edited, wanted):
        return edited
    edited = text
    for each in reversed([each for each in _statements(text) if each.table == table]):
        edited = edited[: each.start] + edited[each.end :]
    edited = f"{edited.rstrip()}\n\n{toml_text({table: wanted[table]})}"
    return edited if _reads_as(edited, wanted) else toml_text(wanted)


class _Statement(NamedTuple):
    """A header or an assignment, as places in the text."""

    table: str
    """The first part of its whole path, in lower case."""
    key: str | None
    start: int
    value: slice
    end: int


def _statements(text: str) -> Iterator[_Statement]:
    table, start, depth, equals, comment = "", 0, 0, None, None
    for token in _TOKEN.finditer(text):
        mark = token[0]
        depth += (mark in ("[", "{")) - (mark in ("]", "}"))
        if not depth and mark == "=":
            equals = token.end()
        elif not depth and mark.startswith("#"):
            comment = token.start()
        elif not depth and mark == "\n":
            stop = start + len(text[start : token.start() if comment is None else comment].rstrip())
            name = text[start : equals - 1 if equals else stop].strip("[] \t")
            first = name.partition(".")[0].strip("\"' \t").casefold()
            if name:
                table = table if equals else first
                key = name.strip("\"'") if equals else None
                yield _Statement(table or first, key, start, slice(equals, stop), token.end())
            start, equals, comment = token.end(), None, None


def _in_place(text: str, table: str, values: Mapping[str, Any], index: int) -> str:
    own = [each for each in _statements(text) if each.table == table]
    headers = [i for i, each in enumerate(own) if each.key is None]
    if index >= len(headers):
        lines = [_assigned(key, value) for key, value in values.items() if value is not None]
        return "".join([text, f"\n[{table}]\n", *lines])
    own = own[headers[index] : [*headers, len(own)][index + 1]]
    left, pieces, done = dict(values), [], 0
    for each in own[1:]:
        alike = [key for key in left if key.casefold() == str(each.key).casefold()]
        if (key := each.key if each.key in left else next(iter(alike), None)) is None:
            continue
        if (value := left.pop(key)) is None:
            pieces.append(text[done : each.start] + text[each.value.stop : each.end].lstrip())
            done = each.end
        else:
            pieces.append(f"{text[done : each.value.start]} {_value(value)}")
            done = each.value.stop
    added = [_assigned(key, value) for key, value in left.items() if value is not None]
    return "".join([*pieces, text[done : own[-1].end], *added, text[own[-1].end :]])


def _assigned(key: str, value: Any) -> str:
    return f"{quoted(key)} = {_value(value)}\n"


def _value(value: Any) -> str:
    """With a line for each row of a matrix."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_assigned(*each).rstrip() for each in value.items())} }}"
    if not isinstance(value, list):
        return repr(value) if type(value) is float else _numbers([value])
    if isinstance(value[0], list):
        return "\n".join(["[", *(f"  [{', '.join(map(_value, row))}]," for row in value), "]"])
    return f"[{', '.join(map(_value, value))}]"


def _read_back(value: Any) -> Any:
    return read_tables(f"n = {_value(value)}")[0]["n"]


def _reads_as(text: str, tables: Mapping[str, Any]) -> bool:
    try:
        return stated_tables(text) == tables
    except InputError:
        return False


def _with_horizon(text: str, horizon: int | None) -> str:
    end = first.start() if (first := _HEADER.search(text)) else len(text)
    top, count = re.subn(
        r"(?m)^([ \t]*horizon[ \t]*=[ \t]*)[^\s#]+", rf"\g<1>{horizon}", text[:end]
    )
    if not count:
        top = re.sub(r"(?m)^[ \t]*format[ \t]*=.*\n", rf"\g<0>horizon = {horizon}\n", top, count=1)
    return text if horizon is None else top + text[end:]


def _without_detectors(text: str) -> str:
    """The comments just above a table go with it."""
    headers = list(_HEADER.finditer(text))
    starts = [_start_of_notes(text, each.start()) for each in headers]
    ends = [*starts[1:], len(text)]
    parts = zip((each[1].lower() for each in headers), starts, ends)
    kept = (text[a:b] for name, a, b in parts if name not in ("detector", "detectors"))
    top = text[: starts[0]] if starts else text
    return re.sub(r"(?m)^[ \t]*detector[ \t]*(?:=[ \t]*\{|\.).*\n", "", top) + "".join(kept)


def _start_of_notes(text: str, end: int) -> int:
    while end and text[(start := text.rfind("\n", 0, end - 1) + 1) : end].lstrip().startswith("#"):
        end = start
    return end


def _table(table: Mapping[str, Any]) -> str:
    """With a line for each row of a matrix, or as few as its numbers need."""
    lines = ["[[detector]]"]
    for key, value in table.items():
        if key == "taps" and len(value[0]) == 1:
            lines += ["taps = [", _wrapped(_numbers([row[0] for row in value])), "]"]
        elif key in ("taps", *"ABCD"):
            lines += [f"{key} = [", *(_wrapped(f"[{_numbers(row)}],") for row in value), "]"]
        elif value is not None:
            lines.append(toml_text({key: value}).rstrip())
    return "\n".join(lines) + "\n"


def _numbers(row: Sequence[Any]) -> str:
    return ", ".join(toml_text({"n": each}).removeprefix("n = ").rstrip() for each in row)


def _wrapped(text: str) -> str:
    return textwrap.indent(textwrap.fill(text, _WIDTH - 2, break_on_hyphens=False), "  ")
