"""From the tables of a model file to a validated Model."""

import logging
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from fractions import Fraction
from typing import Any

from ...proofs.kernel.exact import FREE, NOTHING
from ..detectors.registry import build_detectors
from ..errors import InputError, describe, located, printable, suggest
from ..fileio.files import name_from
from ..model import Constraint, Model, Range, Recovery
from ..overrides import with_authentication
from ..size_limits import MAX_HORIZON
from ..values import interval, items_of, vector, whole_number
from .closed_loop import doubts, read_outputs, require_well_posed
from .compensator import read_compensator
from .matrices import Dynamics, read_bound
from .operating_point import Point, deviation, dot, read_point
from .plant import Plant, read_name
from .schema import ConstraintTable, ModelFile, RecoveryTable, validate
from .shapes import as_range, as_vector
from .signals import Signals, read_lines
from .spelling import respell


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
    model, notes = model_and_notes(data, source)
    for note in notes:
        logging.getLogger("stealthbound").warning("note: %s: %s.", printable(source), note)
    return model


def model_and_notes(data: Mapping[str, Any], source: str) -> tuple[Model, tuple[str, ...]]:
    """As `model_from_dict`, with the notes and doubts returned and not logged."""
    with located(source):
        model, notes = _build(validate(respell(data)), source)
        return replace(model, origin=_snapshot(data)), (*notes, *model.doubts)


def _snapshot(value: Any) -> Any:
    """A copy that the caller's later edits do not reach."""
    if isinstance(value, Mapping):
        return {key: _snapshot(each) for key, each in value.items()}
    return [_snapshot(each) for each in value] if isinstance(value, list | tuple) else copy(value)


def _build(file: ModelFile, source: str) -> tuple[Model, list[str]]:
    horizon = file.horizon
    if horizon is not None:
        horizon = whole_number(horizon, "horizon", most=MAX_HORIZON)
    plant = Plant(file)
    loop = Dynamics(file, plant)
    states, inputs, outputs = plant.states[: plant.declared], plant.inputs, plant.outputs
    x, u, y, d = _operating_point(file, plant)
    limits = _ranges(file.limits, "limits", inputs + outputs, "an input or an output", FREE, u + y)
    attack = read_lines(file.attack, "attack", inputs + outputs, "a commanded input or an output")
    setpoints, signals = read_lines(file.setpoint, "setpoint", outputs, "an output"), Signals()
    compensator, controller_states = (
        read_compensator(file.controller, inputs, outputs, plant.dt, loop.Ki)
        if file.controller
        else (None, ())
    )
    if setpoints and not compensator:
        raise InputError(
            "setpoint: nothing reads it, as a gain K steers to the operating point. Add integral "
            "action or a PID to [controller], or move [operating_point]."
        )
    for name in setpoints:
        if outputs.index(name) not in read_outputs(compensator):
            raise InputError(
                f"setpoint.{name}: the controller does not act on this output's error. Name one "
                "that it measures, or remove the line."
            )
    if compensator:
        loop.notes += require_well_posed(plant, loop.K, compensator, controller_states)
    safe, on_outputs = _split(file.safe, "safe", plant, x, y)
    constraints = (*on_outputs, *_constraints(file.constraint, plant, x, on_outputs))
    start, from_zero = _start(file, states)
    tables, measured = _measured(file.detector)
    detectors = build_detectors(tables, loop.residues, outputs)

    def box(table: Mapping[str, Any], field: str, default: Range, at: Point | None) -> Any:
        if table and not states:
            raise InputError(
                f"{field}.{next(iter(table))}: a transfer function has no states, and starts at "
                "rest. Remove the line, or give the plant as A, B and C."
            )
        own = _ranges(table, field, states, "a state", default, at)
        return (*own, *[default] * (len(plant.states) - len(states)))

    named = [*states, *inputs, *outputs, *plant.disturbances, *(c.name for c in constraints)]
    bound = read_bound(file.noise.process_bound, "noise.process_bound", plant.own, "state")
    if bound is None and loop.input_noise and loop.input_noise.bound:
        bound = (Fraction(0),) * plant.own
    model = Model(
        name=name_from(source, "model") if file.name is None else read_name(file.name, "name"),
        source=source,
        horizon=horizon,
        dt=plant.dt,
        states=plant.states,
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
        process_bound=bound and (*bound, *[Fraction(0)] * (len(plant.states) - plant.own)),
        sensor_bound=read_bound(
            file.noise.sensor_bound, "noise.sensor_bound", len(outputs), "output"
        ),
        detector=detectors[0] if detectors else None,
        more_detectors=detectors[1:],
        actuator_attack=signals.ranges("actuator_attack", attack, inputs),
        sensor_attack=signals.ranges("sensor_attack", attack, outputs),
        disturbances=plant.disturbances,
        disturbance=signals.ranges("disturbance", plant.loads, plant.disturbances, d),
        setpoint=signals.ranges("setpoint", setpoints, outputs, y) if setpoints else (),
        rates=tuple(signals.rates),
        durations=tuple(signals.durations),
        E=plant.E if plant.disturbances else None,
        F=plant.F if plant.disturbances else None,
        input_limits=limits[: len(inputs)],
        output_limits=limits[len(inputs) :],
        safe=box(safe, "safe", FREE, x),
        constraints=constraints,
        preferred=None if file.preferred is None else _preferred(file.preferred, plant, x, y),
        initial=box(start, "initial", NOTHING, x),
        initial_error=None
        if from_zero
        else box(file.initial_error, "initial_error", NOTHING, None),
        recovery=file.recovery and _recovery(file.recovery, plant, u, x),
        operating_point={"states": x, "inputs": u, "outputs": y} if any(x + u + y) else {},
        disturbance_point=d if any(d) else (),
        units=_units(file.units, named),
        typed=loop.typed,
        declared=None if len(states) == len(plant.states) else len(states),
        compensator=compensator,
        controlled=file.controller is not None,
        input_noise=loop.input_noise,
        drift=plant.drift,
        family=plant.family,
        measured=(measured, detectors) if measured else None,
    )
    for name, table in file.authentication.items():
        model = with_authentication(model, name, table.steps, table.period, "authentication")
    stated = (read_name(each, "warnings").rstrip(". ") for each in file.warnings)
    return replace(model, doubts=(*stated, *doubts(plant, model))), loop.notes


def _measured(detector: Any) -> tuple[Any, Range | None]:
    """The tables without `measured_far`, and its value. The first table states it for them all."""
    several = isinstance(detector, list | tuple)
    first = detector[0] if several and detector else detector
    if not isinstance(first, Mapping) or "measured_far" not in first:
        return detector, None
    rest = dict(first)
    ends = _range(rest.pop("measured_far"), "detector.measured_far")
    if ends.low < 0 or not 0 < ends.high <= 1:
        raise InputError(
            f"detector.measured_far: found {float(ends.low):g} to {float(ends.high):g}. Give "
            "shares between 0 and 1, or remove the line."
        )
    return [rest, *detector[1:]] if several else rest, ends


def _operating_point(file: ModelFile, plant: Plant) -> tuple[Point, Point, Point, Point]:
    """x, u, y and d there. The states that are ours hold what gives each output its value."""
    n, p = plant.declared, len(plant.inputs)
    names = {"state": plant.states[:n], "input": plant.inputs + plant.disturbances}
    x, u, y = read_point(file.operating_point, names | {"output": plant.outputs}, *plant.static)
    whole = (*x, *[Fraction(0)] * (len(plant.states) - n))
    # Gaussian elimination: each output uses up one direction, which the earlier ones do not see.
    size = len(whole)
    free = [
        tuple(Fraction(i == j) for i in range(size)) for j in range(n, size) if any(y) or any(x)
    ]
    for row, value in zip(plant.typed["C"], y):
        if moving := next((each for each in free if dot(row, each)), None):
            free.remove(moving)
            slope = dot(row, moving)
            whole = _along(whole, moving, (value - dot(row, whole)) / slope)
            free = [_along(each, moving, -dot(row, each) / slope) for each in free]
    return whole, u[:p], y, u[p:]


def _along(start: Point, direction: Point, length: Fraction) -> Point:
    return tuple(a + length * b for a, b in zip(start, direction)) if length else start


def _split(
    table: Mapping[str, Any], field: str, plant: Plant, x: Point, y: Point
) -> tuple[dict[str, Any], list[Constraint]]:
    """The table's lines on states, and its lines on outputs as limits on their rows of C."""
    states, limits = plant.states[: plant.declared], []
    for name in (name for name in table if name not in states):
        if name not in plant.outputs:
            advice = suggest(name, [*states, *plant.outputs])
            raise InputError(f"{field}.{name}: not the name of a state or an output. {advice}")
        row = plant.typed["C"][i := plant.outputs.index(name)]
        if plant.D[i].any() or plant.F[i].any() or not any(row):
            raise InputError(
                f"{field}.{name}: an input reaches this output at once, or no state does, so its "
                "value is not settled by the state. Give that path a delay or a small lag."
            )
        if dot(row, x) != y[i]:
            raise InputError(
                f"{field}.{name}: its operating point, {float(y[i]):g}, is not C times that of the "
                "states. Limit the states, or make the two agree."
            )
        limits.append(
            Constraint(name, row, deviation(_range(table[name], f"{field}.{name}"), y[i]))
        )
    return {name: value for name, value in table.items() if name in states}, limits


def _preferred(table: Mapping[str, Any], plant: Plant, x: Point, y: Point) -> tuple[Range, ...]:
    own, on_outputs = _split(table, "preferred", plant, x, y)
    box = [*_ranges(own, "preferred", plant.states, "a state", FREE, x)]
    for name, row, (low, high) in on_outputs:
        (j, *others) = (j for j, entry in enumerate(row) if entry)
        if others:
            raise InputError(
                f"preferred.{name}: is a sum of several states, and the preferred region is a box. "
                "Name the states" + ("." if plant.declared else ", with the plant as A, B and C.")
            )
        box[j] = box[j].meet(Range(*sorted((low / row[j], high / row[j]))))
    return tuple(box)


def _start(file: ModelFile, states: Sequence[str]) -> tuple[dict[str, Any], bool]:
    """The ranges in [initial], and whether the estimate starts at zero."""
    table = dict(file.initial)
    word = table.get("estimate")
    choice = word.strip().casefold() if isinstance(word, str) else None
    is_word = choice in ("zero", "exact")
    if "estimate" not in table or ("estimate" in states and not is_word):
        return table, False
    del table["estimate"]
    if not is_word:
        raise InputError(
            f'initial.estimate: found {describe(word)}. Write "zero", or leave it out.'
        )
    if file.initial_error:
        raise InputError("initial.estimate: found together with [initial_error]. Give one of them.")
    return table, choice == "zero"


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


def _recovery(table: RecoveryTable, plant: Plant, u: Point, x: Point) -> Recovery:
    inputs, states = plant.inputs, plant.states
    keys = ("age", "alarm_step", "length")
    steps = (whole_number(getattr(table, key), f"recovery.{key}", most=10_000) for key in keys)
    age, alarm_step, length = steps
    error = read_bound(table.error, "recovery.error", plant.own, "state")
    return Recovery(
        _ranges(table.inputs, "recovery.inputs", inputs, "an input", FREE, u),
        age,
        alarm_step,
        length,
        _ranges(table.start, "recovery.start", states, "a state", FREE, x) if table.start else None,
        error and (*error, *[Fraction(0)] * (len(states) - plant.own)),
        *_secured(table, plant),
    )


def _secured(table: RecoveryTable, plant: Plant) -> tuple[tuple[str, ...] | None, int]:
    if table.secures is None:
        if table.latency is not None:
            raise InputError(
                "recovery.latency: found it without secures. Add secures, with the sensors and "
                "actuators that an alarm moves to a protected path."
            )
        return None, 1
    channels = (*plant.outputs, *plant.inputs)
    names = [table.secures] if isinstance(table.secures, str) else items_of(table.secures)
    if names is None:
        raise InputError(
            f"recovery.secures: found {describe(table.secures)}. Give a list of names, such as "
            f'["{channels[0]}"].'
        )
    for name in names:
        if not isinstance(name, str) or name not in channels:
            raise InputError(
                f"recovery.secures: found {describe(name)}, which is no input or output. "
                f"{suggest(str(name), channels)}"
            )
    latency = 1 if table.latency is None else table.latency
    return tuple(dict.fromkeys(names)), whole_number(
        latency, "recovery.latency", least=0, most=10_000
    )


def _constraints(
    tables: list[ConstraintTable], plant: Plant, x: Point, others: Sequence[Constraint]
) -> tuple[Constraint, ...]:
    constraints: list[Constraint] = []
    states, taken = plant.states[: plant.declared], {*plant.states, *(c.name for c in others)}
    if tables and not states:
        raise InputError(
            "constraint: weighs states, and a transfer function has none. "
            "Limit its outputs in [safe]."
        )
    for i, table in enumerate(tables, 1):
        field = f"constraint[{i}]"
        if (name := read_name(table.name, f"{field}.name")) in taken:
            raise InputError(
                f"{field}.name: duplicate name '{name}', already that of a state or a constraint. "
                "Give it its own."
            )
        taken.add(name)
        row = vector(as_vector(table.row, f"{field}.row"), f"{field}.row", len(states), "state")
        if not any(row):
            raise InputError(f"{field}.row: all zeros, which limits nothing. Weigh some state.")
        row += (Fraction(0),) * (len(plant.states) - len(states))
        ends = _range(table.range, f"{field}.range")
        constraints.append(Constraint(name, row, deviation(ends, dot(row, x))))
    return tuple(constraints)
