"""A realisation as the loop's discrete plant: sampled, with its delay lines as further states.

The states are, in order: the plant's own; each delayed input's past values; each delayed output's;
and one for each disturbance that the observer estimates, which stays at 0 in the true plant.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.linalg import LinAlgError

from ...proofs.kernel.exact import decimal
from ...proofs.robust.family import Expression, Family, Path, names_in
from .. import gains
from ..errors import InputError
from ..linalg import Array
from ..size_limits import MAX_DELAY, check_size
from ..values import ExactMatrix, doubles, vector
from .expressions import Parameters
from .modes import StateSpace, without_hidden_modes
from .realisation import ZERO, Realisation, Route
from .shapes import as_vector

_HAIR = Fraction(1, 10**70)
"""What an enclosure may add to a delay's range by rounding."""


class SampledPlant:
    """x+ = A x + B p and y = C x + D p, where p has the inputs in `order`: the commanded ones, then
    the disturbances. `drifting` lists the places in p of those that are estimated."""

    def __init__(
        self,
        plant: Realisation,
        parameters: Parameters,
        dt: Fraction,
        continuous: bool,
        order: Sequence[int],
        output_delay: object,
        drifting: Sequence[int],
    ) -> None:
        self._plant, self._parameters, self._dt = plant, parameters, dt
        self.own = own = len(plant.A)
        routes = [each._replace(input=order.index(each.input)) for each in plant.routes]
        lengths = [self._length(each, continuous) for each in routes]
        lines = [
            max((steps for each, steps in zip(routes, lengths) if each.input == j), default=0)
            for j in range(len(order))
        ]
        late = _output_steps(output_delay, len(plant.C), dt)
        self.past_inputs = [(j, k) for j, steps in enumerate(lines) for k in range(1, steps + 1)]
        self.past_outputs = [(i, k) for i, steps in enumerate(late) for k in range(1, steps + 1)]
        self.size = n = own + len(self.past_inputs) + len(self.past_outputs) + len(drifting)
        check_size(n, "plant.delay", "states with the delay lines")
        held = {place: i for i, place in enumerate(self.past_inputs, own)}
        held |= {(j, 0): n + j for j in range(len(order))}
        taps = [
            tuple(held[each.input, k] for k in range(steps + 1))
            for each, steps in zip(routes, lengths)
        ]

        # [A B] and [C D], in exact numbers.
        step = [[ZERO] * (n + len(order)) for _ in range(n)]
        read = [[*row, *[ZERO] * (n + len(order) - own)] for row in plant.C]
        free, pushes = self._sampled(routes, continuous)
        for row, entries in zip(step, free):
            row[:own] = entries
        for route, line, parts in zip(routes, taps, pushes):
            for k, column in parts:
                for row, entry in zip(step, column):
                    row[line[k]] += entry
            # At a sampling instant the output sees the input that is being held then.
            for row, entry in zip(read, route.direct):
                row[line[math.ceil(parameters.nominal(route.delay) / dt)]] += entry
        for j, k in self.past_inputs:
            step[held[j, k]][held[j, k - 1]] = Fraction(1)
        for place, (i, _) in enumerate(self.past_outputs, own + len(self.past_inputs)):
            step[place], read[i] = read[i], [Fraction(j == place) for j in range(len(read[i]))]
        self.estimated = list(range(n - len(drifting), n))
        for place, j in zip(self.estimated, drifting):
            for row in (*step, *read):
                row[place] = row[n + j]
            step[place][place] = Fraction(1)
        self.step: ExactMatrix = tuple(map(tuple, step))
        self.read: ExactMatrix = tuple(map(tuple, read))

        paths = tuple(Path(each.column, each.delay, line) for each, line in zip(routes, taps))
        entries = [
            *(e for row in plant.A for e in row),
            *(e for p in paths for e in (*p.column, p.delay)),
        ]
        used = {name for e in entries if not isinstance(e, Fraction) for name in names_in(e)}
        ranged = tuple(each for name, each in parameters.ranged.items() if name in used)
        self.family = Family(ranged, continuous, plant.A, paths) if ranged else None
        self.kept = list(range(n))
        self.cancelled: np.ndarray = np.zeros(0)
        """The poles that a minimal realisation does not have."""
        if plant.owners and not ranged:
            self._make_minimal()

    def _make_minimal(self) -> None:
        # To the rest, an estimated disturbance is one more input.
        n = self.size - len(self.estimated)
        step, read = doubles(self.step), doubles(self.read)
        whole = StateSpace(step[:n, :n], step[:n, n:], read[:, :n])
        (A, B, C), kept, self.cancelled = without_hidden_modes(whole, self.own)
        if dropped := n - len(kept):
            self.kept = [*kept, *self.estimated]
            below = (row[dropped:] for row in self.step[n:])
            self.step = (*map(_exact, np.hstack([A, B])), *below)
            self.read = tuple((*_exact(c), *row[n:]) for c, row in zip(C, self.read))
            self.own, self.size = self.own - dropped, self.size - dropped
            self.estimated = [place - dropped for place in self.estimated]

    def nominal(self, rows: Sequence[Sequence[Expression]]) -> ExactMatrix:
        value = self._parameters.nominal
        return tuple(tuple(e if isinstance(e, Fraction) else value(e) for e in row) for row in rows)

    def _length(self, route: Route, continuous: bool) -> int:
        """The steps of delay line that the route needs."""
        low, high = (
            Fraction(e) / self._dt for e in self._parameters.span(route.delay, "plant.delay")
        )
        found = f"found {float(low * self._dt):g}" + (
            f" to {float(high * self._dt):g}" if low < high else ""
        )
        if low < -_HAIR:
            raise InputError(f"plant.delay: {found}, which is negative. A dead time is 0 or more.")
        if high > MAX_DELAY + _HAIR:
            raise InputError(
                f"plant.delay: {found}, which is over the limit of {MAX_DELAY} steps of dt = "
                f"{float(self._dt):g}. Check that both use the same unit, or sample less often."
            )
        if not continuous and (low < high or low.denominator != 1):
            raise InputError(
                f"plant.delay: {found}, and a discrete plant's must be one whole multiple of dt = "
                f'{float(self._dt):g}. Round it, or give the plant with time = "continuous".'
            )
        if low < high and any(route.direct):
            raise InputError(
                "plant.delay: has a range, on an input that reaches an output directly. Give that "
                "path a small lag, or fix the delay."
            )
        return math.ceil(high - _HAIR * (low < high))

    def _sampled(
        self, routes: Sequence[Route], continuous: bool
    ) -> tuple[ExactMatrix, list[list[tuple[int, Sequence[Fraction]]]]]:
        """The sampled A; and for each route, the column of each past input that acts."""
        A, B = self.nominal(self._plant.A), self.nominal([each.column for each in routes])
        delays = [divmod(self._parameters.nominal(each.delay), self._dt) for each in routes]
        if not continuous:
            return A, [[(int(whole), column)] for (whole, _), column in zip(delays, B)]
        F, G = doubles(A), doubles(B).reshape(-1, len(A)).T
        free, whole_step = self._held(F, G, self._dt)
        pushes: list[list[tuple[int, Sequence[Fraction]]]] = []
        for j, (whole, part) in enumerate(delays):
            if not part:
                pushes.append([(int(whole), _exact(whole_step[:, j]))])
                continue
            # The older input acts first, for `part`, and its effect then decays for the rest.
            decay, newer = self._held(F, G[:, [j]], self._dt - part)
            older = decay @ self._held(F, G[:, [j]], part)[1]
            pushes.append(
                [(int(whole), _exact(newer[:, 0])), (int(whole) + 1, _exact(older[:, 0]))]
            )
        return tuple(map(_exact, free)), pushes

    def _held(self, A: Array, B: Array, time: Fraction) -> tuple[Array, Array]:
        try:
            return gains.zero_order_hold(A, B, float(time))
        except LinAlgError:
            raise InputError(
                f"plant.dt: sampling A at dt = {float(self._dt):g} overflows. "
                "Check that A and dt use the same unit of time."
            ) from None


def _exact(values: np.ndarray) -> tuple[Fraction, ...]:
    return tuple(decimal(each) if each else ZERO for each in values.tolist())


def _output_steps(value: object, outputs: int, dt: Fraction) -> list[int]:
    field = "plant.output_delay"
    if value is None:
        return [0] * outputs
    listed = as_vector(value, field)
    times = vector(listed * outputs if listed == [value] else listed, field, outputs, "output")
    for time in times:
        if not 0 <= time <= MAX_DELAY * dt or time % dt:
            raise InputError(
                f"{field}: found {float(time):g}. Give 0 to {MAX_DELAY} whole steps of dt = "
                f"{float(dt):g}, as a time. A negative or a fractional one has no meaning here."
            )
    return [int(time / dt) for time in times]
