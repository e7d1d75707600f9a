"""A result's words without the paths of the machine that made it."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace

from ..models.errors import printable
from .html import Page
from .summary import Statement

_START, _END = r"""(?<![^\s("'=])""", r"""(?=$|[\s,:;)#"']|\.(?:$|\s))"""
_ABSOLUTE = re.compile(rf"{_START}(?:/|[A-Za-z]:[\\/]|\\\\)")
_LONGEST_PATH = 4096


def without_paths(page: Page, renamed: Mapping[str, str]) -> Page:
    """`renamed` has the name in the dossier of each file that was copied into it."""
    # A bare word, such as a bundled model's name, is no path, and may be the loop's name too.
    known = {printable(old): new for old, new in renamed.items() if re.search(r"[/\\.]", old)}
    known.pop(".", None)
    known.pop(page.name, None)
    paths = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))

    def words(text: str) -> str:
        if known:
            text = re.sub(f"{_START}({paths}){_END}", lambda found: known[found[1]], text)
        return _file_names(text)

    def statement(said: Statement) -> Statement:
        facts = [(label, words(text)) for label, text in said.facts]
        return Statement(said.word, words(said.sentence), facts, list(map(words, said.table)))

    sections = [
        replace(each, text=words(each.text), statements=list(map(statement, each.statements)))
        for each in page.sections
    ]
    return replace(page, verdict=statement(page.verdict), sections=sections)


def _file_names(text: str) -> str:
    """Any other file keeps its name alone. A signal called /unit/flow is no file, and stays."""
    for start in reversed([found.start() for found in _ABSOLUTE.finditer(text)]):
        rest = text[start : start + _LONGEST_PATH]
        for end in reversed([found.start() for found in re.finditer(_END, rest)]):
            if (name := os.path.basename(rest[:end])) and os.path.lexists(rest[:end]):
                text = f"{text[:start]}{name}{text[start + end :]}"
                break
    return text
