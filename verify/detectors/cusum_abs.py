"""The CUSUMs on one signal: on its magnitude, and Page's pair on it and its negative.

As for the quadratic CUSUM, any s with s_k >= 0 and s_k >= s_k-1 +- z_k - bias lies above the sum.
The magnitude's one sum meets both signs, and each of Page's two meets one.
"""

from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from ...models.linalg import Array
from ...proofs.kernel.rules import AbsoluteCusumRule
from .base import NoAlarmSet, Reader, Staged, later

if TYPE_CHECKING:
    from pysmt.fnode import FNode

    from ..conic.batch.stage import Stage
    from ..conic.solver import Cones, Indices
    from ..symbolic.terms import Algebra, Terms

_SIGNS = (1, -1)


class AbsoluteCusumSet(NoAlarmSet[AbsoluteCusumRule]):
    sums = 1

    def cones(self, cones: "Cones", columns: "Indices", whitened: Array, margin: float) -> Reader:
        threshold, bias = self.threshold * (1 - margin), float(self.rule.bias) * (1 - margin)
        s = cones.variables(np.full((self.sums, len(columns)), threshold))
        cones.add("<=", s[..., None], np.ones(1), threshold)
        cones.add("<=", s[..., None], -np.ones(1), 0.0)
        rows = []
        for own, sign in zip((s[0], s[-1]), _SIGNS):
            values = np.tile([-1.0, 1.0, *sign * whitened[0]], (len(own), 1))
            values[0, 1] = 0
            rows.append(
                cones.add("<=", np.column_stack([own, np.roll(own, 1), columns]), values, bias)
            )

        def read(duals: Array) -> tuple[Array, Array]:
            above, below = duals[rows[0]], duals[rows[1]]
            # The weight is what a sum's price has beyond the multiplier's own size.
            return (above - below)[:, None], np.minimum(above, below) * (2 / self.sums)

        return read

    def staged(self, stage: "Stage") -> Staged:
        bias = float(self.rule.bias)
        z = stage.ranged(-2 * (self.threshold + bias), 2 * (self.threshold + bias))
        sums = [stage.ranged(0.0, self.threshold) for _ in range(self.sums)]
        falls = [stage.previous(s) - s for s in sums]
        rows = [
            stage.at_most(sign * z + fall, bias, bias or self.threshold)
            for fall, sign in zip((falls[0], falls[-1]), _SIGNS)
        ]
        return z[None], rows, 2 / self.sums

    def costs(self, z: Array, weights: Array) -> Array:
        prices = weights + (np.abs(z) if self.sums == 1 else np.maximum(np.vstack([z, -z]), 0))
        rises = np.maximum(prices - later(prices), 0)
        return (prices * float(self.rule.bias) + rises * self.threshold).sum(axis=0)

    def formula(
        self, algebra: "Algebra", prefix: str, k: int, r: "Terms", memory: "Terms"
    ) -> "tuple[FNode, Terms]":
        make, s = algebra.make, algebra.symbols(f"{prefix}s", k, self.sums)
        zero, top = algebra.number(0), algebra.number(self.rule.threshold)
        above = map(make.LE, self._grown(algebra, r, memory), (s[0], s[-1]))
        return make.And(*above, *(make.And(make.LE(zero, e), make.LT(e, top)) for e in s)), s

    def exact_formula(
        self, algebra: "Algebra", prefix: str, k: int, r: "Terms", memory: "Terms"
    ) -> "tuple[FNode, Terms]":
        make, zero, grown = algebra.make, algebra.number(0), self._grown(algebra, r, memory)
        silent = make.And([make.LT(each, algebra.number(self.rule.threshold)) for each in grown])
        if self.sums == 1:
            grown = [make.Ite(make.LT(*grown), grown[1], grown[0])]
        sums = [make.Ite(make.And(silent, make.LT(zero, each)), each, zero) for each in grown]
        return silent, algebra.define(f"{prefix}s", k, sums)

    def statistic(self, sums: Array, state: Array, r: Array) -> tuple[Array, Array]:
        increments = np.abs(r) if self.sums == 1 else r * np.array(_SIGNS)
        state = np.maximum(state + increments - float(self.rule.bias), 0)
        return state, state.max(axis=1)

    def _grown(self, algebra: "Algebra", r: "Terms", s: "Terms") -> "list[FNode]":
        before, less = (s[:1], s[-1:]), algebra.number(-self.rule.bias)
        return [
            algebra.total([*own, algebra.dot([Fraction(sign)], r), less])
            for own, sign in zip(before, _SIGNS)
        ]


class PageSet(AbsoluteCusumSet):
    sums = 2
