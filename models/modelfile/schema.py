"""Which tables and keys a model file has. Numbers pass through here untouched, to stay exact."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, StrictStr, ValidationError
from pydantic_core import ErrorDetails

from ..errors import InputError, describe, suggest
from ..size_limits import MAX_CONSTRAINTS, check_size
from ..values import whole_number

FORMAT = 1


class StrictTable(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class PlantTable(StrictTable):
    time: Literal["discrete", "continuous"]
    dt: Any = None
    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None
    num: Any = None
    den: Any = None
    delay: Any = None
    output_delay: Any = None
    states: list[StrictStr] | None = None
    inputs: list[StrictStr] | None = None
    outputs: list[StrictStr] | None = None


class NoiseTable(StrictTable):
    process: Any = None
    sensor: Any = None
    process_bound: Any = None
    sensor_bound: Any = None
    input: Any = None
    input_bound: Any = None


class PidTable(StrictTable):
    measures: StrictStr | None = None
    drives: StrictStr | None = None
    kp: Any
    ki: Any = None
    ti: Any = None
    kd: Any = None
    td: Any = None
    tf: Any = 0
    tt: Any = None


class ControllerTable(StrictTable):
    K: Any = None
    Q: Any = None
    R: Any = None
    estimate: Literal["predicted", "filtered"] | None = None
    integrate: Any = None
    Ki: Any = None
    pid: list[PidTable] | None = None
    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None


class ObserverTable(StrictTable):
    L: Any = None
    form: Literal["predictor", "filter"] = "predictor"


class ConstraintTable(StrictTable):
    name: StrictStr
    row: Any
    range: Any


class AuthenticationTable(StrictTable):
    steps: Any
    period: Any


class RecoveryTable(StrictTable):
    inputs: dict[str, Any] = {}
    age: Any = 20
    alarm_step: Any = 20
    length: Any = 20
    start: dict[str, Any] = {}
    error: Any = None
    secures: Any = None
    latency: Any = None


class ModelFile(StrictTable):
    format: Any
    name: StrictStr | None = None
    horizon: Any = None
    warnings: list[StrictStr] = []
    plant: PlantTable
    noise: NoiseTable = NoiseTable.model_construct()
    controller: ControllerTable | None = None
    observer: ObserverTable = ObserverTable.model_construct()
    detector: Any
    parameters: dict[str, Any] = {}
    disturbance: dict[str, Any] = {}
    setpoint: dict[str, Any] = {}
    attack: dict[str, Any] = {}
    authentication: dict[str, AuthenticationTable] = {}
    limits: dict[str, Any] = {}
    recovery: RecoveryTable | None = None
    safe: dict[str, Any] = {}
    preferred: dict[str, Any] | None = None
    constraint: list[ConstraintTable] = []
    initial: dict[str, Any] = {}
    initial_error: dict[str, Any] = {}
    operating_point: dict[str, Any] = {}
    units: dict[str, StrictStr] = {}


TABLES: dict[str, type[StrictTable]] = {
    "plant": PlantTable,
    "noise": NoiseTable,
    "controller": ControllerTable,
    "observer": ObserverTable,
    "constraint": ConstraintTable,
    "recovery": RecoveryTable,
    "authentication": AuthenticationTable,
}
_IF_MISSING = {
    "plant": "Add a [plant] table with time, A, B and C. Is the file cut off?",
    "detector": 'Add a [detector] table, with kind = "none" if there is none. Is the file cut off?',
    "plant.time": 'Add time = "discrete" or time = "continuous".',
}


def validate(data: object) -> ModelFile:
    if not isinstance(data, Mapping):
        raise InputError(f"wanted the tables of a model as a dict, found {describe(data)}.")
    # A newer format may have keys that are unknown here, so it is judged before them.
    if "format" not in data:
        raise InputError(f"format: missing. Put the line format = {FORMAT} at the top.")
    if (version := whole_number(data["format"], "format")) > FORMAT:
        raise InputError(
            f"format: found {version}, which is newer than the format {FORMAT} that this version "
            "reads. Upgrade stealthbound."
        )
    if isinstance(tables := data.get("constraint"), list) and len(tables) > MAX_CONSTRAINTS:
        raise InputError(
            f"constraint: found {len(tables):,}, and the limit is {MAX_CONSTRAINTS}. Remove some."
        )
    for key in ("states", "inputs", "outputs") if isinstance(data.get("plant"), dict) else ():
        if isinstance(names := data["plant"].get(key), list):
            check_size(len(names), f"plant.{key}", "names")
    try:
        return ModelFile.model_validate(dict(data))
    except ValidationError as error:
        # A misspelt key also leaves one missing, and the misspelling is the thing to report.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        raise InputError(_explain(first)) from None


def _explain(error: ErrorDetails) -> str:
    path, kind, found = error["loc"], error["type"], error["input"]
    field = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path)[1:]
    table = TABLES.get(str(path[0]), ModelFile) if len(path) > 1 else ModelFile
    table = PidTable if path[:2] == ("controller", "pid") and len(path) > 3 else table
    key = str(path[-1]) if path else ""
    if kind == "extra_forbidden":
        home = None if table is PidTable else _home(key)
        return f"{field}: unknown key. {home or suggest(key, table.model_fields)}"
    if kind == "missing":
        return f"{field}: missing. {_IF_MISSING.get(field, 'Add it. Is the file cut off?')}"
    if kind == "literal_error":
        choices = _choices(table.model_fields[key].annotation)
        advice = suggest(found if isinstance(found, str) else "", choices)
        return f"{field}: found {describe(found)}. {advice}"
    if field == "warnings":
        return f'{field}: found {describe(found)}. Write a list of texts, as in ["a first guess"].'
    if field in ("constraint", "controller.pid"):
        return f"{field}: found {describe(found)}. Start each one with [[{field}]]."
    wanted = {
        "string_type": "text in quotes",
        "list_type": 'a list of names, such as ["a", "b"]',
        "dict_type": "a table",
        "model_type": "a table",
    }
    if kind in wanted:
        return f"{field}: found {describe(found)}. Write {wanted[kind]}."
    return f"{field}: found {describe(found)}. {error['msg']}."


def _home(key: str) -> str | None:
    """Where a key belongs, if it is spelt right but is in the wrong table."""
    if key.lower() in ("format", "horizon", "warnings"):
        return "It belongs at the top, before the first table."
    for name in ("plant", "noise", "controller", "observer"):
        if key.lower() in map(str.lower, TABLES[name].model_fields):
            return f"It belongs in [{name}]."
    return None


def _choices(annotation: Any) -> list[str]:
    if isinstance(annotation, str):
        return [annotation]
    return [choice for part in get_args(annotation) for choice in _choices(part)]
