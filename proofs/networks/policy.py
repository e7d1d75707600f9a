"""Alarms that rest on running means of the residual: a network's, and a fixed envelope's."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import islice
from typing import ClassVar

from ..kernel.exact import ZERO, Matrix, Range, Vector
from ..kernel.scaled import Scaled
from .network import ExactNetwork


@dataclass(frozen=True)
class Policy:
    """The network takes r_k, y_k and each running mean, and gives a threshold and a window. It
    alarms when the sum of q over that window reaches that threshold. The window is rounded, up at
    a half, and kept from 1 to `max_window`; a network with one output always has `max_window`.

    After the means it takes the tested signals of the first `filters` tests of the loop's bank that
    have a filter."""

    symmetric: ClassVar[bool] = False
    network: ExactNetwork
    betas: Vector
    max_window: int
    S_inv: Matrix
    filters: int = 0

    def alarms(self, residuals: Iterable[Scaled], choices: Iterable[Scaled]) -> Iterator[bool]:
        weight = Scaled.matrix(self.S_inv)
        recent: deque[Scaled] = deque(maxlen=self.max_window)
        for r, choice in zip(residuals, choices):
            recent.appendleft(r.dot(weight(r)))
            window = len(recent)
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
