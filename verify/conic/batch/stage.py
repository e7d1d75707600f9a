"""One step of a cone program, put together from linear forms."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ....models.model import Array
from .chain import Block
from .layout import Mask


class Ranged(NamedTuple):
    place: int
    low: float
    high: float
    size: float
    """A guess at its magnitude, for where an end is open."""


class Energy(NamedTuple):
    places: list[int]
    """Of q, and then of r."""
    shared: bool
    """All steps draw on one budget, so a longer program starts with less at each."""


class Stage:
    """States, variables that lie in boxes or paraboloids, and rows that must be zero.

    A form is an array with a coefficient for each state and variable, of which there is room for
    `room`. States start at zero unless the caller says otherwise.
    """

    def __init__(self, room: int) -> None:
        self._room, self._count = room, 0
        self.updates: dict[int, Array] = {}
        """For each state, its next value."""
        self.boxes: list[Ranged] = []
        self.apart: list[Ranged] = []
        self.energies: list[Energy] = []
        self.rows: dict[int, Array] = {}
        self.slacks: dict[int, int] = {}
        """For each row that has a variable to itself, its place."""
        self._solved: dict[int, Array] = {}

    def _new(self, count: int) -> Array:
        self._count += count
        return np.eye(count, self._room, self._count - count)

    def nothing(self, count: int) -> Array:
        return np.zeros((count, self._room))

    def states(self, count: int) -> Array:
        """Their updates are the caller's to set."""
        self.updates |= dict(enumerate(self.nothing(count), self._count))
        return self._new(count)

    def previous(self, form: Array) -> Array:
        """The form's value a step ago."""
        self.updates[self._count] = form
        return self._new(1)[0]

    def ranged(self, low: float, high: float, size: float = 1.0) -> Array:
        self.boxes.append(Ranged(self._count, low, high, size))
        return self._new(1)[0]

    def energy(self, count: int, typical: float, shared: bool = False) -> tuple[Array, Array]:
        """q and r with q >= |r|^2. The search starts from half the typical q."""
        self.energies.append(Energy(list(range(self._count, self._count + 1 + count)), shared))
        return typical * self._new(1)[0], np.sqrt(typical) * self._new(count)

    def zero(self, form: Array) -> int:
        self.rows[row := len(self.rows) + len(self._solved)] = form
        return row

    def within(self, form: Array, low: float, high: float, size: float) -> int:
        row = self.zero(form - self.ranged(low, high, size))
        self.slacks[row] = self.boxes[-1].place
        return row

    def at_most(self, form: Array, high: float, size: float = 0.0) -> int:
        return self.within(form, -np.inf, high, size or high)

    def eliminate(self, rows: Collection[int]) -> None:
        """Solve these rows for variables that have no limits, as far as that goes. The other rows
        keep their multipliers."""
        for box in [each for each in self.boxes if each.high == -each.low == np.inf]:
            merits = {
                row: abs(form[box.place]) / np.abs(form).max()
                for row, form in self.rows.items()
                if row in rows and form[box.place] and box.place not in self.slacks.values()
            }
            if merits and merits[row := max(merits, key=merits.__getitem__)] > 1e-12:
                pivot = self.rows.pop(row)
                self._solved[box.place] = pivot = pivot / pivot[box.place]
                self.slacks.pop(row, None)
                self.boxes.remove(box)
                for forms in (self.rows, self.updates):
                    forms |= {key: f - f[box.place] * pivot for key, f in forms.items()}

    def reduced(self, forms: Array) -> Array:
        """The forms, with what was eliminated put in."""
        for place, pivot in self._solved.items():
            forms = forms - forms[:, [place]] * pivot
        return forms

    def set_apart(self, forms: Sequence[Array]) -> None:
        """Take out each finite box that neither the rows nor these forms depend on. Only the
        objective decides where in it to be."""
        seen = self.sees(forms)
        self.apart = [b for b in self.boxes if not seen[b.place] and np.isfinite(b.high - b.low)]
        self.boxes = [box for box in self.boxes if box not in self.apart]

    def sees(self, forms: Sequence[Array]) -> Mask:
        """For each place, whether the rows or these forms depend on it."""
        return np.count_nonzero([*self.rows.values(), *forms, *self.nothing(1)], axis=0) > 0

    @property
    def variables(self) -> list[int]:
        """The places of those in boxes, and then of those in paraboloids."""
        return [b.place for b in self.boxes] + [p for e in self.energies for p in e.places]

    def seen_states(self) -> list[int]:
        """Those that some row depends on, now or later."""
        seen: set[int] = set()
        forms = list(self.rows.values())
        while forms:
            found = (self.updates.keys() & np.flatnonzero(forms.pop()).tolist()) - seen
            seen |= found
            forms += (self.updates[place] for place in found)
        return sorted(seen)

    def block(self, states: Sequence[int], results: Sequence[Array]) -> Block:
        forms = np.reshape([*self.rows.values(), *results], (-1, self._room))
        return Block(forms[:, list(states)], forms[:, self.variables], len(self.rows))
