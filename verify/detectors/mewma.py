"""The MEWMA detector: the mean f_k = (1 - beta) f_k-1 + beta r_k stays in an ellipsoid."""

from typing import TYPE_CHECKING

import numpy as np

from ...models.linalg import Array
from ...proofs.kernel.rules import MewmaRule
from .base import NoAlarmSet, Reader, Staged, later, on_sphere

if TYPE_CHECKING:
    from pysmt.fnode import FNode

    from ..conic.batch.stage import Stage
    from ..conic.solver import Cones, Indices
    from ..symbolic.terms import Algebra, Terms


class MewmaSet(NoAlarmSet[MewmaRule]):
    def __init__(self, rule: MewmaRule) -> None:
        super().__init__(rule)
        self.needs_weights = False

    def cones(self, cones: "Cones", columns: "Indices", whitened: Array, margin: float) -> Reader:
        beta, radius = float(self.rule.beta), np.sqrt(float(self.rule.largest_mean) * (1 - margin))
        steps, sensors = len(columns), len(whitened)
        f = cones.variables(np.full((steps, sensors), radius))
        spread = np.broadcast_to(columns[:, None], (steps, *whitened.shape))
        terms = np.concatenate([f[..., None], np.roll(f, 1, axis=0)[..., None], spread], axis=2)
        block = np.column_stack([np.ones(sensors), np.full(sensors, beta - 1), -beta * whitened])
        values = np.tile(block, (steps, 1, 1))
        values[0, :, 1] = 0
        rows = cones.add("=", terms, values, 0.0)
        ball = np.concatenate([[0.0], np.full(sensors, -1 / radius)])
        cones.add(1 + sensors, np.column_stack([f[:, 0], f])[..., None], ball[:, None], ball == 0)
        return lambda duals: (-beta * duals[rows], np.zeros(steps))

    def staged(self, stage: "Stage") -> Staged:
        beta, most = float(self.rule.beta), float(self.rule.largest_mean)
        q, f = stage.energy(len(self.S_inv), most)
        stage.at_most(q, most)
        return (f - (1 - beta) * np.array(list(map(stage.previous, f)))) / beta, (), 0.0

    def costs(self, z: Array, weights: Array) -> Array:
        beta, most = float(self.rule.beta), float(self.rule.largest_mean)
        return np.linalg.norm(z - (1 - beta) * later(z), axis=0) * np.sqrt(most) / beta

    def formula(
        self, algebra: "Algebra", prefix: str, k: int, r: "Terms", memory: "Terms"
    ) -> "tuple[FNode, Terms]":
        beta, most = self.rule.beta, self.rule.largest_mean
        pairs = zip(memory or (algebra.number(0),) * len(r), r)
        f = algebra.define(f"{prefix}f", k, [algebra.dot((1 - beta, beta), each) for each in pairs])
        size = algebra.quadratic(f"{prefix}z", k, self.rule.S_inv, f, most)
        return algebra.make.LT(size, algebra.number(most)), f

    def furthest(self, z: Array) -> tuple[Array, Array]:
        beta, rest = float(self.rule.beta), np.zeros_like(z[:1])
        worth = (z - (1 - beta) * np.vstack([rest, z[:-1]])) / beta
        f, shares = on_sphere(worth, float(self.rule.largest_mean))
        return (f - (1 - beta) * np.vstack([f[1:], rest])) / beta, shares

    def statistic(self, sums: Array, state: Array, r: Array) -> tuple[Array, Array]:
        beta = float(self.rule.beta)
        f = (1 - beta) * state + beta * r
        return f, ((f @ self.S_inv) * f).sum(axis=1) * (2 - beta) / beta
