"""Keys, choices and names in any letter case, brought to the spelling that the model knows."""

from collections.abc import Iterable, Mapping
from typing import Any
from unicodedata import normalize

from ..errors import InputError
from ..size_limits import MAX_NAME, MAX_SIZE
from .schema import TABLES, ModelFile, PidTable

_CHOICES = {"plant": "time", "controller": "estimate", "observer": "form"}


def respell(data: Any) -> Any:
    """A copy of the tables. What matches nothing is left for validation to report."""
    if not isinstance(data, Mapping):
        return data
    data = _keys(data, ModelFile.model_fields, "")
    for name in ("plant", "noise", "controller", "observer", "recovery"):
        if name in data:
            data[name] = _keys(data[name], TABLES[name].model_fields, f"{name}.")
    if isinstance(detectors := data.get("detector"), list):
        data["detector"] = list(map(_detector, detectors))
    elif detectors is not None:
        data["detector"] = _detector(detectors)
    if isinstance(controller := data.get("controller"), dict) and "pid" in controller:
        pids = [pids] if isinstance(pids := controller["pid"], Mapping) else pids
        if isinstance(pids, list):
            controller["pid"] = [_keys(e, PidTable.model_fields, "controller.pid.") for e in pids]
    for name, key in _CHOICES.items():
        if isinstance(table := data.get(name), dict) and isinstance(table.get(key), str):
            table[key] = _fold(table[key][:MAX_NAME])
    limits: list[Any] = []
    if isinstance(constraints := data.get("constraint"), list):
        known = TABLES["constraint"].model_fields
        data["constraint"] = [_keys(each, known, "constraint.") for each in constraints]
        limits = [each.get("name") for each in data["constraint"] if isinstance(each, dict)]
    if isinstance(data.get("plant"), dict):
        _signals(data, [name for name in limits if isinstance(name, str)])
    return data


def _detector(table: Any) -> Any:
    if not isinstance(table, Mapping):
        return table
    # A filter's matrices keep their capitals.
    known = {_fold(str(key)) for key in table} - set("abcd") | set("ABCD")
    table = _keys(table, known, "detector.")
    choices = (key for key in ("kind", "scale") if isinstance(table.get(key), str))
    return table | {key: _fold(table[key][:MAX_NAME]) for key in choices}


def _signals(data: dict[str, Any], constraints: list[str]) -> None:
    plant = data["plant"]
    x, u, y = (
        _names(plant, "states", "x"),
        _names(plant, "inputs", "u"),
        _names(plant, "outputs", "y"),
    )
    # A state wins over an output of the same name.
    folded = set(map(_fold, x))
    measured = [name for name in y if _fold(name) not in folded]
    tables = {"safe": x + measured, "preferred": x + measured, "initial_error": x}
    tables |= {"initial": x + ([] if "estimate" in folded else ["estimate"])}
    tables |= {
        "attack": u + y,
        "limits": u + y,
        "authentication": y,
        "disturbance": u,
        "setpoint": y,
    }
    tables |= {"operating_point": x + u + y, "units": x + u + y + constraints}
    for name, known in tables.items():
        if name in data:
            data[name] = _keys(data[name], known, f"{name}.")
    inner = {
        "authentication": TABLES["authentication"].model_fields,
        "operating_point": ("state", "input", "output"),
    }
    for name, keys in inner.items():
        if isinstance(table := data.get(name), dict):
            data[name] = {key: _keys(each, keys, f"{name}.{key}.") for key, each in table.items()}
    for name in ("attack", "disturbance", "setpoint", "parameters"):
        if isinstance(table := data.get(name), Mapping):
            keys = ("range", "rate", "steps", "drift", "value")
            data[name] = {key: _keys(each, keys, f"{name}.{key}.") for key, each in table.items()}
    controller = data["controller"] if isinstance(data.get("controller"), dict) else {}
    _values(controller, integrate=y)
    _values(controller.get("pid"), measures=y, drives=u)
    _values(data.get("detector"), sensors=y)
    if isinstance(recovery := data.get("recovery"), dict):
        _values(recovery, secures=[*y, *u])
        for key, known in (("inputs", u), ("start", x)):
            if key in recovery:
                recovery[key] = _keys(recovery[key], known, f"recovery.{key}.")


def _values(tables: Any, **known: list[str]) -> None:
    """Respell the names that these keys hold, alone or in a list, in one table or in each."""

    def spelt(name: Any, names: list[str]) -> Any:
        if not isinstance(name, str) or name in names:
            return name
        fits = [each for each in names if _fold(each) == _fold(name[:MAX_NAME])]
        return fits[0] if len(fits) == 1 else name

    for table in tables[:MAX_SIZE] if isinstance(tables, list) else [tables]:
        for key in known.keys() & table.keys() if isinstance(table, dict) else ():
            if isinstance(value := table[key], list) and len(value) <= MAX_SIZE:
                table[key] = [spelt(each, known[key]) for each in value]
            else:
                table[key] = spelt(value, known[key])


def _names(plant: dict[str, Any], key: str, letter: str) -> list[str]:
    if isinstance(plant.get(key), str):
        plant[key] = [plant[key]]
    if not isinstance(given := plant.get(key), list | tuple):
        return [f"{letter}{i + 1}" for i in range(MAX_SIZE)]
    return [name for name in given if isinstance(name, str)]


def _fold(word: str) -> str:
    return normalize("NFKC", word).strip().casefold()


def _keys(table: Any, known: Iterable[str], prefix: str) -> Any:
    if not isinstance(table, Mapping):
        return table
    spellings: dict[str, set[str]] = {}
    known = set(known)
    for name in () if known.issuperset(table) else known:
        spellings.setdefault(_fold(name), set()).add(name)
    typed: dict[Any, Any] = {}
    for key in table:
        if len(str(key)) > MAX_NAME:
            raise InputError(f"{prefix}{key[:40]}...: over {MAX_NAME} characters. Shorten it.")
        fits = spellings.get(_fold(str(key)), {key})
        if key not in fits and len(fits) > 1:
            options = " or ".join(map(repr, sorted(fits)))
            raise InputError(f"{prefix}{key}: could be {options}. Spell it as one of them.")
        if (name := key if key in fits else next(iter(fits))) in typed:
            raise InputError(
                f"{prefix}{name}: given twice, as {typed[name]!r} and {key!r}. Remove one."
            )
        typed[name] = key
    return {name: table[key] for name, key in typed.items()}
