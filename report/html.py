"""Words and figures as HTML. Every name is escaped, and nothing is fetched or run."""

import re
from base64 import b64encode
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from ..models.errors import printable
from .block_diagram import Drawing
from .drawing import rendered
from .figures import figure_of
from .folder import Entry
from .summary import Statement, headline, lines_of, statements


@dataclass(frozen=True)
class Table:
    head: list[str]
    rows: list[list[str]]
    caption: str = ""
    style: str = "words"
    """words or matrix."""
    marked: int = 0
    """So many rows at the top stand out."""


class Command(NamedTuple):
    label: str
    line: str | None


class Check(NamedTuple):
    """One proof, and the ways to check it from the dossier's folder."""

    what: str
    file: str
    fingerprint: str
    commands: list[Command]


@dataclass(frozen=True)
class Contents:
    """What the dossier holds beside its page."""

    checks: list[Check]
    files: list[Entry]
    sums: str
    """The file that lists their hashes."""
    compared: bool
    """Whether a command compares the proofs with a model."""
    notes: list[str]


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    figure: Figure | None = None
    statements: list[Statement] = field(default_factory=list)
    drawing: Drawing | None = None
    facts: list[tuple[str, str]] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    after: str = ""

    @property
    def whole(self) -> bool:
        """Whether it is short enough to be kept on one sheet."""
        rows = sum(len(each.rows) + 2 for each in self.tables) + len(self.facts)
        return rows <= 14 and not self.statements


@dataclass(frozen=True)
class Page:
    name: str
    verdict: Statement
    assumptions: list[str] = field(default_factory=list)
    meaning: list[str] = field(default_factory=list)
    """What the verdict does and does not say."""
    sections: list[Section] = field(default_factory=list)
    """The evidence."""
    caveats: dict[str, Any] = field(default_factory=dict)
    """What the banner says beside the verdict, as JSON data."""
    overview: list[Section] = field(default_factory=list)
    details: list[Section] = field(default_factory=list)
    """The loop, in brief before the evidence and in full after it."""
    stamp: list[tuple[str, str]] = field(default_factory=list)
    """The date, the version and the like."""


def document(page: Page, contents: Contents, footer: str) -> str:
    """`footer` is printed on every sheet. It goes into a style sheet, so it is never a user's."""
    template = _templates().get_template("page.html")
    return template.render(page=page, contents=contents, footer=footer)


def fragment(result: object) -> str:
    """For a notebook's cell."""
    template = _templates().get_template("fragment.html")
    said = statements(lines_of(result))
    return template.render(statements=said, figure=figure_of(result), alt=headline(result))


def _data_uri(figure: Figure) -> str:
    # As an image, an SVG can run nothing, and its ids cannot collide with another's.
    return "data:image/svg+xml;base64," + b64encode(rendered(figure, "svg")).decode()


def _pieces(text: str) -> list[str]:
    """Every other one is a `stealthbound command`, to be set as code."""
    return re.split("`(stealthbound [a-z -]+)`", printable(text))


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("stealthbound.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"data_uri": _data_uri, "printable": printable, "pieces": _pieces}
    return environment
