"""Words and figures as HTML. Every name is escaped, and nothing is fetched or run."""

from base64 import b64encode
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from ..models.errors import printable
from .drawing import rendered
from .figures import figure_of
from .summary import Statement, headline, lines_of, statements


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    figure: Figure | None = None
    statements: list[Statement] = field(default_factory=list)


@dataclass(frozen=True)
class Page:
    name: str
    verdict: Statement
    assumptions: list[str] = field(default_factory=list)
    meaning: list[str] = field(default_factory=list)
    """What the verdict does and does not say."""
    sections: list[Section] = field(default_factory=list)
    commands: list[tuple[str, str]] = field(default_factory=list)
    """What each proof is of, and the command that checks it."""
    caveats: dict[str, Any] = field(default_factory=dict)
    """What the banner says beside the verdict, as JSON data."""


def document(page: Page) -> str:
    return _templates().get_template("page.html").render(page=page)


def fragment(result: object) -> str:
    """For a notebook's cell."""
    template = _templates().get_template("fragment.html")
    said = statements(lines_of(result))
    return template.render(statements=said, figure=figure_of(result), alt=headline(result))


def _data_uri(figure: Figure) -> str:
    # As an image, an SVG can run nothing, and its ids cannot collide with another's.
    return "data:image/svg+xml;base64," + b64encode(rendered(figure, "svg")).decode()


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("stealthbound.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"data_uri": _data_uri, "printable": printable}
    return environment
