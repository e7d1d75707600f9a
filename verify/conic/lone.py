"""One program at a time by the batches' method, where Clarabel would take far longer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...models.model import Array
from ...proofs.kernel.backward import Gain, Multipliers
from ...proofs.kernel.exact import Vector
from ...proofs.kernel.system import Facts
from .batch import Batch, clarabel_microseconds
from .batch.programs import Questions
from .condensed import has_past
from .float_system import FloatSystem
from .settings import BATCH_GAP, LONE_GAIN, LONE_STEP, LONE_WORK


class Optimum(NamedTuple):
    multipliers: Multipliers
    value: float
    """What its run attains; -inf if that breaks a constraint."""
    origin: Array
    inputs: Array
    """[step][input]."""
    ranges: Array
    """[step][signal][low, high]."""


def repays(floats: FloatSystem, steps: int) -> bool:
    """Whether Clarabel is slow enough here to make the other method worth setting up."""
    system = floats.system
    if not steps or system.gates or system.joint or system.warm:
        return False
    if not has_past(floats).any():  # the condensed program then has no convolution, and is quick
        return False
    return clarabel_microseconds(floats, steps) > max(LONE_GAIN * LONE_STEP, LONE_WORK / steps)


class LoneSolver:
    """The arguments are `Batch`'s."""

    def __init__(
        self, floats: FloatSystem, gains: Sequence[Gain], sizes: tuple[Array, Array]
    ) -> None:
        self._floats, self._batch = floats, Batch.of(floats, gains, sizes)
        self._last: tuple[object, Optimum] | None = None

    def optimum(self, row: Vector, step: int, facts: Facts) -> Optimum | None:
        """None where Clarabel is likely to be about as quick."""
        floats, batch = self._floats, self._batch
        if self._last and self._last[0] == (row, step, facts):
            return self._last[1]
        ranges, slow = floats.ranges(facts, step), clarabel_microseconds(floats, step)
        objective, steps = np.array(row, dtype=float)[:, None], np.array([step])
        asked = Questions(objective, steps, 0 * steps, ranges.T[..., None])
        while batch and LONE_GAIN * (LONE_STEP + batch.microseconds(step)) < slow:
            (solved,) = batch.solve([asked], BATCH_GAP)
            if not solved.again[0]:
                origin, inputs = solved.answers.origin[:, 0], solved.answers.inputs[..., 0].T
                multipliers = batch.multipliers(solved.answers, 0, step)
                found = Optimum(multipliers, float(solved.lower[step, 0]), origin, inputs, ranges)
                self._last = (row, step, facts), found
                return found
        return None
