"""A bound on one signal: |z_k| is below the threshold."""

from typing import TYPE_CHECKING

import numpy as np

from ...models.linalg import Array
from ...proofs.kernel.rules import BoundRule
from .base import NoAlarmSet, Reader, Staged

if TYPE_CHECKING:
    from pysmt.fnode import FNode

    from ..conic.batch.stage import Stage
    from ..conic.solver import Cones, Indices
    from ..symbolic.terms import Algebra, Terms


class BoundSet(NoAlarmSet[BoundRule]):
    def __init__(self, rule: BoundRule) -> None:
        super().__init__(rule)
        self.needs_weights = False

    def cones(self, cones: "Cones", columns: "Indices", whitened: Array, margin: float) -> Reader:
        level = self.threshold * (1 - margin)
        above, below = (cones.add("<=", columns, sign * whitened, level) for sign in (1, -1))
        return lambda duals: ((duals[above] - duals[below])[:, None], np.zeros(len(columns)))

    def staged(self, stage: "Stage") -> Staged:
        return stage.ranged(-self.threshold, self.threshold)[None], (), 0.0

    def costs(self, z: Array, weights: Array) -> Array:
        return np.abs(z[0]) * self.threshold

    def formula(
        self, algebra: "Algebra", prefix: str, k: int, r: "Terms", memory: "Terms"
    ) -> "tuple[FNode, Terms]":
        make, (low, high) = algebra.make, (algebra.number(s * self.rule.threshold) for s in (-1, 1))
        return make.And(make.LT(low, r[0]), make.LT(r[0], high)), ()

    def statistic(self, sums: Array, state: Array, r: Array) -> tuple[Array, Array]:
        return state, np.abs(r[:, 0])
