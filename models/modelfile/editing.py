"""A model's file with other detectors in it, and the rest as its author wrote it."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..fileio.toml_text import toml_text
from ..model import Model
from .saving import model_text
from .tables import detector_tables

_HEADER = re.compile(r"""(?m)^[ \t]*\[\[?[ \t]*["']?([A-Za-z_]+)[^\n\],]*\]\]?[ \t]*(?:#.*)?$""")
_WIDTH = 100


def with_new_detectors(model: Model, comment: str) -> str:
    """The text of a file that reads back as the model, whose detectors and horizon were changed.

    The other lines of its own file are kept, comments too. Where that would not give this model,
    as after a channel was protected, the file is written afresh.
    """
    tables = detector_tables(model, by_threshold=True)
    notes = textwrap.wrap(comment, _WIDTH, initial_indent="# ", subsequent_indent="# ")
    new = "\n".join([*notes, *map(_table, tables if isinstance(tables, list) else [tables])])
    text = _without_detectors(_with_horizon(model.text.rstrip() + "\n", model.horizon))
    return model_text(replace(model, origin=f"{text.rstrip()}\n\n{new}"))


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
