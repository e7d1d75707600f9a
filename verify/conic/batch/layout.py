"""Where each step of each program lies, when programs of many lengths share one array."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ....models.model import Array
from ..solver import Indices

Mask = NDArray[np.bool_]


class Layout:
    """A column for step 0 of every program, then for step 1 of those that have one, and so on.

    The longest programs come first, so each step's programs are the first few.
    """

    def __init__(self, lengths: Indices) -> None:
        self.lengths = lengths
        self.live: Mask = np.arange(lengths[0])[:, None] < lengths
        """[step][program]."""
        self.steps, self.owners = np.nonzero(self.live)
        self.spans = list(pairwise([0, *np.cumsum(self.live.sum(axis=1)).tolist()]))

    def earlier(self, steps: int) -> Indices:
        """For each column, the one so many steps before it, going round from its program's end."""
        firsts = np.array([first for first, _ in self.spans])
        return firsts[(self.steps - steps) % self.lengths[self.owners]] + self.owners

    def total(self, values: Array) -> Array:
        return np.bincount(self.owners, values, len(self.lengths)).astype(float)

    def largest(self, values: Array) -> Array:
        """For each program; at least zero."""
        return self.padded(values).max(axis=0, initial=0.0)

    def padded(self, values: Array) -> Array:
        """From [...][column] to [...][step][program], with zeros past a program's end."""
        result = np.zeros((*values.shape[:-1], *self.live.shape))
        result[..., self.live] = values
        return result
