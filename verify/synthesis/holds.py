"""What may be asked of a run's residuals, as cones: that they raise no alarm, or are likely.

Each takes the place of a detector's no-alarm set in the conic engine's programs, and is given
z = r / sigma for every sensor.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ...models import Detector
from ...models.detectors.filter import Filter
from ...models.linalg import Array, factor, solve_definite, symmetric
from ...models.stats.residuals import ResidualLaw
from ..conic.program import Ranges, keep_in_ball
from ..conic.solver import Cones, Indices
from ..detectors import no_alarm_set
from ..detectors.base import Reader
from ..exact_loop import exact_rule

_ROWS_A_ROUND = 10


class Hold(ABC):
    def cones(self, cones: Cones, columns: Indices, read: Array, margin: float) -> Reader:
        z = cones.variables(np.ones((len(columns), len(read))))
        rows = _equate(cones, z, [(columns, read)])
        self._add(cones, z, margin)
        return lambda duals: (-duals[rows], np.zeros(0))

    @abstractmethod
    def _add(self, cones: Cones, z: Indices, margin: float) -> None: ...

    def tightened(self, z: Array) -> bool:
        """Whether it had left out something that these residuals break, and no longer does."""
        return False


class Silent(Hold):
    """A filter's taps make dense rows, and few of them bind. So it is held at the last step at
    first, and then at some of the steps where a solution sets it off."""

    def __init__(self, detectors: Sequence[Detector], S: Array) -> None:
        self._S, self._sigma = S, np.sqrt(np.diag(S))
        self._parts: list[Detector] = []
        self._taps: list[tuple[Array, set[int]]] = []
        for part in (part for each in detectors for part in each.parts(len(S))):
            if isinstance(part, Filter) and part.taps:
                _, B, _, D = part.realisation(S)
                self._taps.append((np.vstack([D, B]) * self._sigma / float(part.threshold), set()))
            else:
                self._parts.append(part)

    def _add(self, cones: Cones, z: Indices, margin: float) -> None:
        for taps, steps in self._taps:
            lags = np.array(sorted({*steps, len(z) - 1}))[:, None] - np.arange(len(taps))
            values = (taps * (lags >= 0)[..., None]).reshape(len(lags), -1)
            columns = z[np.maximum(lags, 0)].reshape(len(lags), -1)
            Ranges(cones, columns, values, np.array([-1.0, 1.0]), margin)
        for part in self._parts:
            A, B, C, D = part.realisation(self._S)
            s = cones.variables(np.ones((len(z), len(A))))
            cones.add("=", s[0, :, None], np.ones(1), 0.0)
            _equate(cones, s[1:], [(s[:-1], A), (z[:-1], B * self._sigma)])
            block = np.eye(1) if part.scalar else self._S[part.columns][:, part.columns]
            weight = symmetric(solve_definite(block, np.eye(len(block))))
            read = np.linalg.cholesky(weight).T @ np.hstack([C, D * self._sigma])
            no_alarm_set(exact_rule(part, weight)).cones(cones, np.hstack([s, z]), read, margin)

    def tightened(self, z: Array) -> bool:
        before = sum(len(steps) for _, steps in self._taps)
        for taps, steps in self._taps:
            f = np.abs(sum(np.convolve(*pair)[: len(z)] for pair in zip(z.T, taps.T)))
            if len(over := np.flatnonzero(f > 1.001)):
                steps |= {int(f.argmax()), *over[:: math.ceil(len(over) / _ROWS_A_ROUND)].tolist()}
        return sum(len(steps) for _, steps in self._taps) > before


class Likely(Hold):
    """The residuals' Mahalanobis norm over the whole run is at most `norm`. Where they are
    correlated in time, that is the least norm of any noise that would have given them."""

    def __init__(self, law: ResidualLaw, sigma: Array, norm: float) -> None:
        self._law, self._sigma, self.norm = law, sigma, norm

    def _add(self, cones: Cones, z: Indices, margin: float) -> None:
        law, sigma = self._law, self._sigma
        if law.white:
            causes = cones.variables(np.ones(z.shape))
            _equate(cones, causes, [(z, law.whitener * sigma)])
        else:
            G, H, start = factor(law.W), factor(law.V), factor(law.P)
            w, v = (cones.variables(np.ones((len(z), each.shape[1]))) for each in (G, H))
            first = cones.variables(np.ones((1, start.shape[1])))
            e = cones.variables(np.tile(np.sqrt(np.abs(np.diag(law.P))), (len(z), 1)))
            _equate(cones, e[:1], [(first, start)])
            _equate(cones, e[1:], [(e[:-1], law.F), (w[:-1], G), (v[:-1], -law.L @ H)])
            _equate(cones, z, [(e, law.C / sigma[:, None]), (v, H / sigma[:, None])])
            causes = np.concatenate([first.ravel(), w.ravel(), v.ravel()])
        keep_in_ball(cones, causes.ravel(), self.norm, margin)


def _equate(cones: Cones, results: Indices, terms: Sequence[tuple[Indices, Array]]) -> Indices:
    """results[k] = the sum over the terms of matrix sources[k], for each k."""
    sources, matrix = (np.hstack(each) for each in zip(*terms))
    spread = np.broadcast_to(sources[:, None], (*results.shape, sources.shape[1]))
    columns = np.concatenate([results[..., None], spread], axis=2)
    return cones.add("=", columns, np.column_stack([np.ones(len(matrix)), -matrix]), 0.0)
