"""The CUSUM detector: s_k = max(0, s_k-1 + q_k - bias) is below the threshold.

Any s with s_k >= 0 and s_k >= s_k-1 + q_k - bias lies above the statistic, which is the least of
them. So one stays below the threshold just when the statistic does, and `max` needs no cases.
"""

from typing import TYPE_CHECKING

import numpy as np

from ...models.linalg import Array
from ...proofs.kernel.rules import CusumRule
from .base import NoAlarmSet, Reader, Staged, energies, later

if TYPE_CHECKING:
    from pysmt.fnode import FNode

    from ..conic.batch.stage import Stage
    from ..conic.solver import Cones, Indices
    from ..symbolic.terms import Algebra, Terms


class CusumSet(NoAlarmSet[CusumRule]):
    def cones(self, cones: "Cones", columns: "Indices", whitened: Array, margin: float) -> Reader:
        threshold, bias = self.threshold * (1 - margin), float(self.rule.bias) * (1 - margin)
        q, multipliers = energies(cones, columns, whitened, bias + threshold / len(columns))
        s = cones.variables(np.full(len(q), threshold))
        values = np.tile([1.0, -1.0, 1.0], (len(q), 1))
        values[0, 2] = 0
        rows = cones.add("<=", np.column_stack([q, s, np.roll(s, 1)]), values, bias)
        cones.add("<=", s[:, None], np.ones(1), threshold)
        cones.add("<=", s[:, None], -np.ones(1), 0.0)
        return lambda duals: (multipliers(duals), duals[rows])

    def staged(self, stage: "Stage") -> Staged:
        bias = float(self.rule.bias)
        typical = bias or self.threshold / 100
        (q, r), s = stage.energy(len(self.S_inv), typical), stage.ranged(0.0, self.threshold)
        return r, [stage.at_most(q + stage.previous(s) - s, bias, typical)], 1.0

    def costs(self, z: Array, weights: Array) -> Array:
        carried = np.maximum(weights - later(weights), 0) * self.threshold
        return weights * float(self.rule.bias) + carried + self.excesses(z, weights)

    def formula(
        self, algebra: "Algebra", prefix: str, k: int, r: "Terms", memory: "Terms"
    ) -> "tuple[FNode, Terms]":
        make, grown = algebra.make, self._grown(algebra, prefix, k, r, memory)
        (s,) = algebra.symbols(f"{prefix}s", k, 1)
        below = make.LT(s, algebra.number(self.rule.threshold))
        return make.And(make.LE(algebra.number(0), s), make.LE(grown, s), below), (s,)

    def exact_formula(
        self, algebra: "Algebra", prefix: str, k: int, r: "Terms", memory: "Terms"
    ) -> "tuple[FNode, Terms]":
        make, zero = algebra.make, algebra.number(0)
        grown = self._grown(algebra, prefix, k, r, memory)
        silent = make.LT(grown, algebra.number(self.rule.threshold))
        s = make.Ite(make.And(silent, make.LT(zero, grown)), grown, zero)  # An alarm resets it.
        return silent, algebra.define(f"{prefix}s", k, [s])

    def statistic(self, sums: Array, state: Array, r: Array) -> tuple[Array, Array]:
        state = np.maximum(state + sums[:, :1] - float(self.rule.bias), 0)
        return state, state[:, 0]

    def _grown(self, algebra: "Algebra", prefix: str, k: int, r: "Terms", s: "Terms") -> "FNode":
        q = algebra.quadratic(f"{prefix}z", k, self.rule.S_inv, r, self.rule.largest_q)
        return algebra.total([*s, q, algebra.number(-self.rule.bias)])
