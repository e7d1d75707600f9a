"""Which steps of a log are fit to test: not those just after its start, a gap or a lost value."""

import math

import numpy as np

from ...models import Model
from ...models.adaptive import Flags
from ...models.linalg import Array
from ...models.simulation.recorded import Alarms, Defender

_LEFT = 0.1
"""What may remain of a transient, in standard deviations of the residual."""
_SMALL = 10
"""With up to this many states, a transient is watched for as many steps."""


class TransientMask:
    """A transient is taken to be as large as the whitened residuals in the `order` steps after its
    cause, and then to shrink by `radius` each step. `hold` more steps clear a window. With no
    `radius` the observer is deadbeat, and a transient is over after `order` steps."""

    def __init__(self, radius: float | None, order: int, hold: int = 0) -> None:
        self._decay = None if radius is None else -math.log(min(max(radius, 1e-9), 1 - 1e-9))
        self._order, self._hold = order, hold
        # Both count from the start of the next block.
        self._cause, self._until = (-1, float(order + hold)) if radius is None else (0, 0.0)

    def __call__(self, z: Array, upset: Flags) -> Flags:
        """Which steps of this block are settled. `upset` marks the causes."""
        steps = np.arange(len(z))
        if self.spent and not upset.any():
            return ~upset
        cause = np.maximum.accumulate(np.where(upset, steps, self._cause))
        if self._decay is None:
            ends = cause + 1 + self._order + self._hold
        else:
            size = np.fmin(np.fmax(np.linalg.norm(z, axis=1), 1), 1e100)
            length = self._order + self._hold + np.log(size / _LEFT) / self._decay
            ends = np.where(steps - cause <= self._order, steps + length, self._until)
        until = np.maximum(np.maximum.accumulate(ends), self._until)
        self._cause, self._until = int(cause[-1]) - len(z), float(until[-1]) - len(z)
        return steps >= until

    @property
    def spent(self) -> bool:
        """Whether every step from now on is settled, until the next cause."""
        return self._until <= 0 and -self._cause > self._order


def transient_masks(
    model: Model, defender: Defender, alarms: Alarms, radius: float
) -> tuple[TransientMask, TransientMask, TransientMask]:
    """One for the estimate, and two for it and the detectors. `radius` is that of any further
    filter on the residuals."""
    n, hold = len(model.states), alarms.window - 1
    # Many sensors see all of a large state within a few steps.
    order = min(n, max(_SMALL, 2 * math.ceil(n / len(model.outputs))))
    slowest: float | None = max(defender.radius, radius)
    memory = max(defender.memory_radius, alarms.radius)
    both = max(slowest, memory)
    if defender.deadbeat is not None and radius < _LEFT:
        order, slowest, both = defender.deadbeat, None, memory or None
    return (
        TransientMask(slowest, order),
        TransientMask(both, order, hold),
        TransientMask(both, order, hold),
    )
