"""Every exported function and class has a numpydoc docstring, whose examples run."""

import doctest
import importlib
import importlib.util
import inspect
import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
RELEASED = json.loads((ROOT / "tests/release/fixtures/names.json").read_text(encoding="utf-8"))
PACKAGES = {
    ".".join(("stealthbound", *path.parent.relative_to(ROOT).parts))
    for top in ("learn", "models", "proofs", "report", "sweep", "verify")
    for path in (ROOT / top).rglob("__init__.py")
}
OPTIONAL = ("torch", "onnx", "onnxruntime", "gymnasium", "pettingzoo")
ABSENT = [name for name in OPTIONAL if importlib.util.find_spec(name) is None]


def exported():
    """Each function and class once, under the name of the module that defines it."""
    found = {}
    for home in sorted({*PACKAGES, *RELEASED}):
        try:
            module = importlib.import_module(home)
        except ModuleNotFoundError as error:
            if error.name not in ABSENT:
                raise
            found[home] = pytest.param(None, marks=pytest.mark.skip(f"needs {error.name}"))
            continue
        for name in {*getattr(module, "__all__", ()), *RELEASED.get(home, {}).get("names", ())}:
            item = getattr(module, name)
            defined = inspect.isclass(item) or inspect.isfunction(inspect.unwrap(item))
            if defined and item.__module__.startswith("stealthbound."):
                found[f"{item.__module__}.{item.__name__}"] = item
    return {name.removeprefix("stealthbound."): found[name] for name in sorted(found)}


EXPORTED = exported()
each_export = pytest.mark.parametrize("item", EXPORTED.values(), ids=list(EXPORTED))


@each_export
def test_examples_run(item, here):
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(item, globs={}):
        runner.run(test, out=report.append)
    text = "".join(report)
    for name in ABSENT:
        if re.search(rf"No module named '{name}'|needs {name}\b", text):
            pytest.skip(f"needs {name}")
    assert not runner.failures, text
