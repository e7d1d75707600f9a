"""A loop's header and source file, put together from its diagram and the templates."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from ...models.adaptive import DetectorPolicy
from ...models.guard import Guard
from ...models.model import Model
from ...models.simulation.batch import sensors_of
from ...models.simulation.failover import fails_over
from ...models.simulation.interpreter import Box, initial_states, is_direct
from ...models.simulation.outside import resting
from ...models.simulation.recorded import constant_inputs, holds_inputs
from ...proofs.kernel.diagram import Within
from .emulation import LARGEST_FLOAT, watching
from .frame import Frame
from .guard_vectors import MODES, record_guard
from .guards import failover_parts, supervisor_parts
from .names import comment, constants
from .precision import Stray
from .rules import RuleCode, codes_of, routines
from .tables import Real, Tables
from .vectors import CAUSES, record


@dataclass(frozen=True)
class Program:
    header: str
    source: str
    tests: tuple[str, ...]
    """What each entry of the state's `statistic` is."""
    guard: str | None
    checksum: int
    table_bytes: int


def generate(
    model: Model,
    guard: Guard | None,
    *,
    name: str,
    largest: float,
    fingerprints: Mapping[str, str],
    claim: str | None,
    stray: Stray | None,
) -> Program:
    """With a `stray` it computes in floats. A value beyond `largest` counts as lost. `claim` is
    that of the proof whose fingerprint this is, if one was given."""
    real: Real = np.float32 if stray else np.float64
    tables, recorded = Tables(real), Tables(real, "recorded")
    loop, trusted = Frame("signals", tables), Frame("trusted", tables)
    codes, diagram = codes_of(model, real), model.diagram
    rebuilds = bool(model.inputs) and not holds_inputs(model)
    _loop(model, loop, rebuilds, guard is not None)
    tests = tuple(_described(model, codes))
    words: dict[str, Any] = {
        "model": model,
        "name": name,
        "version": _version(),
        "fingerprints": fingerprints,
        "claim": textwrap.wrap(claim or "", 95),
        "stray": stray,
        "largest": largest,
        "largest_float": LARGEST_FLOAT,
        "causes": CAUSES,
        "modes": MODES,
        "signals": {kind: _signals(model, kind) for kind in ("outputs", "inputs", "states")},
        "output_point": tables.doubles(model.offset("outputs"), "the outputs' operating point"),
        "input_point": tables.doubles(model.offset("inputs"), "the inputs' operating point"),
        "rebuilds": rebuilds,
        "integrates": any(state.block == "controller" for state in diagram.states.values()),
        "constants": [
            (signal, tables.reals(values, f"the constant {signal}"), len(values))
            for signal, values in constant_inputs(model).items()
            if signal in loop.fields
        ],
        "dt": float(model.dt),
        "tests": tests,
        "memories": [code.memory for code in codes],
        "judging": [line for i, code in enumerate(codes) for line in code.lines(i, tables)],
        "fences": [
            (signal, len(rule.ranges), tables.reals(_ends(rule), f"the limits of {signal}"))
            for _, (signal, *_), rule in diagram.tests
            if isinstance(rule, Within)
        ],
        "guard": guard and _guard(model, guard, trusted, tables),
        "vectors": _vectors(model, real, recorded),
        "episodes": guard and _episodes(model, guard, real, recorded),
    }
    frames = [loop, *[trusted] * bool(guard)]
    words |= {"frames": frames, "tables": list(tables), "recorded": list(recorded)}
    words["checksum"] = tables.checksum
    body = _render("body.c", words)
    words |= {"body": body, "routines": _called([*_routines(words), *routines()], body)}
    header, source = (
        _render(each, words).replace("@@_", f"{name.upper()}_").replace("@_", f"{name}_")
        for each in ("header.h", "source.c")
    )
    kind = words["guard"]["kind"] if guard else None
    return Program(header, source, tests, kind, tables.checksum, tables.size)


def _loop(model: Model, frame: Frame, rebuilds: bool, guarded: bool) -> None:
    diagram, cut = model.diagram, ["y", "u"]
    frame.hold(diagram, ["xhat", *cut, *["setpoint"] * bool(guarded and model.setpoint)])
    frame.function("predict", "The reading that is expected.", diagram, cut, ["predicted"])
    if rebuilds or guarded:
        frame.function("control", "The controller's command.", diagram, ["y"], ["command"])
        frame.function("limit", "The input, within its limits.", diagram, ["command"], ["u"])
    tested = ["r", *(name for test in diagram.tests for name in test.signals)]
    known = frame.function("observe", "The signals that the tests read.", diagram, cut, tested)
    own = [name for name, state in diagram.states.items() if state.block == "controller"]
    if own and (rebuilds or guarded):
        purpose = "The controller's next states, after `control`."
        frame.function("integrate", purpose, diagram, [*cut, "command"], [], advance=own)
    purpose = "The next states of the observer and the filters, after `observe`."
    frame.function("update", purpose, diagram, [*cut, *known], [], advance=watching(model))


def _guard(model: Model, guard: Guard, frame: Frame, tables: Tables) -> dict[str, Any]:
    run, diagram = guard.run, model.diagram
    if run and not fails_over(model):
        parts = supervisor_parts(run.model, run.controller, frame, tables)
    else:
        parts = failover_parts(model, run and run.controller, frame, tables)
    if model.setpoint:
        parts["resting"] = tables.reals(resting(model, "setpoint"), "the first set-points")
    return parts | {
        "learned": bool(run),
        "direct": is_direct(diagram),
        "aims": "setpoint" in frame.fields,
        "start": tables.reals(initial_states(diagram, {})["xhat"], "the guard's first estimate"),
        "state_point": tables.doubles(model.offset("states"), "the states' operating point"),
    }


def _vectors(model: Model, real: Real, tables: Tables) -> dict[str, Any]:
    y, u, causes, (statistic, threshold), tolerance = record(model, real)
    return {
        "steps": len(y),
        "tolerance": f"{tolerance:.1e}",
        "y": tables.doubles(y, "the readings of each step"),
        "u": tables.doubles(u, "the inputs"),
        "causes": tables.indices(causes, "what each step returns"),
        "verdicts": statistic.size
        and tables.doubles(np.hstack([statistic, threshold]), "the statistics, and the thresholds"),
    }


def _episodes(model: Model, guard: Guard, real: Real, tables: Tables) -> list[list[Any]]:
    return [
        [
            len(each.y),
            tables.doubles(each.start, f"episode {i} of the guard: the first estimate"),
            tables.doubles(each.y, f"episode {i}: the readings of each step"),
            tables.doubles(each.u, f"episode {i}: the commands"),
            tables.doubles(each.tolerance, f"episode {i}: by how much each may be off"),
            tables.indices(each.alarms, f"episode {i}: the alarms"),
            tables.indices(each.modes, f"episode {i}: the mode after each step"),
        ]
        for i, each in enumerate(record_guard(guard, model, real), 1)
    ]


def _ends(rule: Within) -> list[np.ndarray]:
    box = Box(rule.ranges)
    return [box.low, box.high]


def _signals(model: Model, kind: Any) -> list[tuple[str, str]]:
    """Each one's constant, and what it is."""
    names, found = getattr(model, kind), []
    for name, point in zip(names, model.offset(kind).tolist()):
        found.append(comment(model.label(name)) + f", operating point {point!r}" * bool(point))
    return list(zip(constants(names), found))


def _described(model: Model, codes: list[RuleCode]) -> Iterator[str]:
    bank = {f"tested{i}": test for i, test in enumerate(model.bank)}
    for code in codes:
        rule, read = code.rule, bank.get(code.test.signals[0])
        if isinstance(rule, DetectorPolicy):
            yield f"learned detector, window up to {rule.max_window}"
            continue
        sensors = sensors_of(read.D, read.B) if read else range(len(model.outputs))
        names = ", ".join(model.outputs[i] for i in sensors)
        where = names if len(sensors) <= 4 else f"{len(sensors)} sensors"
        numbers = rule.parameters | {"threshold": rule.threshold}
        yield ", ".join(
            [f"{rule.kind} on {where}", *(f"{k} {float(v):g}" for k, v in numbers.items())]
        )


def _routines(words: Mapping[str, Any]) -> list[str]:
    return [f"{each.strip()}\n}}" for each in _render("routines.c", words).split("\n}\n")[:-1]]


def _called(functions: list[str], body: str) -> list[str]:
    """Those that the body needs, since one that is never called draws a warning."""
    kept: list[str] = []
    calls = set(re.findall(r"@_\w+\(", body))
    for function in reversed(functions):
        name, *inner = re.findall(r"@_\w+\(", function)
        if name in calls:
            kept.insert(0, function)
            calls.update(inner)
    return kept


def _render(template: str, words: Mapping[str, Any]) -> str:
    return _environment().get_template(f"{template}.jinja").render(words)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__ or ""),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["comment"] = comment
    return environment


def _version() -> str:
    try:
        return f"stealthbound {version('stealthbound')}"
    except PackageNotFoundError:
        return "stealthbound"
