"""Make pages that were written for a repository browser work as a site.

The README becomes the home page, and any other file outside docs/ that a page links to becomes a
page too. A link to a file that does not exist is left alone, for the strict build to refuse.
"""

import os
import re
from pathlib import Path

from markdown import Extension, Markdown
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
OUTSIDE = {"index.md": ROOT / "README.md", "CONTRIBUTING.md": ROOT / "CONTRIBUTING.md"}


class PlainBrackets(Extension):
    """`[step][state]` is an array's shape here, which autorefs would take for a link."""

    def extendMarkdown(self, md: Markdown) -> None:
        md.inlinePatterns.deregister("mkdocs-autorefs")


@event_priority(-100)  # after autorefs has added its extension
def on_config(config: MkDocsConfig) -> None:
    config.markdown_extensions.append(PlainBrackets())


def address(path: Path) -> str:
    """Where a file of the repository is on the site."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    names = {source: name for name, source in OUTSIDE.items()}
    return names.get(path) or f"source/{path.relative_to(ROOT).as_posix()}.md"


def on_files(files: Files, config: MkDocsConfig) -> None:
    for name, path in OUTSIDE.items():
        files.append(File.generated(config, name, content=path.read_text(encoding="utf-8")))
    linked = {
        (page.parent / target).resolve()
        for page in (*OUTSIDE.values(), *DOCS.glob("*.md"))
        for target in LINK.findall(page.read_text(encoding="utf-8"))
    }
    for path in sorted(linked):
        if path.is_file() and address(path).startswith("source/"):
            text = path.read_text(encoding="utf-8")
            if path.suffix != ".md":
                title = path.relative_to(ROOT).as_posix()
                text = f"# `{title}`\n\n````{path.suffix[1:]}\n{text}````\n"
            hidden = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, address(path), content=text, inclusion=hidden))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    name = page.file.src_uri
    if name.startswith("source/"):
        return markdown
    folder = OUTSIDE.get(name, DOCS / name).parent

    def moved(link: re.Match[str]) -> str:
        path = (folder / link[0]).resolve()
        if not path.is_file():
            return link[0]
        return Path(os.path.relpath(address(path), Path(name).parent)).as_posix()

    # In a table, GitHub wants a bar in code to be escaped, and Python-Markdown does not.
    markdown = re.sub(r"`[^`\n]*`", lambda code: code[0].replace(r"\|", "|"), markdown)
    return LINK.sub(moved, markdown)
