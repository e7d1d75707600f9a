"""A command line that both cmd.exe and a POSIX shell read as the same words."""

import os
import re
import shlex
from collections.abc import Iterable

_PLAIN = re.compile(r"[A-Za-z0-9_@+:./-]+")
# Within double quotes one shell or the other expands these, but not just before the closing quote.
_EXPANDS = re.compile(r"(?<=[$%!])([A-Za-z0-9_@+:./-])")
_NO_COMMON_FORM = re.compile(r"""["`\\\n]|\$[$({\[*#?!]|![^A-Za-z0-9_@+:./ -]""")


def command_line(words: Iterable[str]) -> str:
    return " ".join(map(_quoted, words))


def _quoted(word: str) -> str:
    if _PLAIN.fullmatch(word):
        return word
    if _NO_COMMON_FORM.search(word) and os.name != "nt":
        return shlex.quote(word)  # the shells disagree on these, so this machine's has its way
    # Every other part is the one character after a $, % or !, and stays outside the quotes.
    parts = enumerate(_EXPANDS.split(word))
    return "".join(part if i % 2 else f'"{part}"' for i, part in parts if part) or '""'
