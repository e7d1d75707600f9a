"""Who may import what: the contracts of pyproject.toml, and the rules that they cannot state."""

import ast
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parent.parent
SOURCES = [
    ROOT / "cli.py",
    ROOT / "second_checker.py",
    *(path for top in ROOT.glob("*/__init__.py") for path in top.parent.rglob("*.py")),
]


def text_of(path):
    """A module's source. The names that a package loads lazily count as imported by it."""
    files = [each for each in (path, path.with_suffix(".pyi")) if each.exists()]
    return "".join(each.read_text(encoding="utf-8") for each in files)


@pytest.fixture(scope="module")
def copy(tmp_path_factory):
    """The source as a regular package. import-linter cannot find one that is a checkout's root."""
    folder = tmp_path_factory.mktemp("imports")
    for path in SOURCES:
        target = folder / "stealthbound" / path.relative_to(ROOT)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(text_of(path), encoding="utf-8")
    (folder / "stealthbound" / "__init__.py").touch()
    shutil.copy(ROOT / "pyproject.toml", folder)
    return folder


@pytest.fixture(scope="module")
def imports(copy):
    """What each module imports when it runs, at its top or inside a function."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(copy)
        patch.delitem(sys.modules, "stealthbound")
        graph = grimp.build_graph(
            "stealthbound",
            include_external_packages=True,
            exclude_type_checking_imports=True,
            cache_dir=None,
        )
    return {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}


def lint_imports(folder):
    code = "from importlinter.cli import lint_imports_command as main; main(['--no-cache'])"
    command = [sys.executable, "-X", "utf8", "-c", code]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")


def test_the_contracts_are_kept(copy):
    done = lint_imports(copy)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_contract_can_be_broken(copy, tmp_path):
    shutil.copytree(copy, tmp_path, dirs_exist_ok=True)
    for name, line in {
        "second_checker.py": "from . import proofs",
        "verify/engine.py": "from .questions import certify",
        "models/errors.py": "import torch; from . import model",
        "proofs/kernel/exact.py": "from .. import wording",
    }.items():
        with (tmp_path / "stealthbound" / name).open("a", encoding="utf-8") as file:
            file.write(f"\n\ndef later():\n    {line}\n")
    assert "Contracts: 0 kept" in lint_imports(tmp_path).stdout


def test_no_import_cycle(imports):
    assert "stealthbound.cli" in TopologicalSorter(imports).static_order()  # or a CycleError


@pytest.mark.parametrize("checker", ["stealthbound.proofs", "stealthbound.second_checker"])
def test_a_checker_imports_only_itself_and_the_standard_library(imports, checker):
    own = {name for name in imports if f"{name}.".startswith(f"{checker}.")}
    used = set().union(*(imports[name] for name in own)) - own
    assert "fractions" in used and not used - sys.stdlib_module_names


def test_no_private_name_is_imported():
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}: {alias.name}"
        for path in SOURCES
        for node in ast.walk(ast.parse(text_of(path)))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name.startswith("_") and not alias.name.endswith("__")
    ]
    assert not found
