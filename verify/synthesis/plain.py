"""The plain detectors at one false-alarm rate, and the best of them for a loop's limits."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from ...models import Detector, InputError, Model, NoiseMode
from ...models.detectors.registry import build_detector
from ...models.stats.residuals import ResidualLaw
from .pushes import Pushes, require_covariances
from .rates import require_rate


def _grids(outputs: int) -> Iterator[tuple[str, str, list[Any]]]:
    yield "chi2", "window", [1, 2, 3, 5, 10, 20, 50]
    yield "mewma", "beta", [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7]
    yield "cusum", "bias", [round(each * outputs, 6) for each in (0.1, 0.5, 1, 1.5, 2.5)]
    yield "bound", "", [None]
    yield "cusum-abs", "bias", [0.1, 0.4, 0.8, 1.2]
    yield "cusum-signed", "bias", [0.01, 0.1, 0.25, 0.5, 1]


@lru_cache(maxsize=256)
def _at_rate(law: ResidualLaw, far: float, kind: str, name: str, value: Any) -> Detector | None:
    settings = {"kind": kind, "far": far} | ({name: value} if name else {})
    try:
        return build_detector(settings, law, str, None, len(law.S))
    except InputError:  # With this parameter, no threshold has the rate.
        return None


def plain_candidates(model: Model, far: float) -> list[tuple[Detector, ...]]:
    """Each kind that a flag can choose, over a grid of its window, bias or beta, at this rate."""
    require_covariances(model)
    require_rate(far)
    grids = _grids(len(model.outputs))
    tried = (_at_rate(model.residues, far, k, name, v) for k, name, grid in grids for v in grid)
    return [(each,) for each in tried if each]


def best_plain(
    model: Model, far: float, horizon: int, *, noise: NoiseMode = "none"
) -> tuple[Detector, ...]:
    """The plain detector with the least `worst_case` at this rate."""
    pushes, candidates = Pushes(model, horizon, noise), plain_candidates(model, far)
    best, least = candidates[0], math.inf
    for each in reversed(candidates):
        if (share := pushes.worst(each, least)) < least:
            best, least = each, share
    return best
