"""Recorded recoveries, played again under another controller: quickly, and with gradients.

On a linear plant the trusted estimate's error does not depend on the input. Nor does whatever
else moves the state. Both are read off the record, so the guard's equations are not repeated here.
That is exact unless the plant is not the nominal one, or an attacked actuator saturates.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..models import Model
from ..models.linalg import Array
from ..models.simulation.failover import fails_over
from ..models.simulation.interpreter import Box
from ..models.simulation.stepper import Flags
from ..models.simulation.supervisor import (
    HAND_BACK,
    TAKE_BACK,
    home_of,
    recovery_of,
    state_feedback,
    state_sizes,
)
from .recoveries import Record

_LATE, _UNSAFE, _UNSETTLED = 2.0, 4.0, 0.1
"""The charges for a run that never returns, leaves the safe set, or has left the preferred region
again at the end. A return at the last step costs 1."""


class Outcome(NamedTuple):
    """Of the runs that start outside the preferred region; or of all, if none does."""

    steps: Array
    """Until each is first in it. One more than the recovery's length if it never is."""
    returned: Flags
    settled: Flags
    safe: Flags
    cost: float
    failures: Array
    """The shares of the runs that never return, and that leave the safe set."""
    delay: float
    """The mean of `steps`, over the recovery's length."""

    @staticmethod
    def of(inside: Flags, safe: Flags, weights: Array) -> "Outcome":
        """`inside` tells, for each step and run, whether x is in the preferred region."""
        counts = ~inside[0] | inside[0].all()
        steps = (~np.logical_or.accumulate(inside)).sum(axis=0)[counts]
        returned, settled, safe = steps < len(inside), inside[-1, counts], safe[counts]
        shares = weights[counts] / weights[counts].sum()
        charges = _LATE * ~returned + _UNSAFE * ~safe + _UNSETTLED * ~settled
        delay, failures = (
            float(steps @ shares) / (len(inside) - 1),
            ~np.array([returned, safe]) @ shares,
        )
        return Outcome(steps, returned, settled, safe, delay + charges @ shares, failures, delay)

    @staticmethod
    def played(record: Record, region: Box) -> "Outcome":
        return Outcome.of(~region.excludes(record.x), record.safe, record.weights)


class Gauge(NamedTuple):
    """A set's sides. For x [...][state][run], each gives 0 at home and 1 on that side."""

    rows: Any
    offsets: Any

    @staticmethod
    def of(model: Model, ranges: Sequence, constraints: Sequence = ()) -> "Gauge":
        home, sizes, rows, offsets = home_of(model), state_sizes(model), [], []
        limits = [*zip(np.eye(len(home)), ranges), *((e.row, e.range) for e in constraints)]
        for row, allowed in limits:
            for sign, end in zip((-1, 1), map(float, allowed)):
                if np.isfinite(end):
                    outward = sign * np.array(row, dtype=float)
                    room = max(sign * end - outward @ home, 1e-3 * np.abs(outward) @ sizes, 1e-30)
                    rows.append(outward / room)
                    offsets.append(1 - sign * end / room)
        return Gauge(np.array(rows or [0 * home]), np.array(offsets or [0.0])[:, None])

    @staticmethod
    def safe(model: Model) -> "Gauge":
        return Gauge.of(model, model.safe, model.constraints)

    def __call__(self, x: Any) -> Any:
        return self.rows @ x + self.offsets

    def holds(self, x: Any) -> Any:
        return (self(x) <= 1).all(-2)


def single(values: Any) -> Any:
    return np.ascontiguousarray(values, dtype=np.float32)


class Rehearsal:
    """Its states and inputs are [entry][run], which is quickest. `convert` makes the arrays that it
    computes with, such as torch's."""

    def __init__(
        self, model: Model, records: Sequence[Record], convert: Callable[[Array], Any] = single
    ) -> None:
        x, view, u = (np.concatenate([each[i] for each in records], axis=1).mT for i in range(3))
        inputs, self._supervised = Box(recovery_of(model).inputs), not fails_over(model)

        def made(*arrays: Any) -> list[Any]:
            return [convert(single(each)) for each in arrays]

        self._start, self._first, self._errors, self._pushes = made(
            x[0], u[0], x[:-1] - view, x[1:] - model.A @ x[:-1] - model.B @ u
        )
        self._A, self._B, self._K, self._low, self._high = made(
            model.A, model.B, state_feedback(model), inputs.low[:, None], inputs.high[:, None]
        )
        self.region = Gauge(*made(*Gauge.of(model, model.preferred or ())))
        self._weights = [each.weights for each in records]
        self.safe = Gauge(*made(*Gauge.safe(model)))

    def states(self, controller: Callable[[Any], Any]) -> list[Any]:
        states, in_charge = [self._start], True
        for k, (error, push) in enumerate(zip(self._errors, self._pushes)):
            x = states[-1]
            view = x - error
            u = controller(view) if k or self._supervised else None
            if k and self._supervised:
                depths = self.region(view)
                in_charge = (in_charge | (depths > TAKE_BACK).any(0)) & (depths > HAND_BACK).any(0)
                u = in_charge * u + ~in_charge * (self._K @ view)
            u = self._first if u is None else u.clip(self._low, self._high)
            states.append(self._A @ x + self._B @ u + push)
        return states

    def outcomes(self, controller: Callable[[Array], Array]) -> list[Outcome]:
        """One for each record."""
        x, cuts = np.array(self.states(controller)), np.cumsum([*map(len, self._weights)])[:-1]
        flags = self.region.holds(x), self.safe.holds(x).all(axis=0)
        return list(map(Outcome.of, *(np.split(each, cuts, -1) for each in flags), self._weights))
