"""The equations of a program: a block for its start, and one that serves every step."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....models.model import Array
from ....proofs.kernel.limits import pause
from .cones import Cones
from .layout import Layout


class Block(NamedTuple):
    """[rows; next states] = on_states x + on_variables u, and the rows must be zero."""

    on_states: Array
    on_variables: Array
    rows: int
    last_only: int = 0
    """So many of the last rows hold nothing back before the last step."""


Chain = Sequence[tuple[Block, Layout]]
"""The start, which reads no states, and then the steps."""


def responses(chain: Chain, variables: Sequence[Array]) -> list[Array]:
    """A v."""
    results, x = [], np.zeros((0, len(chain[0][1].lengths)))
    for (block, layout), own in zip(chain, variables):
        joint = block.on_variables @ own
        for first, last in layout.spans:
            pause()
            joint[:, first:last] += block.on_states @ x[:, : last - first]
            x = joint[block.rows :, first:last]
        results.append(joint[: block.rows])
    return results


class Normal(ABC):
    """Solves A D A' y = A v for many programs. Lists have an entry for each block.

    A maps the variables of all steps to the rows of all steps, and D is the cones' variances.
    """

    @abstractmethod
    def __init__(self, blocks: Sequence[Block], steps: int) -> None: ...

    @staticmethod
    @abstractmethod
    def microseconds(block: Block, steps: int) -> float:
        """Roughly what an iteration takes for each step of a program this long."""

    @staticmethod
    @abstractmethod
    def numbers(block: Block, steps: int) -> int:
        """Roughly how many doubles it keeps for such a program."""

    @abstractmethod
    def arrange(self, layouts: Sequence[Layout]) -> None:
        """Take up these programs."""

    @abstractmethod
    def factor(self, cones: Sequence[Cones]) -> None: ...

    @abstractmethod
    def solve(self, variables: Sequence[Array]) -> list[tuple[Array, Array]]:
        """y and A' y."""
