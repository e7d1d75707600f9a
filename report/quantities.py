"""Which states and constraints get a panel, and their limits in physical units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes

from ..models import Model, Range
from ..models.linalg import Array
from ..proofs.kernel.exact import FREE
from .drawing import RED, drawable, name_axis

MOST_PANELS = 6
_FEW_STATES = 4


@dataclass(frozen=True, eq=False)
class Quantity:
    """row . x + offset, where x is a deviation. `low` and `high` have the offset in them."""

    name: str
    label: str
    row: Array
    offset: float
    low: float
    high: float
    state: int | None
    """Its index, if it is a declared state."""

    @property
    def limited(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def along(self, x: Array) -> Array:
        """The physical value at each step of a run."""
        used = self.row != 0  # Another state's overflow must not spread to this one.
        return drawable(x[..., used]) @ self.row[used] + self.offset

    def excess(self, lower: Array, upper: Array) -> float:
        """How far the values pass a limit, as a share of that limit's deviation."""
        sides = ((1, self.high, upper), (-1, self.low, lower))
        shares = (
            np.fmax.reduce(sign * (values - limit), initial=-math.inf)
            / (abs(limit - self.offset) or 1)
            for sign, limit, values in sides
            if math.isfinite(limit)
        )
        return float(max(shares, default=-math.inf))

    def frame(self, axes: Axes, above: str = "") -> None:
        """Name the axis and draw the limits."""
        name_axis(axes, self.label, above)
        for limit in filter(math.isfinite, drawable([self.low, self.high])):
            axes.axhline(limit, color=RED, linestyle="--", linewidth=1.2, label="safe limit")


def quantities(model: Model) -> list[Quantity]:
    """All that has a limit; and the free states and outputs, if they are few or nothing has."""
    origin, units = model.offset("states"), np.eye(len(model.states))[: model.declared]

    def made(name: str, row: Array, allowed: Range) -> Quantity:
        offset = float(row @ origin)
        same = np.flatnonzero((units == row).all(axis=1))
        low, high = (float(end) + offset for end in allowed)
        state = int(same[0]) if len(same) else None
        return Quantity(name, model.label(name), row, offset, low, high, state)

    rows = [made(name, np.array(row, dtype=float), ends) for name, row, ends in model.constraints]
    states = list(map(made, model.states, units, model.safe))
    if model.declared is not None:
        direct = np.hstack([model.D, *([] if model.F is None else [model.F])])
        outputs = (made(name, row, FREE) for name, row in zip(model.outputs, model.C))
        named = {each.name for each in (*states, *rows)}
        states += (
            each
            for each, through in zip(outputs, direct)
            if each.state is None and each.name not in named and not through.any()
        )
    limited = [each for each in (*states, *rows) if each.limited]
    if limited and len(states) > _FEW_STATES:
        return limited
    seen = {each.state for each in limited} - {None}
    return limited + [each for each in states if each.state not in seen]


def limited_states(model: Model) -> list[Quantity]:
    """Without the constraints and outputs. If only they have limits, every declared state."""
    found = [each for each in quantities(model) if each.state is not None]
    return found or [e for e in quantities(replace(model, constraints=())) if e.state is not None]


def chosen(
    found: list[Quantity], excess: Callable[[Quantity], float], most: int = MOST_PANELS
) -> tuple[list[Quantity], str]:
    """Those that come nearest their limits, in their own order; and a note if some are left out."""
    if len(found) <= most:
        return found, ""
    kept = sorted(found, key=excess, reverse=True)[:most]
    return [each for each in found if each in kept], f"the {most} of {len(found)} nearest a limit"
