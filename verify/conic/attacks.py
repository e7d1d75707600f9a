"""From a solver's answer to an attack that replays."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ...models.model import Array
from ...proofs.kernel.exact import Extended, Range, Vector, decimal
from ...proofs.kernel.loop import Face
from ...proofs.kernel.replay import Run
from ...proofs.kernel.system import Facts
from ..attacks.schedule import on_schedule
from ..attacks.witness import confirmed, exact_table
from .float_system import FloatSystem
from .program import Solution
from .prover import Prover
from .settings import CAPS, CLOSE, MARGINS
from .solver import USABLE, SolverFailure, Status

TOO_CLOSE = "its worst case is too close to the limit to tell"
ON_THRESHOLD = (
    "the only runs that cross the limit lie exactly on the detector's threshold, where they alarm, "
    "and no certificate tells that from just below it. Move the threshold a little"
)


def find_attack(
    prover: Prover, face: Face, step: int, facts: Facts, unbounded: bool, bound: Extended = math.inf
) -> Run | str:
    """A run that crosses the face at this step, confirmed exactly; or else why there is none.

    `bound` is what has been proved of the face there.
    """
    floats = prover.floats
    objective = floats.objective(face.row)
    tries = [(margin, np.inf) for margin in MARGINS]
    if unbounded or _has_loose_variables(floats):
        capped = [(MARGINS[0], cap) for cap in CAPS]
        tries = capped if unbounded else [capped[2], *tries, (MARGINS[1], CAPS[2])]
    elif run := _lone_attack(prover, face, step, facts):
        return run
    solutions: list[Solution] = []
    failure = ""
    for margin, cap in tries:
        try:
            solution = prover.maximise(prover.program(step, facts, None, margin, cap), objective)
        except SolverFailure as error:
            failure = str(error)
            continue
        if solution.status in USABLE and solution.value > face.level:
            for run in runs_of(floats, solution):
                if confirmed(prover.loop, run):
                    return run
        if solution.status is Status.SOLVED and not solution.failure:
            solutions.append(solution)
        elif not margin or solution.status is not Status.INFEASIBLE:
            failure = solution.failure or "the solver failed: its status does not bear checking"
    if _on_threshold(prover, face, step, facts):
        return ON_THRESHOLD
    return _why_none(face, solutions, failure, unbounded, bound)


def guess_attack(prover: Prover, face: Face, first: int, last: int) -> Run | None:
    """The attack that seems the quickest in these steps, with no solver and no exact bound."""
    floats, level = prover.floats, float(face.level)
    support = prover.support(prover.system.objective(face.row), last)
    if not (support and (step := support.first_crossing(level, first, last))):
        return None
    best, inside = (support.worst(step, margin)[0] for margin in (0.0, MARGINS[0]))
    if not best > level:
        return None
    # The margin takes at most half of the way past the limit.
    margin = MARGINS[0] / max(1.0, 2 * (best - inside) / (best - level))
    _, origin, chosen = support.worst(step, margin)
    if not np.isfinite(path := support.path(origin, chosen)).all():
        return None
    run = run_along(floats, origin, path, floats.ranges({}, step))
    return run if confirmed(prover.loop, run) else None


def _lone_attack(prover: Prover, face: Face, step: int, facts: Facts) -> Run | None:
    """The optimal run, shrunk a little. That gives it a margin wherever zero is inside a range."""
    floats = prover.floats
    found = prover.lone_optimum(prover.system.objective(face.row), step, facts)
    for share in (1 - margin for margin in MARGINS[:2]):
        if found and share * found.value > face.level:
            origin, path = share * found.origin, np.zeros((step + 1, floats.width))
            path[:-1, floats.size :] = share * found.inputs
            run = run_along(floats, origin, floats.follow(origin, path)[:-1], found.ranges)
            if confirmed(prover.loop, run):
                return run
    return None


def _why_none(
    face: Face, solutions: Sequence[Solution], failure: str, unbounded: bool, bound: Extended
) -> str:
    if not solutions:
        return failure or "the solver failed: it finds no run at all"
    level, best = float(face.level), max(solutions, key=lambda each: each.value)
    close = CLOSE * (max(abs(level), abs(best.value)) or best.size)
    if abs(bound - level) <= close:
        return TOO_CLOSE
    if best.value > level + close:
        return failure or (
            "the solver finds a run that crosses the limit, but it does not replay: rounding "
            "raises an alarm, or keeps it inside"
        )
    if unbounded:
        return failure or "it has no bound, but no attack on it replays"
    if abs(best.value - level) <= close:
        return failure or TOO_CLOSE
    return failure or "the solver failed: its optimum is inside the limit, and no bound confirms it"


def _on_threshold(prover: Prover, face: Face, step: int, facts: Facts) -> bool:
    """Whether no run crosses from inside the constraints, while one that touches the threshold
    crosses by far once they give a little. Between the two, the solver may well fail.
    """
    floats, level = prover.floats, float(face.level)
    if not (floats.detectors and step):
        return False

    def solved(margin: float) -> Solution | None:
        with suppress(SolverFailure):
            program = prover.program(step, facts, None, margin, CAPS[2])
            found = program.maximise(floats.objective(face.row), prover.budget)
            return None if found.failure else found
        return None

    solution = solved(-CLOSE)
    if not solution or solution.status is not Status.SOLVED:
        return False
    if solution.value - level <= 100 * CLOSE * max(abs(level), abs(solution.value)):
        return False
    inside = solved(MARGINS[0]) or solved(1e-2)
    if not inside or (inside.status is not Status.INFEASIBLE and inside.value > level):
        return False
    signals = solution.path[:-1] @ floats.watched.T
    peak = max(detector.peak(signals[:, rows]) for detector, rows in floats.detectors)
    return abs(peak - 1) <= 10 * CLOSE


def _has_loose_variables(floats: FloatSystem) -> bool:
    """Whether some variable has an open range and is not held by a test."""
    system = floats.system
    pairs = zip(system.inputs, floats.residual_sizes)
    inputs = (each.range for each, most in pairs if each.role != "gate" and most == np.inf)
    return not all(each is None or each.bounded for each in (*inputs, *system.origin))


def runs_of(floats: FloatSystem, solution: Solution) -> Iterator[Run]:
    """The solution as a run, two ways.

    The solver's states meet the dynamics only to its tolerance. Stepping them afresh from its
    inputs removes that error, unless the plant is unstable and magnifies it instead.
    """
    origin = np.clip(solution.origin, *floats.origin_ranges.T)
    for each in (floats.follow(origin, solution.path), solution.path):
        if np.isfinite(each).all():
            yield run_along(floats, origin, each[:-1], solution.ranges)


def run_along(floats: FloatSystem, origin: Array, path: Array, ranges: Array) -> Run:
    system, loop = floats.system, floats.system.loop
    n, inputs = len(loop.states), loop.diagram.inputs
    tables = {name: np.zeros((len(path), len(spans))) for name, spans in inputs.items()}
    for j, each in enumerate(system.inputs):
        if each.role in tables:
            tables[each.role][:, each.channel] = path[:, floats.size + j]
    injections = tables["sensor_attack"] = path @ floats.injection.T
    for i, signal in enumerate(system.signals):
        if signal.role == "injection":  # exactly zero at an authentic step
            injections[:, signal.channel] = np.clip(injections[:, signal.channel], *ranges[:, i].T)
    x0 = _within(origin[:n].tolist(), loop.initial)
    xhat0 = [decimal(0.0)] * n
    for i, (low, high) in enumerate(loop.initial_error or ()):
        xhat0[i] = Range(x0[i] - high, x0[i] - low).clip(decimal(origin[i] - origin[n + i]))
    exact = {name: exact_table(tables[name], inputs[name]) for name in inputs}
    for name in {each.input for each in (*loop.rates, *loop.durations)}:
        exact[name] = on_schedule(loop, name, exact[name])
    return Run(x0=x0, xhat0=tuple(xhat0), parameters=(), **exact)


def _within(values: Sequence[float], ranges: Sequence[Range]) -> Vector:
    return tuple(allowed.clip(decimal(value)) for allowed, value in zip(ranges, values))
