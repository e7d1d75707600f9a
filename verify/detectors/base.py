"""What a kind of detector gives the engines."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from ...models.linalg import Array
from ...proofs.kernel.rules import Rule

if TYPE_CHECKING:
    from pysmt.fnode import FNode

    from ..conic.batch.stage import Stage
    from ..conic.solver import Cones, Indices
    from ..symbolic.terms import Algebra, Terms

Kind = TypeVar("Kind", bound=Rule)
Reader = Callable[[Array], tuple[Array, Array]]
"""From the duals: the whitened residuals' multipliers [step][entry], and each step's weight."""
Staged = tuple[Array, Sequence[int], float]
"""The whitened residual's forms, and some rows: the least of their multipliers, times the number,
is the step's weight."""


class NoAlarmSet(ABC, Generic[Kind]):
    """The residual sequences on which a rule raises no alarm: as cones, as a formula, and as a
    recursion in doubles. Throughout, q = r' S_inv r."""

    def __init__(self, rule: Kind) -> None:
        self.rule, self.threshold = rule, float(rule.threshold)
        self.S_inv = np.array(rule.S_inv, dtype=float)
        self.window = 1
        """How many of the latest q the statistic reads."""
        self.needs_weights = True
        """False if the rule's support function is exact with no weights."""
        self.banded = False
        """Whether the set is just a cap on each window's sum of q, which `conic.windows` solves."""

    @abstractmethod
    def cones(self, cones: "Cones", columns: "Indices", whitened: Array, margin: float) -> Reader:
        """No alarm, with the share `margin` to spare, where step k's whitened residual is
        `whitened` times the variables columns[k]."""

    def staged(self, stage: "Stage") -> Staged:
        """No alarm, as one step of a chain. A kind that has this and `costs` gets its bounds in
        batches, and any other gets them one by one."""
        raise NotImplementedError

    def costs(self, z: Array, weights: Array) -> Array:
        """The rule's `costs` in doubles, [step][run], from the whitened residuals' multipliers
        [entry][step][run]. Time runs forward here."""
        raise NotImplementedError

    def excesses(self, z: Array, prices: Array) -> Array:
        """As the rule's."""
        cap, squares = float(self.rule.largest_q), (z * z).sum(axis=0)
        within = (prices > 0) & (squares <= 4 * cap * prices * prices)
        free = squares / (4 * np.where(within, prices, 1.0))
        return np.where(within, free, np.sqrt(squares * cap) - prices * cap)

    @abstractmethod
    def formula(
        self, algebra: "Algebra", prefix: str, k: int, r: "Terms", memory: "Terms"
    ) -> "tuple[FNode, Terms]":
        """No alarm at step k, and the memory for the next step. It is empty at step 0.

        Each new symbol's name begins with `prefix`.
        """

    def exact_formula(
        self, algebra: "Algebra", prefix: str, k: int, r: "Terms", memory: "Terms"
    ) -> "tuple[FNode, Terms]":
        """As `formula`, for runs that go on after an alarm: it is false only at an alarm."""
        return self.formula(algebra, prefix, k, r, memory)

    @abstractmethod
    def statistic(self, sums: Array, state: Array, r: Array) -> tuple[Array, Array]:
        """For each run, the next state and what is compared with the threshold.

        sums[run][j] is the sum of the latest j + 1 values of q, this step's among them. The state
        has the shape of r, and starts at zero.
        """

    def furthest(self, z: Array) -> tuple[Array, Array]:
        """For a set that needs no weights: the whitened residuals with the most z . r, and each
        step's share of that. All are from the last step back. Here each step has its own ball."""
        return on_sphere(z, float(self.rule.largest_q))

    def advance(self, sums: Array, state: Array, r: Array) -> tuple[Array, Array, Array]:
        """One step of a batch of runs: the new sums, the new state and the statistic."""
        q = ((r @ self.S_inv) * r).sum(axis=1, keepdims=True)
        sums = np.hstack([q, sums[:, :-1] + q])
        return sums, *self.statistic(sums, state, r)

    def peak(self, residuals: Array) -> float:
        """The largest statistic of one run [step][entry], as a share of the threshold."""
        sums = np.zeros((1, self.window))
        state, peak = np.zeros((1, len(self.S_inv))), 0.0
        for r in residuals:
            sums, state, statistic = self.advance(sums, state, r[None])
            peak = max(peak, float(statistic[0]))
        return peak / self.threshold


def later(values: Array, steps: int = 1) -> Array:
    """[...][step][run], as they are so many steps on; zero past the end."""
    result = np.zeros_like(values)
    result[..., :-steps, :] = values[..., steps:, :]
    return result


def on_sphere(z: Array, square: float) -> tuple[Array, Array]:
    """For each row, the point of this squared length that is furthest along it, and how far."""
    sizes, radius = np.linalg.norm(z, axis=1), np.sqrt(square)
    return z * (radius / np.where(sizes > 0, sizes, 1.0))[:, None], radius * sizes


def energies(
    cones: "Cones", columns: "Indices", whitened: Array, typical: float
) -> "tuple[Indices, Callable[[Array], Array]]":
    """Each q_k >= |whitened residual|^2, as |(q - 1, 2 residual)| <= q + 1 in typical units."""
    steps, sensors = len(columns), len(whitened)
    q = cones.variables(np.full(steps, typical))
    factor = 2 / np.sqrt(typical)
    block = np.zeros((2 + sensors, 1 + columns.shape[1]))
    block[:2, 0] = -1 / typical
    block[2:, 1:] = -factor * whitened
    side = np.concatenate([[1.0, -1.0], np.zeros(sensors)])
    rows = cones.add(2 + sensors, np.column_stack([q, columns])[:, None, :], block, side)
    return q, lambda duals: -factor * duals[rows[:, 2:]]
