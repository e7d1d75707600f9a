"""The worst run in closed form, where the gains leave no multiplier to choose.

The backward pass is then one linear recursion, and the worst run pushes each of its terms to the
end of its set. That needs no cone program, and a run a margin inside is the same run scaled. Lists
run from the last step back, so a shorter run has the first entries of a longer one's.
"""

from typing import NamedTuple

import numpy as np

from ...models.model import Array
from ...models.simulation.linear import trajectory
from ...proofs.kernel.backward import Gain
from .condensed import best_ends
from .float_system import FloatSystem, dense
from .settings import MOST_GUESSES
from .windows import best_energies, best_weights


class _Terms(NamedTuple):
    """[lag][entry]: the coefficients of the origin, the inputs and the signals."""

    origin: Array
    inputs: Array
    signals: Array


class Support:
    """Of one row. `gain` has a rule for every signal, and serves every step."""

    def __init__(self, floats: FloatSystem, gain: Gain, row: Array) -> None:
        self._floats, size = floats, floats.size
        self._gain = dense([gain[i] for i in range(len(floats.watched))], size)
        self._closed = floats.update - self._gain.T @ floats.watched
        self._free = np.isinf(floats.input_ranges).all(axis=1) & ~floats.gaussian
        self._bounded = ~self._free & ~floats.gaussian
        self._costates = row[None]
        self._weights: dict[int, Array | None] = {}

    def prepare(self, steps: list[int]) -> None:
        """Find the weights of the one detector, which is banded, for these steps together."""
        if not (steps := [step for step in steps if step not in self._weights]):
            return
        if len(self._weights) > MOST_GUESSES:
            self._weights.clear()
        (detector, _), a = self._floats.detectors[0], self._pulls(max(steps))
        if np.isfinite(a).all():
            found = best_weights(a, steps, detector.window, detector.threshold)
            self._weights.update(zip(steps, found))

    def weights(self, step: int) -> Array | None:
        self.prepare([step])
        return self._weights.get(step)

    def first_crossing(self, level: float, first: int, last: int) -> int | None:
        """The first of these steps at which the row seems able to pass the level.

        The weights of one step bound those before it a little loosely, so the steps just after the
        first open one get their own, at growing distances.
        """
        upper, solved, step = np.full(last + 1, np.inf), np.zeros(last + 1, dtype=bool), last
        upper[:first] = -np.inf
        for tries in range(MOST_GUESSES):
            if (bounds := self._bounds(step)) is None:
                return None
            upper[: step + 1] = np.minimum(upper[: step + 1], bounds)
            solved[step if self._banded else 0 : step + 1] = solved[0] = True
            if not len(above := np.flatnonzero(upper > level)):
                return None
            if solved[above[0]]:
                return int(above[0])
            waiting = int(np.append(solved[above], True).argmax())
            step = int(above[min(2**tries - 1, waiting // 2)])
        return None

    def worst(self, step: int, margin: float) -> tuple[float, Array, Array]:
        """The row's value, the origin, and the inputs and signals [lag][d, t] of the worst run that
        keeps the margin. For a step that `first_crossing` gave."""
        floats, terms, ball = self._floats, self._terms(step), self._floats.gaussian
        origin = best_ends(terms.origin[-1], floats.origin_ranges, margin)
        inputs, signals, own = np.zeros_like(terms.inputs), terms.signals.copy(), floats.residuals
        inputs[:, self._bounded] = best_ends(
            terms.inputs[:, self._bounded], floats.input_ranges[self._bounded], margin
        )
        pull = terms.inputs[:, ball]
        inputs[:, ball] = pull * (floats.kappa * (1 - margin) / (np.linalg.norm(pull) or 1.0))
        signals[:, own:] = best_ends(signals[:, own:], floats.signal_ranges[own:], margin)
        signals[:, :own] = self._residuals(terms.signals)[0] * np.sqrt(1 - margin)
        value = origin @ terms.origin[-1] + (inputs * terms.inputs).sum()
        return value + (signals * terms.signals).sum(), origin, np.hstack([inputs, signals])

    def path(self, origin: Array, chosen: Array) -> Array:
        """[step][s, d], in which the unlimited inputs give the signals their chosen values."""
        floats, size = self._floats, self._floats.size
        inputs, signals = np.hsplit(chosen[::-1].copy(), [len(self._free)])
        H, J = np.hsplit(floats.watched, [size])
        steer = np.zeros(J.T.shape)
        steer[self._free] = np.linalg.pinv(J[:, self._free])
        inputs += (signals - inputs @ J.T) @ steer.T
        F, G = np.hsplit(floats.update, [size])
        states = trajectory(F - G @ steer @ H, floats.start @ origin, inputs @ G.T)[:-1]
        return np.hstack([states, inputs - states @ (steer @ H).T])

    @property
    def _banded(self) -> bool:
        return any(detector.banded for detector, _ in self._floats.detectors)

    def _terms(self, steps: int) -> _Terms:
        size = self._floats.size
        if (more := steps + 1 - len(self._costates)) > 0:
            later = trajectory(self._closed[:, :size].T, self._costates[-1], np.zeros((more, size)))
            self._costates = np.vstack([self._costates, later[1:]])
        p = self._costates[: steps + 1]
        return _Terms(
            p @ self._floats.start, p[:-1] @ self._closed[:, size:], p[:-1] @ self._gain.T
        )

    def _pulls(self, steps: int) -> Array:
        floats = self._floats
        z = self._terms(steps).signals[:, : floats.residuals]
        return np.linalg.norm(z @ np.linalg.inv(floats.whiten), axis=1)

    def _residuals(self, z: Array) -> tuple[Array, Array]:
        """The worst residuals, and each step's share of a bound on z . r. NaN if none are found."""
        floats = self._floats
        r, shares = np.zeros((len(z), floats.residuals)), np.zeros(len(z))
        for detector, rows in floats.detectors:
            back = np.linalg.inv(floats.whiten[rows, rows])
            pulls = z[:, rows] @ back
            if not detector.banded:
                whitened, own = detector.furthest(pulls)
            elif (weights := self.weights(len(z))) is None:
                return r, shares + np.nan
            else:
                a = np.linalg.norm(pulls, axis=1)
                q, own = best_energies(a, weights, detector.window, detector.threshold)
                whitened = pulls * (np.sqrt(q) / np.where(a > 0, a, 1.0))[:, None]
            r[:, rows], shares = whitened @ back.T, shares + own
        return r, shares

    def _bounds(self, step: int) -> Array | None:
        """On steps 0 to this one. None where something has no limit, or doubles overflow."""
        floats, terms, own = self._floats, self._terms(step), self._floats.residuals

        def most(worth: Array, ranges: Array) -> Array:
            return (worth * best_ends(worth, ranges, 0.0)).sum(axis=1)

        shares = self._residuals(terms.signals)[1]
        shares += most(terms.inputs[:, self._bounded], floats.input_ranges[self._bounded])
        shares += most(terms.signals[:, own:], floats.signal_ranges[own:])
        squares = (terms.inputs[:, floats.gaussian] ** 2).sum(axis=1)
        bounds = most(terms.origin, floats.origin_ranges)
        bounds[1:] += np.cumsum(shares) + floats.kappa * np.sqrt(np.cumsum(squares))
        return bounds if np.isfinite(bounds).all() else None
