"""Inputs at which a policy can be silent, and the directions in which to limit them."""

import numpy as np

from ...models.adaptive import DetectorPolicy, window_of
from ...models.linalg import Array

_SAMPLES, _GROWTH = 40_000, 25


def deviations(S_inv: Array, betas: tuple[float, ...]) -> Array:
    """The standard deviations of a white residual and of each of its running means."""
    rates = np.array([1.0, *betas])
    return np.outer(np.sqrt(rates / (2 - rates)), np.sqrt(np.diag(np.linalg.inv(S_inv)))).ravel()


class SilentInputs:
    """The furthest silent input known along each direction. A step counts as silent if it would
    be after steps with no residual, which is the most that a window allows."""

    def __init__(self, policy: DetectorPolicy, S_inv: Array, root: Array) -> None:
        self._policy, self._S_inv, self._root = policy, S_inv, root
        self._rng, m = np.random.default_rng(0), len(S_inv)
        own = deviations(S_inv, policy.betas)
        gains = np.abs(policy.network.layers[0].weight[:, m : 2 * m]).max(axis=0)
        readings = np.maximum(1 / np.where(gains > 0, gains, np.inf), own[:m])
        self.scales = np.concatenate([own[:m], readings, own[m:]])
        """Each input's natural size."""
        spreads = self._rng.choice([1.0, 2.0, 3.0, 8.0], (_SAMPLES, 1)) * self.scales
        cloud = self._inside(self._rng.standard_normal(spreads.shape) * spreads)
        cloud = cloud[np.isfinite(self._choices(cloud)[:, 0])]
        axes = np.delete(np.diag(1 / self.scales), np.s_[m : 2 * m], axis=0)
        self.axes = len(axes)
        """How many of the rows, which come first, limit one input each."""
        self.rows = np.vstack([axes, *self._against_bias(cloud, axes)])
        self.rows = np.vectorize(lambda entry: float(f"{entry:.4g}"))(self.rows)
        self.directions = np.vstack([self.rows, -self.rows])
        self.values = np.full(len(self.directions) + 2, -np.inf)
        """The best of each claim, in the order of `boxes.Leaves.claims`."""
        self.best = np.zeros((len(self.values), len(root)))
        self.finds: list[Array] = []
        """Points that were far beyond all before them: the insides of narrow blind spots."""
        self.offer(cloud)
        self.finds.clear()
        for _ in range(12):
            self.climb()

    def offer(self, points: Array) -> None:
        if not len(points):
            return
        choices = self._choices(points := self._inside(points))
        values = np.column_stack([points @ self.directions.T, choices])
        values[np.isinf(choices[:, 0])] = -np.inf
        top, where = values.max(axis=0), values.argmax(axis=0)
        leaps = top > np.where(self.values > 0, 1.1 * self.values, 0)
        self.finds += list(points[np.unique(where[leaps])])
        better = top > self.values
        self.values[better], self.best[better] = top[better], points[where[better]]

    def climb(self) -> None:
        self.offer(self._moved(self.best))

    def _moved(self, points: Array) -> Array:
        """Moves of many sizes from these points. Each leaves some inputs as they are, so that it
        can stay within a sliver."""
        shape = (150, *points.shape)
        sizes = 10 ** self._rng.uniform(-2.5, 0.7, (*shape[:2], 1)) * self.scales
        moves = self._rng.standard_normal(shape) * sizes * (self._rng.random(shape) < 0.6)
        return (points + moves).reshape(-1, shape[2])

    @property
    def points(self) -> Array:
        found = [*self.finds[-40:], *self.best[np.isfinite(self.values)]]
        return np.array(found).reshape(-1, len(self.scales))

    def _inside(self, points: Array) -> Array:
        return np.clip(points, *self._root.T)

    def _choices(self, points: Array) -> Array:
        """The threshold and minus the window; -inf where there is an alarm."""
        policy, r = self._policy, points[:, : len(self._S_inv)]
        choice = policy.network(points)
        window = window_of(choice, policy.max_window)
        silent = ((r @ self._S_inv) * r).sum(axis=1) < choice[:, 0]
        return np.where(silent[:, None], np.column_stack([choice[:, 0], -window]), -np.inf)

    def _against_bias(self, cloud: Array, axes: Array) -> list[Array]:
        """For each sensor and side, the row that best limits a lasting bias.

        Over time the residual and all its means have one average, which lies in the convex hull of
        the silent inputs. So the row is that hull's normal where the diagonal leaves it.
        """
        m, rows = len(self._S_inv), []
        for sensor in range(m if self._policy.betas and len(cloud) else 0):
            own = axes[sensor::m]
            probes = self._rng.standard_normal((len(own), 400))
            hull = cloud[np.unique((cloud @ own.T @ probes).argmax(axis=0))]
            for sign in (1, -1):
                if (row := self._normal(hull, own, sign)) is not None:
                    rows.append(row)
        return rows

    def _normal(self, hull: Array, own: Array, sign: int) -> Array | None:
        """Samples give only a rough hull, so it is grown around each trial normal in turn."""
        from scipy.optimize import linprog  # Slow to load, and an audit of a controller needs none.

        normal = None
        for _ in range(_GROWTH):
            goal, ones = -sign * own.sum(axis=1), np.ones(len(hull))
            answer = linprog(goal, hull @ own.T, ones, bounds=(None, None))
            if answer.status != 0 or not answer.x.any():
                break
            normal = sign * answer.x / np.abs(answer.x).max() @ own
            starts = hull[np.argsort(-sign * hull @ normal)[:6]]
            tried = self._inside(self._moved(starts))
            tried = tried[np.isfinite(self._choices(tried)[:, 0])]
            hull = np.vstack([hull, tried[np.argsort(-sign * tried @ normal)[:20]]])
        return normal
