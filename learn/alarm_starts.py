"""Where stealthy runs can be at the first alarm: the sets of `verify.alarm.starts`, in doubles.

The same rows are pushed on over the same ladder of steps. A point is (xhat, x - xhat, xc).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..models import Detector, Model, NoiseMode
from ..models.linalg import Array
from ..models.simulation.failover import failover_of
from ..models.simulation.shield import Shield
from ..proofs.kernel.exact import ZERO
from ..proofs.kernel.loop import Face
from ..verify.alarm.starts import Rows, ladder, look_ahead
from ..verify.conic.solver import one_child, roughly
from ..verify.synthesis.holds import Silent
from ..verify.synthesis.pushes import Pushes

_SHARES = (1.0, 0.99, 0.97, 0.94, 0.9, 0.8, 0.6, 0.3)
"""A push that alarms is drawn towards the mean of all the pushes, until it is silent."""
_SPARE = 8
"""Points drawn from a box for each one that is kept."""


@dataclass(frozen=True, eq=False)
class Starts:
    """Those of one step."""

    step: int
    points: Array
    """The ends of silent runs, each furthest along one row. Any mean of them is one too."""
    frame: Array
    fences: Array
    """The rows of the proof's box, and those that cut it."""

    def reached(self, rng: np.random.Generator, count: int) -> Array:
        first, second = self.points[rng.integers(len(self.points), size=(2, count))]
        return first + 0.5 * rng.random((count, 1)) ** 2 * (second - first)

    def boxed(self, rng: np.random.Generator, count: int) -> Array:
        """Points of the box, many on its sides. The proof covers them, reached or not."""
        sides, allowed = self.points @ self.frame.T, self.points @ self.fences.T
        shares = rng.uniform(-0.4, 1.4, (_SPARE * count, len(self.frame))).clip(0, 1)
        drawn = np.linalg.solve(
            self.frame, (sides.min(axis=0) + shares * np.ptp(sides, axis=0)).T
        ).T
        values = drawn @ self.fences.T
        inside = ((values >= allowed.min(axis=0)) & (values <= allowed.max(axis=0))).all(axis=1)
        return np.vstack([drawn[inside], self.reached(rng, count)])[:count]


def true_state(points: Array, model: Model) -> Array:
    n = len(model.states)
    return points[..., :n] + points[..., n : 2 * n]


def last_steps(horizon: int) -> list[int]:
    return [steps[-1] for steps in ladder(max(horizon, 1))]


def starts_at(
    model: Model, detectors: Sequence[Detector], steps: Sequence[int], noise: NoiseMode = "none"
) -> list[Starts]:
    """On the nominal plant, of the runs that do not saturate. A step with none is left out.

    Only the solver's count of iterations limits it, so the answer does not depend on the clock.
    """
    pushes = Pushes(model, max(steps), noise, unclipped=True)
    loop, rows = pushes.loop, Rows(pushes.loop)
    fences, size = look_ahead(loop, failover_of(model).latency + 2), len(rows.all[0])
    mirrored = loop.symmetric and not loop.family
    aims = [
        Face("", 1, tuple(sign * entry for entry in row), ZERO)
        for row in (*rows.all, *fences)
        for sign in ((1,) if mirrored else (1, -1))
    ]
    found: list[Starts] = []
    for step in steps:
        with one_child(), roughly():
            pushed = [
                pushes.at(aim, step, pushes.phases[0], Silent(detectors, pushes.S)) for aim in aims
            ]
        if not (paths := [each.solution.path for each in pushed if each.solution]):
            continue
        paths = np.array(paths + [-each for each in paths] * mirrored)
        if len(points := _silent(pushes, detectors, paths)[:, -1, :size]):
            frame = rows.frame(lambda row, at=points: Fraction(np.ptp(at @ np.array(row, float))))
            found.append(
                Starts(
                    step, points, np.array(frame, float), np.array(fences, float).reshape(-1, size)
                )
            )
    return found


def _silent(pushes: Pushes, detectors: Sequence[Detector], paths: Array) -> Array:
    """Each of the paths [path][step][s, d], at the largest share at which it raises no alarm."""
    paths = paths[np.isfinite(paths).all(axis=(1, 2))]
    if not len(paths):
        return paths
    middle, read = paths.mean(axis=0), pushes.floats.watched[: len(pushes.S)].T * pushes.sigma
    shares, residuals = np.array(_SHARES)[:, None, None], (paths - middle) @ read
    shield = Shield(pushes.model, detectors, len(_SHARES) * len(paths))
    quiet = np.ones((len(_SHARES), len(paths)), dtype=bool)
    for k in range(paths.shape[1] - 1):
        shield.observe(np.vstack(middle[k] @ read + shares * residuals[:, k]))
        quiet &= ~shield.alarm.reshape(quiet.shape)
    return (middle + shares[quiet.argmax(axis=0)] * (paths - middle))[quiet.any(axis=0)]
