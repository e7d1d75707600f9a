"""The chi-squared detector: the sum of q over the last `window` steps is below the threshold."""

from typing import TYPE_CHECKING

import numpy as np

from ...models.linalg import Array
from ...proofs.kernel.rules import ChiSquaredRule
from .base import NoAlarmSet, Reader, Staged, energies, later

if TYPE_CHECKING:
    from pysmt.fnode import FNode

    from ..conic.batch.stage import Stage
    from ..conic.solver import Cones, Indices
    from ..symbolic.terms import Algebra, Terms


class ChiSquaredSet(NoAlarmSet[ChiSquaredRule]):
    def __init__(self, rule: ChiSquaredRule) -> None:
        super().__init__(rule)
        self.window = rule.window
        self.needs_weights = self.banded = rule.window > 1

    def cones(self, cones: "Cones", columns: "Indices", whitened: Array, margin: float) -> Reader:
        threshold, window = self.threshold * (1 - margin), min(self.window, len(columns))
        q, multipliers = energies(cones, columns, whitened, threshold / window)
        back = np.arange(len(q))[:, None] - np.arange(window)
        rows = cones.add("<=", q[np.maximum(back, 0)], (back >= 0).astype(float), threshold)
        return lambda duals: (multipliers(duals), duals[rows])

    def staged(self, stage: "Stage") -> Staged:
        q, r = stage.energy(len(self.S_inv), self.threshold / self.window)
        recent = [q]
        while len(recent) < self.window:
            recent.append(stage.previous(recent[-1]))
        row = stage.at_most(np.sum(recent, axis=0), self.threshold)
        return r, [row] if self.needs_weights else [], 1.0

    def costs(self, z: Array, weights: Array) -> Array:
        prices = weights.copy()
        for steps in range(1, min(self.window, len(weights))):
            prices += later(weights, steps)
        return self.excesses(z, prices) + weights * self.threshold

    def formula(
        self, algebra: "Algebra", prefix: str, k: int, r: "Terms", memory: "Terms"
    ) -> "tuple[FNode, Terms]":
        rule = self.rule
        q = algebra.quadratic(f"{prefix}z", k, rule.S_inv, r, rule.threshold)
        recent = (*memory, q)[-self.window :]
        return algebra.make.LT(algebra.total(recent), algebra.number(rule.threshold)), recent

    def statistic(self, sums: Array, state: Array, r: Array) -> tuple[Array, Array]:
        return state, sums[:, self.window - 1]
