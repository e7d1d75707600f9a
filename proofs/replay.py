"""Attacks, and their replay through the loop's equations, in exact arithmetic."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from .exact import FREE, NOTHING, ZERO, Matrix, Range, Rejected, Vector, dot, integers
from .growth import growth
from .limits import MOST_BITS, MOST_MEMORY, affordable, at_most
from .loop import Face, Loop, Noise
from .scaled import Scaled, TooClose
from .system import System

DIGITS = (80, 400, 2000)
_SHORT = 100


@dataclass(frozen=True)
class Run:
    """Everything that decides a run. Each table has a row for each step.

    `process` and `sensor` hold w and v; under Gaussian noise they hold a and b, with w = G a and
    v = H b, so that the noise's norm can be checked exactly.
    """

    x0: Vector
    xhat0: Vector
    sensor_attack: Matrix
    actuator_attack: Matrix
    process: Matrix
    sensor: Matrix

    @property
    def steps(self) -> int:
        return len(self.sensor_attack)


class Step(NamedTuple):
    """The reading and the residue of step k, and x_k+1."""

    y: Scaled
    r: Scaled
    x: Scaled


def trace(loop: Loop, run: Run, digits: int = DIGITS[0]) -> Iterator[Step]:
    """Step the loop's equations. `digits` is for a tanh or a sigmoid.

    At the fewest `digits`, a long run of a linear loop is rounded after each step, so that its
    numbers do not grow. The roundings are inputs to the closed loop, whose powers bound their
    effect, and that is the states' radius.
    """
    radius = unit = 0
    if run.steps > _SHORT and digits == DIGITS[0] and not loop.saturates:
        # In (xhat, x - xhat) a rounding is at most 2, and so is the way back to x.
        radius = 4 * run.steps * _closed_loop_growth(loop, run.steps)
        unit = 10**digits << radius.bit_length()
    A, B, C, D, K, L = map(Scaled.matrix, (loop.A, loop.B, loop.C, loop.D, loop.K, loop.L))
    M, G, H = map(Scaled.matrix, (loop.M or (), loop.noise.G, loop.noise.H))
    x, xhat = Scaled.of(run.x0), Scaled.of(run.xhat0)
    n, bits = len(loop.states), 0
    entries = n * (2 * n + 4 * len(loop.inputs) + 4 * len(loop.outputs)) + 20
    entries += sum(
        len(each.weight) * len(each.weight[0])
        for each in (loop.controller.layers if loop.controller else ())
    )
    tables = zip(run.sensor_attack, run.actuator_attack, run.process, run.sensor, strict=True)
    for k, rows in enumerate(tables, 1):
        ay, au, w, v = map(Scaled.of, rows)
        if loop.noise.mode == "gaussian":
            w, v = G(w), H(v)
        # A filtered estimate needs D = 0, so that the residue is known before the input.
        estimate = xhat if loop.M is None else xhat + M(C(x - xhat) + v + ay)
        u = loop.controller(estimate, digits) if loop.controller else -K(estimate)
        u = u.clip(loop.input_limits)
        ua = (u + au).clip(loop.input_limits)
        y = C(x) + D(ua) + v + ay
        r = y - C(xhat) - D(u)
        x, xhat = A(x) + B(ua) + w, A(xhat) + B(u) + L(r)
        # The numbers grow at a steady rate, so a few steps tell what the whole run will cost.
        before, bits = bits, max(x.denominator.bit_length(), *(v.bit_length() for v in x.values))
        if k % 16 == 0 or bits > MOST_BITS / 16:
            rate = max(bits - before, 0)
            middle = bits + rate * (run.steps - k) // 2
            affordable(run.steps * entries, middle, bits - unit.bit_length() if unit else rate)
            at_most(run.steps * (n + 2 * len(loop.outputs)) * middle / 8, MOST_MEMORY, "bytes")
        if unit:
            x, xhat = (
                Scaled([v * unit // s.denominator for v in s.values], unit, radius)
                for s in (x, xhat)
            )
        yield Step(y, r, x)


def _closed_loop_growth(loop: Loop, steps: int) -> int:
    honest = (NOTHING,) * len(loop.outputs)
    system = System(
        replace(loop, sensor_attack=honest, noise=Noise(), envelope=None, authentication=())
    )
    rows, denominator = integers(
        [[form.get(j, ZERO) for j in range(system.size)] for form in system.update]
    )
    return growth(rows, denominator, steps)


def stealthy_states(loop: Loop, run: Run, digits: int = DIGITS[0]) -> list[Scaled]:
    """The run's states, once it is shown that the run is allowed and raises no alarm."""
    _check_start(loop, run)
    _check_inputs(loop, run)
    steps = list(trace(loop, run, digits))
    residues, readings = [step.r for step in steps], [step.y for step in steps]
    sources = {
        "a reading's range": (not y.within(loop.output_limits) for y in readings),
        "the detector": loop.detector.alarms(residues) if loop.detector else (),
        "the policy": loop.policy.alarms(residues, readings, digits) if loop.policy else (),
        "the shield": loop.envelope.alarms(residues) if loop.envelope else (),
    }
    for source, alarms in sources.items():
        for k, alarm in enumerate(alarms):
            if alarm:
                raise Rejected(f"{source} alarms at step {k}")
    return [Scaled.of(run.x0), *(step.x for step in steps)]


def replay(loop: Loop, run: Run) -> tuple[Face, Fraction]:
    """The face that the run crosses at its last step (the furthest, if several), and row . x."""
    for digits in DIGITS[:-1]:
        with suppress(TooClose):
            return _replay(loop, run, digits)
    return _replay(loop, run, DIGITS[-1])


def _replay(loop: Loop, run: Run, digits: int) -> tuple[Face, Fraction]:
    end = stealthy_states(loop, run, digits)[-1]
    values = [(face, Scaled.of(face.row).dot(end)) for face in loop.faces]
    crossed = [(face, value.entry(0)) for face, value in values if value.compare(0, face.level) > 0]
    if not crossed:
        raise Rejected(f"the state is inside the safe set at step {run.steps}")
    return max(crossed, key=lambda pair: (pair[1] - pair[0].level) / (abs(pair[0].level) or 1))


def phases_of(loop: Loop, run: Run) -> tuple[int, ...]:
    """For each authenticated sensor, a phase in which the run leaves its authentic steps alone."""
    phases: list[int] = []
    for each in loop.authentication:
        forged = {k % each.period for k, row in enumerate(run.sensor_attack) if row[each.sensor]}
        fitting = (p for p in each.phases if not any(each.is_authentic(k, p) for k in forged))
        if (phase := next(fitting, None)) is None:
            raise Rejected(f"the run forges {loop.outputs[each.sensor]} at an authentic step")
        phases.append(phase)
    return tuple(phases)


def _check_start(loop: Loop, run: Run) -> None:
    _require("x0", [run.x0], loop.initial)
    if not all(limit.range.holds(dot(limit.row, run.x0)) for limit in loop.initial_limits):
        raise Rejected("x0 is outside the initial set")
    if loop.initial_error is None:
        _require("xhat0", [run.xhat0], [NOTHING] * len(run.xhat0))
    else:
        error = tuple(x - xhat for x, xhat in zip(run.x0, run.xhat0, strict=True))
        _require("x0 - xhat0", [error], loop.initial_error)


def _check_inputs(loop: Loop, run: Run) -> None:
    _require("sensor_attack", run.sensor_attack, loop.sensor_attack)
    _require("actuator_attack", run.actuator_attack, loop.actuator_attack)
    phases_of(loop, run)
    noise = loop.noise
    if noise.mode == "gaussian":
        if sum(dot(row, row) for row in (*run.process, *run.sensor)) > noise.kappa**2:
            raise Rejected("the noise is larger than kappa")
    elif noise.mode == "bounded":
        _require("process noise", run.process, [Range(-b, b) for b in noise.process_bound])
        _require("sensor noise", run.sensor, [Range(-b, b) for b in noise.sensor_bound])
    elif any(any(row) for row in (*run.process, *run.sensor)):
        raise Rejected("the run has noise, and the claim allows none")


def _require(name: str, rows: Sequence[Vector], ranges: Sequence[Range]) -> None:
    for k, row in enumerate(rows if set(ranges) != {FREE} else ()):
        for i, (value, allowed) in enumerate(zip(row, ranges, strict=True)):
            if not allowed.holds(value):
                raise Rejected(f"{name}: entry {i} is out of its range at step {k}")
