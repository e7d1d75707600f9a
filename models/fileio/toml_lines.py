"""Single lines of a model file that is written for a person to complete."""

import json
import re
import textwrap
from collections.abc import Sequence

from ..errors import printable
from ..linalg import Array

_MOST_EXAMPLES = 12


def placeholders(names: Sequence[str]) -> list[str]:
    return [f"{quoted(name)} = [LOW, HIGH]" for name in names[:_MOST_EXAMPLES]]


def matrix_lines(name: str, value: Array | None) -> list[str]:
    """repr gives the shortest decimal that reads back as the same double."""
    if value is None:
        return []
    rows = [f"[{', '.join(repr(x).removesuffix('.0') for x in row)}]" for row in value.tolist()]
    if sum(map(len, rows)) < 70:
        return [f"{name} = [{', '.join(rows)}]"]
    return [f"{name} = [", *(f"  {row}," for row in rows), "]"]


def comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 100, initial_indent="# ", subsequent_indent="#   ")


def string(text: str) -> str:
    return json.dumps(printable(text), ensure_ascii=False)


def quoted(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else string(name)
