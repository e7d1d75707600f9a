"""The backward pass, which turns multipliers into upper bounds.

Whatever the multipliers z_k are, the system's equations give

    p_k+1 . s_k+1 = z_k . t_k + (G' p_k+1 - J' z_k) . d_k + p_k . s_k,    p_k = F' p_k+1 - H' z_k.

Start from p_N = the objective and sum over the steps. Bounding each term by the most that it can be
over its range bounds the objective at step N. The system is the same at every step, so stopping
after j steps bounds it at step j.

The costate p is kept in fixed point. Each coefficient carries a radius that covers the rounding so
far, and the radius is paid for. An `exact` pass takes enough digits that nothing is rounded.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, takewhile
from operator import add, itemgetter, mul
from typing import NamedTuple

from .exact import NOTHING, ONE, ZERO, Extended, Range, Rejected, integers, sqrt_up, times_up
from .forms import Form, combine, transpose
from .growth import growth
from .limits import MOST_BITS, MOST_MEMORY, MOST_WORK, at_most, common_denominator, pause, work
from .system import Facts, System

DIGITS = 60
_FINE = 10**DIGITS

Gain = Mapping[int, Form]
"""Rules for some of a step's multipliers: for a signal, a form over p_k+1 and the given numbers.
The other signals take the given numbers, in order. Rules let a certificate cancel an unlimited
input exactly, which no rounded number could."""


@dataclass(frozen=True)
class Multipliers:
    """The numbers behind one bound. Any values give a true bound; good ones give a tight one."""

    steps: int
    given: Sequence[Sequence[float]] = ()
    """For each step, a number for each signal that has no rule. Empty where all have one."""
    weights: Sequence[float] = ()
    """For each step, the detector's weight; for several, one after another. Empty for zeros."""
    start: Sequence[float] = ()
    """One for each of the loop's initial limits."""
    exact: bool = False


class _Sweep(NamedTuple):
    """The part of a pass that the detector's weights do not touch, from the last step back."""

    spare: int
    """Costates are on the scale 10^DIGITS x spare, and the rest on that times the denominator."""
    costates: list[list[int]]
    exact_steps: int
    """How many steps passed before the first rounding."""
    drift: int
    costs: list[int]
    """Running sums of the terms' bounds. They end before the first step with an unbounded term."""
    squares: list[int]
    """Running sums of the Gaussian inputs' squared coefficients."""
    sizes: list[list[int]]
    """For each detector, of its residuals' multipliers."""


def _fixed(numbers: Iterable[float], spare: int) -> list[int]:
    ratios = (number.as_integer_ratio() for number in numbers)
    return [top * _FINE // bottom * spare for top, bottom in ratios]


def _support(allowed: Range, radius: int) -> Callable[[int], int | None]:
    """c -> the most that c' t can be, for t in the range and c' within the radius of c. None
    stands for no bound."""
    low, high = (end if isinstance(end, Fraction) else None for end in allowed)
    lost = times_up(radius, max(abs(low or ZERO), abs(high or ZERO)))

    def most(c: int) -> int | None:
        if (high is None and c + radius > 0) or (low is None and c - radius < 0):
            return None
        end = high if c > 0 else low
        return lost if end is None else times_up(c, end) + lost

    return most


class _Rows:
    """Linear forms over (p, given numbers), as integers over a denominator."""

    def __init__(self, forms: Sequence[Form], denominator: int, size: int) -> None:
        self.forms = [
            {j: c.numerator * (denominator // c.denominator) for j, c in form.items()}
            for form in forms
        ]
        self.norms = [sum(abs(c) for j, c in form.items() if j < size) for form in self.forms]
        self.entries = sum(map(len, forms))
        # The two spare indices make itemgetter return a tuple however few there are.
        self._rows = [(itemgetter(*form, 0, 0), tuple(form.values())) for form in self.forms]
        # With no feedback, xhat and e follow the same matrix, so equal halves need one product.
        half = len(forms) // 2
        moved = [{j + half: c for j, c in form.items() if j < half} for form in self.forms[:half]]
        alike = moved == self.forms[half:] and sum(map(len, moved)) * 2 == self.entries
        self._twins = half if alike else 0

    def __call__(self, vector: Sequence[int]) -> list[int]:
        pause()
        if self._twins and vector[: self._twins] == vector[self._twins : 2 * self._twins]:
            half = [
                sum(map(mul, values, pick(vector))) for pick, values in self._rows[: self._twins]
            ]
            return half + half
        return [sum(map(mul, values, pick(vector))) for pick, values in self._rows]


def multiplier_forms(system: System, gain: Gain) -> list[Form]:
    """Every signal's multiplier, as a form over p and the given numbers."""
    given = iter(range(system.size, system.size + len(system.signals)))
    return [gain[i] if i in gain else {next(given): ONE} for i in range(len(system.signals))]


def coefficient_forms(system: System, z: Sequence[Form]) -> list[Form]:
    """F' p - H' z, and then G' p - J' z."""
    count = system.size + len(system.inputs)
    watched = transpose([signal.form for signal in system.signals], count)
    return [
        combine([(1, column), *((-c, z[i]) for i, c in uses.items())])
        for column, uses in zip(transpose(system.update, count), watched)
    ]


class Recursion:
    """The backward pass of one system. Step k uses gains[k], and the last gain serves the rest."""

    def __init__(self, system: System, gains: Sequence[Gain], horizon: int) -> None:
        self.system, self.horizon = system, horizon
        self._kept: tuple[Sequence[Fraction], _Sweep] | None = None
        size = system.size
        self._widths = [len(system.signals) - len(gain) for gain in gains]
        stages: list[list[Form]] = []
        for gain, width in zip(gains, self._widths):
            if not all(0 <= i < len(system.signals) for i in gain) or not all(
                0 <= j < size + width for form in gain.values() for j in form
            ):
                raise Rejected("a gain does not fit the loop")
            z = multiplier_forms(system, gain)
            stages.append(coefficient_forms(system, z) + z)
        start = transpose(system.start, len(system.origin))
        for i, limit in enumerate(system.start_limits):
            for form, entry in zip(start, limit.row):
                form[size + i] = -entry
        start += [{size + i: ONE} for i in range(len(system.start_limits))]
        self.denominator = common_denominator(
            c.denominator for forms in (*stages, start) for f in forms for c in f.values()
        )
        self._costate = [_Rows(forms[:size], self.denominator, size) for forms in stages]
        self._terms = [_Rows(forms[size:], self.denominator, size) for forms in stages]
        self._start = _Rows(start, self.denominator, size)

    @cached_property
    def _drift(self) -> int:
        """How far, in units of the last place, the rounded costate can be from the true one."""
        size = self.system.size
        matrix = [[form.get(j, 0) for j in range(size)] for form in self._costate[0].forms]
        return self.horizon * growth(matrix, self.denominator, self.horizon)

    def cost(self, multipliers: Multipliers) -> float:
        """The work of one pass. Raises TooLarge if that is past a limit."""
        steps, own = multipliers.steps, self.denominator.bit_length()
        exact = multipliers.exact or len(self._widths) > 1
        bits = 4 * DIGITS + (steps * own if exact else self._drift.bit_length())
        at_most(bits, MOST_BITS, "bits in a number")
        entries = max(a.entries + b.entries for a, b in zip(self._costate, self._terms))
        total = work(steps * (entries + 20), bits, own) + work(steps, bits, bits)
        at_most(total, MOST_WORK, "operations")
        at_most(
            steps * (self.system.size + len(self._terms[0].forms)) * (bits + 256) / 8,
            MOST_MEMORY,
            "bytes",
        )
        return total

    def bounds(
        self, objective: Sequence[Fraction], multipliers: Multipliers, first: int, facts: Facts
    ) -> list[Extended]:
        """Upper bounds on objective . s_k over the stealthy runs, for k = first..steps."""
        steps, system = multipliers.steps, self.system
        self._validate(multipliers, first)
        self.cost(multipliers)
        sweep = self._swept(objective, multipliers, facts)
        # From here on, lists run from the last step back.
        costs = sweep.costs
        for i, ((rule, _), sizes) in enumerate(zip(system.detectors, sweep.sizes)):
            weights = multipliers.weights[i * steps : (i + 1) * steps][::-1] or [0] * steps
            alarms = rule.costs(sizes[:steps], _fixed(weights, sweep.spare * self.denominator))
            costs = list(map(add, costs, accumulate(alarms, initial=0)))
        ranges = [*system.origin_within(facts), *(each.range for each in system.start_limits)]
        origin = [
            (i, _support(each, sweep.drift * self._start.norms[i]))
            for i, each in enumerate(ranges)
            if each != NOTHING
        ]
        start, kappa = _fixed(multipliers.start, sweep.spare), system.loop.noise.kappa
        scale = _FINE * sweep.spare * self.denominator
        bounds: list[Extended] = []
        for j in range(first, steps + 1):
            on_start = self._start(sweep.costates[j] + start) if origin else ()
            initial = [most(on_start[i]) for i, most in origin]
            if j >= len(costs) or None in initial:
                bounds.append(math.inf)
            else:
                noise = times_up(sqrt_up(sweep.squares[j]), kappa)
                bounds.append(Fraction(costs[j] + sum(filter(None, initial)) + noise, scale))
        return bounds

    def _swept(
        self, objective: Sequence[Fraction], multipliers: Multipliers, facts: Facts
    ) -> _Sweep:
        """With no given numbers, the passes of one objective differ only in length and weights, so
        the longest serves for all."""
        steps, system = multipliers.steps, self.system
        if self._widths != [0] or multipliers.exact or facts or system.gates or system.warm:
            return self._sweep(objective, multipliers, facts)
        known = self._kept[1] if self._kept and self._kept[0] == objective else None
        if known is None or len(known.costates) <= steps:
            longer = min(max(steps, 2 * len(known.costates) if known else 0), self.horizon)
            self.cost(Multipliers(longer))
            known = self._sweep(objective, Multipliers(longer), facts)
            self._kept = objective, known
        # A pass that ends before the first rounding is not charged for it.
        unrounded = known.drift and steps <= known.exact_steps
        return self._sweep(objective, multipliers, facts) if unrounded else known

    def _sweep(
        self, objective: Sequence[Fraction], multipliers: Multipliers, facts: Facts
    ) -> _Sweep:
        steps, denominator = multipliers.steps, self.denominator
        exact = multipliers.exact or len(self._widths) > 1
        (p,), own = integers([objective])
        spare = own * (denominator**steps if exact else 1 << self._drift.bit_length())
        p = [entry * (_FINE * spare // own) for entry in p]
        costates, terms, exact_steps = [p], [], 0
        for j, k in enumerate(reversed(range(steps))):
            stage = min(k, len(self._widths) - 1)
            vector = p + _fixed(multipliers.given[k], spare) if self._widths[stage] else p
            terms.append(self._terms[stage](vector))
            product = self._costate[stage](vector)
            exact_steps += exact_steps == j and not any(entry % denominator for entry in product)
            p = [entry // denominator for entry in product]
            costates.append(p)
        drift = self._drift if exact_steps < steps else 0
        return _Sweep(
            spare,
            costates,
            exact_steps,
            drift,
            *self._costs(list(zip(*terms)), steps, drift, facts),
        )

    def _costs(
        self, columns: Sequence[Sequence[int]], steps: int, drift: int, facts: Facts
    ) -> tuple[list[int], list[int], list[list[int]]]:
        """A sweep's costs, squares and sizes."""
        system, sizes = self.system, []
        radii = [drift * norm for norm in self._terms[0].norms]
        inputs, back = len(system.inputs), range(steps - 1, -1, -1)
        apart = {i for gate in system.gates for i in (gate.input, inputs + gate.signal)}
        apart.update(range(inputs, inputs + system.residuals))
        costs: list[Iterable[int | None]] = [[0] * steps, *system.gate_costs(columns, radii, facts)]
        squares: list[Iterable[int]] = [[0] * steps]
        for i, (column, radius, each) in enumerate(
            zip(columns, radii, (*system.inputs, *system.signals))
        ):
            if i in apart or not (radius or any(column)):
                continue
            pause()
            if each.range is None:
                squares.append([(abs(c) + radius) ** 2 for c in column])
                continue
            usual, known = (
                _support(each.range, radius),
                facts.get(i - inputs, {}) if i >= inputs else {},
            )
            special = {allowed: _support(allowed, radius) for allowed in set(known.values())}
            costs.append(
                [(special[known[k]] if k in known else usual)(c) for k, c in zip(back, column)]
            )
        for rule, places in system.detectors if steps else ():
            zs = list(zip(*(columns[inputs + i] for i in places)))
            lost = sum(radii[inputs + i] * most for i, most in zip(places, rule.largest_residual))
            costs.append([lost] * steps)
            sizes.append(rule.sizes(zs))
            if system.warm:
                costs.append([*[0] * (steps - 1), rule.memory(zs[-1])])
        finite = takewhile(lambda step: None not in step, zip(*costs))
        return (
            list(accumulate(map(sum, finite), initial=0)),  # pyright: ignore[reportArgumentType]
            list(accumulate(map(sum, zip(*squares)), initial=0)),
            sizes,
        )

    def _validate(self, multipliers: Multipliers, first: int) -> None:
        steps = multipliers.steps
        if not 0 <= first <= steps <= self.horizon:
            raise Rejected("a bound's steps lie outside the horizon")
        if first < steps and not self.system.shiftable:
            raise Rejected("a bound that rests on facts about its own steps is used for others")
        widths = (self._widths + self._widths[-1:] * steps)[:steps]
        if (
            [len(row) for row in multipliers.given] != (widths if any(widths) else [])
            or len(multipliers.weights) not in (0, steps * max(len(self.system.detectors), 1))
            or len(multipliers.start) != len(self.system.start_limits)
        ):
            raise Rejected("a bound's multipliers do not fit the loop")
        if min(multipliers.weights, default=0) < 0:
            raise Rejected("a detector weight is negative")
