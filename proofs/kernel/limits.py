"""How much a proof file may ask of the checker. Files come from strangers, so each kind of work is
estimated before it starts. The limits allow an hour or so of checking, far above real use."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

MOST_BYTES = 256 * 2**20
MOST_STEPS = 1_000_000
MOST_NAMES = 2000
MOST_PHASES = 10_000
MOST_DEPTH = 100
"""Of case splits."""
MOST_DIGITS = 4000
"""In one number of the file."""
MOST_DENOMINATOR_BITS = 100_000
"""In the common denominator of a matrix."""
MOST_BITS = 20_000_000
"""In any number that the checker forms."""
MOST_ENTRIES = 20_000_000
"""Bounds looked up or kept: rows x steps x phases."""
MOST_MEMORY = 2**31
"""Bytes for the numbers of one pass or one replay."""
MOST_WORK = 10**11
"""Multiplications of machine words."""


class ProofFormatError(ValueError):
    """The file is not a proof in a format that this version reads.

    Examples
    --------
    >>> from stealthbound.proofs import loads
    >>> loads("{}")
    Traceback (most recent call last):
    stealthbound.proofs.kernel.limits.ProofFormatError: format: wanted one of ...
    """


class TooLarge(ProofFormatError):
    """The proof may be true, but it is past a limit."""


_WATCHER: ContextVar[Callable[[], object]] = ContextVar("watcher", default=lambda: None)


@contextmanager
def interruptible(callback: Callable[[], object]) -> Iterator[None]:
    """Within this, every long loop calls `callback` often, so that it can raise to end the work."""
    token = _WATCHER.set(callback)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def pause() -> None:
    """A point at which the work may be interrupted."""
    _WATCHER.get()()


def at_most(amount: float, limit: int, what: str) -> None:
    if amount > limit:
        found = f"{amount:.3g}" if amount < 1e300 else "over 1e300"
        raise TooLarge(f"it needs {found} {what}, and the limit is {limit:.3g}")


def affordable(operations: float, bits: int, other_bits: int = 64) -> None:
    """So many products of a number of `bits` with one of `other_bits`."""
    at_most(bits, MOST_BITS, "bits in a number")
    at_most(work(operations, bits, other_bits), MOST_WORK, "operations")


def work(operations: float, bits: int, other_bits: int = 64) -> float:
    return operations * (1 + bits / 64) * (1 + other_bits / 64)


def common_denominator(denominators: Iterable[int]) -> int:
    result = 1
    for each in set(denominators):
        result = math.lcm(result, each)
        at_most(result.bit_length(), MOST_DENOMINATOR_BITS, "bits in a common denominator")
    return result
