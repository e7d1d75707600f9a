"""Running a search until it ends, or something runs out."""

from collections.abc import Callable

import numpy as np

from ...proofs.kernel.limits import TooLarge
from ..engine import Budget, OutOfTime
from .solver import one_child


def supervise(work: Callable[[], object], budget: Budget) -> str:
    """Do some work until it ends, or until time, memory or the range of doubles runs out.

    Parameters
    ----------
    work : callable
        Takes nothing, and keeps its own results.
    budget : Budget
        The time allowed.

    Returns
    -------
    str
        Why the work stopped early; empty if it did not.

    Examples
    --------
    >>> from stealthbound.verify.conic import supervise
    >>> from stealthbound.verify.engine import Budget
    >>> supervise(lambda: None, Budget(0))
    'the time limit of 0 s ran out'
    """
    try:
        with budget.searching(), one_child(), np.errstate(all="ignore"):
            budget.left()
            work()
    except OutOfTime as late:
        return str(late)
    except TooLarge as error:
        return f"the proof would be too large to check: {error}"
    except OverflowError:
        return "the search's numbers outgrow doubles"
    except MemoryError:
        return "the search ran out of memory"
    return ""
