"""Alarms that rest on running means of the residue: a network's, and a fixed envelope's.

Each running mean is f_k = (1 - beta) f_k-1 + beta r_k, from f_-1 = 0.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import islice

from .exact import ZERO, Matrix, Range, Vector
from .network import Network
from .scaled import Scaled


def _means(betas: Vector, residues: Iterable[Scaled]) -> Iterator[Sequence[Scaled]]:
    means: list[Scaled] = []
    for r in residues:
        means = [
            f * (1 - beta) + r * beta for f, beta in zip(means or [r * ZERO] * len(betas), betas)
        ]
        yield means


@dataclass(frozen=True)
class Policy:
    """The network takes r_k, y_k and each running mean, and gives a threshold and a window. It
    alarms when the sum of q over that window reaches that threshold. The window is rounded, up at
    a half, and kept from 1 to `max_window`; a network with one output always has `max_window`."""

    network: Network
    betas: Vector
    max_window: int
    S_inv: Matrix

    def alarms(
        self, residues: Sequence[Scaled], readings: Sequence[Scaled], digits: int
    ) -> Iterator[bool]:
        weight = Scaled.matrix(self.S_inv)
        recent: deque[Scaled] = deque(maxlen=self.max_window)
        for r, y, means in zip(residues, readings, _means(self.betas, residues)):
            recent.appendleft(r.dot(weight(r)))
            choice, window = self.network(reduce(Scaled.join, [r, y, *means]), digits), len(recent)
            if self.network.outputs > 1:
                halves = (Fraction(2 * size + 1, 2) for size in range(1, window))
                window = 1 + sum(choice.compare(1, half) >= 0 for half in halves)
            g = reduce(Scaled.__add__, islice(recent, window))
            yield (g - choice.pick(0)).compare(0, ZERO) >= 0


@dataclass(frozen=True)
class Envelope:
    """Alarms when some row . (r_k, then each running mean) is outside its range."""

    betas: Vector
    rows: Matrix
    ranges: tuple[Range, ...]

    def alarms(self, residues: Sequence[Scaled]) -> Iterator[bool]:
        rows = Scaled.matrix(self.rows)
        for r, means in zip(residues, _means(self.betas, residues)):
            yield not rows(reduce(Scaled.join, [r, *means])).within(self.ranges)
