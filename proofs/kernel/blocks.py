"""The blocks that a loop may have beyond its plant, its observer and a gain on the estimate.

A `Model` holds them as a `Loop` does, in exact numbers, and `wiring` connects them.
"""

from fractions import Fraction
from typing import Any, NamedTuple

from .exact import Matrix


class Compensator(NamedTuple):
    """A linear controller on the error e = setpoint - y. It adds C xc + D e to the command c.

    xc_k+1 = A xc_k + B e_k + E (u_k - c_k), from 0. E is the back-calculation through the clip.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    E: Matrix


class ResidualTest(NamedTuple):
    """A rule on z = C f + D r, where f_k+1 = A f_k + B r_k from 0. With no A, z = D r."""

    rule: Any
    D: Matrix
    A: Matrix = ()
    B: Matrix = ()
    C: Matrix = ()


class TruePlant(NamedTuple):
    """The plant's own A, B and E, where they are not those that the observer assumes."""

    A: Any
    B: Any
    E: Any


class Rate(NamedTuple):
    """One channel of an input changes by at most so much in a step, for as long as it acts."""

    input: str
    channel: int
    most: Fraction


class Duration(NamedTuple):
    """One channel of an attack is in its range at steps 0..steps-1, and is 0 from then on."""

    input: str
    channel: int
    steps: int
