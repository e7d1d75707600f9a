"""Give each public module a page, with the docstring of every name that it exports.

The source is read and never imported, so the site builds without torch.
"""

import ast
import json
import re
import shutil
import tempfile
from functools import cache
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
FOLDERS = sorted(path.parent for path in ROOT.glob("*/__init__.py"))
# griffe finds a package by its folder's name, and a checkout may have any.
COPY = tempfile.TemporaryDirectory()


def declared(source: Path) -> list[str]:
    """The names in a module's lazy-loading stub, or else in its `__all__`."""
    if (stub := source.with_suffix(".pyi")).exists():
        return re.findall(r" as (\w+)", stub.read_text(encoding="utf-8"))
    for node in ast.parse(source.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            return ast.literal_eval(node.value)
    return []


@cache
def exports() -> dict[str, list[str]]:
    """What the packages export and what was released, as in tests/test_docstrings.py."""
    released = json.loads((ROOT / "tests/release/fixtures/names.json").read_text(encoding="utf-8"))
    packages = [path.parent for folder in FOLDERS for path in folder.rglob("__init__.py")]
    modules = {".".join(("stealthbound", *path.relative_to(ROOT).parts)) for path in packages}
    found = {}
    for module in sorted({*modules, *released}):
        path = ROOT.joinpath(*module.split(".")[1:])
        source = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
        if names := {*declared(source), *released.get(module, {}).get("names", ())}:
            found[module] = sorted(names, key=lambda name: (name.isupper(), name[0] < "a", name))
    return found


def page_of(module: str) -> str:
    return f"api/{module.removeprefix('stealthbound.')}.md"


@event_priority(100)  # before mkdocstrings reads its settings
def on_config(config: MkDocsConfig) -> None:
    package = Path(COPY.name, "stealthbound")
    shutil.rmtree(package, ignore_errors=True)
    for folder in FOLDERS:
        shutil.copytree(folder, package / folder.name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "cli.py", package)
    (package / "__init__.py").touch()
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [COPY.name]
    section = config.nav[-1]["Reference"][-1]["Python API"]
    section += [{module.removeprefix("stealthbound."): page_of(module)} for module in exports()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for module, names in exports().items():
        entries = "".join(f"::: {module}.{name}\n\n" for name in names)
        text = f"# `{module}`\n\n{entries}"
        files.append(File.generated(config, page_of(module), content=text))


@event_priority(-100)  # after repository.py, which knows only the repository's files
def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == "api.md":
        for module in exports():
            markdown = markdown.replace(f"| `{module}` |", f"| [`{module}`]({page_of(module)}) |")
    return markdown


def on_page_content(html: str, page: Page, **_: object) -> str:
    for module, names in exports().items():
        if page.file.src_uri == page_of(module):
            if absent := [name for name in names if f'id="{module}.{name}"' not in html]:
                raise PluginError(f"the page of {module} lacks {', '.join(absent)}")
            # reStructuredText opens a block of equations with two colons.
            return html.replace("::</p>", ":</p>")
    return html
