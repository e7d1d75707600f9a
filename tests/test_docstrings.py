"""Every exported function and class has a numpydoc docstring, whose examples run."""

import ast
import dataclasses
import doctest
import enum
import importlib
import importlib.util
import inspect
import json
import re
import typing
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


def sections(item):
    """The text under each numpydoc heading of the item's own docstring."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(item.__doc__ or ""), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2]))


def entries(item):
    """The description of each name under Parameters or Attributes, of the item or a base class."""
    found = {}
    for each in reversed(getattr(item, "__mro__", [item])):
        for title in ("Parameters", "Other Parameters", "Attributes"):
            for entry in re.split(r"^(?=\S)", sections(each).get(title, ""), flags=re.M):
                names = re.split(r"[:\n]", entry, maxsplit=1)[0]
                found |= dict.fromkeys(re.findall(r"\w+", names), entry)
    return found


def needed(item):
    """The public names that a caller gives or reads, and whether each stands for many keywords."""
    if isinstance(item, enum.EnumType):
        names = item.__members__
    elif typing.is_typeddict(item):
        names = item.__annotations__
    elif dataclasses.is_dataclass(item):
        names = [field.name for field in dataclasses.fields(item)]
    elif inspect.isclass(item) and (
        typing.Protocol in item.__bases__
        or not any(map(inspect.isfunction, (item.__init__, item.__new__)))
    ):
        names = []
    else:
        parameters = inspect.signature(item).parameters.items()
        return {name: p.kind is p.VAR_KEYWORD for name, p in parameters if name[0] != "_"}
    return {name: False for name in names if name[0] != "_"}


def calls_something(example):
    runs = not example.options.get(doctest.SKIP)
    return runs and any(isinstance(node, ast.Call) for node in ast.walk(ast.parse(example.source)))


def faults(item):
    found, described = sections(item), entries(item)
    for name, keywords in needed(item).items():
        if name not in described:
            yield f"{name} is not under Parameters or Attributes"
        elif keywords and not re.search(r"`\w|^ +- \w", described[name], flags=re.M):
            yield f"**{name} neither lists its keywords nor points to them"
    if not inspect.isclass(item):
        returns = inspect.signature(item).return_annotation not in (None, "None")
        if returns and not found.keys() & {"Returns", "Yields"}:
            yield "no Returns"
    examples = doctest.DocTestParser().get_examples(found.get("Examples", ""))
    shown = any(each.want and not each.options.get(doctest.SKIP) for each in examples)
    if not (shown and any(map(calls_something, examples))):
        yield "no example that calls something and shows a result"


@each_export
def test_docstring_is_complete(item):
    assert not list(faults(item))


def test_an_incomplete_docstring_is_noticed():
    def gain(A, B, **options) -> float:
        """A gain.

        Parameters
        ----------
        A : ndarray
            Not B.
        **options
            The rest.

        Examples
        --------
        >>> gain(1, 2)  # doctest: +SKIP
        3
        """

    assert [each.split()[0] for each in faults(gain)] == ["B", "**options", "no", "no"]
