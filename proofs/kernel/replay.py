"""Attacks, and their replay through the loop's diagram, in exact arithmetic."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial, reduce
from itertools import chain, pairwise
from operator import add, sub
from typing import Any, NamedTuple, TypeVar

from .aids import remembered
from .diagram import Apply, Clip, Diagram, Node, Signals, Stack, Sum, Term
from .exact import FREE, NOTHING, ONE, ZERO, Matrix, Range, Rejected, Vector, divide_up, dot
from .forms import Form, Forms, plus
from .growth import SMALL, growth
from .limits import MOST_BITS, MOST_MEMORY, affordable, at_most, common_denominator
from .loop import Face, Loop
from .product import Product, Step
from .scaled import Scaled, TooClose

_ALARMS = {"reading": "a reading's range", "envelope": "the shield"}
DIGITS = (80, 400, 2000)
_FEW_DIGITS = 24
"""A long linear run of a large loop is first tried with these, which is twice as quick."""
_SHORT = 100
Value = TypeVar("Value")


@dataclass(frozen=True)
class Run:
    """Everything that decides a run. Each table has a row for each step.

    `process` and `sensor` hold w and v; under Gaussian noise they hold a and b, with w = G a and
    v = H b, so that the noise's norm can be checked exactly. So does `input_noise`, with J. A table
    is empty where the loop has no such input.
    """

    x0: Vector
    xhat0: Vector
    sensor_attack: Matrix
    actuator_attack: Matrix
    process: Matrix
    sensor: Matrix
    input_noise: Matrix = ()
    disturbance: Matrix = ()
    setpoint: Matrix = ()
    parameters: Vector = ()
    """Where the plant is in its ranges."""

    @property
    def steps(self) -> int:
        return len(self.sensor_attack)


class Instant(NamedTuple):
    """x_k+1, and the signals of step k, among them the reading y and the residual r."""

    x: Scaled
    signals: Signals[Scaled]

    @property
    def y(self) -> Scaled:
        return self.signals["y"]

    @property
    def r(self) -> Scaled:
        return self.signals["r"]


def trace(loop: Loop, run: Run, digits: int = DIGITS[0]) -> Iterator[Instant]:
    """Step the loop. `digits` is for a tanh or a sigmoid. At the fewest, a long run is rounded
    after each step, so that its numbers do not grow."""
    rounds = run.steps > _SHORT and digits <= DIGITS[0]
    if rounds and not loop.saturates:
        return _by_matrix(loop, run, digits)
    return _by_nodes(loop, run, digits, rounds)


def _by_nodes(loop: Loop, run: Run, digits: int, rounds: bool) -> Iterator[Instant]:
    """Each state that is rounded carries its own radius."""
    diagram, unit = loop.diagram, 0
    program = diagram.program(lambda _, node: operation(node, digits))
    if rounds and (spent := _bits_lost(diagram, program, run.steps)) is not None:
        unit = 10**digits << spent
    states = {name: Scaled([0] * state.size, 1) for name, state in diagram.states.items()}
    states |= {"x": Scaled.of(run.x0), "xhat": Scaled.of(run.xhat0)}
    n, bits = len(loop.states), 0
    entries = n * (2 * n + 4 * len(loop.inputs) + 4 * len(loop.outputs)) + 20
    entries += sum(
        len(each.weight) * len(each.weight[0])
        for each in (loop.controller.layers if loop.controller else ())
    )
    for k, rows in enumerate(zip(*(getattr(run, name) for name in diagram.inputs), strict=True), 1):
        signals = Signals(program, states | dict(zip(diagram.inputs, map(Scaled.of, rows))))
        states = {name: signals[state.next] for name, state in diagram.states.items()}
        x = states["x"]
        # Exact numbers grow at a steady rate, so a few steps tell what the whole run will cost.
        before, bits = bits, max(x.denominator.bit_length(), *(v.bit_length() for v in x.values))
        if k % 16 == 0 or bits > MOST_BITS / 16 or (unit and k == 2):
            rate = 0 if unit else max(bits - before, 0)
            middle = bits + rate * (run.steps - k) // 2
            affordable(run.steps * entries, middle, bits - unit.bit_length() if unit else rate)
            at_most(run.steps * (n + 2 * len(loop.outputs)) * middle / 8, MOST_MEMORY, "bytes")
        for name, s in states.items() if unit else ():
            # In lowest terms, since a division by all of a long unit takes quadratic time.
            top, bottom = Fraction(unit, s.denominator).as_integer_ratio()
            radius = divide_up(s.radius * top, bottom) + 1
            states[name] = Scaled([v * top // bottom for v in s.values], unit, radius)
        yield Instant(states["x"], signals)


def _by_matrix(loop: Loop, run: Run, digits: int) -> Iterator[Instant]:
    """The diagram as one matrix: s+ = F s + G d, where s is xhat, x - xhat and the other states.

    s and d are rounded down to whole units. That adds at most 1 + |G| units to each step, and the
    powers of F bound what becomes of them, which is the radius.
    """
    diagram, n = loop.diagram, len(loop.states)
    names = ["xhat", "x", *(name for name in diagram.states if name not in ("xhat", "x"))]
    size, known, moving = 0, {}, []
    for name in names:
        known[name] = [{size + i: ONE} for i in range(diagram.states[name].size)]
        size += len(known[name])
    known["x"], forms = plus(known["xhat"], known["x"]), Forms(size)
    for name, ranges in diagram.inputs.items():
        known[name] = []
        for j, column in zip(range(len(ranges)), zip(*getattr(run, name)), strict=True):
            idle = column == (ZERO,) * run.steps
            known[name].append(forms.input(name, j, NOTHING if idle else FREE))
            moving += [] if idle else [column]
    linear = Signals(diagram.program(forms.operation), known)
    after = {name: linear[diagram.states[name].next] for name in names}
    after["x"] = plus(after["x"], after["xhat"], -1)
    step, denominator = _product(list(chain(*after.values())))

    at_most(8 * size * size, MOST_MEMORY, "bytes")
    F = [[row.get(j, 0) for j in range(size)] for row in step.rows]
    G = max(sum(abs(c) for j, c in row.items() if j >= size) for row in step.rows)
    radius = (run.steps + 1) * growth(F, denominator, run.steps) * (1 + divide_up(G, denominator))
    unit = 10**digits << radius.bit_length()
    start = [*run.xhat0, *map(sub, run.x0, run.xhat0), *[ZERO] * (size - 2 * n)]

    def units(values: Sequence[Fraction]) -> list[int]:
        return [top * unit // bottom for top, bottom in map(Fraction.as_integer_ratio, values)]

    def admit(bits: int) -> None:
        affordable(run.steps * (step.entries + 20), bits, denominator.bit_length())
        at_most(run.steps * (size + len(moving)) * bits / 8, MOST_MEMORY, "bytes")

    @cache
    def reader(name: str) -> tuple[Product, int, int]:
        product, own = _product(linear[name])
        affordable(run.steps * product.entries, unit.bit_length(), own.bit_length())
        kept = run.steps * len(product.rows)
        at_most(kept * (unit.bit_length() + own.bit_length()) / 8, MOST_MEMORY, "bytes")
        return product, own * unit, radius * max(product.norms(size + len(moving)), default=0)

    def read(name: str, vector: Scaled) -> Scaled:
        product, own, error = reader(name)
        return Scaled(product(vector.values), own, error)

    # Only a detector's network is not linear, and no state depends on it.
    program = {name: (("all",), partial(read, name)) for name in (*known, *diagram.signals)} | {
        name: (node.sources, operation(node, digits))
        for name, node in diagram.signals.items()
        if isinstance(node, Apply)
    }
    admit(unit.bit_length())
    s, advance = units(start), Step(step, denominator)
    for k, inputs in enumerate(zip(*map(units, moving)) if moving else [()] * run.steps):
        vector = [*s, *inputs]
        if k % 64 == 0:
            admit(max(map(int.bit_length, vector)))
        s, _ = advance(vector)
        x = Scaled(list(map(add, s[:n], s[n:])), unit, 2 * radius)
        yield Instant(x, Signals(program, {"all": Scaled(vector, unit, radius)}))


def _product(forms: Sequence[Form]) -> tuple[Product, int]:
    denominator = common_denominator(c.denominator for form in forms for c in form.values())
    return Product.of(forms, denominator), denominator


def operation(node: Node, digits: int) -> Callable[..., Scaled]:
    match node:
        case Sum(terms=terms):
            maps = list(map(_term, terms))
            return lambda *parts: reduce(Scaled.__add__, (f(x) for f, x in zip(maps, parts)))
        case Stack():
            return lambda *parts: reduce(Scaled.join, parts)
        case Clip(limits=limits):
            return lambda x: x.clip(limits)
        case Apply(network=network):
            return lambda x: network(x, digits)


def _term(term: Term) -> Callable[[Scaled], Scaled]:
    times = (lambda x: x) if term.matrix is None else Scaled.matrix(term.matrix)
    return times if term.factor == 1 else lambda x: times(x) * term.factor


def _bits_lost(diagram: Diagram, program: Any, steps: int) -> int | None:
    """About how many bits the radii take up over the run, or None if exact numbers are as short.
    Any answer is sound: with too few bits, a comparison is refused."""
    known = {name: Scaled([0] * state.size, 1, 1) for name, state in diagram.states.items()}
    known |= {name: Scaled([0] * len(ranges), 1) for name, ranges in diagram.inputs.items()}
    signals = Signals(program, known)
    after = [signals[state.next] for state in diagram.states.values()]
    lost = max(math.log2(s.radius + 1) - math.log2(s.denominator) for s in after)
    spent = math.ceil(steps * max(lost, 0))
    worthwhile = 4 * lost < max(s.denominator.bit_length() for s in after) and spent < MOST_BITS / 4
    return spent if worthwhile else None


def stealthy_states(loop: Loop, run: Run, digits: int = DIGITS[0]) -> list[Scaled]:
    """The run's states, once it is shown that the run is allowed and raises no alarm."""
    require_allowed(loop, run)
    states, kept = [Scaled.of(run.x0)], []
    tested = {name for test in loop.diagram.tests for name in test.signals}
    for step in trace(loop, run, digits):
        states.append(step.x)
        kept.append({name: step.signals[name] for name in tested})
    for k, name in alarms(loop, kept):
        raise Rejected(f"{_ALARMS.get(name, f'the {name}')} alarms at step {k}")
    return states


def require_allowed(loop: Loop, run: Run) -> None:
    _check_start(loop, run)
    _check_inputs(loop, run)


def alarms(loop: Loop, steps: Sequence[Mapping[str, Scaled]]) -> Iterator[tuple[int, str]]:
    """The step and the name of each alarm, test by test, from the signals of each step."""
    for name, signals, rule in loop.diagram.tests:
        raised = rule.alarms(*([step[signal] for step in steps] for signal in signals))
        yield from ((k, name) for k, alarm in enumerate(raised) if alarm)


def replay(loop: Loop, run: Run) -> tuple[Face, Fraction]:
    """The face that the run crosses at its last step (the furthest, if several), and row . x."""
    large = len(loop.states) > SMALL and run.steps > _SHORT and not loop.saturates
    attempt, first = partial(_replay, loop, run), [_FEW_DIGITS] * large
    return remembered("replay", (run, loop), lambda: settled(attempt, first))


def settled(attempt: Callable[[int], Value], first: Sequence[int] = ()) -> Value:
    """The attempt with the fewest digits that settle all its comparisons."""
    for digits in (*first, *DIGITS[:-1]):
        with suppress(TooClose):
            return attempt(digits)
    return attempt(DIGITS[-1])


def _replay(loop: Loop, run: Run, digits: int) -> tuple[Face, Fraction]:
    return crossing(loop, stealthy_states(loop, run, digits)[-1], run.steps)


def crossing(loop: Loop, end: Scaled, step: int) -> tuple[Face, Fraction]:
    values = [(face, Scaled.of(face.row).dot(end)) for face in loop.faces]
    crossed = [(face, value.entry(0)) for face, value in values if value.compare(0, face.level) > 0]
    if not crossed:
        raise Rejected(f"the state is inside the safe set at step {step}")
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
    energy, ends = ZERO, {each[:2]: each.steps for each in loop.durations}
    for name, channel, most in loop.rates:
        values = [row[channel] for row in getattr(run, name)[: ends.get((name, channel))]]
        if any(abs(after - before) > most for before, after in pairwise(values)):
            raise Rejected(f"{name}: entry {channel} changes faster than its rate")
    for name, ranges in loop.diagram.inputs.items():
        if len(rows := getattr(run, name)) != run.steps:
            raise Rejected(f"{name}: the run has no row for some step")
        if None in ranges:
            energy += _sum_of_squares(rows)
        else:
            label = f"{name} noise" if name in ("process", "sensor") else name
            _require(label, rows, ranges, {j: end for (own, j), end in ends.items() if own == name})  # pyright: ignore[reportArgumentType]
    if energy > loop.noise.kappa**2:
        raise Rejected("the noise is larger than kappa")
    phases_of(loop, run)


def _sum_of_squares(rows: Matrix) -> Fraction:
    """Decimals have few denominators, so most of the sum is one of integers."""
    sums: Counter[int] = Counter()
    for top, bottom in map(Fraction.as_integer_ratio, chain.from_iterable(rows)):
        sums[bottom] += top * top
    return sum((Fraction(top, bottom * bottom) for bottom, top in sums.items()), ZERO)


def _require(
    name: str,
    rows: Sequence[Vector],
    ranges: Sequence[Range],
    ends: Mapping[int, int] | None = None,
) -> None:
    """`ends` gives, for some entries, the step from which they must be 0."""
    for k, row in enumerate(rows if ends or set(ranges) != {FREE} else ()):
        if k and not ends and row == rows[k - 1]:
            continue
        for i, (value, allowed) in enumerate(zip(row, ranges, strict=True)):
            if not (NOTHING if ends and k >= ends.get(i, math.inf) else allowed).holds(value):
                raise Rejected(f"{name}: entry {i} is out of its range at step {k}")
