"""The plain detectors at one false-alarm rate, and the best of them for a loop's limits."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

from ...models import Detector, Model, NoiseMode
from ...models.detectors import KINDS
from ...proofs.kernel.exact import ONE
from ..engine import OutOfTime
from .pushes import Pushes
from .rates import require_rate
from .thresholds import at_rate


class Grid(NamedTuple):
    parameter: str | None
    values: Sequence[float]
    first: int = 0
    """Where a search starts."""


GRIDS = {
    "chi2": Grid("window", (1, 2, 3, 5, 10, 20, 50), 5),
    "mewma": Grid("beta", (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7), 3),
    "cusum": Grid("bias", (0.1, 0.5, 1, 1.5, 2.5), 2),
    "bound": Grid(None, (0,)),
    "cusum-abs": Grid("bias", (0.1, 0.4, 0.8, 1.2), 2),
    "cusum-signed": Grid("bias", (0.001, 0.01, 0.03, 0.1, 0.25, 0.5, 1), 3),
}
"""The bias of `cusum` is for each output."""
_NEAR = 1.1
"""A kind whose best on its grid is within this factor of the leader is tuned between its points."""
_FINALISTS = 3


class Scored(NamedTuple):
    share: float
    """Its `worst_case`."""
    detectors: tuple[Detector, ...]


def plain_candidates(model: Model, far: float, rough: bool = False) -> list[tuple[Detector, ...]]:
    """Each kind that a flag can choose, over a grid of its window, bias or beta, at this rate."""
    require_rate(model, far)
    settings = (_plain(model, kind, value) for kind, grid in GRIDS.items() for value in grid.values)
    return [(found,) for each in settings if (found := at_rate(each, model.residues, far, rough))]


def best_plain(
    model: Model, far: float, horizon: int, *, noise: NoiseMode = "none"
) -> tuple[Detector, ...]:
    """The plain detector with the least `worst_case` at this rate, with its parameter tuned.

    An alarm resets a CUSUM, so at one rate a step its false alarms spoil far more runs than those
    of a filter. That buys it a low threshold, and one with a tiny bias is often the best.
    """
    require_rate(model, far)
    return tuned(Pushes(model, horizon, noise), far).detectors


def tuned(pushes: Pushes, far: float) -> Scored:
    """If time runs out, the best so far."""
    model = pushes.model
    fallback = at_rate(_plain(model, "chi2", 1), model.residues, far)
    assert fallback
    best, tried = Scored(math.inf, (fallback,)), []

    @cache
    def score(kind: str, value: float) -> float:
        """Exact for a new leader. Another is judged by the limits that it took to rule it out."""
        nonlocal best
        pushes.budget.left()
        if not (detector := at_rate(_plain(model, kind, value), model.residues, far, True)):
            return math.inf
        if (share := pushes.worst([detector], best.share, quick=True)) < best.share:
            best = Scored(share, (detector,))
        tried.append((share, detector))
        return share

    try:
        # The kinds that usually win come first, so that the others are soon ruled out.
        kinds = dict.fromkeys(("cusum-signed", "mewma", *GRIDS))
        places = {kind: _downhill(GRIDS[kind], lambda v, k=kind: score(k, v)) for kind in kinds}
        for kind, i in places.items():
            values = GRIDS[kind].values
            low, middle, high = (
                values[max(i - 1, 0)],
                values[i],
                values[min(i + 1, len(values) - 1)],
            )
            for _ in range(2 * (score(kind, middle) <= _NEAR * best.share < math.inf)):
                left, right = (_between(kind, middle, end) for end in (low, high))
                triples = (left, middle, right), (low, left, middle), (middle, right, high)
                low, middle, high = min(triples, key=lambda each, k=kind: score(k, each[1]))
    except OutOfTime:
        pass
    # The search took rough thresholds where a rate is simulated.
    final = Scored(math.inf, (fallback,))
    for share, rough in sorted(tried, key=lambda each: each[0])[:_FINALISTS]:
        if share < final.share and (detector := at_rate(rough, model.residues, far)):
            with suppress(OutOfTime):
                share = pushes.worst([detector], final.share)
            final = Scored(share, (detector,)) if share < final.share else final
    return final


def _downhill(grid: Grid, score: Callable[[float], float]) -> int:
    i, values = grid.first, grid.values
    for step in (-1, 1):
        while 0 <= i + step < len(values):
            here = score(values[i])
            if here < math.inf and score(values[i + step]) >= here - 1e-5 * abs(here):
                break
            i += step
        if i != grid.first and score(values[i]) < math.inf:
            break
    score(values[i])
    return i


def _between(kind: str, a: float, b: float) -> float:
    middle = float(f"{math.sqrt(a * b):.2g}")
    return round(middle) if GRIDS[kind].parameter == "window" else middle


def _plain(model: Model, kind: str, value: float) -> Detector:
    name, exact = GRIDS[kind].parameter, value if kind == "chi2" else Fraction(str(value))
    exact *= len(model.outputs) if kind == "cusum" else 1
    parameters: dict[str, Any] = {name: exact} if name else {}
    return KINDS[kind](ONE, None, **parameters)
