"""From the tables of a model file to a validated Model."""

import logging
import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from fractions import Fraction
from typing import Any

from ..detectors import build_detector
from ..errors import InputError, located, printable, suggest
from ..fileio.files import name_from
from ..model import Constraint, Model, Range, Recovery
from ..overrides import with_authentication
from ..size_limits import MAX_HORIZON, MAX_NAME
from ..values import interval, vector, whole_number
from .matrices import Dynamics
from .operating_point import Point, deviation, dot, read_point
from .schema import ConstraintTable, ModelFile, RecoveryTable, validate
from .shapes import as_range, as_vector
from .spelling import respell

FREE = Range(-math.inf, math.inf)
ZERO = Range(Fraction(0), Fraction(0))


def model_from_dict(data: Mapping[str, Any], source: str = "model") -> Model:
    """Build a model from a nested dict with the tables of a model file.

    Parameters
    ----------
    data : mapping
        Numbers may be ints, floats, Fractions or Decimals, and lists may be numpy arrays. A float
        stands for its shortest decimal, so 0.1 is one tenth.
    source : str
        What to call it in messages.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If a field is missing or wrong, or A - BK or A - LC is unstable.

    Examples
    --------
    >>> from stealthbound.models import model_from_dict
    >>> model = model_from_dict({
    ...     "format": 1,
    ...     "plant": {"time": "discrete", "dt": 1, "A": [[0.9]], "B": [[0.5]], "C": [[1]]},
    ...     "noise": {"process": [[0.01]], "sensor": [[0.04]]},
    ...     "controller": {"K": [[0.8]]},
    ...     "detector": {"kind": "chi2", "window": 1, "far": 0.01},
    ...     "safe": {"x1": [-5, 5]},
    ... })
    >>> round(float(model.detector.threshold), 2)
    6.63
    """
    with located(source):
        return replace(_build(validate(respell(data)), source), origin=_snapshot(data))


def _snapshot(value: Any) -> Any:
    """A copy that the caller's later edits do not reach."""
    if isinstance(value, Mapping):
        return {key: _snapshot(each) for key, each in value.items()}
    return [_snapshot(each) for each in value] if isinstance(value, list | tuple) else copy(value)


def _build(file: ModelFile, source: str) -> Model:
    horizon = file.horizon
    if horizon is not None:
        horizon = whole_number(horizon, "horizon", most=MAX_HORIZON)
    loop = Dynamics(file)
    states = _names(file.plant.states, "states", "x", loop.sizes["states"], "row of A")
    inputs = _names(file.plant.inputs, "inputs", "u", loop.sizes["inputs"], "column of B")
    outputs = _names(file.plant.outputs, "outputs", "y", loop.sizes["outputs"], "row of C")
    for name in inputs:
        if name in outputs:
            raise InputError(
                f"plant.outputs: duplicate name '{name}', which is also an input's. "
                "Rename one, so that [attack] and [limits] can tell them apart."
            )
    attack = _ranges(file.attack, "attack", inputs + outputs, "an input or an output", ZERO)
    names = {"state": states, "input": inputs, "output": outputs}
    x, u, y = read_point(file.operating_point, names, loop.typed["C"], loop.typed["D"])
    limits = _ranges(file.limits, "limits", inputs + outputs, "an input or an output", FREE, u + y)
    constraints = _constraints(file.constraint, states, x)

    def box(table: Mapping[str, Any], field: str, default: Range) -> tuple[Range, ...]:
        return _ranges(table, field, states, "a state", default, x)

    model = Model(
        name=name_from(source, "model") if file.name is None else _name(file.name, "name"),
        source=source,
        horizon=horizon,
        dt=loop.dt,
        states=states,
        inputs=inputs,
        outputs=outputs,
        A=loop.A,
        B=loop.B,
        C=loop.C,
        D=loop.D,
        K=loop.K,
        L=loop.L,
        M=loop.M,
        W=loop.W,
        V=loop.V,
        S=None if loop.residues is None else loop.residues.S,
        process_bound=_bound(file.noise.process_bound, "noise.process_bound", len(states), "state"),
        sensor_bound=_bound(file.noise.sensor_bound, "noise.sensor_bound", len(outputs), "output"),
        detector=build_detector(file.detector, loop.residues, "detector.{}".format),
        actuator_attack=attack[: len(inputs)],
        sensor_attack=attack[len(inputs) :],
        input_limits=limits[: len(inputs)],
        output_limits=limits[len(inputs) :],
        safe=box(file.safe, "safe", FREE),
        constraints=constraints,
        preferred=None if file.preferred is None else box(file.preferred, "preferred", FREE),
        initial=box(file.initial, "initial", ZERO),
        initial_error=_ranges(file.initial_error, "initial_error", states, "a state", ZERO),
        recovery=file.recovery and _recovery(file.recovery, inputs, states, u, x),
        operating_point={"states": x, "inputs": u, "outputs": y} if any(x + u + y) else {},
        units=_units(file.units, [*states, *inputs, *outputs, *(c.name for c in constraints)]),
        typed=loop.typed,
    )
    for name, table in file.authentication.items():
        model = with_authentication(model, name, table.steps, table.period, "authentication")
    for note in loop.notes:
        logging.getLogger("stealthbound").warning("note: %s: %s.", printable(source), note)
    return model


def _name(name: str, field: str) -> str:
    if not name.strip() or not name.isprintable():
        raise InputError(f"{field}: found {name[:40]!r}. Give a name of printable characters.")
    if len(name) > MAX_NAME:
        raise InputError(f"{field}: a name has over {MAX_NAME} characters. Shorten it.")
    return name


def _names(given: list[str] | None, key: str, letter: str, count: int, per: str) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    field = f"plant.{key}"
    if len(given) != count:
        raise InputError(
            f"{field}: wanted a list of {count}, found {len(given)}. Give one name for each {per}."
        )
    for i, name in enumerate(given):
        if _name(name, field) in given[:i]:
            raise InputError(f"{field}: duplicate name '{name}'. Give each its own.")
    return tuple(given)


def _range(value: object, field: str) -> Range:
    return Range(*interval(as_range(value, field), field))


def _ranges(
    table: Mapping[str, Any],
    field: str,
    names: Sequence[str],
    what: str,
    default: Range,
    origin: Point | None = None,
) -> tuple[Range, ...]:
    """A range for each name. A typed one is taken from `origin`; `default` is a deviation."""
    for name in table:
        if name not in names:
            raise InputError(f"{field}.{name}: not the name of {what}. {suggest(name, names)}")
    return tuple(
        deviation(_range(table[name], f"{field}.{name}"), at) if name in table else default
        for name, at in zip(names, origin or [Fraction(0)] * len(names))
    )


def _units(table: Mapping[str, str], names: Sequence[str]) -> dict[str, str]:
    for name, unit in table.items():
        if name not in names:
            raise InputError(
                f"units.{name}: not the name of a state, an input, an output or a constraint. "
                f"{suggest(name, names)}"
            )
        if not unit.isprintable() or len(unit) > 40:
            raise InputError(
                f"units.{name}: found {unit[:40]!r}. Give at most 40 printable characters."
            )
    return {name: unit.strip() for name, unit in table.items() if unit.strip()}


def _recovery(
    table: RecoveryTable, inputs: Sequence[str], states: Sequence[str], u: Point, x: Point
) -> Recovery:
    keys = ("age", "alarm_step", "length")
    steps = (whole_number(getattr(table, key), f"recovery.{key}", most=10_000) for key in keys)
    age, alarm_step, length = steps
    return Recovery(
        _ranges(table.inputs, "recovery.inputs", inputs, "an input", FREE, u),
        age,
        alarm_step,
        length,
        _ranges(table.start, "recovery.start", states, "a state", FREE, x) if table.start else None,
        _bound(table.error, "recovery.error", len(states), "state"),
    )


def _bound(value: object, field: str, length: int, per: str) -> tuple[Fraction, ...] | None:
    if value is None:
        return None
    bound = vector(as_vector(value, field), field, length, per)
    if min(bound) < 0:
        raise InputError(
            f"{field}: found {float(min(bound)):g}. Each bound is a size, so make it 0 or more."
        )
    return bound


def _constraints(
    tables: list[ConstraintTable], states: Sequence[str], x: Point
) -> tuple[Constraint, ...]:
    constraints: list[Constraint] = []
    taken = set(states)
    for i, table in enumerate(tables, 1):
        field = f"constraint[{i}]"
        if (name := _name(table.name, f"{field}.name")) in taken:
            raise InputError(
                f"{field}.name: duplicate name '{name}', already that of a state or a constraint. "
                "Give it its own."
            )
        taken.add(name)
        row = vector(as_vector(table.row, f"{field}.row"), f"{field}.row", len(states), "state")
        if not any(row):
            raise InputError(f"{field}.row: all zeros, which limits nothing. Weigh some state.")
        ends = _range(table.range, f"{field}.range")
        constraints.append(Constraint(name, row, deviation(ends, dot(row, x))))
    return tuple(constraints)
