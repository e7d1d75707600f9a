"""Every released name, parameter and flag is still there. Additions are free."""

import enum
import importlib
import inspect
import json
from pathlib import Path, PurePath

import pytest
import typer.main

from stealthbound.cli import app

FIXTURES = Path(__file__).parent / "fixtures"
NAMES = json.loads((FIXTURES / "names.json").read_text(encoding="utf-8"))
FLAGS = json.loads((FIXTURES / "flags.json").read_text(encoding="utf-8"))
REQUIRED, OPAQUE = "<required>", "<object>"
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def shown(value):
    """A plain value as text. Other objects have no text that is sure to last."""
    if value is inspect.Parameter.empty:
        return REQUIRED
    if isinstance(value, enum.Enum):
        return shown(value.value)
    if isinstance(value, PurePath):
        return repr(value.as_posix())
    if isinstance(value, tuple | list):
        return f"({', '.join(map(shown, value))})"
    if isinstance(value, float):
        return repr(float(value))
    return repr(value) if isinstance(value, str | int | None) else OPAQUE


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, shown(each.default)] for each in found]


def call_breaks(old, new):
    """The ways in which a call that fitted the old parameters may not fit the new."""
    now = {name: (at, kind, default) for at, (name, kind, default) in enumerate(new)}
    for position, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            if kind not in [each[1] for each in new]:
                yield f"*{name} is gone"
        elif name not in now:
            yield f"{name} is gone"
        else:
            at, kind_now, default_now = now.pop(name)
            if kind_now not in (kind, "POSITIONAL_OR_KEYWORD"):
                yield f"{name} was {kind}, and is {kind_now}"
            if kind in BY_POSITION and at != position:
                yield f"{name} moved from position {position} to {at}"
            if default == OPAQUE and default_now != REQUIRED:
                continue
            if default not in (REQUIRED, default_now):
                yield f"{name} defaulted to {default}, and now to {default_now}"
    for name, (_, kind, default) in now.items():
        if default == REQUIRED and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def attributes(cls):
    """A field may become a property, and the reverse."""
    return {*dir(cls), *(name for base in cls.__mro__ for name in inspect.get_annotations(base))}


def breaks(found, was):
    if "parameters" in was:
        yield from call_breaks(was["parameters"], parameters(found))
    for name in was.get("attributes", ()):
        if name not in attributes(found):
            yield f"{name} is gone"
    for name, old in was.get("methods", {}).items():
        if not hasattr(found, name):
            yield f"{name}() is gone"
        else:
            yield from (
                f"{name}(): {each}" for each in call_breaks(old, parameters(getattr(found, name)))
            )
    for name in was.get("keys", ()):
        if name not in found.__optional_keys__:
            yield f"{name} is no optional key"
    for name, value in was.get("members", {}).items():
        if name not in found.__members__ or shown(found[name]) != value:
            yield f"{name} is not {value}"


@pytest.mark.parametrize("path", NAMES)
def test_names_and_parameters(path):
    module, faults = importlib.import_module(path), []
    for name, was in NAMES[path]["names"].items():
        if hasattr(module, name):
            faults += [f"{name}: {each}" for each in breaks(getattr(module, name), was)]
        else:
            faults.append(f"{name} is gone")
    assert not faults
    assert set(NAMES[path]["all"]) <= set(getattr(module, "__all__", ()))


def arguments_and_flags(name):
    command = typer.main.get_command(app).commands[name]
    arguments, flags = [], {}
    for each in command.params:
        many = each.multiple or each.nargs != 1
        if each.param_type_name == "argument":
            arguments.append({"required": each.required, "many": many})
            continue
        for flag in (*each.opts, *each.secondary_opts):
            flags[flag] = {
                "required": each.required,
                "many": many,
                "switch": each.is_flag,
                "default": shown(each.default),
            }
    return {"arguments": arguments, "flags": flags}


@pytest.mark.parametrize("command", FLAGS)
def test_arguments_and_flags(command):
    old, new = FLAGS[command], arguments_and_flags(command)
    assert len(new["arguments"]) >= len(old["arguments"])
    assert not old["flags"].keys() - new["flags"].keys()
    pairs = [(flag, was, new["flags"].pop(flag)) for flag, was in old["flags"].items()]
    for flag, was, now in pairs:
        assert now["switch"] == was["switch"], flag
        assert was["default"] in ("None", now["default"]), flag
    for name, was, now in [*pairs, *zip(range(9), old["arguments"], new["arguments"])]:
        assert now["required"] <= was["required"] and now["many"] >= was["many"], name
    added = [*new["arguments"][len(old["arguments"]) :], *new["flags"].values()]
    assert not any(each["required"] for each in added)


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a=0, b=1, d=3, c=2, **more: 0, False),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, b=2, *, c=2: 0, True),
        (lambda a, b=1, *, c: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
        (lambda x, b=1, *, c=2: 0, True),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(changed, broken):
    old = parameters(lambda a, b=1, *, c=2: 0)
    assert any(call_breaks(old, parameters(changed))) == broken
