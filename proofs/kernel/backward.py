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
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, groupby, takewhile
from operator import add, itemgetter
from typing import NamedTuple

from .aids import remembered
from .exact import NOTHING, ONE, ZERO, Extended, Range, Rejected, integers, sqrt_up, times_up
from .forms import Form, combine, transpose
from .growth import SMALL, growth
from .limits import MOST_BITS, MOST_MEMORY, MOST_WORK, at_most, common_denominator, pause, work
from .product import Product, Step
from .system import Facts, System

DIGITS = 60
_FINE = 10**DIGITS
_MOST_REMEMBERED = 2_000_000
"""Steps of the passes of one recursion whose bounds are kept."""
_LONGER = 200
"""The most bits that `growth` saves on a large system."""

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


def _support(allowed: Range, radius: int, coefficients: Sequence[int]) -> list[int | None]:
    """For each c, the most that c' t can be, for t in the range and c' within the radius of c.
    None stands for no bound."""
    low, high = (end if isinstance(end, Fraction) else ZERO for end in allowed)
    lost = times_up(radius, max(abs(low), abs(high)))
    (a, b), (c, d) = (-high).as_integer_ratio(), (-low).as_integer_ratio()
    most = [lost - (each * a // b if each > 0 else each * c // d) for each in coefficients]
    no_low, no_high = (not isinstance(end, Fraction) for end in allowed)
    return [
        None if (no_high and each + radius > 0) or (no_low and each - radius < 0) else value
        for each, value in zip(coefficients, most)
    ]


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
        self._costate = [Product.of(forms[:size], self.denominator) for forms in stages]
        self._steps = [Step(each, self.denominator) for each in self._costate]
        self._terms = [Product.of(forms[size:], self.denominator) for forms in stages]
        self._entries = max(a.entries + b.entries for a, b in zip(self._costate, self._terms))
        self._start = Product.of(start, self.denominator)
        self._norms, self._start_norms = self._terms[0].norms(size), self._start.norms(size)

    @cached_property
    def _drift(self) -> int:
        """How far, in units of the last place, the rounded costate can be from the true one."""
        size = self.system.size
        matrix = [[row.get(j, 0) for j in range(size)] for row in self._costate[0].rows]
        return self.horizon * growth(matrix, self.denominator, self.horizon)

    @cached_property
    def _passes(self) -> dict[object, list[Extended]]:
        """The bounds so far. With no gates, a recursion that reads the same numbers shares them."""
        system = self.system
        numbers = (
            [each.rows for each in (*self._costate, *self._terms, self._start)],
            (self.denominator, self.horizon, self._widths, system.residuals, system.warm),
            [[each.range for each in part] for part in (system.inputs, system.signals)],
            (list(system.origin), [each.range for each in system.start_limits]),
            (list(system.detectors), system.loop.noise.kappa),
        )
        return remembered("passes", numbers, dict)

    @property
    def remembers(self) -> bool:
        """Whether the next pass will be kept."""
        plain = not (self.system.gates or self.system.joint)
        return plain and (len(self._passes) + 1) * self.horizon <= _MOST_REMEMBERED

    def cost(self, multipliers: Multipliers) -> float:
        """The work of one pass. Raises TooLarge if that is past a limit."""
        steps, own = multipliers.steps, self.denominator.bit_length()
        exact = multipliers.exact or len(self._widths) > 1
        bits = 4 * DIGITS + (steps * own if exact else self._drift.bit_length())
        at_most(bits, MOST_BITS, "bits in a number")
        limits = len(self.system.start_limits)
        entries = self._entries + (self._start.entries if limits else 0)
        total = work(steps * (entries + 20), bits, own) + work(steps, bits, bits)
        at_most(total, MOST_WORK, "operations")
        kept = self.system.size + len(self._terms[0].rows) + limits
        at_most(steps * kept * (bits + 256) / 8, MOST_MEMORY, "bytes")
        return total

    def bounds(
        self, objective: Sequence[Fraction], multipliers: Multipliers, first: int, facts: Facts
    ) -> list[Extended]:
        """Upper bounds on objective . s_k over the stealthy runs, for k = first..steps."""
        self._validate(multipliers, first)
        self.cost(multipliers)
        if self.system.gates or self.system.joint:
            return self._bounds(objective, multipliers, first, facts)
        key = (
            (multipliers.steps, multipliers.exact, tuple(objective)),
            tuple(map(tuple, (multipliers.weights, multipliers.start, *multipliers.given))),
            tuple((signal, *known.items()) for signal, known in facts.items()),
        )
        passes, count = self._passes, multipliers.steps + 1 - first
        if len(values := passes.get(key, [])) < count:
            values = self._bounds(objective, multipliers, first, facts)
            if self.remembers:
                passes[key] = values
        return values[-count:]

    def _bounds(
        self, objective: Sequence[Fraction], multipliers: Multipliers, first: int, facts: Facts
    ) -> list[Extended]:
        steps, system = multipliers.steps, self.system
        sweep = self._swept(objective, multipliers, facts)
        # From here on, lists run from the last step back.
        costs = sweep.costs
        for i, ((rule, _), sizes) in enumerate(zip(system.detectors, sweep.sizes)):
            weights = multipliers.weights[i * steps : (i + 1) * steps][::-1] or [0] * steps
            alarms = rule.costs(sizes[:steps], _fixed(weights, sweep.spare * self.denominator))
            costs = list(map(add, costs, accumulate(alarms, initial=0)))
        ranges = [*system.origin_within(facts), *(each.range for each in system.start_limits)]
        used = [i for i, each in enumerate(ranges) if each != NOTHING]
        start = _fixed(multipliers.start, sweep.spare)
        vectors = [p + start for p in sweep.costates[first : steps + 1]] if used else []
        terms: list[Sequence[int | None]] = [costs[first : steps + 1]]
        for i, column in zip(used, Product([self._start.rows[i] for i in used]).over(vectors)):
            terms.append(_support(ranges[i], sweep.drift * self._start_norms[i], column))
        top, bottom = system.loop.noise.kappa.as_integer_ratio()
        terms.append([-(-sqrt_up(s) * top // bottom) for s in sweep.squares[first : steps + 1]])
        scale = _FINE * sweep.spare * self.denominator
        bounds: list[Extended] = []
        for step in zip(*terms):
            pause()
            bounds.append(math.inf if None in step else Fraction(sum(step), scale))  # pyright: ignore[reportArgumentType, reportCallIssue]
        return bounds + [math.inf] * (steps + 1 - first - len(bounds))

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
            known = self._sweep(objective, Multipliers(longer), facts, known)
            self._kept = objective, known
        # A pass that ends before the first rounding is not charged for it.
        unrounded = known.drift and steps <= known.exact_steps
        return self._sweep(objective, multipliers, facts) if unrounded else known

    def _sweep(
        self,
        objective: Sequence[Fraction],
        multipliers: Multipliers,
        facts: Facts,
        shorter: _Sweep | None = None,
        longer: int = 0,
    ) -> _Sweep:
        """`shorter` is the beginning of the same sweep, and `longer` adds so many bits."""
        steps, denominator = multipliers.steps, self.denominator
        exact = multipliers.exact or len(self._widths) > 1
        (p,), own = integers([objective])
        # A stored bound on a state that stays at 0 is all radius. On a large system, eight more
        # bits keep it true whichever way `growth` was found.
        large = self.system.size > SMALL
        more = 8 * large + longer
        spare = own * (denominator**steps if exact else 1 << (self._drift.bit_length() + more))
        spare = shorter.spare if shorter else spare
        p = [entry * (_FINE * spare // own) for entry in p]
        costates, exact_steps = ([*shorter.costates], shorter.exact_steps) if shorter else ([p], 0)
        vectors: list[tuple[int, list[int]]] = []
        for j, k in enumerate(reversed(range(steps))):
            stage, p = min(k, len(self._widths) - 1), costates[j]
            vector = p + _fixed(multipliers.given[k], spare) if self._widths[stage] else p
            vectors.append((stage, vector))
            if j + 1 < len(costates):
                continue
            earlier, numerators = self._steps[stage](vector)
            if exact_steps == j:
                shared = math.gcd(denominator, *numerators)
                if shared == denominator:
                    exact_steps += 1
                elif large and not longer and (shared << _LONGER) % denominator == 0:
                    # More bits would avoid this rounding, and a stored bound may rest on that.
                    return self._sweep(objective, multipliers, facts, None, _LONGER)
            costates.append(earlier)
        columns: list[list[int]] = [[] for _ in self._norms]
        for stage, group in groupby(vectors, itemgetter(0)):
            for column, part in zip(columns, self._terms[stage].over([v for _, v in group])):
                column += part
        drift = self._drift if exact_steps < steps else 0
        totals = self._costs(columns if steps else [], steps, drift, facts)
        return _Sweep(spare, costates, exact_steps, drift, *totals)

    def _costs(
        self, columns: Sequence[Sequence[int]], steps: int, drift: int, facts: Facts
    ) -> tuple[list[int], list[int], list[list[int]]]:
        """A sweep's costs, squares and sizes."""
        system, sizes = self.system, []
        radii = [drift * norm for norm in self._norms]
        inputs = len(system.inputs)
        apart = {i for gate in system.gates for i in (gate.input, inputs + gate.signal)}
        apart.update(range(inputs, inputs + system.residuals), system.joint)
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
            known = facts.get(i - inputs, {}) if i >= inputs else {}
            most = _support(each.range, radius, column)
            for allowed, group in groupby(known.items(), itemgetter(1)):
                back = [steps - 1 - k for k, _ in group if 0 <= k < steps]
                for j, value in zip(back, _support(allowed, radius, [column[j] for j in back])):
                    most[j] = value
            costs.append(most)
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
        widths = (self._widths[:steps] + self._widths[-1:] * steps)[:steps]
        if (
            [len(row) for row in multipliers.given] != (widths if any(widths) else [])
            or len(multipliers.weights) not in (0, steps * max(len(self.system.detectors), 1))
            or len(multipliers.start) != len(self.system.start_limits)
        ):
            raise Rejected("a bound's multipliers do not fit the loop")
        if min(multipliers.weights, default=0) < 0:
            raise Rejected("a detector weight is negative")
